"""An operator, compiled for the state of a run."""

import torch
import xarray as xr

from xda.bridge import Layout, to_tensor
from xda.matching.sets._steps import only_jumps
from xda.operators import CompiledOperator, Operator, compile_operator


class BoundOperator:
    """An operator, compiled for a state. In a table, its outputs are the columns from `start`."""

    def __init__(
        self, operator: Operator, layout: Layout, time: xr.DataArray | None, device: torch.device
    ) -> None:
        self.operator = operator
        self.compiled = compile_operator(operator, layout, time, device)
        self.varies_in_time = operator.varies_in_time
        self.start = 0
        self._layout = layout
        self._time = time
        self._device = device
        self._sloped: set[str] = set()  # the outputs that are known to have a gradient

    def observe(self, ds: xr.Dataset) -> xr.Dataset:
        """The outputs for a whole ensemble, lazily if it is lazy."""
        return self.operator(ds)[self.compiled.layout.names]

    def require_gradient(self, name: str) -> None:
        """Raise if the output `name` is a step function of the state."""
        if self.compiled.matrix is not None or name in self._sloped:
            return
        state = to_tensor(self._layout.pack(self._layout.template), self._device)
        if only_jumps(self.compiled, name, state):
            raise ValueError(
                f"this filter follows the operator's gradient, but {name!r} of {self.operator!r} "
                "has none: it only jumps, as a comparison or a rounding does. Observe the smooth "
                "value instead, with error=xda.errors.Exceeds(threshold) for reports of yes or no, "
                "or with an error that covers the rounding; or else use method='letkf' or 'bpf'"
            )
        self._sloped.add(name)

    def at(self, time: object) -> CompiledOperator:
        """The operator at one time."""
        if not self.varies_in_time or self._time is None:
            return self.compiled
        now = xr.DataArray(time, name=self._time.name)
        compiled = compile_operator(self.operator, self._layout, now, self._device)
        if compiled.layout.fields != self.compiled.layout.fields:
            raise ValueError(f"the shape of what {self.operator!r} returns changes with time")
        return compiled
