"""Geometry and harmonics on the sphere."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from xda.cf._forms import Numeric

EARTH_RADIUS = 6371.0  # km
_HAIR = 1e-6  # of a turn: the rounding of single precision


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points in degrees as vectors of shape (..., 3)."""
    lon, lat = np.broadcast_arrays(*(np.radians(np.asarray(a, dtype=float)) for a in (lon, lat)))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def lon_lat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude (-180 to 180) and latitude of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def wrapped(change: Numeric, period: Numeric = 360.0) -> Numeric:
    """A change along a periodic axis, such as longitude, by the shorter way round."""
    return (change + period / 2) % period - period / 2


def mean_direction(sine: Numeric, cosine: Numeric, turn: Numeric) -> Numeric:
    """The direction, from 0 to `turn`, of a mean unit vector. A hair west of north is north."""
    angle = np.arctan2(sine, cosine) * (turn / (2 * np.pi))
    return np.maximum((angle + _HAIR * turn) % turn - _HAIR * turn, 0)


def circular_mean(
    directions: Numeric, axis: int | Hashable, turn: Numeric, **options: Any
) -> Numeric:
    """The mean direction along an array's axis, or a labelled array's dimension."""
    angles = directions * (2 * np.pi / turn)
    sine = np.sin(angles).mean(axis, **options)
    cosine = np.cos(angles).mean(axis, **options)
    return mean_direction(sine, cosine, turn)


def unwrapped(directions: Numeric, dim: Hashable, turn: float) -> Numeric:
    """Labelled directions, moved by whole turns to within half a turn of their mean along `dim`."""
    centre = circular_mean(directions, dim, turn)
    return wrapped(directions - centre, turn) + centre


def arc(chord: np.ndarray) -> np.ndarray:
    """Great-circle distance in km between unit vectors that are `chord` apart."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def chord(distance: float) -> float:
    """The inverse of `arc`."""
    return 2 * float(np.sin(min(distance / (2 * EARTH_RADIUS), np.pi / 2)))


def legendre(degrees: int, lat: np.ndarray) -> np.ndarray:
    """P[m, l, latitude] for m, l < `degrees`, zero where l < m. Latitudes are in radians.

    They are scaled so that P e^(imλ) has a mean square of 1 over the sphere. SciPy's
    `sph_legendre_p_all` (1.17) gives NaN from degree 646, and a 0.25° grid needs 720.
    """
    sine = np.sin(lat)
    cosine = np.cos(lat)
    # One more degree, which stays 0, serves as l = -1.
    out = np.zeros((degrees, degrees + 1, len(lat)))
    out[0, 0] = 1
    for n in range(1, degrees):
        m = np.arange(n)[:, None]
        before, now = (np.sqrt(np.abs((k**2 - m**2) / (4 * k**2 - 1))) for k in (n - 1, n))
        out[:n, n] = (sine * out[:n, n - 1] - before * out[:n, n - 2]) / now
        out[n, n] = np.sqrt(1 + 0.5 / n) * cosine * out[n - 1, n - 1]
    return out[:, :degrees]
