"""How far a forecast carries what an analysis has changed, by the members' own correlations."""

import math

import numpy as np
import xarray as xr

from xda.sensitivity._places import Places, anomalies
from xda.sensitivity._taper import Taper

_ANCHORS = 96  # values of a field, whose correlations are followed
_LAYERS = 3  # of a field, in which those lie
_PARTNERS = 8000  # points of a layer, beyond which a sample stands for them
_RINGS = 4  # of distance, to the localisation's half-width
_FAINT = 0.1  # of the strongest ring's squared correlation, below which the signal has ended
_SIGNIFICANT = 4  # standard errors, by which a ring must lie above chance


class Reach:
    """The distance up to which one field correlates with another, which may be itself.

    It takes the mean squared correlation in rings around some anchors, less what chance gives.
    """

    def __init__(self, first: Places, second: Places, taper: Taper) -> None:
        self._width = taper.radius / _RINGS
        self._chance = 0.0
        self._samples = []
        ours = _sample(first)
        theirs = _sample(second)
        for k, (layer, points) in enumerate(ours if theirs else ()):
            other, partners = theirs[k * len(theirs) // len(ours)]
            anchors = points[: _ANCHORS // len(ours)]
            distances = taper.space.between(first.points[anchors, None], second.points[partners])
            rings = np.round(distances / self._width).astype(int)
            self._samples.append((layer, anchors, other, partners, rings))
        count = 1 + max((rings.max() for *_, rings in self._samples), default=0)
        self._excess = np.zeros(count)
        self._pairs = np.zeros(count)
        self._trials = np.zeros(count)  # anchors that have a partner in the ring

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        """Take note of both fields' members (member, layer, point) at one more time."""
        self._chance = 1 / (len(first) - 1)
        count = len(self._trials)
        for layer, anchors, other, partners, rings in self._samples:
            ours = _unit_anomalies(first[:, layer, anchors])
            squares = (ours.T @ _unit_anomalies(second[:, other, partners])) ** 2
            known = np.isfinite(squares)
            self._excess += np.bincount(rings[known], squares[known] - self._chance, count)
            self._pairs += np.bincount(rings[known], minlength=count)
            for row in rings:
                self._trials += np.bincount(row, minlength=count) > 0

    @property
    def distance(self) -> float:
        """That of the last ring with a signal, in the units of the state's space."""
        excess = self._excess / self._pairs.clip(1)
        error = math.sqrt(2) * self._chance / np.sqrt(self._trials.clip(1))
        signal = excess > np.maximum(_FAINT * excess.max(), _SIGNIFICANT * error)
        return float(np.flatnonzero(signal).max(initial=0) * self._width)


class Travel:
    """By how much farther states correlate with their forecasts than with themselves.

    It pools all forecasts so far, and takes the variable that travels farthest.
    """

    def __init__(self, template: xr.Dataset, names: list[str], taper: Taper) -> None:
        self._variables = {}
        for name in names if taper.radius < math.inf else ():
            places = Places(template[name], taper.space)
            at_start, at_end = (Reach(places, places, taper) for _ in range(2))
            self._variables[name] = places, at_start, at_end

    def add(self, start: xr.Dataset, forecast: xr.Dataset, member: str) -> None:
        """Take note of one more forecast."""
        for name, (places, at_start, at_end) in self._variables.items():
            before = places.flat(start[name].variable, [member])
            at_start.add(before, before)
            at_end.add(before, places.flat(forecast[name].variable, [member]))

    @property
    def distance(self) -> float:
        """In the units of the state's space."""
        gains = [end.distance - start.distance for _, start, end in self._variables.values()]
        return max([0.0, *gains])


def _sample(places: Places) -> list[tuple[int, np.ndarray]]:
    """A few layers, each with its points that have a value and a position, in a random order."""
    if not places.located:
        return []
    known = np.isfinite(places.flat(places.like.variable)) & np.isfinite(places.points).all(1)
    layers = np.flatnonzero(known.any(1))
    # Sorting by position makes the sample the same however the state is laid out.
    layers = layers[np.argsort(places.heights[layers, 0], kind="stable")]
    generator = np.random.default_rng(0)
    sample = []
    for layer in layers[:: max(math.ceil(len(layers) / _LAYERS), 1)].tolist():
        points = np.flatnonzero(known[layer])
        points = points[np.lexsort(places.points[points].round(9).T + 0.0)]
        sample.append((layer, generator.permutation(points)[:_PARTNERS]))
    return sample


def _unit_anomalies(members: np.ndarray) -> np.ndarray:
    """Anomalies of length 1, whose products are correlations; NaN where there is no spread."""
    values = anomalies(members)
    size = np.linalg.norm(values, axis=0)
    return values / np.where(size > 0, size, np.nan)
