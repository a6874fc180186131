"""The caller's ensemble: reading it, and labelling a result like it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listing
from xda._warnings import EnsembleWarning, warn
from xda.bridge._layout import Layout
from xda.bridge._translation import model_places
from xda.cf._axes import as_dataset, member_dim, vertical_dims
from xda.cf._calendar import PLAIN, calendar_of, shifted, to_number
from xda.cf._labels import match_along, match_dim, match_variable
from xda.cf._time import find_lead, find_time
from xda.cf._units import compatible, conversion, dequantify, units_of
from xda.cycling._diagnostics import diagnostic_names
from xda.models._base import Model


class Ensemble:
    """An ensemble's member dimension, time axis and layout, cut down to what `model` predicts."""

    def __init__(self, ds: xr.Dataset, model: Model | None) -> None:
        ds = as_dataset(ds, "the ensemble")
        self.member = member_dim(ds)
        self.given = ds
        ds = ds.drop_vars(diagnostic_names(ds))
        ds = ds.assign({name: dequantify(array) for name, array in ds.data_vars.items()})
        self.time = find_time(ds)
        if model is not None:
            if self.time is None and not model._dated:
                ds = ds.assign_coords(time=0.0)
                self.time = find_time(ds)
            self._check_time(model)
            ds = _predicted(ds, model, self.member)
        self.ds, self.count = ds, ds.sizes[self.member]
        self.calendar = None if self.time is None else calendar_of(self.time.values)
        self.numbers = np.array([np.nan]) if self.time is None else to_number(self.time.values)
        if self.time is not None and np.isnan(self.numbers).any():
            raise ValueError(f"the ensemble's {self.time.name!r} has a missing value")
        self.layout = Layout.of(ds, what="the ensemble")

    @property
    def last_time(self) -> xr.DataArray | None:
        """The last time, as a scalar coordinate."""
        return xr.DataArray(self.time.values[-1], name=self.time.name) if self.time else None

    @property
    def origin(self) -> Any:
        """The latest time, which a model starts from."""
        return self.time and self.time.values[self.numbers.argmax()]

    @property
    def spacing(self) -> float:
        """The least gap between the ensemble's times."""
        return float(np.diff(np.sort(self.numbers)).min(initial=np.inf))

    def _check_time(self, model: Model) -> None:
        if self.time is None:
            raise ValueError(
                "the ensemble needs a time: use ds.assign_coords(time=np.datetime64(...))"
            )
        dated = calendar_of(self.time.values) != PLAIN or self.time.values.dtype.kind == "m"
        if dated != model._dated:
            kind = "dates" if dated else "plain numbers"
            raise ValueError(f"the ensemble's times are {kind}, but the model's step is {model.dt}")

    def analysed(self, values: Any) -> tuple[xr.Dataset, str | None]:
        """The ensemble with values (time, member, size) at its own times, and their dimension."""
        if self.time is None:
            return self._assign(self.ds, values[0], [self.member]), None
        ds, dim = self.ds, self.time.dim
        if dim is None:
            dim, coords = self._time_coords(self.time.values)
            ds = ds.assign_coords(coords)
        return self._assign(ds, values, [dim, self.member]), dim

    def advanced(self, values: Any, times: np.ndarray) -> tuple[xr.Dataset, str]:
        """A result with values (time, member, size) at later `times`, and the time dimension."""
        dim, coords = self._time_coords(times)
        own = {k: v for k, v in self.ds.coords.variables.items() if v.dims == (self.member,)}
        if dim == find_lead(self.ds) and "time" in self.ds.coords and not self.ds["time"].ndim:
            own["time"] = self.ds["time"].variable  # the forecast's start
        ds = self.layout.template.assign_coords(own | coords)
        return self._assign(ds, values, [dim, self.member]), dim

    def _time_coords(self, times: np.ndarray) -> tuple[str, dict[Hashable, xr.Variable]]:
        """The time dimension under the caller's name, and its coordinates at new valid `times`."""
        time, coords = self.time, self.ds.coords
        assert time is not None
        twin = "time" in coords and np.array_equal(coords["time"].values.ravel(), time.values)
        dim = time.dim or ("time" if twin else time.name)

        def like(name: str, values: np.ndarray) -> xr.Variable:
            old = coords[name].variable if name in coords else xr.Variable((), 0)
            new = xr.Variable(dim, values, {k: v for k, v in old.attrs.items() if k != "bounds"})
            return new.set_dims({**old.sizes, dim: len(values)})

        out: dict[Hashable, xr.Variable] = {time.name: like(time.name, times)}
        if dim != time.name and dim in coords:  # a start time or a lead time runs along
            last, passed = (
                coords[dim].values.ravel()[self.numbers.argmax()],
                to_number(times) - self.numbers.max(),
            )
            if twin or coords[dim].dtype.kind in "Mm":
                out[dim] = like(dim, shifted(last, passed))
            elif compatible(units_of(coords[dim]), "s"):
                out[dim] = like(
                    dim, shifted(last, passed * conversion("s", units_of(coords[dim]), dim)[0])
                )
        return dim, out

    def _assign(self, ds: xr.Dataset, values: Any, lead: list[str]) -> xr.Dataset:
        variables = self.layout.variables(values, lead)
        for name, variable in variables.items():
            like = self.ds.variables[name]
            if like.dtype.kind == "f":
                variables[name] = variable = variable.astype(like.dtype, copy=False)
            # Packing such as scale_factor suits the old values only, and could clip the new.
            variable.encoding = {k: v for k, v in like.encoding.items() if k == "grid_mapping"}
        others = {
            k: v.copy(deep=True) for k, v in ds.data_vars.variables.items() if k not in variables
        }
        data = {name: (variables | others)[name] for name in ds.data_vars}  # type: ignore[operator]
        return xr.Dataset(data, ds.coords, dict(ds.attrs))


def _predicted(ds: xr.Dataset, model: Model, member: str) -> xr.Dataset:
    """`ds` without the variables and levels that `model` does not predict."""
    ds = model._complete(ds, member)
    state = Layout.of(ds, what="the ensemble")
    own = model._for(state)._layout
    model_places(state, own)  # names whatever is missing
    wanted = {str(match_variable(name, ds.data_vars)): name for name in own.names}
    spare = [name for name in state.names if name not in wanted]
    fixed = [
        name
        for name in spare
        if match_variable(name, own.static) or (name == "z" and "geopotential" in wanted)
    ]
    ds = ds.assign({name: ds[name].isel({member: 0}, drop=True) for name in fixed})
    lost = [repr(name) for name in spare if name not in fixed]
    ds = ds.drop_vars(set(spare) - set(fixed))
    for name in set(wanted) & set(state.names):
        like = own.template[wanted[name]]
        for dim in vertical_dims(like):
            here = match_dim(dim, like, ds[name])
            if here is not None and ds.sizes[here] > like.sizes[dim]:
                kept = np.sort(match_along(ds[name], here, like, dim))
                lost.append(f"{here} = {listing(np.delete(ds[here].values, kept))}")
                ds = ds.isel({here: kept})
    if lost:
        warn(
            f"the model does not predict {', '.join(lost)}: left out of the result", EnsembleWarning
        )
    return ds
