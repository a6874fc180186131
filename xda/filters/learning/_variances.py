"""The sizes of the terms of S, by a small Kalman filter on their logarithms.

Its first value x is the factor that the members' variance lacks. An inflation u makes that up, and
the ensemble remembers: x′ = a (x − u) + μ + chance, where a is the share that outlasts an analysis.
The second value is μ, the loss at each step. The others are factors on the variance of the model's
noise and of each variable's errors. The measurement is one step of Fisher scoring (Dee, 1995).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from xda.filters.learning._departures import Blocks, Weights, stable
from xda.filters.learning._learnt import FACTORS, LACK, LOSS, MODEL, Learnt
from xda.filters.planning._situation import Situation

# Sampling makes N members lose variance in proportion to 1/N, so these are divided by N. They were
# chosen on Lorenz-96, with and without a wrong forcing, and on Kuramoto-Sivashinsky.
_USUAL_LOSS = 0.5
_FIRST_DOUBT = {LACK: 1.0, LOSS: 0.5}  # variances before any report
_DRIFT = {LACK: 0.03, LOSS: 3e-4}  # and what each step adds to them
_LOSS_DRIFT = 0.05  # a large loss drifts by this share of itself too
_FACTOR_DOUBT, _FACTOR_DRIFT = 0.5, 1e-5  # the same for the factors, whatever N
_NOISE_VARIES = 0.4  # a learnt model errs more in some weather, by this share of its variance
_LONGEST_STEP = 0.5  # of any logarithm in one analysis, as the scoring is linear
_LEAST = -0.7, -0.1  # of x and μ. Far lower, S would hardly depend on x, which could not return
_PERSISTENT = 3  # times the departures' correlation in time: the share that is the forecast's

# A factor leaves 1 after that many analyses, at that many standard errors, and beyond that size.
_PATIENCE, _SIGNIFICANT, _WORTH = 8, 4, 0.3
_RUNG = math.log(2) / 4  # a factor moves in these steps, so that what depends on it can be kept
_FACTOR_RANGE = math.log(1 / 25), math.log(100)

# An ensemble has lost the truth if the departures call for more spread by that many standard
# errors, and a sudden jump in x is worth its cost in log-likelihood: this, plus the jump's size.
_ALARM, _JUMP_COST = 5, 3
_JUMPS = np.arange(0, 12.5, 0.5)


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
        mean, covariance = learnt.mean, learnt.covariance
        if not mean.size:
            mean = np.full(FACTORS, _USUAL_LOSS / members)
            covariance = np.diag(list(_FIRST_DOUBT.values())) / members
        if new := [name for name in names if name not in learnt.names]:
            doubts = np.append(0 * mean, np.full(len(new), _FACTOR_DOUBT))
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
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[LACK] += jump
        covariance[LACK, LACK] += 0.1
        return replace(self, mean=mean, covariance=covariance)

    def updated(self, evidence: Evidence, persistence: dict[str, float]) -> "Belief":
        """After an analysis. Departures that persist are the forecast's error, not the reports'."""
        gradient, information = evidence.gradient.copy(), evidence.information
        for name in set(persistence) & set(self.names):
            if self.mean[k := self.place(name)] > 0:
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
        found = {}
        for k, name in enumerate(self.names, FACTORS):
            believed, in_use = self.mean[k], 2 * math.log(learnt.factor(name))
            least = max(_SIGNIFICANT * math.sqrt(self.covariance[k, k]), _WORTH)
            if in_use and abs(believed - in_use) < 0.75 * _RUNG:
                found[name] = learnt.factors[name]
            elif in_use or (learnt.analyses >= _PATIENCE and abs(believed) > least):
                found[name] = round(math.exp(round(believed / _RUNG) * _RUNG / 2), 3)
        return {name: factor for name, factor in found.items() if factor != 1}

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


def evidence_of(
    blocks: Blocks,
    weights: Weights,
    errors: np.ndarray,
    places: np.ndarray,
    belief: Belief,
    situation: Situation,
) -> Evidence:
    """What some departures say of the belief.

    For a term D of S, the gradient in its logarithm is ½ (dᵀ S⁻¹ D S⁻¹ d − tr S⁻¹ D), and the
    information between two terms is ½ tr S⁻¹ D S⁻¹ D′.

    Args:
        errors: each report's believed variance.
        places: that of each report's factor in the belief, or −1.
    """
    groups, size = blocks.groups, len(belief.mean)
    forecast = blocks.forecast(weights)
    precision = np.linalg.inv(stable(forecast + blocks.rest(weights, errors)))
    solved = (precision @ blocks.values[..., None])[..., 0]

    # The last place stands for this step's own size of the noise.
    terms = {LACK: forecast}
    if blocks.noise is not None and not situation.steady_noise:
        terms[size] = weights.noise * blocks.noise
    shares = {k: precision @ term for k, term in terms.items()}
    gradients = {
        k: solved * (term @ solved[..., None])[..., 0] - np.einsum("gii->gi", shares[k])
        for k, term in terms.items()
    }
    misfit = float((solved * blocks.values).sum() / groups.used.sum())
    if blocks.noise is not None and situation.learns_noise:
        # A learnt model errs most where its members differ, the more so if its errors are sharp.
        # That is no lack of spread, so the departures' size counts for more than their pattern.
        by_size = (misfit - 1) * np.einsum("gii->gi", shares[LACK])
        gradients[LACK] += (1 + situation.sharpness) / 2 * (by_size - gradients[LACK])
    variances = groups.pick(errors)
    kinds = (groups.pick(places, -1)[..., None] == np.arange(size + 1)) * variances[..., None]
    flat = kinds.reshape(-1, size + 1)
    gradient = (solved**2 - np.einsum("gii->gi", precision)).ravel() @ flat
    information = flat.T @ (precision**2 @ kinds).reshape(flat.shape)
    for k, share in shares.items():
        gradient[k] = gradients[k].sum()
        mixed = (share * precision).sum(2).ravel() @ flat
        information[k] += mixed
        information[:, k] += mixed
        for other, other_share in shares.items():
            information[k, other] = (share * other_share.swapaxes(1, 2)).sum()
    gradient, information = _without_weather(gradient / 2, information / 2, belief)

    squared = shares[LACK] @ shares[LACK]
    sensitivity = np.einsum("gii->gi", squared)
    fading = (squared * shares[LACK].swapaxes(1, 2)).sum() / max(sensitivity.sum(), 1e-300)
    lack = np.zeros((2, len(errors)))
    lack[:, groups.index[groups.used]] = gradients[LACK][groups.used], sensitivity[groups.used]
    return Evidence(gradient, information, float(np.clip(1 - fading, 0, 1)), lack / 2, misfit)


def _without_weather(
    gradient: np.ndarray, information: np.ndarray, belief: Belief
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate out the last value, which the model's factor adds to."""
    if MODEL in belief.names:
        k = belief.place(MODEL)
        gradient[k] = gradient[-1]
        information[k] = information[-1]
        information[:, k] = information[:, -1]
    slopes = information[:-1, -1] / (information[-1, -1] + _NOISE_VARIES**-2)
    return (
        gradient[:-1] - slopes * gradient[-1],
        information[:-1, :-1] - np.outer(slopes, information[-1, :-1]),
    )


def needed_jump(blocks: Blocks, weights: Weights, errors: np.ndarray, evidence: Evidence) -> float:
    """The sudden rise of x that an ensemble needs which has lost the truth; else 0."""
    if evidence.gradient[LACK] <= _ALARM * math.sqrt(max(evidence.information[LACK, LACK], 0)):
        return 0.0
    forecast, rest = blocks.forecast(weights), blocks.rest(weights, errors)
    found = np.hstack([blocks.log_likelihood((k * forecast + rest)[None]) for k in np.exp(_JUMPS)])
    stormy = blocks.rest(
        replace(weights, noise=weights.noise * math.exp(3 * _NOISE_VARIES)), errors
    )
    found[0] = max(found[0], blocks.log_likelihood((forecast + stormy)[None])[0])
    return float(_JUMPS[(found - _JUMPS - _JUMP_COST * (_JUMPS > 0)).argmax()])
