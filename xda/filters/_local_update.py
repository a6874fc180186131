"""The localised ensemble transform, for LETKF and for FA-APF's ancestors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding

from xda._checks import positive
from xda.cf._units import split
from xda.filters._localisation import Patch
from xda.filters._radius import typical_gap
from xda.filters._step import Step
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True)
class Reach:
    """Half-widths as the user gave them: see `LETKF`.

    A fitted radius may grow `stretch` times to span the gap between neighbouring observations.
    """

    radius: Any
    vertical: float | None = 1.0
    stretch: float = 1.0

    def __post_init__(self) -> None:
        if self.radius is not None and split(self.radius, "radius")[0] != math.inf:
            positive("radius", split(self.radius, "radius")[0])
        if self.vertical is not None:
            positive("vertical", self.vertical)

    def patches(self, x: Tensor, seen: Tensor, likelihood: Likelihood, step: Step) -> list[Patch]:
        """The local analyses of this step, in this process's tile, for its members x."""
        setting, network = step.setting, likelihood.network
        if self.radius is None:
            strength = float(seen.var(0).median())
            radius = setting.fit_radius(x, step.team, network.matrix.indices, strength)
            if self.stretch > 1:
                if "gap" not in network.cache:
                    network.cache["gap"] = typical_gap(network.places, setting.space)
                radius = min(max(radius, network.cache["gap"]), self.stretch * radius)
        else:
            radius = setting.space.length(self.radius, "radius") if setting.space.size else math.inf
        step.diagnostics["radius"] = radius
        if network.cache.get("radius") != radius:
            network.cache["radius"] = radius
            network.cache["patches"] = setting.columns.patches(
                network.places, radius, self.vertical or math.inf, step.team, x.device
            )
        return list(network.cache["patches"])


def needed_inflation(seen: Tensor, innovation: Tensor) -> float:
    """The factor λ on the anomalies that the innovation d calls for, from 1 to 1.3.

    With whitened anomalies of covariance P, E|d|² = m + λ² tr P and Var|d|² = 2 tr (I + P)². The
    prior for λ² is 1 ± 0.5, so a few observations change little.
    """
    members, count = seen.shape
    gram = (seen @ seen.T if members < count else seen.T @ seen) / (members - 1)
    spread = float(gram.trace())
    chance = 2 * (count + 2 * spread + float(gram.square().sum()))
    excess = max(float(innovation.square().sum()) - count - spread, 0)
    return min(math.sqrt(1 + excess * spread / (spread**2 + chance / 0.5**2)), 1.3)


def by_tiles(history: Tensor, step: Step, update: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `update` to each process's tile: (every member, frame, channel, its points)."""
    columns = history.unflatten(-1, step.setting.columns.shape)
    return step.team.across(columns, update).flatten(2)


def local_update(
    tile: Tensor, seen: Tensor, innovation: Tensor, patches: list[Patch], inflation: float = 1.0
) -> Tensor:
    """The analysis of a tile, from whitened anomalies (member, observation) and innovation."""
    # (point, channel, frame, member), so that a patch is one block of memory
    state = tile.permute(3, 2, 1, 0).clone(memory_format=torch.contiguous_format)
    seen = seen.T.contiguous()
    for patch in patches:
        where = patch.where
        x = state[where].double()
        mean = x.mean(-1, keepdim=True)
        anomalies, roots = x - mean, patch.roots[..., None]
        local = embedding(patch.observations, seen).mul_(roots)
        if inflation != 1:  # it fades where the observations do
            factor = 1 + (inflation - 1) * roots.square().sum(1, keepdim=True).clamp(max=1)
            anomalies[:, :, -1] *= factor
            local *= factor
        basis, gains, shift = _transform(local, innovation[patch.observations][..., None] * roots)
        flat = anomalies.flatten(1, 2)
        flat = flat + flat @ shift + (flat @ basis * gains) @ basis.mT
        state[where] = (mean + flat.view_as(x)).to(state.dtype)
    return state.permute(3, 2, 1, 0).contiguous()


def _transform(seen: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """B, g and w with √((N − 1) A⁻¹) = I + B diag(g) Bᵀ and the mean's weights w.

    `seen` is (point, observation, member). The smaller of its two Gram matrices is decomposed.
    """
    count, members = seen.shape[1:]
    values, vectors = torch.linalg.eigh(seen @ seen.mT if count < members else seen.mT @ seen)
    root, grown = math.sqrt(members - 1), (members - 1 + values.clamp(min=0))[:, None].sqrt()
    if count < members:
        basis, gains = seen.mT @ vectors, -1 / (grown * (grown + root))
        projected = vectors.mT @ innovation
    else:
        basis, gains = vectors, root / grown - 1
        projected = vectors.mT @ (seen.mT @ innovation)
    return basis, gains, basis @ (projected / grown.mT**2)


def restrained(analysis: Tensor, prior: Tensor, step: Step) -> Tensor:
    """A tile whose last frame spreads no wider than `prior`'s, or than the model's climate.

    Inflation would otherwise compound, wherever the observations take away less than it adds.
    """
    columns, team, newest = step.setting.columns, step.team, analysis[:, -1]
    natural = step.dynamics.natural.view(columns.shape)[:, columns.tile(team)]
    mean, excess = newest.mean(0), newest.std(0) / prior[:, -1].std(0).maximum(natural)
    analysis[:, -1] = torch.where(excess > 1, mean + (newest - mean) / excess, newest)
    return analysis
