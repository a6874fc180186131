"""Classical ways to map rain: ordinary kriging, and conditional simulation of normal scores."""

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])  # cells
NODES = np.linspace(-5, 5, 801)  # of the score at a gauge


def half_squares(tiles):
    """The variogram of tiles (tile, y, x) at the `LAGS`, over both axes."""
    both = np.concatenate([tiles, tiles.swapaxes(1, 2)])
    return np.array([np.mean((both[:, lag:] - both[:, :-lag]) ** 2) / 2 for lag in LAGS])


def powered_exponential(distance, sill, length, power):
    return sill * (1 - np.exp(-((distance / length) ** power)))


def fitted_variogram(halves, sill=None):
    """The sill, length and power with the least relative error."""

    def misfit(shape):
        return powered_exponential(LAGS, sill or shape[0], *shape[1:]) / halves - 1

    start = [halves[-1], 20, 1]
    shape = optimize.least_squares(misfit, start, bounds=([0, 1, 0.2], [np.inf, 1000, 2])).x
    return sill or shape[0], *shape[1:]


def kriged(variogram, gauges, values, places, error):
    """Ordinary kriging from `gauges` to `places`, which are each (point, 2) in cells."""
    count = len(gauges)
    system = np.ones((count + 1, count + 1))
    system[:count, :count] = powered_exponential(cdist(gauges, gauges), *variogram)
    system[np.diag_indices(count + 1)] = np.append(np.full(count, -(error**2)), 0)
    weights = np.linalg.solve(system, np.append(values, 0))
    estimate = powered_exponential(cdist(places, gauges), *variogram) @ weights[:-1] + weights[-1]
    return estimate.clip(0)


class Simulation:
    """A Gaussian field of normal scores on a tile, which is dry below a threshold."""

    def __init__(self, tiles):
        self.shape = tiles.shape[1:]
        values = np.sort(tiles.ravel())
        self.amounts = np.quantile(values, special.ndtr(NODES))
        self.threshold = special.ndtri(np.mean(values == 0))
        ranks = np.searchsorted(values, tiles) + np.searchsorted(values, tiles, "right")
        scores = special.ndtri(ranks / 2 / len(values)).clip(self.threshold)
        self.variogram = fitted_variogram(self._uncensored(half_squares(scores)), sill=1)
        cells = np.indices(self.shape).reshape(2, -1).T
        self.covariance = 1 - powered_exponential(cdist(cells, cells), *self.variogram)
        self.root = linalg.cholesky(self.covariance, lower=True)

    def _uncensored(self, halves):
        a, b = np.random.default_rng(0).standard_normal((2, 400_000))
        true = np.geomspace(1e-4, 1.2, 40)
        others = ((1 - gap) * a + np.sqrt(1 - (1 - gap) ** 2) * b for gap in true)
        seen = [np.mean((a.clip(self.threshold) - c.clip(self.threshold)) ** 2) / 2 for c in others]
        return np.interp(halves, seen, true)

    def rain(self, scores):
        return np.interp(scores, NODES, self.amounts)

    def _free(self, members, rng):
        return rng.standard_normal((members, len(self.root))) @ self.root.T

    def from_gauges(self, cells, values, error, members, rng):
        """Gibbs sampling of the scores at the gauges, with their errors; then kriging."""
        precision = np.linalg.inv(self.covariance[np.ix_(cells, cells)])
        misfits = (values[:, None] - self.amounts) / error
        logs = np.where(values[:, None] > 0, -0.5 * misfits**2, special.log_ndtr(misfits))
        scores = np.tile(NODES[(logs - 0.5 * NODES**2).argmax(1)], (members, 1))
        for _ in range(60):
            for k, row in enumerate(precision):
                mean = scores[:, k] - scores @ row / row[k]
                log = logs[k] - 0.5 * row[k] * (NODES - mean[:, None]) ** 2
                total = np.exp(log - log.max(1, keepdims=True)).cumsum(1)
                scores[:, k] = NODES[(total < rng.random((members, 1)) * total[:, -1:]).sum(1)]
        free = self._free(members, rng)
        fields = free + (scores - free[:, cells]) @ precision @ self.covariance[cells]
        return self.rain(fields).reshape(members, *self.shape)

    def from_blocks(self, means, members, rng):
        """The misfit of the blocks in scores is kriged 40 times, and each block is then scaled."""
        side = self.shape[0] // len(means)
        rows, columns = np.indices(self.shape).reshape(2, -1) // side
        block = rows * means.shape[1] + columns
        averaging = (block == np.arange(means.size)[:, None]) / side**2
        across = averaging @ self.covariance
        gain = np.linalg.solve(across @ averaging.T, across)
        wanted = means.ravel()
        wet = self.amounts > 0

        def score(rain):
            return np.interp(rain, [0, *self.amounts[wet]], [self.threshold, *NODES[wet]])

        fields = self._free(members, rng)
        for _ in range(40):
            have = self.rain(fields) @ averaging.T
            misfit = score(wanted) - score(have)
            # A block that is dry throughout must first rise to the threshold.
            highest = np.stack([fields[:, block == k].max(1) for k in range(means.size)], 1)
            misfit += np.where((have == 0) & (wanted > 0), self.threshold - highest, 0)
            fields += 0.7 * misfit @ gain
        rain = self.rain(fields)
        have = rain @ averaging.T
        factors = np.divide(wanted, have, out=np.zeros_like(have), where=have > 0)
        rain = np.where(have[:, block] > 0, rain * factors[:, block], wanted[block])
        return rain.reshape(members, *self.shape)
