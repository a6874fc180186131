"""An emulator of showers: a prior of the next state, which is given the last ones."""

import copy
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Transition
from xda.emulators.fitting._record import step_of
from xda.emulators.priors._archive import FEWEST, Archive
from xda.emulators.priors._fit import fit_parts
from xda.emulators.priors._fitted import FittedPrior
from xda.emulators.priors._learnt import PriorParts
from xda.emulators.priors._scores import fit_scores
from xda.models import Context, FixedError, Model, StepLength
from xda.support import counted

_SMALLEST = 48  # cells a side, from which a grid holds many showers
_SAMPLED = 1_000_000  # values, that tell whether they often lie at a bound
_ROUNDING = 1e-3  # of a step


class TiledModel(Model):
    """See `fit`. It serves any grid of its history's spacing."""

    def __init__(self, parts: PriorParts, prior: FittedPrior | None = None) -> None:
        assert parts.step is not None
        self._parts = parts
        self._prior = prior or FittedPrior(parts)
        layout = self._prior.traits.layout
        super().__init__(Layout(layout.template.drop_vars(parts.given), layout.names), parts.step)
        self.frames = len(parts.given) // len(layout.names)
        self.sampler = self._prior.sampler
        traits = self._prior.traits
        self.amend_traits(
            title=str(traits.title).replace("prior", "model of tiles"),
            working_states=traits.working_states,
            bounds=traits.bounds,
            tails=traits.tails,
            solver_iterations=traits.solver_iterations,
            climate_range=parts.scores.plausible,
        )

    def adapt(self, ds: xr.Dataset) -> Self:
        return type(self)(self._parts, self._prior.on(ds))

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        model._prior = self._prior.to(device)
        return model

    def transition(self, past: Tensor, context: Context) -> Transition:
        return self._prior.given(past.flatten(1, 2), past.dtype)

    def fixed_error(self) -> FixedError:
        return self._prior.fixed_error()

    def weights_checksum(self) -> str:
        return self._prior.weights_checksum()

    def save(
        self, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False
    ) -> None:
        self._parts.write(path, half, overwrite)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  fitted on: {self._parts.origin}"


def is_showery(history: xr.Dataset, layout: Layout, bounds: Any) -> bool:
    """Whether a large grid's variables all lie at a bound often, and are alike everywhere."""
    grid = layout.shape[1:]
    if len(grid) != 2 or min(grid) < _SMALLEST or _static_fields(layout):
        return False
    dims = _snapshot_dims(history)
    try:
        sample = Archive(history, dims, (), _SAMPLED)
        limits = fit_scores(sample.values, sample.layout, bounds).limits
    except ValueError:  # no prior can be learnt from it
        return False
    if not limits.isfinite().any(0).all():
        return False
    return fit_parts(history, dims, kind="gaussian", bounds=bounds).field.homogeneous


def fit_tiled(
    history: xr.Dataset, layout: Layout, dt: StepLength | None, frames: int, **options: Any
) -> TiledModel:
    """Fit a prior, with some `options`, to the states that have their `frames` before them."""
    if _static_fields(layout):
        raise ValueError(f"tiled=True takes no static fields: drop {_static_fields(layout)}")
    dims = _snapshot_dims(history)
    time = cf.find_time(history)
    assert time is not None
    step = step_of(time.values, dt)
    clock = step.clock(time.values)
    wanted = clock - step.length * np.arange(frames, 0, -1)[:, None]
    earlier = cf.nearest(clock, wanted.ravel()).reshape(wanted.shape)
    whole = (np.abs(clock[earlier] - wanted) < _ROUNDING * step.length).all(0)
    if whole.sum() * history.sizes.get(cf.find_member(history), 1) < FEWEST:
        raise ValueError(f"the history has only {counted(whole.sum(), 'step')} to learn from")
    given = {
        f"{name}, {frames - k} back": history.variables[name].isel({dims[0]: index[whole]})
        for k, index in enumerate(earlier)
        for name in layout.names
    }
    pairs = history.isel({dims[0]: whole}).assign(given)
    parts = fit_parts(pairs, dims, given=list(given), homogeneous=True, **options)
    return TiledModel(replace(parts, step=step))


def _snapshot_dims(history: xr.Dataset) -> list[str]:
    return [dim for dim in (cf.time_dim(history), cf.find_member(history)) if dim]


def _static_fields(layout: Layout) -> list[str]:
    return [
        name for name in layout.static if set(layout.grid_dims) <= set(layout.template[name].dims)
    ]
