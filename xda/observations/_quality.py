"""Quality control: which reports to believe, given the forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xda._checks import positive
from xda.cf._space import Places, Space
from xda.cf._units import GRAVITY, compatible, conversion, convert, split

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
    """Units in which reports, labelled `given` and converted to `units`, would fit far better.

    A drift could explain a misfit of the variable's `natural` size. The other units must then also
    explain how the reports differ from each other.
    """
    if not compatible(given, units):
        return None
    scale, offset = conversion(given, units, "")
    raw, departure = (value - offset) / scale, value - background
    misfit = float(np.median(np.abs(departure)))
    family = next((f for f in _FAMILIES if compatible(f[0], units)), ())
    plain = {other: convert(raw, other, units, "") - background for other in family}
    if compatible(units, "m2 s-2"):
        plain["gpm"] = convert(raw, "gpm", units, "") - background
    if compatible(units, "m"):
        plain["m2 s-2 (divide by 9.80665)"] = raw / GRAVITY - background
    tenths = {f"{given} times ten": convert(raw / 10, given, units, "") - background}
    options = {
        name: float(np.median(np.abs(left)))
        for name, left in (plain | tenths).items()
        if (name in plain and misfit >= 3 * natural)
        or (len(value) >= _ENOUGH and _scatter(left) < 0.5 * _scatter(departure))
    }
    # Shrinking everything to zero also removes a misfit, so the fit must beat that too.
    limit = min(0.15 * misfit, 0.5 * float(np.median(np.abs(background))))
    return min((k for k in options if options[k] < limit), key=options.__getitem__, default=None)


def _scatter(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def unaccountable(size: np.ndarray, rejected: np.ndarray, threshold: float) -> bool:
    """Whether reports passed far beyond the limit, with no sound majority to vouch for them."""
    passed = size[~rejected]
    if not passed.size:
        return False
    return bool((passed.max() if len(size) < _ENOUGH else np.median(passed)) > 4 * threshold)


def boxes(places: Places, variable: np.ndarray, side: float) -> np.ndarray:
    """A number for each report, shared by those of one variable in one box."""
    cells = np.floor(np.column_stack([places.points / side, places.heights / 0.05]))
    alone = np.where(places.located, -1, np.arange(len(cells)))
    table = pd.DataFrame(np.column_stack([variable, alone, cells]))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
