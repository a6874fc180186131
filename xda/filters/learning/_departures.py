"""A step's departures d = y − H x̄, and the covariance S that the forecast gives them.

S is formed only within small groups of reports, so its cost grows in step with their number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda import cf
from xda.filters.learning._groups import Grouping, Groups
from xda.operators import ObservingNetwork

# The best half-width of a cycle, over the one that suits its reports alone. A model without noise
# gathers its members in the patterns that grow, which a taper distorts. Random draws also correlate
# by chance with all that is not observed. Found on Lorenz-96, and on the idealised globe.
_NOISELESS = 1.9
_NOISY = 0.85
_FEWEST_NOISELESS = 16  # members for the whole of the first; fewer have chance correlations too
_WORTH_AT_MOST = 300  # independent reports that one step counts as, since S is never quite right
MAD_TO_SIGMA = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def worth(reports: int) -> float:
    """The factor on the log-likelihood of one step that has so many."""
    return min(_WORTH_AT_MOST / reports, 1)


@dataclass(frozen=True, eq=False)
class Roots:
    """Changes of the reports (sample, report) whose squares sum to a covariance.

    It is `exact`, or else a sample whose correlations are partly chance.
    """

    values: np.ndarray
    exact: bool = False


@dataclass(frozen=True)
class Weights:
    """The settings in S = e ρ ∘ ((1 − b) P + b B) + q Q + R, where ρ has the two half-widths.

    P is the members' covariance, B a static one of the same size, and Q the model's own error.
    """

    radius: float
    vertical: float
    ensemble: float = 1.0
    hybrid: float = 0.0
    noise: float = 1.0


@dataclass(frozen=True, eq=False)
class Lesson:
    """Gaussian departures that a learner takes in the place of those of substitutes.

    Attributes:
        values: d, in the units of the departures.
        variances: of their errors, in the place of 1.
        fixed: the names of the kinds whose errors have a law, and so get no factor.
    """

    values: np.ndarray
    variances: np.ndarray
    fixed: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Departures:
    """What the reports of a step show of the forecast. All values are divided by their errors.

    Attributes:
        values: d, of shape (report,).
        ensemble: the members' anomalies, without the model's `noise` where that is known apart.
        static: those of a static covariance, times the `static_scale` that gives them the members'
            variance.
        variable: each report's index into `names`.
        identity: a number that a station's reports share from step to step.
        heredity: 1 if the members' differences all stem from the last analysis's, and 0 if they
            are fresh random draws.
        guess: gives the radius that the members' correlations suggest, or that for a look-ahead.
        lesson: what settings are learnt from. For Gaussian errors, that is the departures.
    """

    values: np.ndarray
    ensemble: Roots
    noise: Roots | None
    static: Roots | None
    static_scale: float
    names: list[str]
    variable: np.ndarray
    identity: np.ndarray
    where: cf.Locations
    grouping: Grouping
    guess: Callable[[bool], float]
    network: ObservingNetwork
    heredity: float
    lesson: Lesson

    @cached_property
    def spread(self) -> np.ndarray:
        """The members' variance at each report."""
        return np.square(self.ensemble.values).sum(0)

    @cached_property
    def noise_spread(self) -> np.ndarray:
        """That of the model's noise."""
        if self.noise is None:
            return np.zeros_like(self.spread)
        return np.square(self.noise.values).sum(0)

    @cached_property
    def reach(self) -> float:
        """The L of a taper exp(−d² / 2L²) on covariances, in half-widths of a local analysis.

        Gaspari and Cohn's taper is near that with L = √0.3. But a local analysis tapers R⁻¹ by t,
        which multiplies the gain by t (1 + s) / (1 + t s), where s is the members' variance over
        that of all else. So it reaches farther as s grows.
        """
        strength = float(np.median(self.spread / (1 + self.noise_spread)))
        members = len(self.ensemble.values)
        noiseless = max(_NOISELESS * math.sqrt(min(members / _FEWEST_NOISELESS, 1)), _NOISY)
        widening = _NOISY + self.heredity * (noiseless - _NOISY)
        reach = math.sqrt(0.3 * math.log2(2 + strength)) / widening
        return 2 ** (round(4 * math.log2(reach)) / 4)  # so that tapers can be kept

    @cached_property
    def neighbours(self) -> "Blocks":
        """Every report, among those near it."""
        return self._blocks(self.grouping.neighbours)

    @cached_property
    def scales(self) -> "Blocks":
        """Some reports, at all the distances that there are."""
        if self.grouping.scales is self.grouping.neighbours:
            return self.neighbours
        return self._blocks(self.grouping.scales)

    def _blocks(self, groups: Groups) -> "Blocks":
        noise = static = None
        if self.noise is not None:
            noise = groups.covariance(self.noise.values)
            if not self.noise.exact:
                noise = _shrunk(noise, len(self.noise.values))
        if self.static is not None:
            static = groups.covariance(self.static.values)
        ensemble = groups.covariance(self.ensemble.values)
        return Blocks(groups, groups.pick(self.values), ensemble, noise, static, self.reach)


