"""The localised Kalman update of an ensemble, for every filter that makes one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from xda.bridge import to_tensor
from xda.filters._step import Step
from xda.filters.kalman._inflation_cap import InflationCap
from xda.filters.kalman._patches import Patch, Radii
from xda.filters.kalman._smoother import tapered_in_time
from xda.filters.kalman._transform import (
    exact_increment,
    iterated_increment,
    iterating_precisions,
    perturbed_increment,
)
from xda.filters.learning._learner import Settings
from xda.operators import ObsSpace

_LARGE_TILE = 100e6  # bytes, from which memory counts for more than time

Increment = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class LocalUpdate:
    """One step's local analyses, with its `settings` and the likelihood raised to a `power`.

    Its methods take the whitened anomalies `dy` (member, observation) of all members, and the
    `innovation` (observation,). One of shape (member, observation) holds perturbed observations.
    """

    settings: Settings
    obs: ObsSpace
    step: Step
    power: float = 1.0

    def __call__(
        self, frames: Tensor, dy: Tensor, innovation: Tensor, inflated: int = 1, needed: int = 1
    ) -> Tensor:
        """The analysis of this process's `frames` (member, frame, size).

        The last ones are `inflated`. Those before the last `needed` only serve a smoother, unless
        the reports reach back to them.
        """
        step = self.step
        workspace = self.step.workspace
        points = workspace.localisation.columns.tile(step.comm)
        patches = workspace.localisation.patches(self.obs.network, self.radii, step.comm)
        inflation = self._inflation(lambda: workspace.regions.of_grid[points])
        scaled = self._tempered(dy, innovation)

        def update(tile: Tensor) -> Tensor:
            return local_update(tile, *scaled, patches, workspace.rounding, inflation, inflated)

        analysis = self._applied(update, frames, inflated, needed)
        places = workspace.global_parameters
        if len(places) and self.obs.network.locations.located.any():
            averaged = self._averaged(frames[..., places], *scaled, inflated)
            analysis = analysis.index_copy(-1, places, averaged)
        return analysis

    def _averaged(self, values: Tensor, dy: Tensor, innovation: Tensor, inflated: int) -> Tensor:
        """The analysis of `values` without a position, as the mean of local ones (Aksoy, 2006).

        One analysis of all reports at once would take their chance correlations at face value.
        """
        comm = self.step.comm
        workspace = self.step.workspace
        count, patches = workspace.localisation.sample_patches(
            self.obs.network, self.radii, comm.members
        )
        tile = comm.gather(values)[..., None].expand(-1, -1, -1, count)
        inflation = self.settings.inflation
        local = local_update(tile, dy, innovation, patches, workspace.rounding, inflation, inflated)
        return local.mean(-1)[comm.local]

    def everywhere(self, frames: Tensor, dy: Tensor, innovations: Tensor, needed: int) -> Tensor:
        """The analysis with perturbed observations and no localisation, which is one solve."""
        inflation = self.settings.inflation
        dy, innovations = self._tempered(inflation * dy, innovations)

        def update(tile: Tensor) -> Tensor:
            anomalies = tile - tile.mean(0)
            change = perturbed_increment(
                anomalies.flatten(1).T[None], dy.T[None], innovations.T[None]
            )
            change = change[0].T.reshape(tile.shape).to(tile.dtype)
            change[:, -1].add_((anomalies + change)[:, -1], alpha=inflation - 1)
            return change.add_(tile)

        return self._applied(update, frames, 1, needed)

    def at_reports(
        self, values: Tensor, dy: Tensor, innovation: Tensor, increment: Increment | None = None
    ) -> Tensor:
        """The same for `values` (every member, observation) that lie where the reports do.

        They are not inflated, unless through `dy`. An `increment` replaces that of the update.
        """
        workspace = self.step.workspace
        network = self.obs.network
        patches = workspace.localisation.report_patches(network, self.radii, len(values))
        scaled = self._tempered(dy, innovation)
        tile = values[:, None, None]
        analysis = local_update(tile, *scaled, patches, workspace.rounding, increment=increment)
        return analysis[:, 0, 0]

    def inflated(self, dy: Tensor) -> Tensor:
        """Anomalies at the reports, after the inflation there."""
        points = self.obs.network.locations.points
        return dy * self._inflation(lambda: self.step.workspace.regions.shares(points))

    def without_inflation(self, power: float) -> "LocalUpdate":
        """A further update with the same reports, at another power."""
        settings = replace(self.settings, inflation=1.0, regional=None, widens=None)
        return replace(self, settings=settings, power=power)

    @property
    def radii(self) -> Radii:
        """The half-widths."""
        return Radii(self.settings.radius, self.settings.vertical, self.settings.given_vertical)

    def _applied(
        self, update: Callable[[Tensor], Tensor], frames: Tensor, inflated: int, needed: int
    ) -> Tensor:
        """`update` of each tile, with the cap on the spread and the taper in time."""
        step = self.step
        network = self.obs.network
        cap = None
        if InflationCap.is_needed(self.settings):
            cap = InflationCap(frames[:, -1], self.settings, network, step, self.power)

        def capped(tile: Tensor) -> Tensor:
            return update(tile) if cap is None else cap(update(tile), tile, inflated)

        needed = max(needed, max(network.frames) + 1)
        return tapered_in_time(frames, needed, step, lambda x: by_tiles(x, step, capped))

    def _tempered(self, dy: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
        root = math.sqrt(self.power)
        return (dy, innovation) if root == 1 else (root * dy, root * innovation)

    def _inflation(self, shares: Callable[[], np.ndarray]) -> float | Tensor:
        """One factor, or one for each point that has those `shares` in the regions."""
        settings = self.settings
        if settings.regional is None:
            return settings.inflation
        factors = settings.inflation * np.exp(shares() @ settings.regional / 2)
        factors = factors.clip(min(settings.inflation, 1), settings.most)
        return to_tensor(factors.astype(np.float32), self.obs.y.device)


def by_tiles(history: Tensor, step: Step, update: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `update` to each process's tile: (every member, frame, channel, its points)."""
    columns = history.unflatten(-1, step.workspace.localisation.columns.shape)
    return step.comm.by_slices(columns, update).flatten(2)


