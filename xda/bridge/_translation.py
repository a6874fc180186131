"""Moving vectors between a caller's layout and a model's, by label."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge._device import to_tensor
from xda.bridge._layout import Layout
from xda.support import listing


def model_places(state: Layout, model: Layout, what: str = "the model") -> np.ndarray:
    """For each value of the model's vector, its place in the state's.

    One error lists every variable, level and grid point that the state lacks.
    """
    places: dict[str, xr.Variable] = {}
    faults = []
    for name in model.names:
        match = cf.match_variable(name, state.names)
        if match is None:
            static = cf.match_variable(name, state.static)
            faults.append(f"{name!r} " + ("has no member dimension" if static else "is missing"))
            continue
        try:
            index = cf.conform(state.index(match), model.template[name], repr(match))
            places[name] = index.variable
        except ValueError as error:
            faults.append(str(error))
    if faults:
        raise ValueError(
            f"the state does not fit {what}, which needs {listing(model.names, 20)}: "
            + "; ".join(faults)
        )
    return model.broadcast(places, 0).astype(np.int64)


class Translation:
    """A permutation and a change of units between two layouts that hold the same values.

    With `subset`, the state may hold more than the model, and only `to_model` has a meaning.
    """

    def __init__(
        self, state: Layout, model: Layout, device: torch.device, subset: bool = False
    ) -> None:
        places = model_places(state, model)
        if not subset and (state.size != model.size or np.bincount(places).max() > 1):
            raise ValueError(
                f"the state has {state.size} values and the model {model.size}: select the "
                f"model's grid, {dict(model.template[model.names].sizes)}, from the state"
            )
        scales = {}
        offsets = {}
        for name in model.names:
            match = str(cf.match_variable(name, state.names))
            scales[match], offsets[match] = cf.conversion(
                cf.units_of(model.template[name]),
                cf.units_of(state.template[match]),
                f"{match!r} between model and state",
            )
        self.shape = model.shape
        # Each stays None where it would change nothing.
        self.order: Tensor | None = None
        self.inverse: Tensor | None = None
        self.scale: Tensor | None = None
        self.offset: Tensor | None = None
        if state.size != model.size or (places != np.arange(model.size)).any():
            self.order = to_tensor(places, device)
            self.inverse = to_tensor(np.argsort(places), device)
        if any(s != 1 for s in scales.values()) or any(offsets.values()):
            self.scale = to_tensor(state.broadcast(scales, 1).astype(state.dtype), device)
            self.offset = to_tensor(state.broadcast(offsets, 0).astype(state.dtype), device)

    def to_model(self, x: Tensor) -> Tensor:
        """(..., size) in the state's order and units to (..., channel, *grid) in the model's."""
        if self.scale is not None and self.offset is not None:
            x = (x - self.offset) / self.scale
        return self._gather(x)

    def to_state(self, x: Tensor) -> Tensor:
        """The inverse of `to_model`, for a batch (member, channel, *grid)."""
        x = self.tangent(x)
        return x if self.offset is None else x + self.offset

    def tangent(self, change: Tensor) -> Tensor:
        """The linear part of `to_state`."""
        change = change.flatten(1)
        if self.inverse is not None:
            change = change[:, self.inverse]
        return change if self.scale is None else change * self.scale

    def adjoint(self, gradient: Tensor) -> Tensor:
        """The transpose of `tangent`."""
        return self._gather(gradient if self.scale is None else gradient * self.scale)

    def _gather(self, x: Tensor) -> Tensor:
        if self.order is not None:
            x = x[..., self.order]
        return x.unflatten(-1, self.shape)
