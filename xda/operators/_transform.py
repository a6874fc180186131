"""Any function of a Dataset as an operator."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda._checks import listing
from xda._warnings import is_ours
from xda.bridge._duck import Duck, NotDifferentiableError
from xda.bridge._layout import Layout
from xda.cf._axes import find_member
from xda.cf._time import find_time
from xda.operators._base import Compiled, Operator, with_time

_LIBRARIES = {"xarray", "numpy", "scipy", "pandas", "torch", "dask", "cf_xarray"}


class Transform(Operator):
    """y = fn(x), for a Dataset-to-Dataset function written with ordinary xarray and NumPy calls.

    Filters differentiate the same function, and an error names any call that they cannot. `fn` sees
    all members at once, and must treat each member and time on its own.

    Whatever `fn` computes loses its units, unless `units` names them, for all or by variable.

    Example:
        >>> speed = Transform(lambda ds: np.hypot(ds.u10, ds.v10).to_dataset(name="speed"))
    """

    _timed = True

    def __init__(
        self,
        fn: Callable[[xr.Dataset], xr.Dataset],
        *,
        units: str | Mapping[str, str] | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Transform takes a function, not {type(fn).__name__}")
        self.fn, self._units = fn, units

    def __repr__(self) -> str:
        return self._repr(getattr(self.fn, "__name__", type(self.fn).__name__), units=self._units)

    def _apply(self, ds: xr.Dataset) -> xr.Dataset:
        return self._checked(ds.copy(deep=True))

    def _checked(self, ds: xr.Dataset) -> xr.Dataset:
        time = find_time(ds)
        kept = {dim: ds.sizes[dim] for dim in (find_member(ds), time and time.dim) if dim}
        with xr.set_options(keep_attrs=False):  # arithmetic changes units
            out: Any = self.fn(ds)
        if isinstance(out, xr.DataArray):
            out = out.to_dataset(name="value" if out.name is None else out.name)
        if not isinstance(out, xr.Dataset):
            raise TypeError(f"{self!r} must return a Dataset, not {type(out).__name__}")
        lost = [dim for dim, size in kept.items() if out.sizes.get(dim) != size]
        if lost:
            raise ValueError(f"{self!r} must keep {listing(lost)}: name the dimensions it reduces")
        if time is not None and time.name in ds.coords and time.name not in out.coords:
            out = out.assign_coords({time.name: ds[time.name].variable})
        units = self._units if isinstance(self._units, Mapping) else dict.fromkeys(out, self._units)
        out = out.assign({k: out[k].assign_attrs(units=own) for k, own in units.items() if own})
        # Coordinates that come through keep what marks them as longitude, level and so on.
        bare = [k for k, v in out.coords.variables.items() if k in ds.coords and not v.attrs]
        marked = {k: out[k].assign_attrs(ds[k].attrs).variable for k in bare if ds[k].attrs}
        return out.assign_coords(marked)

    def _compile(self, layout: Layout, time: Any, device: torch.device) -> Compiled:
        def labelled(values: Any) -> xr.Dataset:
            return with_time(layout.unpack(values, ["member"]), time)

        with np.errstate(all="ignore"):
            sample = self._checked(labelled(layout.pack(layout.template)[None]))
        out = Layout.of(sample, what=f"the result of {self!r}")

        def function(x: Tensor) -> Tensor:
            try:
                result = self._checked(labelled(Duck(x)))
            except Exception as error:  # the same function has just run on plain arrays
                raise NotDifferentiableError(_explain(self, error)) from error
            parts = []
            for name, field in out.fields.items():
                values = result.variables[name].transpose("member", *field.dims).data
                if not isinstance(values, Duck):
                    raise NotDifferentiableError(f"{name!r} of {self!r} ignores the state")
                parts.append(values.tensor.reshape(len(x), -1).to(x.dtype))
            return torch.cat(parts, 1)

        return Compiled(out, function)


def _explain(transform: Transform, error: Exception) -> str:
    """Name the last line of the user's own code, and the library call that it made."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        k
        for k, frame in enumerate(frames)
        if not is_ours(frame.filename) and not _LIBRARIES & set(Path(frame.filename).parts)
    ]
    where = ""
    if own:
        line, inner = frames[own[-1]], frames[own[-1] + 1 :]
        call = f"`{inner[0].name}` in " if inner and not inner[0].name.startswith("_") else ""
        where = f" through {call}`{line.line or line.name}` (line {line.lineno})"
    return f"cannot differentiate {transform!r}{where}: {error}"
