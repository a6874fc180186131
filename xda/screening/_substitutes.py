"""Reports whose errors are not Gaussian, as the Gaussian ones that act on the forecast alike."""

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from xda.bridge import to_numpy, to_tensor
from xda.diffusion import Curve, Likelihood, Neighbours, Pieces, Reports, propagate
from xda.filters import MAD_TO_SIGMA, Departures, Learner, Lesson, Step
from xda.matching import ObsTable
from xda.operators import ExactLikelihood, ObsSpace
from xda.screening._cross_check import FEWEST
from xda.screening._thinning import Selection

_ROUNDS = 12  # of expectation propagation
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
        errors: Gaussian errors of about the right size, which serve until the reports are matched.
    """

    def __init__(
        self, table: ObsTable, rows: np.ndarray, scale: np.ndarray, values: np.ndarray
    ) -> None:
        laws = table.laws
        self.has_law = laws.has_law[rows]
        side, value = laws.sides(rows, table.value[rows])
        self.values = values + (value - table.value[rows])
        self._fields = {"value": value, "scale": np.where(self.has_law, scale, 1), "side": side}
        self._fields |= {name: laws.column(name, rows) for name in ("share", "dof", "wrong")}
        mean = table.value[rows] - table.innovation[rows]
        spread = table.spread[rows]
        errors = np.hypot(scale, self._fields["share"] * np.hypot(mean, spread))
        self.errors = np.select([~self.has_law, errors > 0, spread > 0], [scale, errors, spread], 1)

    def matched(self, obs: ObsSpace, selection: Selection, step: Step) -> tuple[ObsSpace, Lesson]:
        """The substitutes for `obs`, and what a learner may take from them.

        `obs` and the step's departures are those of the `selection`, with these values and errors.
        """
        like = selection.representatives
        has_law = self.has_law[like]
        fields = {name: column[like] for name, column in self._fields.items()}
        departures = step.departures
        groups = departures.neighbours.groups
        device = obs.network.device
        errors = obs.network.error
        # The exact likelihood takes the others' departures whitened, and these as they are.
        units = np.where(has_law, errors, 1)
        law = Likelihood(**{k: to_tensor(v, device, torch.float64) for k, v in fields.items()})
        index = to_tensor(groups.index * groups.used, device)
        neighbours = Neighbours(index, to_tensor(groups.used, device))
        unscaled = replace(obs.network, error=errors / units)
        exact = ExactLikelihood(unscaled, obs.values, Reports(law, neighbours))

        covariance = to_tensor(Learner().forecast_covariance(step), device)
        std_on_device, correlation = neighbours.standardised(covariance[None])
        variance = to_numpy(std_on_device)[0] ** 2
        std = units * np.sqrt(variance) * _widening(departures, variance, fields["side"], step)
        gap = -units * departures.values
        curve = Curve.straight(to_tensor(gap[None], device), to_tensor(std[None], device))
        sites = propagate(Pieces(law, curve), correlation, neighbours, _ROUNDS)

        # Where the members agree, no report moves them, and its side tells a learner nothing.
        matched = has_law & (std > 0)
        new_errors = np.where(matched, std / to_numpy(sites.gain)[0], errors)
        shift = np.where(matched, gap + new_errors * to_numpy(sites.residual)[0], 0)
        shift = np.where(~matched & (fields["side"] != 0), gap, shift)
        shifts = np.zeros(len(self.values))
        shifts[like] = shift
        values = obs.values + to_tensor(shifts[selection.kept], device, obs.values.dtype)
        substitutes = obs.substituted(replace(obs.network, error=new_errors), values, exact)

        ratio = errors / new_errors
        scores = _normal_scores(departures.values, variance, fields["dof"])
        one_sided = _moderated((shift - gap) / new_errors, variance * ratio**2)
        taught = np.where(fields["side"] == 0, [scores * ratio, ratio**2], one_sided)
        kinds = {departures.names[kind] for kind in np.unique(departures.variable[has_law])}
        return substitutes, Lesson(taught[0], taught[1], frozenset(kinds))


def _widening(departures: Departures, variance: np.ndarray, side: np.ndarray, step: Step) -> float:
    """The factor on the spread of a cycle that has lost the truth, and else 1.

    Without it, heavy tails would explain every report away, and the run could never recover.
    """
    sizes = (np.abs(departures.values) / np.sqrt(variance + 1))[side == 0]
    if len(sizes) < FEWEST or not (step.cycled and step.learnt.analyses):
        return 1.0
    typical = float(np.quantile(sizes, 0.5, method="lower"))
    if typical < _LOST or not variance.any():
        return 1.0
    return MAD_TO_SIGMA * typical * float(np.sqrt(1 + 1 / variance.mean()))


def _normal_scores(departures: np.ndarray, variance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The Gaussian departures that are as rare as these, of a forecast with that `variance`.

    A Gaussian plus Student's t is nearly another t, with Satterthwaite's degrees of freedom.
    """
    std = np.sqrt(variance + 1)
    tail = special.stdtr(dof * std**4, -np.abs(departures) / std).clip(1e-300)
    return np.where(dof < np.inf, -np.sign(departures) * std * special.ndtri(tail), departures)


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
