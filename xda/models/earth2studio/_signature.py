"""What an earth2studio model reads and writes, and the refusal of what cannot be driven."""

from typing import Any, NoReturn

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike

from xda import cf
from xda.support import listing

_LEAD = "lead_time"
_VARIABLE = "variable"
_OF_SIGNATURES = "earth2studio_kind", "earth2studio_schema_version", "earth2studio_dynamic_dims"


class Slot:
    """One of the arrays that a model takes or gives: (..., lead_time, variable, *grid)."""

    def __init__(self, signature: xr.DataArray) -> None:
        dims = list(signature.dims)
        self.dims = dims
        self.variables = [str(v) for v in signature[_VARIABLE].values]
        self.free = [dim for dim in dims if not signature.sizes[dim]]
        self.leads = signature[_LEAD].values if _LEAD in dims else None
        self.attrs = {k: v for k, v in signature.attrs.items() if k not in _OF_SIGNATURES}
        self.coords = {
            name: variable.to_base_variable()
            for name, variable in signature.coords.variables.items()
            if set(variable.dims).isdisjoint(self.free)
        }
        sizes = {d: signature.sizes[d] for d in dims if d not in (*self.free, _LEAD, _VARIABLE)}
        coords = {k: v for k, v in self.coords.items() if v.dims and set(v.dims) <= set(sizes)}
        self.grid = xr.DataArray(np.zeros(list(sizes.values()), "f4"), coords, list(sizes))
        self.dtype = signature.dtype

    def array(
        self, values: np.ndarray, time: np.datetime64, lead: np.timedelta64, device: torch.device
    ) -> xr.DataArray:
        """Values (lead_time, variable, *grid) of one rollout that began at `time`, `lead` ago."""
        variable = xr.Variable((_LEAD, _VARIABLE, *self.grid.dims), values.astype(self.dtype))
        coords = self.coords | {d: [time if d == "time" else 0] for d in self.free}
        if self.leads is None:
            variable = variable.isel({_LEAD: 0})
        else:
            coords[_LEAD] = self.leads + lead
        variable = variable.set_dims({dim: variable.sizes.get(dim, 1) for dim in self.dims})
        array = xr.DataArray(
            np.array(variable.values, order="C"), coords, self.dims, attrs=self.attrs
        )
        return array.e2s.as_cupy() if device.type == "cuda" else array

    def last(self, array: xr.DataArray) -> np.ndarray:
        """A view (variable, *grid) of the last lead time in an array of one rollout."""
        spare = [dim for dim in array.dims if dim not in (_VARIABLE, *self.grid.dims)]
        last = array.variable.isel(dict.fromkeys(spare, -1))
        return last.transpose(_VARIABLE, *self.grid.dims).data


class Signature:
    """A model's `input`, `output` and `forcings`, its step `dt`, and the frames that it reads."""

    def __init__(self, model: Any) -> None:
        self.name = type(model).__name__
        if not all(hasattr(model, k) for k in ("input_coords", "output_coords")):
            raise TypeError(f"{self.name} is no prognostic model of earth2studio")
        given = model.input_coords()
        if isinstance(given, dict) or not all(hasattr(model, k) for k in ("initialize", "step")):
            self._refuse("lacks initialize and step, as models before earth2studio 1.0 do")
        given = self._single(given, "inputs")
        self.input = Slot(given)
        self.output = Slot(self._single(model.output_coords(given), "outputs"))
        forcings = model.forcing_coords() if hasattr(model, "forcing_coords") else None
        if forcings is None:
            forcings = ()
        elif not isinstance(forcings, tuple):
            forcings = (forcings,)
        self.forcings = [Slot(self._single(slot, "forcings", timed=False)) for slot in forcings]
        assert self.input.leads is not None and self.output.leads is not None
        self.dt = self.output.leads[-1] - self.input.leads[-1]
        steps_back = (self.input.leads[-1] - self.input.leads) / self.dt
        if (steps_back % 1).any():
            self._refuse(
                f"gives {len(self.output.leads)} lead times in a step of {_shown([self.dt])}, and "
                f"reads frames at {_shown(self.input.leads)}, which are not whole steps apart"
            )
        self.steps_back = steps_back.astype(int)
        for slot in (self.output, *self.forcings):
            if not slot.grid.coords.to_dataset().equals(self.input.grid.coords.to_dataset()):
                self._refuse(f"has {listing(slot.variables)} on another grid than its inputs")
        for slot in self.forcings:
            if slot.leads is not None and slot.leads.tolist() != self.input.leads[-1:].tolist():
                where = f"{listing(slot.variables)} at {_shown(slot.leads)}"
                self._refuse(f"reads the forcings {where}, and xda gives those at a step's start")

    def _single(
        self, signature: xr.DataArray | tuple[xr.DataArray, ...], what: str, timed: bool = True
    ) -> xr.DataArray:
        if isinstance(signature, tuple):
            if len(signature) > 1:
                self._refuse(f"has {len(signature)} separate {what} (a tuple of arrays)")
            self._refuse(f"has its {what} in a tuple")
        needed = {_VARIABLE, _LEAD} if timed else {_VARIABLE}
        missing = needed - set(signature.dims)
        if missing:
            self._refuse(f"has {what} without the dimension {listing(missing)}")
        return signature

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"xda cannot drive {self.name}, which {cause}")


def _shown(leads: ArrayLike) -> str:
    return ", ".join(f"{seconds / 3600:g} h" for seconds in cf.to_number(np.asarray(leads)))
