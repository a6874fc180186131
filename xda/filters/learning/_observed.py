"""From a forecast and its reports to their `Departures`."""

import math
import zlib
from functools import cache

import numpy as np
from torch import Tensor

from xda.bridge import to_numpy
from xda.filters._particles import Forecast
from xda.filters._step import Step
from xda.filters.learning._departures import Departures, Grouping, Roots
from xda.operators import ObsSpace

# What is observed a step later has moved, so it tells of places beyond the radius. That grows by
# the first factor, and by up to the second to span the gap between reports.
_AHEAD = 2**0.5, 3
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
) -> Departures:
    """Those of observations that have a `variable` among the `names`, and an `output` within it."""
    workspace, network, state = step.workspace, obs.network, forecast.particles.state

    def residuals(x: Tensor) -> np.ndarray:
        return np.nan_to_num(to_numpy(step.comm.gather(obs.residual(x))).astype(float))

    def static() -> Roots:
        assert workspace.static is not None
        mean = None
        if not network.linear:
            mean = step.comm.gather(state.double().sum(0, keepdim=True)).sum(0, keepdim=True)
            mean = (mean / step.comm.members).to(state.dtype)
        return workspace.static.seen(network, mean, obs.centre)

    members = residuals(state if forecast.expected is None else forecast.expected)
    values = members.mean(0)
    anomalies = (values - members) / math.sqrt(max(len(members) - 1, 1))
    anomalies[:, (members == members[0]).all(0)] = 0  # and not the rounding of their mean
    noise = hybrid = None
    scale = 0.0
    if forecast.expected is None:
        if workspace.static is not None and workspace.situation.takes_static:
            roots = static().values if len(values) <= MOST_HYBRID_REPORTS else np.zeros(0)
            if roots.any():
                scale = math.sqrt(np.square(anomalies).sum() / np.square(roots).sum())
                hybrid = Roots(scale * roots)
    elif workspace.static is not None and workspace.static.of_model:
        of_model = static()
        noise = Roots(of_model.values * step.model_error, of_model.exact)
    else:
        noise = Roots((members - residuals(state)) / math.sqrt(len(members)))

    heredity = _heredity(anomalies, noise, step)

    def strength() -> float:
        rest = 1 if noise is None else 1 + np.square(noise.values).sum(0)
        return float(np.median(np.square(anomalies).sum(0) / rest))

    @cache
    def fitted_radius() -> float:
        if not anomalies.any():
            return math.inf
        observed = network.frames[0].matrix.indices
        # A look-ahead updates the state before the step.
        updated = state if forecast.expected is None else forecast.particles.history[:, -2]
        return workspace.localisation.fit_radius(updated, step.comm, observed, strength())

    def guess(ahead: bool) -> float:
        radius = fitted = fitted_radius()
        if ahead:
            least, most = (factor * fitted for factor in _AHEAD)
            gap = workspace.localisation.gap(network)
            radius = min(max(least, gap), most)
            if gap and (sharpness := workspace.situation.sharpness):
                return float(f"{min(radius, _SHARP_GAPS * gap / sharpness):.3g}")
        radius = max(radius, fitted * (1 + heredity * _CYCLED / (1 + 4 * strength())))
        return float(f"{radius:.3g}")

    where = network.locations
    place = np.nan_to_num(np.column_stack([where.points, where.heights])).round(6)
    place = np.where(where.located, place @ _IRRATIONAL[: place.shape[1]], output * _IRRATIONAL[0])
    salts = np.array([zlib.crc32(name.encode()) / 2**32 for name in names])
    identity = ((1000 * place + salts[variable]) % 1).round(9)
    grouping = Grouping.of(network, salts[variable], workspace.space)
    roots_of = Roots(anomalies), noise, hybrid, scale
    return Departures(
        values, *roots_of, names, variable, identity, where, grouping, guess, network, heredity
    )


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
