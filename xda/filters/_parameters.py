"""Keeping the spread of estimated parameters honest.

No model step gives a parameter back the spread that an analysis takes from it, though much of that
goes by chance correlations.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from xda.bridge import Layout, per_value, to_numpy, to_tensor
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.models import Parameter

# An analysis of N members is given back the share 8 / (N + 2) of its loss in log variance. These
# numbers and the next three were chosen for the forcing of Lorenz-96.
_BY_CHANCE = 8
_MOST_BY_CHANCE = 0.75
_MEMORY = 0.95  # of the sum of a parameter's changes, from one analysis to the next
_TREND = 2  # standard errors of that sum, beyond which the changes are no chance
_WIDENING = 0.1  # of the log variance at each analysis, for each further standard error
_FOLLOWED = 256  # values, up to which such sums are kept
_KEPT_OF_COPIES = 0.9  # of the variance of resampled members; the rest parts them


class ParameterSpread:
    """Sets the spread of a layout's `parameters` after each step."""

    def __init__(
        self, layout: Layout, parameters: Mapping[str, Parameter], device: torch.device
    ) -> None:
        places = np.flatnonzero(layout.broadcast(dict.fromkeys(parameters, 1), 0) * layout.valid)
        self._places = to_tensor(places, device)

        def variances(setting: str) -> np.ndarray:
            given = {name: getattr(parameter, setting) for name, parameter in parameters.items()}
            sizes = per_value(layout, given, f"the {setting}", 0.0).ravel()[places]
            if not (np.isfinite(sizes) & (sizes >= 0)).all():
                raise ValueError(f"the {setting} is a standard deviation: finite, and not negative")
            return sizes**2

        self._first = variances("spread")
        self._drift = variances("drift")

    def __call__(self, before: Particles, after: Particles, step: Step) -> Particles:
        """The members `after` a step, with the spread that their parameters deserve."""
        prior, values = (
            to_numpy(step.comm.gather(particles.state[:, self._places])).astype(float)
            for particles in (before, after)
        )
        if len(values) < 2:
            return after
        mean = values.mean(0)
        anomalies = values - mean
        earlier = prior.var(0, ddof=1)
        variance = anomalies.var(0, ddof=1)
        if len(np.unique(values, axis=0)) < len(values):
            anomalies = _parted(anomalies, prior - prior.mean(0), step)
        share = min(_BY_CHANCE / (len(values) + 2), _MOST_BY_CHANCE)
        wanted = variance ** (1 - share) * np.maximum(earlier, variance) ** share
        if not np.array_equal(values, prior):
            wanted *= self._widening(mean - prior.mean(0), earlier, step)
        wanted = np.minimum(wanted, np.maximum(self._first, earlier)) + self._drift
        present = anomalies.var(0, ddof=1)
        values = mean + anomalies * np.sqrt(wanted / np.where(present > 0, present, np.inf))
        state = after.state
        local = to_tensor(values[step.comm.local], state.device, state.dtype)
        return after.with_state(state.index_copy(1, self._places, local))

    def _widening(self, change: np.ndarray, variance: np.ndarray, step: Step) -> np.ndarray | float:
        """The factor on the variance, which exceeds 1 while the mean keeps changing one way."""
        if len(change) > _FOLLOWED:
            return 1.0
        z = change / np.sqrt(np.where(variance > 0, variance, np.inf))
        sums = step.learnt.parameter_changes
        if sums.shape != (2, len(z)):
            sums = np.zeros((2, len(z)))
        sums = np.array([_MEMORY * sums[0] + z, _MEMORY**2 * sums[1] + z**2])
        step.learnt = replace(step.learnt, parameter_changes=sums)
        excess = np.abs(sums[0]) / np.sqrt(np.maximum(sums[1], 1e-300)) - _TREND
        return np.exp(_WIDENING * excess.clip(0))


def _parted(anomalies: np.ndarray, prior: np.ndarray, step: Step) -> np.ndarray:
    """Anomalies that resampling has made copies of, mixed with the shuffled ones from before it."""
    shuffled = prior[step.noise.generator("parameters").permutation(len(prior))]
    ratio = anomalies.std(0) / np.where(prior.std(0) > 0, prior.std(0), np.inf)
    shuffled = shuffled * np.where(ratio > 0, ratio, 1)
    return math.sqrt(_KEPT_OF_COPIES) * anomalies + math.sqrt(1 - _KEPT_OF_COPIES) * shuffled
