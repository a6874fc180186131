"""Settings that are chosen among a few candidates, by the running likelihood of the departures."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MEMORY = 0.997  # of the evidence, from one analysis to the next
_FINE = math.log(2) / 4  # the step in which a length moves, so that its neighbourhoods can be kept
_NEARBY = 2  # rungs on either side of the last choice that are tried again


@dataclass(frozen=True, eq=False)
class Ladder:
    """Rising candidates, the `rungs`, with the log-likelihood that each has gathered."""

    rungs: np.ndarray
    scores: np.ndarray

    @staticmethod
    def of(rungs: np.ndarray, scores: np.ndarray) -> "Ladder":
        """With the `scores` so far, if there are any."""
        return Ladder(rungs, scores if len(scores) == len(rungs) else np.zeros(len(rungs)))

    def scored(
        self, likelihood: Callable[[np.ndarray], np.ndarray], last: float | None
    ) -> "Ladder":
        """With one more analysis's evidence. Rungs far from the `last` choice are not tried."""
        tried = np.arange(len(self.rungs))
        if last is not None:
            nearest = min(int(np.searchsorted(self.rungs, last)), len(tried) - 1)
            tried = tried[max(nearest - _NEARBY, 0) : nearest + _NEARBY + 1]
        evidence = likelihood(self.rungs[tried])
        evidence = np.interp(np.arange(len(self.rungs)), tried, evidence - evidence.max())
        return Ladder(self.rungs, _MEMORY * self.scores + evidence)

    def best(self, cost: np.ndarray) -> float:
        """The rung whose score most exceeds its `cost`, which is the prior's part."""
        return float(self.rungs[(self.scores - cost).argmax()])

    def best_near(self, guess: float, doubt: float) -> float:
        """The same for a prior about a `guess`, with that standard deviation in the logarithm.

        It is the posterior's mean, on a finer ladder, so that it moves smoothly.
        """
        places = np.log(self.rungs[:-1])
        places = np.append(places, places[-1] + math.log(2))  # the last rung is infinite
        centre = min(math.log(guess), places[-1])
        posterior = self.scores - 0.5 * ((places - centre) / doubt) ** 2
        chances = np.exp(posterior - posterior.max())
        prior = np.exp(-0.5 * ((places - centre) / doubt) ** 2)
        # The ladder's ends cut the prior too, which is no reason to leave the guess.
        fading = min(float(np.ptp(self.scores)), 1)
        shift_by_ends = prior @ places / prior.sum() - centre
        mean = chances @ places / chances.sum() - (1 - fading) * shift_by_ends
        if abs(mean - centre) < _FINE:
            return guess
        if mean > places[-2] + _FINE:
            return math.inf
        return float(f"{math.exp(round(mean / _FINE) * _FINE):.3g}")


def half_octaves(shortest: float, longest: float) -> np.ndarray:
    """Lengths that span these in steps of √2, and then infinity."""
    steps = np.arange(math.floor(2 * math.log2(shortest)), math.ceil(2 * math.log2(longest)) + 1)
    return np.array([*(float(f"{2 ** (step / 2):.3g}") for step in steps), math.inf])
