"""How far observations should reach: the default radius of localisation."""

import math

import numpy as np
from torch import Tensor

from xda.bridge._device import to_numpy, to_tensor
from xda.cf._space import Places, Space
from xda.filters._localisation import Columns, gaspari_cohn
from xda.filters._team import Team

_ANCHORS, _PARTNERS, _MEMBERS = 256, 48, 512  # the sample that a radius is fitted to

# Places in the state, (anchor, 1) and (anchor, partner), and the distances between them.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


def typical_gap(places: Places, space: Space) -> float:
    """The median distance from an observed position to the next; 0 with fewer than two."""
    points = np.unique(places.points[places.located].round(9), axis=0)
    if len(points) < 2:
        return 0.0
    found = space.tree(points).query(space.wrap(points), [2])[0]
    return float(f"{np.median(space.distance(found)):.3g}")


class RadiusFit:
    """Fits the half-width that best suits an ensemble's correlations, over a fixed set of pairs."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self._usable = columns, columns.placed & columns.used.any(0)
        self._known: dict[bytes, Pairs] = {}

    def __call__(self, x: Tensor, team: Team, observed: np.ndarray, strength: float) -> float:
        """The half-width for members (member, size), in the channels of the places `observed`."""
        count, points = self.columns.shape
        if self._usable.sum() < 2:
            return math.inf
        channels = np.unique(observed // points)
        if not channels.size or channels[-1] >= count:  # a function of the whole state
            channels = np.arange(count)
        if channels.tobytes() not in self._known:
            self._known[channels.tobytes()] = self._pairs(channels)
        *places, distance = self._known[channels.tobytes()]
        few = x[: max(_MEMBERS - team.own.start, 0)]
        a, b = (to_numpy(team.gather(few[:, to_tensor(k, x.device)])).astype(float) for k in places)
        a, b = a - a.mean(0), b - b.mean(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = (a * b).sum(0) / np.sqrt((a**2).sum(0) * (b**2).sum(0))
        known = np.isfinite(r) & (distance > 1e-9 * distance.max())
        return _best(r[known], distance[known], len(a), strength) if known.any() else math.inf

    def _pairs(self, channels: np.ndarray) -> Pairs:
        columns, space, count = self.columns, self.columns.space, self.columns.shape[1]
        # Sorting by position and name makes the pairs the same however the state is laid out.
        rounded = np.round(columns.points, 9) + 0.0
        points = np.lexsort(rounded.T)
        points = points[self._usable[points]]
        channels = channels[np.lexsort([columns.heights[channels, 0], columns.names[channels]])]
        usable = (channels[:, None] * count + points)[columns.used[np.ix_(channels, points)]]
        anchors = usable[np.random.default_rng(0).integers(len(usable), size=_ANCHORS)]
        channels, own = np.divmod(anchors, count)
        ranks = np.unique(np.geomspace(2, min(len(points), 5000), _PARTNERS).astype(int))
        found, which = space.tree(rounded[points]).query(space.wrap(rounded[own]), ranks)
        return anchors[:, None], channels[:, None] * count + points[which], space.distance(found)


def _best(r: np.ndarray, distance: np.ndarray, members: int, strength: float) -> float:
    """The half-width whose taper best matches sample correlations `r` over distance.

    The factor that makes a gain most accurate is ρ²/E[r²], where ρ is the true correlation and
    E[r²] ≈ ρ² + (1 − ρ²)/(N − 1). Tapering R⁻¹ by t gives the factor t (1 + s)/(1 + t s), where s
    is `strength`: the forecast's variance over the error's. The result lies on a ladder of values,
    so that neighbourhoods can be reused from step to step.
    """
    rung = np.round(4 * np.log2(distance)).astype(int)
    rungs, bins, counts = np.unique(rung, return_inverse=True, return_counts=True)
    mean, square = (np.bincount(bins, v) / counts for v in (r, r**2))
    signal = np.maximum(mean, 0) ** 2
    if members > 2:
        signal = np.maximum(signal, ((members - 1) * square - 1) / (members - 2))
    wanted = signal / np.maximum(square, 1e-12)
    candidates = 2 ** (np.arange(rungs[0] - 4, rungs[-1] + 13) / 4)
    taper = gaspari_cohn(2 ** (rungs / 4) / candidates[:, None])
    misfit = (taper * (1 + strength) / (1 + taper * strength) - wanted) ** 2 @ np.sqrt(counts)
    return float(f"{candidates[misfit.argmin()]:.3g}")
