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

_NEARLY = 0.9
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
        step, workspace = self.step, self.step.workspace
        points = workspace.localisation.columns.tile(step.comm)
        patches = workspace.localisation.patches(self.obs.network, self.radii, step.comm)
        inflation = self._inflation(lambda: workspace.regions.of_grid[points])
        scaled = self._tempered(dy, innovation)

        def update(tile: Tensor) -> Tensor:
            return local_update(tile, *scaled, patches, workspace.rounding, inflation, inflated)

        return self._applied(update, frames, inflated, needed)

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
        workspace, network = self.step.workspace, self.obs.network
        patches = workspace.localisation.report_patches(network, self.radii, len(values))
        scaled = self._tempered(dy, innovation)
        tile = values[:, None, None]
        return local_update(tile, *scaled, patches, workspace.rounding, increment=increment)[
            :, 0, 0
        ]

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
        step, columns = self.step, self.step.workspace.localisation.columns
        needed = max(needed, max(self.obs.network.frames) + 1)
        if not self._is_capped:
            return tapered_in_time(frames, needed, step, lambda x: by_tiles(x, step, update))
        points, dynamics = columns.tile(step.comm), step.workspace.dynamics
        climate = torch.zeros_like(frames[0, -1]) if dynamics is None else dynamics.climate_spread
        climate = climate.to(frames.dtype).view(columns.shape)[:, points]
        if self.settings.widens:
            widest = self._widest(frames[:, -1]).view(columns.shape)[:, points]

        def capped(tile: Tensor) -> Tensor:
            if not self.settings.widens:
                return _capped(update(tile), tile, climate, inflated)
            # After a jump, the spread may grow where the reports explain most of it.
            analysis, before = update(tile), tile[:, -1].std(0)
            explained = 1 - (analysis[:, -1].std(0) / (self.settings.inflation * before)) ** 2
            ceiling = widest.where(explained > self._explained, 0).maximum(climate)
            return _capped(analysis, tile, ceiling, inflated)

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

    @property
    def _is_capped(self) -> bool:
        inflates = self.settings.inflation > 1 or self.settings.regional is not None
        return inflates and self.settings.widens is not None

    @property
    def _explained(self) -> float:
        """Nearly the share of the variance that a report explains at its own place."""
        assert self.step.departures is not None
        departures = self.step.departures()
        spread = self.power * self.settings.inflation**2 * departures.spread
        return _NEARLY * float(np.mean(spread / (spread + 1 + departures.noise_spread)))

    def _widest(self, state: Tensor) -> Tensor:
        """The spread that each value may regain.

        That is the error of its variable's reports, and at most the variable's own standard
        deviation over the members and over space.
        """
        workspace, network = self.step.workspace, self.obs.network
        widest, matrix = torch.full_like(state[0], math.inf), network.frames[0].matrix
        for name, field in workspace.layout.fields.items():
            if field.span.stop - field.span.start > 1:
                widest[field.span] = workspace.field_std(name, state, self.step.comm)
            weights = abs(matrix[:, field.span]).sum(1)
            weights = weights if network.means is None else network.means @ weights
            if (seen := weights > 0).any():
                widest[field.span].clamp_(max=float(np.median(network.error[seen] / weights[seen])))
        return widest


def _capped(analysis: Tensor, prior: Tensor, ceiling: Tensor, last: int) -> Tensor:
    """A tile whose `last` frames spread no wider than both `prior`'s and the `ceiling`.

    Inflation would otherwise compound, wherever the observations take away less than it adds.
    """
    newest = analysis[:, -last:]
    mean = newest.mean(0)
    excess = newest.std(0) / prior[:, -last:].std(0).maximum(ceiling)
    analysis[:, -last:] = torch.where(excess > 1, mean + (newest - mean) / excess, newest)
    return analysis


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
    # (point, channel, frame, member), so that a patch is one block of memory
    state = tile.permute(3, 2, 1, 0).clone(memory_format=torch.contiguous_format)
    increment = perturbed_increment if innovation.ndim == 2 else increment
    innovations = innovation.T if innovation.ndim == 2 else innovation[:, None]
    cast = cache(lambda dtype: (dy.T.to(dtype).contiguous(), innovations.to(dtype).contiguous()))
    for patch in patches:
        x = state[patch.where]
        anomalies = x - x.mean(-1, keepdim=True)
        growth = None
        if isinstance(inflation, Tensor):
            growth = (inflation[patch.points, None, None] - 1) * patch.coverage
        elif inflation != 1:
            growth = (inflation - 1) * patch.coverage
        flat, change = anomalies.flatten(1, 2), None
        sizes = len(x), patch.roots.shape[1], len(dy)
        for dtype in [] if increment else iterating_precisions(*sizes, x.device, rounding):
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
