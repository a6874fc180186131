"""Reports whose errors are not Gaussian, as the Gaussian ones that act on the forecast alike.

They are found by expectation propagation, given the neighbouring reports. The bootstrap filter
weighs by the law itself, and FA-APF matches again for each member at each noise level. No factor is
learnt for such an error, and the other reports do not cross-check it. The background check allows
for its tails, and never rejects a yes or a no.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy import special

from xda.bridge import to_numpy, to_tensor
from xda.diffusion import Curve, Likelihood, Neighbours, Pieces, Reports, Substitutes, propagate
from xda.filters import MAD_TO_SIGMA, Departures, Learner, Lesson, Step
from xda.matching import ObsTable
from xda.operators import ExactLikelihood, ObsSpace
from xda.screening._cross_check import FEWEST
from xda.screening._thinning import Selection

_ROUNDS = 12  # of expectation propagation
_SAME_INFLATION = 0.02  # the relative change of it that is not worth another match
_LOST = 3  # standard deviations: if most reports lie farther off, it is the forecast that is wrong
_MOST_TAUGHT = 2.5  # standard deviations by which a one-sided report departs in its lesson
_MOST_OF_FORECAST = 0.8  # its share of that departure's variance


class NonGaussian:
    """What a step's `rows` say, of which some have such errors. All arrays are by row.

    Args:
        scale: the size of each one's error; of a relative one, its floor.
        values: as the network gives them, which is without their offsets.

    Attributes:
        values: the same, with each one-sided report at its limit.
        fields: those of a `Likelihood`.
        errors: Gaussian errors of about the right size, which serve until the reports are matched.
    """

    def __init__(
        self, table: ObsTable, rows: np.ndarray, scale: np.ndarray, values: np.ndarray
    ) -> None:
        self.table = table
        self.rows = rows
        laws = table.laws
        self.has_law = laws.has_law[rows]
        side, value = laws.sides(rows, table.value[rows])
        self.values = values + (value - table.value[rows])
        self.fields = {"value": value, "scale": np.where(self.has_law, scale, 1), "side": side}
        self.fields |= {name: laws.column(name, rows) for name in ("share", "dof", "wrong")}
        mean = table.value[rows] - table.innovation[rows]
        spread = table.spread[rows]
        errors = np.hypot(scale, self.fields["share"] * np.hypot(mean, spread))
        self.errors = np.select([~self.has_law, errors > 0, spread > 0], [scale, errors, spread], 1)


class Substitution:
    """Finds the substitutes for `obs`, and gives the step their departures.

    `obs` and the step's departures so far are those of a `selection` of the `reports`, with their
    first values and errors. `find` gives the departures of others.
    """

    def __init__(
        self,
        reports: NonGaussian,
        obs: ObsSpace,
        selection: Selection,
        find: Callable[..., Departures],
        step: Step,
    ) -> None:
        self.reports = reports
        self.obs = obs
        self.selection = selection
        self.find = find
        self.step = step
        self.departures = step.departures
        like = selection.representatives
        self.has_law = reports.has_law[like]
        self.measured = reports.fields["side"][like] == 0
        # The likelihood takes the Gaussian departures whitened, and the others in their own units.
        self.units = np.where(self.has_law, obs.network.error, 1)
        self.gap = -self.units * self.departures.values

        device = obs.network.device
        groups = self.departures.neighbours.groups
        fields = {k: to_tensor(v[like], device, torch.float64) for k, v in reports.fields.items()}
        index = to_tensor(groups.index * groups.used, device)
        joint = Reports(Likelihood(**fields), Neighbours(index, to_tensor(groups.used, device)))
        unscaled = replace(obs.network, error=obs.network.error / self.units)
        self.exact = ExactLikelihood(unscaled, obs.values, joint)

    def first(self) -> ObsSpace:
        """With the last step's settings. The step can match them again once it has its own."""
        step = self.step
        variance = self.departures.spread + self.departures.noise_spread
        widening = _widening(self.departures, variance, self.measured, step)
        assumed = step.learnt
        obs = self._matched(widening)

        def match_again() -> ObsSpace:
            change = abs(step.learnt.inflation / assumed.inflation - 1)
            same = widening == 1 and change < _SAME_INFLATION and assumed.radius is not None
            return obs if same else self._matched(1.0)

        step.match_again = match_again
        return obs

    def _matched(self, widening: float) -> ObsSpace:
        obs = self.obs
        device = obs.network.device
        joint = self.exact.reports
        covariance = Learner().forecast_covariance(self.departures, self.step)
        whitened, correlation = joint.neighbours.standardised(to_tensor(covariance[None], device))
        spread = self.units * to_numpy(whitened)[0]
        std = widening * spread
        curve = Curve.straight(to_tensor(self.gap[None], device), to_tensor(std[None], device))
        sites = propagate(Pieces(joint.law, curve), correlation, joint.neighbours, _ROUNDS)

        # Where the members agree, no report moves them, and a one-sided one departs by nothing.
        matched = self.has_law & (std > 0)
        errors = np.where(matched, std / to_numpy(sites.gain)[0], obs.network.error)
        plain = np.where(self.measured, self.departures.values, 0)
        departures = np.where(matched, to_numpy(sites.residual)[0], plain)
        shifts = np.zeros(len(self.reports.rows))
        like = self.selection.representatives
        shifts[like] = np.where(self.has_law, self.gap + errors * departures, 0)
        values = obs.values + to_tensor(shifts[self.selection.kept], device, obs.values.dtype)
        substitutes = obs.substituted(replace(obs.network, error=errors), values, self.exact)

        # What is measured teaches by its normal score, and what is one-sided by its substitute.
        scores = np.where(matched, self._normal_scores(curve, sites), [-self.gap, self.units])
        units = np.where(self.has_law, errors, 1)
        taught = _moderated(departures, (spread / units) ** 2)
        taught = np.where(self.measured, [scores[0] / units, (scores[1] / units) ** 2], taught)
        kinds = np.array(self.departures.names)[self.departures.variable[self.has_law]]
        lesson = Lesson(taught[0], taught[1], frozenset(kinds.tolist()))
        self.step.find_departures = cache(partial(self.find, substitutes, lesson=lesson))

        rows = self.reports.rows[like[self.has_law]]
        self.reports.table.innovation[rows] = (errors * departures)[self.has_law]
        self.reports.table.effective_error[rows] = errors[self.has_law]
        return substitutes

    def _normal_scores(self, curve: Curve, sites: Substitutes) -> np.ndarray:
        """Gaussian departures and errors, that make each report as rare among its neighbours."""
        law = self.exact.reports.law
        mean, variance = sites.cavity
        gap = curve(mean[..., None])[0, :, 0]
        spread = (curve((mean + variance.sqrt())[..., None])[0, :, 0] - gap).abs()
        side = torch.where(gap < 0, 1.0, -1.0).to(gap)
        beyond = Pieces(replace(law, side=side), curve).tilted(mean, variance).log_mass[0]
        score = -side * to_tensor(special.ndtri_exp(to_numpy(beyond.clamp(max=-1e-9))), gap.device)
        error = torch.hypot(law.scale, law.share * torch.hypot(law.value + gap, spread))
        departure = to_numpy(gap + score * torch.hypot(spread, error)) - self.gap
        return np.array([departure, to_numpy(error)])