def _shrunk(sample: np.ndarray, count: int) -> np.ndarray:
    """Covariances from `count` draws, without the share of their correlations that is chance."""
    size = sample.shape[-1]
    std = np.sqrt(np.einsum("gii->gi", sample))
    scale = std[:, :, None] * std[:, None]
    apart = (scale > 0) & ~np.eye(size, dtype=bool)
    squares = np.square(sample / np.where(scale > 0, scale, 1))
    chance = (apart * (1 - squares) ** 2).sum((1, 2)) / count
    share = np.minimum(chance / np.maximum((apart * squares).sum((1, 2)), 1e-12), 1)
    return sample * (1 - share[:, None, None] * apart)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The departures (group, slot) and the parts of S (group, slot, slot) in some `groups`."""

    groups: Groups
    values: np.ndarray
    ensemble: np.ndarray
    noise: np.ndarray | None
    static: np.ndarray | None
    reach: float

    def forecast(self, weights: Weights) -> np.ndarray:
        """The first term of S, which an inflation scales."""
        mixed = self.ensemble
        if weights.hybrid and self.static is not None:
            mixed = mixed + weights.hybrid * (self.static - mixed)
        taper = self.groups.taper(self.reach * weights.radius, self.reach * weights.vertical)
        return weights.ensemble * mixed * taper

    def rest(self, weights: Weights, errors: np.ndarray | None = None) -> np.ndarray:
        """The others, with the variances `errors` (report,) in the place of 1."""
        identity = np.eye(self.values.shape[1])
        rest = identity if errors is None else identity * self.groups.pick(errors, 1)[:, None]
        return rest if self.noise is None else rest + weights.noise * self.noise

    def log_likelihood(self, covariances: np.ndarray) -> np.ndarray:
        """Σ log N(d | 0, S) over the groups, for each of some S (candidate, group, slot, slot).

        The factor of S with d as one more row has L⁻¹ d in that row, so nothing is solved.
        """
        size = self.values.shape[1]
        bordered = np.zeros((*covariances.shape[:2], size + 1, size + 1))
        bordered[..., :size, :size] = stable(covariances)
        bordered[..., size, :size] = self.values
        bordered[..., size, size] = 1e100
        factor = np.linalg.cholesky(bordered)
        volume = np.log(np.einsum("...ii->...i", factor)[..., :size]).sum((1, 2))
        return -0.5 * np.square(factor[..., size, :size]).sum((1, 2)) - volume

    def with_values(self, values: np.ndarray) -> "Blocks":
        """The same with other departures (report,)."""
        return replace(self, values=self.groups.pick(values))


def stable(covariance: np.ndarray) -> np.ndarray:
    """S, with enough on its diagonal that rounding leaves it positive for very precise reports."""
    return covariance * (1 + 1e-9 * np.eye(covariance.shape[-1]))
