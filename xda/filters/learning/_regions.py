"""The part of the inflation that varies in space."""

import math
from functools import cached_property

import numpy as np

from xda.filters.kalman._patches import Columns

_MOST = 48  # regions
_SIDE = 8  # grid points along each axis that a region has at least
_SAMPLE = 5000  # points among which their centres are chosen
_MEMORY = 0.995  # of the evidence, from one analysis to the next
_LONGEST_MEMORY = 10  # analyses over which an inflation is taken to add up
_CHANCE = 1.5  # standard errors of a region's own need, which are not acted on
_LARGEST = 0.3  # logarithm of a region's own factor on the variance


class Regions:
    """Overlapping regions about `centres`, which are spread evenly over the grid.

    Their evidence is (2, region): Σ information × need, and Σ information.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        space = columns.space
        points = columns.points[columns.placed & columns.used.any(0)]
        count = min(len(points) // _SIDE ** (2 if space.sphere else space.size), _MOST)
        self.centres = points[:0]
        if count < 2:
            return
        points = points[np.lexsort(points.round(9).T + 0.0)]
        points = points[np.sort(np.random.default_rng(0).permutation(len(points))[:_SAMPLE])]
        chosen = [0]
        gaps = np.full(len(points), math.inf)
        while len(chosen) < count:  # each is the farthest from those before it
            gaps = np.minimum(gaps, space.between(points, points[chosen[-1]]))
            chosen.append(int(gaps.round(6).argmax()))
        self.centres = points[chosen]
        self._width = max(float(gaps.max()), 1e-12) / 2

    def shares(self, points: np.ndarray) -> np.ndarray:
        """(point, region): they sum to 1, or to 0 for what has no position."""
        gaps = np.array([self._columns.space.between(points, centre) for centre in self.centres]).T
        logs = -0.5 * (gaps / self._width) ** 2
        weights = np.exp(logs - logs.max(1, keepdims=True))
        return np.nan_to_num(weights / weights.sum(1, keepdims=True)).astype(np.float32)

    @cached_property
    def of_grid(self) -> np.ndarray:
        """The `shares` of the state's points."""
        return self.shares(self._columns.points)

    def updated(
        self, evidence: np.ndarray, shares: np.ndarray, lack: np.ndarray, memory: float
    ) -> np.ndarray:
        """With the gradients and information `lack` (2, report) of reports that have these shares.

        An inflation adds up over the 1 / (1 − `memory`) analyses that the ensemble remembers.
        """
        gradient, information = lack @ shares
        gradient = gradient - information * gradient.sum() / max(information.sum(), 1e-300)
        span = 1 / max(1 - memory, 1 / _LONGEST_MEMORY)
        weight = information * span**2
        latest = np.array([weight * self.offsets(evidence) + span * gradient, weight])
        return latest + _MEMORY * evidence if evidence.shape == latest.shape else latest

    def offsets(self, evidence: np.ndarray) -> np.ndarray:
        """The logarithm of each region's own factor on the variance."""
        if evidence.shape != (2, len(self.centres)):
            return np.zeros(len(self.centres))
        total, weight = evidence
        size = np.maximum(np.abs(total) - _CHANCE * np.sqrt(weight), 0) / np.maximum(weight, 1)
        return np.sign(total) * np.minimum(size, _LARGEST)
