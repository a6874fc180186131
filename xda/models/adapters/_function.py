"""Numerical models written as functions of a Dataset."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Noise
from xda.models._base import Model, StepTime
from xda.models.adapters._numerical import NumericalModel
from xda.support import as_names, listing


class FunctionModel(NumericalModel):
    """See `from_function`."""

    def __init__(self, step: Callable[..., xr.Dataset], template: xr.Dataset, **model: Any) -> None:
        super().__init__(**model)
        self._function, self._stochastic = step, model["stochastic"]
        self._member = cf.find_member(template) or "member"
        time = cf.find_time(template)
        self._time = time.name if time else "time"
        self._title = f"model from the function {getattr(step, '__name__', step)}"

    def adapt(self, ds: xr.Dataset) -> Self:
        """The ensemble's static variables are static here too, and keep the ensemble's values."""
        state, template, model = Layout.of(ds), self._layout.template.copy(), copy.copy(self)
        for name in [k for k in state.static if state.template[k].dtype.kind in "fiub"]:
            own = state.template[name]
            if name in template.data_vars or set(own.dims) <= set(template.dims):
                like = template[name] if name in template else _labels_of(template, own)
                template[name] = cf.conform(own, like, f"the static variable {name!r}").variable
        moving = [k for k in self._layout.names if k not in state.static]
        layout = Layout(template, moving or self._layout.names)
        NumericalModel.__init__(model, layout, self.dt, self._noise, self._stochastic)
        return model

    def _advance(self, x: np.ndarray, time: StepTime, noise: Noise) -> np.ndarray:
        coords = {self._time: time.start, self._member: noise.members}
        ds = self._layout.unpack(x.reshape(len(x), -1), [self._member], **coords)
        if not self._stochastic:
            return self._values(self._function(ds), ds).reshape(x.shape)
        members = (ds.isel({self._member: k}) for k in range(len(x)))
        moved = [
            self._values(self._function(one, noise.generator(int(k))), one)
            for k, one in zip(noise.members, members, strict=True)
        ]
        return np.stack(moved).reshape(x.shape)

    def _values(self, result: Any, given: xr.Dataset) -> np.ndarray:
        """The step's result in the layout's order, matched by label."""
        layout = self._layout
        if isinstance(result, xr.DataArray) and len(layout.names) == 1:
            result = result.to_dataset(name=layout.names[0])
        if not isinstance(result, xr.Dataset):
            raise TypeError(f"the step must return a Dataset, not {type(result).__name__}")
        missing = [k for k in layout.names if k not in result.data_vars]
        if missing:
            raise ValueError(f"the step's result lacks {listing(missing)}")
        same = all(result.variables[k].sizes == given.variables[k].sizes for k in layout.names)
        if not (same and all(_same_labels(result, given, k) for k in given.xindexes)):
            each = {k: cf.conform(result[k], given[k], f"the step's {k!r}") for k in layout.names}
            result = xr.Dataset(each)
        return layout.pack(result, [self._member] if self._member in given.dims else [], np.float64)


def _same_labels(a: xr.Dataset, b: xr.Dataset, name: Any) -> bool:
    return name not in a.xindexes or a.xindexes[name].equals(b.xindexes[name])


def _labels_of(template: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """An array with `array`'s dimensions and the template's labels."""
    shape = [template.sizes[d] for d in array.dims]
    coords = {d: template[d].variable for d in array.dims if d in template.coords}
    return xr.DataArray(np.empty(shape), coords, array.dims)


def from_function(
    step: Callable[..., xr.Dataset],
    template: xr.Dataset,
    dt: Any,
    *,
    noise: Any = None,
    stochastic: bool = False,
    static: str | Iterable[str] = (),
) -> Model:
    """Make a model of a function: x′ = step(x) + noise · ε, with ε standard normal.

    Args:
        step: `step(ds) -> ds` on a batch of members, labelled like `template`. Its scalar time
            coordinate is the start of the step.
        template: a state, or an ensemble, with the model's variables, labels and units.
        dt: the length of a step: a string such as "6h", a timedelta, or a plain number.
        noise: a standard deviation, one for all or a mapping by variable: a number in the
            variable's units, a string with units, or a DataArray. With it, a deterministic step has
            an exact denoiser, and FA-APF can run it.
        stochastic: call `step(ds, rng)` on one member at a time, with a NumPy generator of its own.
        static: variables of `template` that do not evolve.
    """
    if not callable(step):
        raise TypeError(f"step must be a function, not {type(step).__name__}")
    layout = Layout.of(template, as_names(static), "the template")
    return FunctionModel(step, template, layout=layout, dt=dt, noise=noise, stochastic=stochastic)
