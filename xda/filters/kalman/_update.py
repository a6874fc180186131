"""The localised ensemble transform, for LETKF and for FA-APF's ancestors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from xda import cf
from xda.filters._base import Step
from xda.filters.kalman._patches import Patch
from xda.filters.kalman._transform import exact_increment, iterated_increment, iterating_precisions
from xda.operators import ObsSpace
from xda.support import positive

_INFLATION_PRIOR = 0.5  # the standard deviation of λ² before the innovations are seen; by trial
_NOISE_VARIES = 0.4  # by this share of its variance, from step to step
_LASTING = 0.75  # of a value's variance, at least; with less, the spread dwindles over 20 steps
_MOST_INFLATION = 1.3  # in one step, so that a bad set of reports cannot blow the ensemble up


@dataclass(frozen=True)
class Radii:
    """Half-widths as the user gave them: see `LETKF`.

    A fitted radius grows by a factor within `stretch`, to span the gap between neighbouring
    observations, but it spans no more than that many `gaps`.
    """

    radius: Any
    vertical: float | None = 1.0
    stretch: tuple[float, float] | None = None
    gaps: float = math.inf

    def __post_init__(self) -> None:
        if self.radius is not None and cf.split(self.radius, "radius")[0] != math.inf:
            positive("radius", cf.split(self.radius, "radius")[0])
        if self.vertical not in (None, math.inf):
            positive("vertical", self.vertical)

    def patches(self, x: Tensor, dy: Tensor, obs: ObsSpace, step: Step) -> list[Patch]:
        """The local analyses of this step, in this process's tile, for its members x."""
        localisation, network = step._workspace.localisation, obs._network
        if self.radius is None:
            strength = float(dy.var(0).median())
            radius = localisation.fit_radius(
                x, step.comm, network.frames[0].matrix.indices, strength
            )
            if step._workspace.dynamics is None:  # such a prior may be far wider than a forecast
                radius = localisation.affordable(network, dy, radius, self.vertical or math.inf)
            if self.stretch:
                least, most = (factor * radius for factor in self.stretch)
                gap = localisation.gap(network)
                radius = min(max(least, gap), most, self.gaps * gap if gap else math.inf)
        else:
            space = localisation.space
            radius = space.length(self.radius, "radius") if space.size else math.inf
        step.diagnostics["radius"] = radius
        return localisation.patches(network, (radius, self.vertical or math.inf), step.comm)


def needed_inflation(dy: Tensor, innovation: Tensor, from_noise: Tensor) -> float:
    """The factor λ on the anomalies that the innovation d calls for.

    With whitened anomalies of covariance P, E|d|² = m + λ² tr P and Var|d|² = 2 tr (I + P)². The
    prior for λ² is centred on 1, so a few observations change little. The part of |d|² that comes
    `from_noise` of the model varies with the weather, which is no reason to inflate.
    """
    members, count = dy.shape
    gram = (dy @ dy.T if members < count else dy.T @ dy) / (members - 1)
    sums = torch.stack([gram.trace(), gram.square().sum(), innovation.square().sum(), from_noise])
    spread, squares, size, noise = sums.tolist()
    chance = 2 * (count + 2 * spread + squares) + (_NOISE_VARIES * noise) ** 2
    excess = max(size - count - spread, 0)
    variance = 1 + excess * spread / (spread**2 + chance / _INFLATION_PRIOR**2)
    return min(math.sqrt(variance), _MOST_INFLATION)


def by_tiles(history: Tensor, step: Step, update: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `update` to each process's tile: (every member, frame, channel, its points)."""
    columns = history.unflatten(-1, step._workspace.localisation.columns.shape)
    return step.comm.by_slices(columns, update).flatten(2)


def local_update(
    tile: Tensor,
    dy: Tensor,
    innovation: Tensor,
    patches: list[Patch],
    rounding: float,
    inflation: float = 1.0,
    last: int = 1,
) -> Tensor:
    """The analysis of a tile, from whitened anomalies (member, observation) and innovation.

    Its `last` frames are inflated. `rounding` is that of single-precision products.
    """
    # (point, channel, frame, member), so that a patch is one block of memory
    state = tile.permute(3, 2, 1, 0).clone(memory_format=torch.contiguous_format)
    cast = cache(lambda dtype: (dy.T.to(dtype).contiguous(), innovation[:, None].to(dtype)))
    for patch in patches:
        x = state[patch.where]
        anomalies = x - x.mean(-1, keepdim=True)
        growth = None if inflation == 1 else (inflation - 1) * patch.coverage
        flat, change = anomalies.flatten(1, 2), None
        sizes = len(x), patch.roots.shape[1], len(dy)
        for dtype in iterating_precisions(*sizes, x.device, rounding):
            change = iterated_increment(flat, *_tapered(patch, growth, *cast(dtype)))
            if change is not None:
                break
        if change is None:
            change = exact_increment(flat, *_tapered(patch, growth, *cast(torch.float64)))
        change = change.view_as(x).to(x.dtype)
        if growth is not None:  # the analysis is linear in the anomalies
            change[:, :, -last:].addcmul_((anomalies + change)[:, :, -last:], growth[..., None])
        state[patch.where] = x.add_(change)
    return state.permute(3, 2, 1, 0).contiguous()


def _tapered(
    patch: Patch, growth: Tensor | None, dy: Tensor, innovation: Tensor
) -> tuple[Tensor, Tensor]:
    """Each point's own anomalies, inflated by 1 + `growth`, and its innovation."""
    roots = patch.roots.to(dy.dtype)
    scaled = roots if growth is None else roots.addcmul(roots, growth)
    return (
        embedding(patch.observations, dy).mul_(scaled),
        embedding(patch.observations, innovation).mul_(roots),
    )


def capped_spread(analysis: Tensor, prior: Tensor, step: Step, last: int) -> Tensor:
    """A tile whose `last` frames spread no wider than `prior`'s, or than the model's climate.

    Inflation would otherwise compound, wherever the observations take away less than it adds.
    """
    newest, climate_spread = analysis[:, -last:], _in_tile(step._dynamics.climate_spread, step)
    mean, excess = newest.mean(0), newest.std(0) / prior[:, -last:].std(0).maximum(climate_spread)
    analysis[:, -last:] = torch.where(excess > 1, mean + (newest - mean) / excess, newest)
    return analysis


def lasting_spread(tile: Tensor, step: Step) -> Tensor:
    """A tile whose newest frame has lost the variance that the model adds only in passing."""
    newest, transient = tile[:, -1], _in_tile(step._dynamics.transient, step)
    kept = (1 - transient**2 / newest.var(0)).nan_to_num(1).clamp(_LASTING, 1)
    tile[:, -1] = newest.mean(0).lerp(newest, kept.sqrt().to(tile.dtype))
    return tile


def _in_tile(values: Tensor, step: Step) -> Tensor:
    columns = step._workspace.localisation.columns
    return values.view(columns.shape)[:, columns.tile(step.comm)]
