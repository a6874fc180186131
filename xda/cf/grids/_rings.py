"""Grids whose points lie evenly round circles of latitude: reduced Gaussian grids and HEALPix."""

from dataclasses import dataclass

import numpy as np

_EVEN = 0.01  # the share of a step by which rounding may move a point


@dataclass(frozen=True, eq=False)
class Rings:
    """From south to north: each ring's `lat`, its `first` longitude, and its `counts` of points.

    `order` lists the grid's points ring by ring and eastward, each ring's from its `starts`.
    """

    lat: np.ndarray
    first: np.ndarray
    counts: np.ndarray
    starts: np.ndarray
    order: np.ndarray

    @staticmethod
    def of(lon: np.ndarray, lat: np.ndarray) -> "Rings | None":
        """The rings that some points form, if they do."""
        lats, ring, counts = np.unique(lat.round(5), return_inverse=True, return_counts=True)
        if len(lats) < 3 or counts.min() < 3 or not np.isfinite(lon + lat).all():
            return None
        order = np.lexsort((lon % 360, ring))
        starts = np.cumsum(counts) - counts
        ring = ring[order]
        east = lon[order] % 360
        steps = (east - east[starts][ring]) * counts[ring] / 360
        if np.abs(steps - np.arange(len(lon)) + starts[ring]).max() > _EVEN:
            return None
        return Rings(lat[order][starts], east[starts], counts, starts, order)

    def areas(self) -> np.ndarray:
        """Each point's share of its ring's band. HEALPix's are all the same."""
        side = (len(self.lat) + 1) // 4
        sines = np.sin(np.radians(self.lat))
        if len(self.order) == 12 * side**2 and self.counts.max() == 4 * side:
            return np.ones(len(self.order))
        nodes, bands = np.polynomial.legendre.leggauss(len(self.lat))
        if np.abs(nodes - sines).max() > 1e-4:
            edges = np.pad(self.lat, 1, "reflect", reflect_type="odd")
            edges = ((edges[1:] + edges[:-1]) / 2).clip(-90, 90)
            bands = np.diff(np.sin(np.radians(edges)))
        areas = np.empty(len(self.order))
        areas[self.order] = np.repeat(bands / self.counts, self.counts)
        return areas

    def weights(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Linear along each of two rings, and between them. A pole is its nearest ring's mean."""
        place = np.interp(lat, self.lat, np.arange(len(self.lat)))
        low = np.minimum(place.astype(int), len(self.lat) - 2)
        index = []
        weights = []
        for ring, share in ((low, 1 + low - place), (low + 1, place - low)):
            along = (lon - self.first[ring]) % 360 * self.counts[ring] / 360
            for k, part in ((0, 1 - along % 1), (1, along % 1)):
                neighbour = (along.astype(int) + k) % self.counts[ring]
                index.append(self.order[self.starts[ring] + neighbour])
                weights.append(share * part)
        for ring, pole in ((0, -90), (-1, 90)):
            gap = pole - self.lat[ring]
            count = self.counts[ring]
            beyond = np.clip((lat - self.lat[ring]) * np.sign(pole), 0, None) / max(abs(gap), 1e-9)
            if abs(gap) > 1.5 * np.diff(self.lat).max():  # a belt, which does not reach the pole
                weights = [w * (beyond < 1e-6) for w in weights]
            elif beyond.any():
                weights = [w * (1 - beyond) for w in weights] + [beyond / count] * count
                last_ring = self.order[self.starts[ring] : self.starts[ring] + count]
                index += [np.full(len(lon), point) for point in last_ring]
        shares = np.column_stack(weights)
        return np.column_stack(index), np.where(shares < 1e-9, 0, shares)
