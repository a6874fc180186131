"""The sizes of the terms of S, by a small Kalman filter on their logarithms.

Its first value x is the factor that the members' variance lacks. An inflation u makes that up, and
the ensemble remembers: x′ = a (x − u) + μ + chance, where a is the share that outlasts an analysis.
The second value is μ, the loss at each step. The others are factors on the variance of the model's
noise and of each variable's errors. The measurement is one step of Fisher scoring (Dee, 1995).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from xda.filters.learning._learnt import FACTORS, LACK, LOSS, Learnt

# Sampling makes N members lose variance in proportion to 1/N, so these are divided by N. They were
# chosen on Lorenz-96, with and without a wrong forcing, and on Kuramoto-Sivashinsky.
_USUAL_LOSS = 0.5
_FIRST_DOUBT = {LACK: 1.0, LOSS: 0.5}  # variances before any report
_DRIFT = {LACK: 0.03, LOSS: 3e-4}  # and what each step adds to them
_LOSS_DRIFT = 0.05  # a large loss drifts by this share of itself too
_FACTOR_DOUBT = 0.5  # the same two for the factors, whatever N
_FACTOR_DRIFT = 1e-5
_LONGEST_STEP = 0.5  # of any logarithm in one analysis, as the scoring is linear
_LEAST = -0.7, -0.1  # of x and μ. Far lower, S would hardly depend on x, which could not return
_PERSISTENT = 3  # times the departures' correlation in time: the share that is the forecast's

_PATIENCE = 8  # analyses, before which no factor leaves 1
_SIGNIFICANT = 4  # standard errors by which its logarithm must then differ from 0
_WORTH = 0.3  # and the least size of that logarithm
_RUNG = math.log(2) / 4  # a factor moves in these steps, so that what depends on it can be kept
_FACTOR_RANGE = math.log(1 / 25), math.log(100)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The gradient of the log-likelihood and its Fisher information, in the belief's values.

    Attributes:
        memory: a, in the equation of x.
        lack: the gradient in x and its information, (2, report), as each report adds to them.
        misfit: dᵀ S⁻¹ d for each report.
    """

    gradient: np.ndarray
    information: np.ndarray
    memory: float
    lack: np.ndarray
    misfit: float


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian in x, μ and the logarithms of the factors that have these `names`."""

    names: list[str]
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def of(learnt: Learnt, names: list[str], members: int) -> "Belief":
        """The one that was learnt, with any of the `names` that it lacks."""
        mean = learnt.mean
        covariance = learnt.covariance
        if not mean.size:
            mean = np.full(FACTORS, _USUAL_LOSS / members)
            covariance = np.diag(list(_FIRST_DOUBT.values())) / members
        new = [name for name in names if name not in learnt.names]
        if new:
            doubts = np.append(np.zeros_like(mean), np.full(len(new), _FACTOR_DOUBT))
            covariance = np.pad(covariance, (0, len(new))) + np.diag(doubts)
            mean = np.pad(mean, (0, len(new)))
        return Belief([*learnt.names, *new], mean, covariance)

    def place(self, name: str) -> int:
        """That of a factor."""
        return FACTORS + self.names.index(name)

    def beyond(self, learnt: Learnt, name: str) -> float:
        """The believed factor on a variance, over the one that is in use."""
        if name not in self.names:
            return 1.0
        return math.exp(self.mean[self.place(name)]) / learnt.factor(name) ** 2

    def jumped(self, jump: float) -> "Belief":
        """After a sudden rise of x."""
        mean = self.mean.copy()
        covariance = self.covariance.copy()
        mean[LACK] += jump
        covariance[LACK, LACK] += 0.1
        return replace(self, mean=mean, covariance=covariance)

    def updated(self, evidence: Evidence, persistence: dict[str, float]) -> "Belief":
        """After an analysis. Departures that persist are the forecast's error, not the reports'."""
        gradient = evidence.gradient.copy()
        information = evidence.information
        for name in set(persistence) & set(self.names):
            k = self.place(name)
            if self.mean[k] > 0:
                gradient[k] -= _PERSISTENT * max(persistence[name], 0) * information[k, k]
        widening = np.eye(len(gradient)) + self.covariance @ information
        covariance = np.linalg.solve(widening, self.covariance)
        step = covariance @ gradient
        mean = self.mean + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        mean[FACTORS:] = mean[FACTORS:].clip(*_FACTOR_RANGE)
        mean[:FACTORS] = np.maximum(mean[:FACTORS], _LEAST)
        return replace(self, mean=mean, covariance=(covariance + covariance.T) / 2)

    def at_most(self, lack: float) -> "Belief":
        """With x and μ no larger than an inflation may make up: the factors take the rest."""
        mean = self.mean.copy()
        mean[:FACTORS] = np.minimum(mean[:FACTORS], lack)
        return replace(self, mean=mean)

    def factors(self, learnt: Learnt) -> dict[str, float]:
        """Those on standard deviations that the evidence is strong enough for."""
        factors = {}
        for k, name in enumerate(self.names, FACTORS):
            believed = self.mean[k]
            in_use = 2 * math.log(learnt.factor(name))
            least = max(_SIGNIFICANT * math.sqrt(self.covariance[k, k]), _WORTH)
            if in_use and abs(believed - in_use) < 0.75 * _RUNG:
                factors[name] = learnt.factors[name]
            elif in_use or (learnt.analyses >= _PATIENCE and abs(believed) > least):
                factors[name] = round(math.exp(round(believed / _RUNG) * _RUNG / 2), 3)
        return {name: factor for name, factor in factors.items() if factor != 1}

    def lack(self, learnt: Learnt) -> float:
        """x, given that the factors are those in use. What they leave, inflation must make up."""
        in_use = [2 * math.log(learnt.factor(name)) for name in self.names]
        factors = self.covariance[FACTORS:, FACTORS:]
        slopes = np.linalg.solve(factors, self.covariance[FACTORS:, LACK])
        return float(self.mean[LACK] + slopes @ (in_use - self.mean[FACTORS:]))

    def std(self, place: int) -> float:
        """The standard error of one value."""
        return math.sqrt(self.covariance[place, place])

    def advanced(self, applied: float, memory: float, members: int) -> "Belief":
        """At the next analysis, after an inflation of the variance by exp(`applied`)."""
        dynamics = np.eye(len(self.mean))
        dynamics[LACK, :FACTORS] = memory, 1
        drift = np.full(len(self.mean), _FACTOR_DRIFT)
        drift[:FACTORS] = np.array(list(_DRIFT.values())) / members
        drift[LOSS] += (_LOSS_DRIFT * self.mean[LOSS]) ** 2
        mean = dynamics @ self.mean
        mean[LACK] -= memory * applied
        covariance = dynamics @ self.covariance @ dynamics.T + np.diag(drift)
        return replace(self, mean=mean, covariance=covariance)
