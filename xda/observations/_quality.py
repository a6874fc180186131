"""Quality control: which reports to believe, given the forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xda._checks import positive
from xda.cf._space import Places, Space
from xda.cf._units import compatible, conversion, split

_ENOUGH = 5  # reports of one variable that tell a drifted forecast from a bad report
_BUDDIES = 6

# Units that get mistaken for one another.
_FAMILIES = (
    ("Pa", "hPa", "kPa", "inHg"),
    ("K", "degC", "degF"),
    ("m", "dam", "km", "mm"),
    ("kg/kg", "g/kg", "%"),
)


@dataclass(frozen=True)
class QualityControl:
    """How reports are screened before each analysis.

    A report is suspect if |y − forecast| exceeds `threshold` × √(spread² + error²). When most
    reports of a variable depart, it is the forecast that has drifted, and the limit widens with the
    median departure. A suspect is kept if two of its neighbours depart the same way, as in a storm.

    Args:
        threshold: the limit, in standard deviations; None turns the background check off.
        thin: keep one report of each variable in each box of this size, such as "100 km".
        average: likewise, but average the box's reports into one, with their mean error.
    """

    threshold: float | None = 5.0
    thin: Any = None
    average: Any = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            positive("threshold", self.threshold)
        if self.thin is not None and self.average is not None:
            raise ValueError("give either thin or average, not both")
        for name in ("thin", "average"):
            if getattr(self, name) is not None:
                positive(name, split(getattr(self, name), name)[0])


def background_check(
    departure: np.ndarray,
    expected: np.ndarray,
    natural: float,
    threshold: float,
    places: Places,
    space: Space,
) -> np.ndarray:
    """Which reports of one variable to reject.

    `expected` is each departure's standard deviation, and `natural` that of the variable itself.
    """
    size = np.abs(departure) / expected
    if len(size) < _ENOUGH:  # too few to judge the forecast by: they must also be unnatural
        return (size > threshold) & (np.abs(departure) > threshold * natural)
    suspect = size > threshold * max(1.0, 1.4826 * float(np.median(size)))
    # Beyond this, agreement between neighbours is a shared fault.
    plausible = suspect & (np.abs(departure) < 20 * natural)
    placed = np.flatnonzero(places.located)
    judged = np.intersect1d(np.flatnonzero(plausible), placed)
    if judged.size and len(placed) > 2:
        ranks = list(range(1, min(_BUDDIES + 1, len(placed)) + 1))
        tree = space.tree(places.points[placed])
        buddies = placed[tree.query(space.wrap(places.points[judged]), ranks)[1]]
        share = departure[buddies] / departure[judged, None]
        agree = (share > 0.3) & (share < 4) & (size[buddies] > 2) & (buddies != judged[:, None])
        suspect[judged] = agree.sum(1) < 2
    return suspect


def absurd(departure: np.ndarray, background: np.ndarray, natural: float) -> np.ndarray:
    """Departures that no drift explains, such as a 9999 that marks a missing value."""
    return np.abs(departure) > np.maximum(100 * natural, 0.5 * np.abs(background))


def likelier_units(
    value: np.ndarray, background: np.ndarray, given: str | None, units: str | None, natural: float
) -> str | None:
    """Units in which reports, labelled `given` and converted to `units`, would fit far better."""
    misfit = float(np.median(np.abs(value - background)))
    if misfit < 3 * natural or not compatible(given, units):
        return None
    scale, offset = conversion(given, units, "")
    raw = (value - offset) / scale
    family = next((f for f in _FAMILIES if compatible(f[0], units)), ())
    changes = {other: conversion(other, units, "") for other in family}
    if compatible(units, "m2 s-2"):
        changes["gpm (multiply by 9.80665)"] = (9.80665, 0.0)
    if compatible(units, "m"):
        changes["m2 s-2 (divide by 9.80665)"] = (1 / 9.80665, 0.0)
    misfits = {k: np.median(np.abs(raw * a + b - background)) for k, (a, b) in changes.items()}
    # Shrinking everything to zero also removes a misfit, so the fit must beat that too.
    limit = min(0.15 * misfit, 0.5 * float(np.median(np.abs(background))))
    return min((k for k in misfits if misfits[k] < limit), key=misfits.__getitem__, default=None)


def boxes(places: Places, variable: np.ndarray, side: float) -> np.ndarray:
    """A number for each report, shared by those of one variable in one box."""
    cells = np.floor(np.column_stack([places.points / side, places.heights / 0.05]))
    alone = np.where(places.located, -1, np.arange(len(cells)))
    table = pd.DataFrame(np.column_stack([variable, alone, cells]))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