def local_update(
    tile: Tensor,
    dy: Tensor,
    innovation: Tensor,
    patches: list[Patch],
    rounding: float,
    inflation: float | Tensor = 1.0,
    last: int = 1,
    increment: Increment | None = None,
) -> Tensor:
    """The analysis of a tile. `rounding` is that of single-precision products.

    Its `last` frames are inflated, by one factor or by one for each point.
    """
    # The state is (point, channel, frame, member). It is faster if a patch is one block of memory,
    # but to turn it back then takes a second copy.
    if tile.nbytes < _LARGE_TILE:
        state = tile.permute(3, 2, 1, 0).clone(memory_format=torch.contiguous_format)
    else:
        state = tile.clone(memory_format=torch.contiguous_format).permute(3, 2, 1, 0)
    innovations = innovation[:, None]
    if innovation.ndim == 2:
        increment = perturbed_increment
        innovations = innovation.T

    @cache
    def cast(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return dy.T.to(dtype).contiguous(), innovations.to(dtype).contiguous()

    for patch in patches:
        x = state[patch.where].contiguous()
        anomalies = x - x.mean(-1, keepdim=True)
        growth = None
        if isinstance(inflation, Tensor):
            growth = (inflation[patch.points, None, None] - 1) * patch.coverage
        elif inflation != 1:
            growth = (inflation - 1) * patch.coverage
        flat = anomalies.flatten(1, 2)
        change = None
        sizes = len(x), patch.roots.shape[1], len(dy)
        precisions = [] if increment else iterating_precisions(*sizes, x.device, rounding)
        for dtype in precisions:
            change = iterated_increment(flat, *_tapered(patch, growth, *cast(dtype)))
            if change is not None:
                break
        if change is None:
            solve = increment or exact_increment
            change = solve(flat, *_tapered(patch, growth, *cast(torch.float64)))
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
