"""Geometry on the sphere."""

from typing import Any

import numpy as np

EARTH_RADIUS = 6371.0  # km


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points in degrees as vectors of shape (..., 3)."""
    lon, lat = np.broadcast_arrays(*(np.radians(np.asarray(a, dtype=float)) for a in (lon, lat)))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def lon_lat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude (-180 to 180) and latitude of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def wrapped(change: Any, period: float = 360.0) -> Any:
    """A change along a periodic axis, such as longitude, by the shorter way round."""
    return (change + period / 2) % period - period / 2


def arc(chord: np.ndarray) -> np.ndarray:
    """Great-circle distance in km between unit vectors that are `chord` apart."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def chord(distance: float) -> float:
    """The inverse of `arc`."""
    return 2 * float(np.sin(min(distance / (2 * EARTH_RADIUS), np.pi / 2)))
