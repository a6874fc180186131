"""Where a satellite looks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from xda._checks import positive, whole, within
from xda.cf._calendar import DAY, duration
from xda.cf._sphere import EARTH_RADIUS, chord, unit_vectors
from xda.cf._units import magnitude


@dataclass(frozen=True)
class Orbit:
    """A circular, sun-synchronous orbit. The defaults are those of a polar weather satellite.

    Args:
        inclination: degrees between the orbit and the equator.
        period: the time of one revolution.
        swath: the width of the band that is seen; a bare number is in km.
        window: the length of track, centred on the state's time, that counts as seen at it.
        node: the longitude of the northbound equator crossing at 1970-01-01 00 UTC.
        satellites: how many share the work, on evenly spread orbital planes.
    """

    inclination: float = 98.7
    period: Any = "101 min"
    swath: Any = "1500 km"
    window: Any = "3 h"
    node: float = 0.0
    satellites: int = 1

    def __post_init__(self) -> None:
        within("inclination", self.inclination, 0, 180)
        whole("satellites", self.satellites)
        positive("swath", magnitude(self.swath, "km", "swath"))
        for name in ("period", "window"):
            seconds, dated = duration(getattr(self, name), name)
            if not dated or not seconds > 0:
                raise ValueError(f"{name} must be a length of time, such as '100 min'")

    def _sees(self, points: np.ndarray, seconds: float) -> np.ndarray:
        """Which unit vectors (..., 3) lie within half a swath of the ground track."""
        period, window = (duration(t, "")[0] for t in (self.period, self.window))
        reach = magnitude(self.swath, "km", "swath") / 2
        count = int(window / period * 2 * np.pi / (reach / EARTH_RADIUS) * 8) + 2
        times = seconds + np.linspace(-window / 2, window / 2, count)
        along, tilt = 2 * np.pi * times / period, np.radians(self.inclination)
        lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(along)))
        lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(along), np.cos(along)))
        lon -= 360 * times / DAY
        planes = self.node + 180 * np.arange(self.satellites)[:, None] / self.satellites
        track = cKDTree(unit_vectors(lon + planes, lat).reshape(-1, 3))
        return np.isfinite(track.query(np.nan_to_num(points), distance_upper_bound=chord(reach))[0])
