"""The localised ensemble transform, for LETKF and for FA-APF's ancestors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from xda import cf
from xda.filters._base import Step
from xda.filters.kalman._patches import Patch
from xda.operators import ObsSpace
from xda.support import positive

_INFLATION_PRIOR = 0.5  # the standard deviation of λ² before the innovations are seen; by trial
_MOST_INFLATION = 1.3  # in one step, so that a bad set of reports cannot blow the ensemble up


@dataclass(frozen=True)
class Radii:
    """Half-widths as the user gave them: see `LETKF`.

    A fitted radius may grow `stretch` times to span the gap between neighbouring observations.
    """

    radius: Any
    vertical: float | None = 1.0
    stretch: float = 1.0

    def __post_init__(self) -> None:
        if self.radius is not None and cf.split(self.radius, "radius")[0] != math.inf:
            positive("radius", cf.split(self.radius, "radius")[0])
        if self.vertical is not None:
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
            if self.stretch > 1:
                radius = min(max(radius, localisation.gap(network)), self.stretch * radius)
        else:
            space = localisation.space
            radius = space.length(self.radius, "radius") if space.size else math.inf
        step.diagnostics["radius"] = radius
        return localisation.patches(network, (radius, self.vertical or math.inf), step.comm)


def needed_inflation(dy: Tensor, innovation: Tensor) -> float:
    """The factor λ on the anomalies that the innovation d calls for.

    With whitened anomalies of covariance P, E|d|² = m + λ² tr P and Var|d|² = 2 tr (I + P)². The
    prior for λ² is centred on 1, so a few observations change little.
    """
    members, count = dy.shape
    gram = (dy @ dy.T if members < count else dy.T @ dy) / (members - 1)
    spread = float(gram.trace())
    chance = 2 * (count + 2 * spread + float(gram.square().sum()))
    excess = max(float(innovation.square().sum()) - count - spread, 0)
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
    inflation: float = 1.0,
    last: int = 1,
) -> Tensor:
    """The analysis of a tile, from whitened anomalies (member, observation) and innovation.

    Its `last` frames are inflated.
    """
    # (point, channel, frame, member), so that a patch is one block of memory
    state = tile.permute(3, 2, 1, 0).clone(memory_format=torch.contiguous_format)
    dy = dy.T.contiguous()
    for patch in patches:
        where = patch.where
        x = state[where].double()
        mean = x.mean(-1, keepdim=True)
        anomalies, roots = x - mean, patch.roots[..., None]
        local = embedding(patch.observations, dy).mul_(roots)
        if inflation != 1:  # it fades where the observations do
            factor = 1 + (inflation - 1) * roots.square().sum(1, keepdim=True).clamp(max=1)
            anomalies[:, :, -last:] *= factor[..., None]
            local *= factor
        basis, gains, shift = _transform(local, innovation[patch.observations][..., None] * roots)
        flat = anomalies.flatten(1, 2)
        flat = flat + flat @ shift + (flat @ basis * gains) @ basis.mT
        state[where] = (mean + flat.view_as(x)).to(state.dtype)
    return state.permute(3, 2, 1, 0).contiguous()


def _transform(dy: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """B, g and w with √((N − 1) A⁻¹) = I + B diag(g) Bᵀ and the mean's weights w.

    `dy` is (point, observation, member). The smaller of its two Gram matrices is decomposed.
    """
    count, members = dy.shape[1:]
    values, vectors = torch.linalg.eigh(dy @ dy.mT if count < members else dy.mT @ dy)
    root, grown = math.sqrt(members - 1), (members - 1 + values.clamp(min=0))[:, None].sqrt()
    if count < members:
        basis, gains = dy.mT @ vectors, -1 / (grown * (grown + root))
        projected = vectors.mT @ innovation
    else:
        basis, gains = vectors, root / grown - 1
        projected = vectors.mT @ (dy.mT @ innovation)
    return basis, gains, basis @ (projected / grown.mT**2)


def capped_spread(analysis: Tensor, prior: Tensor, step: Step, last: int) -> Tensor:
    """A tile whose `last` frames spread no wider than `prior`'s, or than the model's climate.

    Inflation would otherwise compound, wherever the observations take away less than it adds.
    """
    columns, comm, newest = step._workspace.localisation.columns, step.comm, analysis[:, -last:]
    climate_spread = step._dynamics.climate_spread.view(columns.shape)[:, columns.tile(comm)]
    mean, excess = newest.mean(0), newest.std(0) / prior[:, -last:].std(0).maximum(climate_spread)
    analysis[:, -last:] = torch.where(excess > 1, mean + (newest - mean) / excess, newest)
    return analysis
