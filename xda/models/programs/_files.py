"""The NetCDF files that a program reads and writes."""

import threading
from pathlib import Path

import numpy as np
import xarray as xr

from xda import cf
from xda.models._base import StepTime

_LOCK = threading.Lock()  # workers may be threads of one process, which HDF5 does not expect
_EPOCH = "seconds since 1970-01-01"


class Files:
    """Writes a member as the template's own file would hold it, and reads the step's result."""

    def __init__(self, template: xr.Dataset) -> None:
        time = cf.find_time(template)
        self._time = time.name if time else "time"
        self._time_dim = time.dim if time and len(time.values) == 1 else None
        self._timed = [k for k, v in template.data_vars.items() if self._time_dim in v.dims]
        clock = template.variables.get(self._time, xr.Variable((), 0))
        self._time_attrs = dict(clock.attrs)
        self._time_attrs.pop("bounds", None)
        # Left to itself, xarray would count from each file's own time, and always write 0.
        self._time_encoding = {"units": _EPOCH, "dtype": "float64"}
        self._time_encoding |= {
            k: v for k, v in clock.encoding.items() if k in ("units", "calendar")
        }
        self._dtypes = {k: v.dtype for k, v in template.data_vars.items() if v.dtype.kind == "f"}
        self._fills = {
            name: variable.encoding["_FillValue"]
            for name, variable in template.data_vars.items()
            if "_FillValue" in variable.encoding and "scale_factor" not in variable.encoding
        }

    def write(self, member: xr.Dataset, path: Path) -> None:
        """Write one member, whose time is a scalar. Nothing is packed or compressed."""
        ds = member.drop_encoding()
        time = ds.variables[self._time].copy()
        time.attrs = self._time_attrs
        if cf.calendar_of(time.values) != cf.PLAIN:
            time.encoding = self._time_encoding
        ds = ds.drop_vars(self._time)
        for name in ds.data_vars:
            variable = ds.variables[name]
            variable = variable.astype(self._dtypes.get(name, variable.dtype), copy=False)
            if name in self._timed:
                variable = variable.set_dims([self._time_dim, *variable.dims])
            if name in self._fills:
                variable.encoding = {"_FillValue": self._fills[name]}
            ds[name] = variable
        ds.coords[self._time] = time.set_dims([self._time_dim]) if self._time_dim else time
        with _LOCK:
            ds.to_netcdf(path, engine="netcdf4")

    def read(self, path: Path, time: StepTime) -> xr.Dataset:
        """What the program wrote. Of several times, that is the step's end."""
        if not path.is_file():
            raise ValueError("it wrote no output")
        with _LOCK, cf.open_dataset(path) as file:
            ds = cf.as_dataset(cf.loaded(file, path), "its output")
        times = cf.find_time(ds)
        if times is None or times.dim is None:
            return ds
        index = 0
        if len(times.values) != 1:
            end = np.array([time.numeric_end])
            index = cf.match_times(cf.to_number(times.values), end, time.calendar)[0]
        if index < 0:
            raise ValueError(f"none of its output's times is the step's end, {cf.show(time.end)}")
        return ds.isel({times.dim: index})
