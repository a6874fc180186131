"""An operator, compiled for the state of a run."""

import torch
import xarray as xr

from xda.bridge import Layout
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

    def observe(self, ds: xr.Dataset) -> xr.Dataset:
        """The outputs for a whole ensemble, lazily if it is lazy."""
        return self.operator(ds)[self.compiled.layout.names]

    def at(self, time: object) -> CompiledOperator:
        """The operator at one time."""
        if not self.varies_in_time or self._time is None:
            return self.compiled
        now = xr.DataArray(time, name=self._time.name)
        compiled = compile_operator(self.operator, self._layout, now, self._device)
        if compiled.layout.fields != self.compiled.layout.fields:
            raise ValueError(f"the shape of what {self.operator!r} returns changes with time")
        return compiled
