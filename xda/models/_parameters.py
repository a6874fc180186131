"""A model's parameters as further variables of its state, which a step leaves as they are."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda.bridge import Layout, model_places, to_tensor
from xda.models._base import Context, Model
from xda.models.adapters._numerical import NumericalModel


@dataclass(frozen=True)
class Parameter:
    """What is known of a parameter beforehand. Its first guess is its value in the ensemble.

    If its members differ already, `spread` is only the widest that they may grow. A field is
    localised like any variable, and a single number takes the mean of the local analyses. A model
    that is a class of your own, or a fitted one, must name the parameter among its `forcings`.
    FA-APF can then steer only a function with `noise=`, and other models get the LETKF.

    Args:
        spread: the standard deviation of that guess: a number in the variable's units, a string
            with units, or for a field a DataArray.
        drift: the standard deviation of its change over one step, in the same form.
        bounds: `(low, high)`, each a number, a string with units, or None.
        length: over which the errors of a field's first guess correlate, as for `ensemble`.

    Example:
        A rate of growth that is in truth 2 is found from a first guess of 1:

        >>> state = xr.Dataset({"t": 0.0, "rate": 1.0}, {"time": 0})
        >>> model = xda.models.from_function(lambda ds: ds[["t"]] + ds.rate, state, dt=1)
        >>> ds = xda.ensemble(state, 20, static="rate")
        >>> obs = xr.Dataset({"t": ("time", [2.0, 4, 6, 8])}, {"time": [1, 2, 3, 4]})
        >>> guess = {"rate": xda.Parameter(spread=1, bounds=(0, None))}
        >>> posterior = xda.assimilate(ds, obs, model, error=0.1, parameters=guess, seed=0)
        >>> round(float(posterior.rate[-1].mean()), 1)
        2.0
    """

    spread: Any
    drift: Any = 0
    bounds: tuple[Any, Any] | None = None
    length: Any = None


class WithParameters(NumericalModel):
    """A model that is handed the state's variables `names` as its forcings, member by member."""

    def __init__(self, inner: Model, names: list[str]) -> None:
        traits = inner.traits
        layout = Layout(traits.layout.template, [*traits.layout.names, *names])
        super().__init__(layout, traits.time_step)
        self._inner = inner
        self._names = names
        self._places = model_places(layout, traits.layout)
        self._parameter_places = {name: layout.index(name).values for name in names}
        self.frames = inner.frames
        self.amend_traits(
            forcings=tuple(name for name in traits.forcings if name not in names),
            title=traits.title or type(inner).__name__,
            masked=traits.masked,
            rounding=traits.rounding,
            working_states=traits.working_states,
        )
        # Stated noise is added here, so that FA-APF can steer it. Any other is the inner model's.
        if isinstance(inner, NumericalModel) and inner.sampler and inner.fixed_error():
            assert inner._spread is not None
            spread = np.zeros(layout.size)
            spread[self._places] = inner._spread.ravel()
            self._spread = spread.reshape(layout.shape)
            self.sampler = inner.sampler

    def with_forcings(self, given: xr.Dataset) -> Self:
        return self

    def adapt(self, ds: xr.Dataset) -> Self:
        return type(self)(self._inner.adapt(ds.drop_vars(self._names)), self._names)

    def to(self, device: torch.device) -> Self:
        return type(self)(self._inner.to(device), self._names)

    def bytes_needed(self, guided: bool) -> float:
        return self._inner.bytes_needed(guided=False)

    def _moved(self, past: Tensor, context: Context) -> Tensor:
        inner = self._inner
        flat = past.flatten(2)
        places = to_tensor(self._places, past.device)
        values = {
            name: flat[:, -1, to_tensor(index.ravel(), past.device)].reshape(-1, *index.shape)
            for name, index in self._parameter_places.items()
        }
        given = replace(context, forcings=context.forcings | values)
        frames = flat[..., places].unflatten(2, inner.traits.layout.shape)
        step = type(inner).step if self._spread is None else type(inner).step_without_noise
        after = step(inner, frames, given).flatten(1).to(flat.dtype)
        return flat[:, -1].index_copy(1, places, after).view_as(past[:, -1])
