"""A ceiling on the spread that a learnt inflation leaves.

Inflation would otherwise compound, wherever the observations take away less than it adds.
"""

import math

import numpy as np
import torch
from torch import Tensor

from xda.bridge import few_members
from xda.filters._step import Step
from xda.filters.learning._learner import Settings
from xda.operators import ObservingNetwork

_NEARLY = 0.9


class InflationCap:
    """No analysis spreads wider than both its forecast and the model's climate.

    After the truth was lost, the spread may also grow where the reports explain most of it.
    `state` is this process's forecast (member, size), and `power` that of the likelihood.
    """

    def __init__(
        self, state: Tensor, settings: Settings, network: ObservingNetwork, step: Step, power: float
    ) -> None:
        columns = step.workspace.localisation.columns
        points = columns.tile(step.comm)
        dynamics = step.workspace.dynamics
        climate = torch.zeros_like(state[0]) if dynamics is None else dynamics.climate_spread
        self._climate = climate.to(state.dtype).view(columns.shape)[:, points]
        self._settings = settings
        if settings.widens:
            self._widest = _widest(state, network, step).view(columns.shape)[:, points]
            spread = power * settings.inflation**2 * step.departures.spread
            at_reports = spread / (spread + 1 + step.departures.noise_spread)
            self._well_explained = _NEARLY * float(np.mean(at_reports))

    @staticmethod
    def is_needed(settings: Settings) -> bool:
        """Whether the settings inflate, by a factor that was not given."""
        inflates = settings.inflation > 1 or settings.regional is not None
        return inflates and settings.widens is not None

    def __call__(self, analysis: Tensor, prior: Tensor, last: int) -> Tensor:
        """A tile (member, frame, channel, point) whose `last` frames keep to the ceiling."""
        ceiling = self._climate
        if self._settings.widens:
            inflated = self._settings.inflation * prior[:, -1].std(0)
            explained = 1 - (analysis[:, -1].std(0) / inflated) ** 2
            ceiling = self._widest.where(explained > self._well_explained, 0).maximum(ceiling)
        newest = analysis[:, -last:]
        mean = newest.mean(0)
        excess = newest.std(0) / prior[:, -last:].std(0).maximum(ceiling)
        for few in few_members(newest):
            few.copy_(torch.where(excess > 1, mean + (few - mean) / excess, few))
        return analysis


def _widest(state: Tensor, network: ObservingNetwork, step: Step) -> Tensor:
    """The spread that each value may regain.

    That is the error of its variable's reports, and at most the variable's own standard deviation
    over the members and over space.
    """
    widest = torch.full_like(state[0], math.inf)
    for name, field in step.workspace.layout.fields.items():
        if field.span.stop - field.span.start > 1:
            widest[field.span] = step.workspace.field_std(name, state, step.comm)
        weights = abs(network.frames[0].matrix[:, field.span]).sum(1)
        if network.means is not None:
            weights = network.means @ weights
        seen = weights > 0
        if seen.any():
            widest[field.span].clamp_(max=float(np.median(network.error[seen] / weights[seen])))
    return widest