def _widening(
    departures: Departures, variance: np.ndarray, measured: np.ndarray, step: Step
) -> float:
    """The factor on the spread of a cycle that has lost the truth, and else 1.

    Without it, heavy tails would explain every report away, and the run could never recover.
    """
    sizes = (np.abs(departures.values) / np.sqrt(variance + 1))[measured]
    if len(sizes) < FEWEST or not (step.cycled and step.learnt.analyses):
        return 1.0
    typical = float(np.quantile(sizes, 0.5, method="lower"))
    if typical < _LOST or not variance.any():
        return 1.0
    return MAD_TO_SIGMA * typical * float(np.sqrt(1 + 1 / variance.mean()))


def _moderated(departures: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Departures and errors' variances that ask as much for more spread, but are no outliers.

    A substitute's gradient in the forecast's `variance` is that of the true likelihood, namely
    (d² − S) / 2S². A weak one that lies far off would also seem to call for a jump in the spread.
    """
    precision = 1 / (variance + 1)
    gradient = (departures * precision) ** 2 - precision
    most = _MOST_OF_FORECAST / variance.clip(1e-300)
    precision = np.maximum(precision, np.minimum(gradient / (_MOST_TAUGHT**2 - 1), most))
    values = np.sign(departures) * np.sqrt((gradient + precision).clip(0)) / precision
    return np.array([values, (1 / precision - variance).clip(1e-12)])
