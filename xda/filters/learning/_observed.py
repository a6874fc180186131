"""From a forecast and its reports to their `Departures`."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy
from xda.filters._particles import Forecast
from xda.filters._step import Step
from xda.filters.learning._departures import Departures, Lesson, Roots
from xda.filters.learning._groups import Grouping
from xda.operators import ObservingNetwork, ObsSpace

# What is observed a step later has moved, so it tells of places beyond the radius.
_AHEAD = 2**0.5  # the factor by which the radius then grows
_AHEAD_AT_MOST = 3  # the same, where that is needed to span the gap between reports
# Where reports are weak, each analysis builds on many before it, and a taper's distortions add up.
# The radius is then wider by up to this share.
_CYCLED = 1.3
MOST_HYBRID_REPORTS = 8000  # in a step, since a hybrid analysis solves for all of them at once
_HALF_FRESH = 0.15  # the noise's variance, over the analysis's, at which the heredity is a half
_SHARP_GAPS = 2.5  # between reports: as far as a linear update holds for the sharpest errors
_IRRATIONAL = np.sqrt([2, 3, 5, 7, 11])


def departures_of(
    forecast: Forecast,
    obs: ObsSpace,
    step: Step,
    names: list[str],
    variable: np.ndarray,
    output: np.ndarray,
    lesson: Lesson | None = None,
) -> Departures:
    """Those of observations that have a `variable` among the `names`, and an `output` within it."""
    network = obs.network
    state = forecast.particles.state
    residuals = _residuals(state if forecast.expected is None else forecast.expected, obs, step)
    values = residuals.mean(0)
    anomalies = (values - residuals) / math.sqrt(max(len(residuals) - 1, 1))
    anomalies[:, (residuals == residuals[0]).all(0)] = 0  # and not the rounding of their mean

    noise = None
    static = None
    static_scale = 0.0
    if forecast.expected is not None:
        noise = _model_noise(state, residuals, obs, step)
    elif step.situation.takes_static and step.workspace.static is not None:
        roots = np.zeros(0)
        if len(values) <= MOST_HYBRID_REPORTS:
            roots = _static_roots(state, obs, step).values
        if roots.any():
            static_scale = math.sqrt(np.square(anomalies).sum() / np.square(roots).sum())
            static = Roots(static_scale * roots)

    heredity = _heredity(anomalies, noise, step)
    # A look-ahead updates the state before the step.
    updated = state if forecast.expected is None else forecast.particles.history[:, -2]
    kind_numbers = np.array([zlib.crc32(name.encode()) / 2**32 for name in names])[variable]
    return Departures(
        values=values,
        ensemble=Roots(anomalies),
        noise=noise,
        static=static,
        static_scale=static_scale,
        names=names,
        variable=variable,
        identity=_identities(network.locations, kind_numbers, output),
        where=network.locations,
        grouping=Grouping.of(network, kind_numbers, step.workspace.space),
        guess=_FirstRadius(updated, anomalies, noise, heredity, network, step),
        network=network,
        heredity=heredity,
        lesson=lesson or Lesson(values, np.ones(len(values))),
    )


def _residuals(x: Tensor, obs: ObsSpace, step: Step) -> np.ndarray:
    """y − h(x) of all members, over the errors."""
    return np.nan_to_num(to_numpy(step.comm.gather(obs.residual(x))).astype(float))


def _static_roots(state: Tensor, obs: ObsSpace, step: Step) -> Roots:
    assert step.workspace.static is not None
    mean = None if obs.network.linear else step.comm.mean(state).to(state.dtype)
    return step.workspace.static.seen(obs.network, mean, obs.centre)


def _model_noise(drawn: Tensor, of_expected: np.ndarray, obs: ObsSpace, step: Step) -> Roots:
    """At the reports: from the model's covariance, or else from each member's own draw."""
    static = step.workspace.static
    if static is not None and static.of_model:
        roots = _static_roots(drawn, obs, step)
        return Roots(roots.values * step.model_error, roots.exact)
    return Roots((of_expected - _residuals(drawn, obs, step)) / math.sqrt(len(of_expected)))


def _identities(where: cf.Locations, kind: np.ndarray, output: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each report, which only its `kind` and its place decide."""
    position = np.nan_to_num(np.column_stack([where.points, where.heights])).round(6)
    mixed = position @ _IRRATIONAL[: position.shape[1]]
    place = np.where(where.located, mixed, output * _IRRATIONAL[0])
    return ((1000 * place + kind) % 1).round(9)


@dataclass(eq=False)
class _FirstRadius:
    """The radius that the correlations of the `members` suggest. It is fitted only if asked for."""

    members: Tensor
    anomalies: np.ndarray
    noise: Roots | None
    heredity: float
    network: ObservingNetwork
    step: Step
    _fitted: float | None = None

    def __call__(self, ahead: bool) -> float:
        # The lock of a cached_property would stop workers that are threads, as each waits for all.
        if self._fitted is None:
            self._fitted = self._fit()
        radius = self._fitted
        if ahead:
            gap = self.step.workspace.localisation.gap(self.network)
            radius = min(max(_AHEAD * radius, gap), _AHEAD_AT_MOST * radius)
            sharpness = self.step.situation.sharpness
            if gap and sharpness:
                return float(f"{min(radius, _SHARP_GAPS * gap / sharpness):.3g}")
        in_cycle = self._fitted * (1 + self.heredity * _CYCLED / (1 + 4 * self._strength))
        return float(f"{max(radius, in_cycle):.3g}")

    @cached_property
    def _strength(self) -> float:
        """The members' variance at a typical report, over that of all else."""
        rest = 1 if self.noise is None else 1 + np.square(self.noise.values).sum(0)
        return float(np.median(np.square(self.anomalies).sum(0) / rest))

    def _fit(self) -> float:
        if not self.anomalies.any():
            return math.inf
        observed = self.network.frames[0].matrix.indices
        fit = self.step.workspace.localisation.fit_radius
        return fit(self.members, self.step.comm, observed, self._strength)


def _heredity(anomalies: np.ndarray, noise: Roots | None, step: Step) -> float:
    """See `Departures`. It is a half for a cycle whose model is not known."""
    learnt = step.learnt
    if not (step.cycled and learnt.analyses and anomalies.any()):
        return 0.0
    if noise is not None:
        spread = np.square(anomalies).sum(0)
        fresh = np.square(noise.values).sum() / (spread / (1 + spread)).sum()
    elif learnt.noise is None:
        return 0.5
    else:
        fresh = learnt.noise**2
    return float(1 / (1 + (fresh + learnt.unexplained_loss) / _HALF_FRESH))
