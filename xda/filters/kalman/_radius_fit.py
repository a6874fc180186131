"""The half-width that the members' own correlations suggest."""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from xda.bridge import to_numpy, to_tensor
from xda.filters._communicator import Communicator
from xda.filters.kalman._patches import Columns, gaspari_cohn

# A radius is fitted to a sample: some values (the anchors), each with partners near and far.
ANCHORS = 256
_PARTNERS = 48
_MEMBERS = 512  # at most
_FARTHEST = 5000  # neighbours of an anchor, among which its partners are chosen
RUNGS = 4  # radii to an octave: a finer choice changes no score
# Indices in the state, (anchor, 1) and (anchor, partner), and the distances between them.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


class RadiusFit:
    """Fits the half-width that best suits an ensemble's correlations, over a fixed set of pairs."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._usable = columns.placed & columns.used.any(0)
        self._known: dict[bytes, tuple[Pairs, Tensor]] = {}  # and both indices, on the device

    def __call__(
        self, x: Tensor, comm: Communicator, observed: np.ndarray, strength: float
    ) -> float:
        """The half-width for members (member, size), in the channels of the indices `observed`."""
        count, points = self.columns.shape
        if self._usable.sum() < 2:
            return math.inf
        channels = np.unique(observed // points)
        if not channels.size or channels[-1] >= count:  # a function of the whole state
            channels = np.arange(count)
        if channels.tobytes() not in self._known:
            pairs = self._pairs(channels)
            self._known[channels.tobytes()] = pairs, to_tensor(np.hstack(pairs[:2]), x.device)
        (*_, distance), index = self._known[channels.tobytes()]
        few = x[: max(_MEMBERS - comm.local.start, 0)]
        values = to_numpy(comm.gather(few[:, index])).astype(float)
        anchors, partners = np.split(values - values.mean(0), [1], 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = (anchors * partners).sum(0) / np.sqrt((anchors**2).sum(0) * (partners**2).sum(0))
        known = np.isfinite(r) & (distance > 1e-9 * distance.max())
        if not known.any():
            return math.inf
        return _best(r[known], distance[known], len(values), strength)

    @cached_property
    def anchors(self) -> np.ndarray:
        """Some points all over the grid."""
        return self._pairs(np.arange(self.columns.shape[0]))[0][:, 0] % self.columns.shape[1]

    def _pairs(self, channels: np.ndarray) -> Pairs:
        columns = self.columns
        space = self.columns.space
        count = self.columns.shape[1]
        # Sorting by position and name makes the pairs the same however the state is laid out.
        rounded = np.round(columns.points, 9) + 0.0
        points = np.lexsort(rounded.T)
        points = points[self._usable[points]]
        channels = channels[np.lexsort([columns.heights[channels, 0], columns.names[channels]])]
        usable = (channels[:, None] * count + points)[columns.used[np.ix_(channels, points)]]
        anchors = usable[np.random.default_rng(0).integers(len(usable), size=ANCHORS)]
        channels, places = np.divmod(anchors, count)
        ranks = np.unique(np.geomspace(2, min(len(points), _FARTHEST), _PARTNERS).astype(int))
        chords, nearest = space.tree(rounded[points]).query(space.wrap(rounded[places]), ranks)
        return anchors[:, None], channels[:, None] * count + points[nearest], space.distance(chords)


def _best(r: np.ndarray, distance: np.ndarray, members: int, strength: float) -> float:
    """The half-width whose taper best matches sample correlations `r` over distance.

    The factor that makes a gain most accurate is ρ²/E[r²], where ρ is the true correlation and
    E[r²] ≈ ρ² + (1 − ρ²)/(N − 1). Tapering R⁻¹ by t gives the factor t (1 + s)/(1 + t s), where s
    is `strength`: the forecast's variance over the error's. The result lies on a ladder of values,
    so that neighbourhoods can be reused from step to step.
    """
    rung = np.round(RUNGS * np.log2(distance)).astype(int)
    rungs, bins, counts = np.unique(rung, return_inverse=True, return_counts=True)
    mean, square = (np.bincount(bins, v) / counts for v in (r, r**2))
    signal = np.maximum(mean, 0) ** 2
    if members > 2:
        signal = np.maximum(signal, ((members - 1) * square - 1) / (members - 2))
    wanted = signal / np.maximum(square, 1e-12)
    candidates = 2 ** (np.arange(rungs[0] - RUNGS, rungs[-1] + 3 * RUNGS + 1) / RUNGS)
    taper = gaspari_cohn(2 ** (rungs / RUNGS) / candidates[:, None])
    misfit = (taper * (1 + strength) / (1 + taper * strength) - wanted) ** 2 @ np.sqrt(counts)
    return float(f"{candidates[misfit.argmin()]:.3g}")
