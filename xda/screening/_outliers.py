"""Which reports lie too far from the forecast, or are in other units than they claim."""

from typing import Any

import numpy as np

from xda import cf
from xda.filters import MAD_TO_SIGMA
from xda.matching import ObsTable
from xda.observations import Fate

MIN_REPORTS = 5  # reports of one variable that tell a drifted forecast from a bad report
_BOUND_ERRORS = 4  # a report of a value at its bound strays further once in 30,000 times

# The buddy check, by judgement: a storm moves its neighbours alike, and a fault does not.
_BUDDIES, _AGREEING = 6, 2  # neighbours asked, and how many of them must agree
_ALIKE = 0.3, 4  # the least and the most of a suspect's departure that one which agrees has
_DEPARTS = 2  # standard deviations by which it must depart itself

# In standard deviations of the variable itself, by judgement.
_SHARED_FAULT = 20  # beyond this, agreement between neighbours is a fault that they share
_GROSS = 100  # no drift explains this, if it is also half of the forecast's size
_WARN_FACTOR = 4  # reports that pass at this multiple of the threshold deserve a warning
_NATURAL = 2.5  # by which the truth may lie outside the range of its forecast
_OUTSIDE = 12  # the same, in standard deviations of a departure
# Units that get mistaken for one another.
_FAMILIES = (
    ("Pa", "hPa", "kPa", "inHg"),
    ("K", "degC", "degF"),
    ("m", "dam", "km", "mm"),
    ("kg/kg", "g/kg", "%"),
)
# Other units are believed only on clear evidence. These shares are by judgement.
_BEYOND_DRIFT = 3  # natural standard deviations of misfit, which no forecast drifts
_SCATTER_LEFT = 0.5  # of the departures' scatter, that the other units may leave
_MISFIT_LEFT = 0.15  # of their median size, likewise
_OF_BACKGROUND = 0.5  # the same, as a share of the forecast's own size


def outliers(
    departure: np.ndarray,
    departure_std: np.ndarray,
    field_std: float,
    threshold: float,
    at: cf.Locations,
    space: cf.Space,
) -> np.ndarray:
    """Which reports of one variable fail the background check, and have no buddies.

    `field_std` is the standard deviation of the variable itself.
    """
    size = np.abs(departure) / departure_std
    if len(size) < MIN_REPORTS:  # too few to judge the forecast by: they must also be unnatural
        return (size > threshold) & (np.abs(departure) > threshold * field_std)
    suspect = size > threshold * max(1.0, MAD_TO_SIGMA * float(np.median(size)))
    plausible = suspect & (np.abs(departure) < _SHARED_FAULT * field_std)
    return suspect & ~vouched_for(plausible, departure, size > _DEPARTS, at, space)


def vouched_for(
    suspect: np.ndarray,
    departure: np.ndarray,
    departs: np.ndarray,
    at: cf.Locations,
    space: cf.Space,
    alike: tuple[float, float] = _ALIKE,
) -> np.ndarray:
    """The suspects that have buddies: neighbours that depart too, by about as much."""
    placed, vouched = np.flatnonzero(at.located), np.zeros_like(suspect)
    judged = np.intersect1d(np.flatnonzero(suspect), placed)
    if judged.size and len(placed) > _AGREEING:
        ranks = list(range(1, min(_BUDDIES + 1, len(placed)) + 1))
        tree = space.tree(at.points[placed])
        buddies = placed[tree.query(space.wrap(at.points[judged]), ranks)[1]]
        share = departure[buddies] / departure[judged, None]
        agree = (share > alike[0]) & (share < alike[1]) & departs[buddies]
        vouched[judged] = (agree & (buddies != judged[:, None])).sum(1) >= _AGREEING
    return vouched


def beyond_range(
    value: np.ndarray, ends: tuple[float, float], departure_std: np.ndarray, field_std: float
) -> np.ndarray:
    """Reports so far outside the range of the field itself that no lost forecast explains them."""
    scatter = MAD_TO_SIGMA * _scatter(value) if len(value) >= MIN_REPORTS else 0
    margin = np.maximum(_OUTSIDE * departure_std, _NATURAL * max(field_std, scatter))
    return (value < ends[0] - margin) | (value > ends[1] + margin)


def gross_errors(departure: np.ndarray, background: np.ndarray, field_std: float) -> np.ndarray:
    """Departures that no drift explains, such as a 9999 that marks a missing value."""
    return np.abs(departure) > np.maximum(_GROSS * field_std, np.abs(background) / 2)


def accepted_far_off(size: np.ndarray, rejected: np.ndarray, threshold: float) -> bool:
    """Whether reports passed far beyond the limit, with no sound majority to vouch for them."""
    passed = size[~rejected]
    if not passed.size:
        return False
    return bool(
        (passed.max() if len(size) < MIN_REPORTS else np.median(passed)) > _WARN_FACTOR * threshold
    )


def check_bounds(table: ObsTable, low: np.ndarray, high: np.ndarray) -> None:
    """Reject values that lie beyond the state's bounds by more than their error explains."""
    for number, variable in enumerate(table.variables):
        if (name := variable.state_variable) is not None:
            span = table.layout.fields[name].span
            # A sum over several steps may exceed the bounds of one.
            value, steps = table.value - table.offset, table.frames.sum(1).clip(1)
            beyond = np.maximum(steps * low[span].min() - value, value - steps * high[span].max())
            own = (table.variable == number) & (table.fate == Fate.USED) & (table.series < 0)
            table.fate[own & (beyond > _BOUND_ERRORS * table.error)] = Fate.OUT_OF_BOUNDS


def likelier_units(
    value: np.ndarray,
    background: np.ndarray,
    given: str | None,
    units: str | None,
    field_std: float,
) -> str | None:
    """Units in which reports, labelled `given` and converted to `units`, would fit far better.

    A drift could explain a misfit of the size of `field_std`. The other units must then also
    explain how the reports differ from each other.
    """
    if not cf.compatible(given, units):
        return None
    scale, offset = cf.conversion(given, units, "")
    raw, departure = (value - offset) / scale, value - background
    misfit = float(np.median(np.abs(departure)))
    family = next((f for f in _FAMILIES if cf.compatible(f[0], units)), ())
    plain = {other: cf.convert(raw, other, units, "") - background for other in family}
    if cf.compatible(units, "m2 s-2"):
        plain["gpm"] = cf.convert(raw, "gpm", units, "") - background
    if cf.compatible(units, "m"):
        plain["m2 s-2 (divide by 9.80665)"] = raw / cf.GRAVITY - background
    tenths = {f"{given} times ten": cf.convert(raw / 10, given, units, "") - background}
    options = {
        name: float(np.median(np.abs(left)))
        for name, left in (plain | tenths).items()
        if (name in plain and misfit >= _BEYOND_DRIFT * field_std)
        or (len(value) >= MIN_REPORTS and _scatter(left) < _SCATTER_LEFT * _scatter(departure))
    }
    # Shrinking everything to zero also removes a misfit, so the fit must beat that too.
    limit = min(_MISFIT_LEFT * misfit, _OF_BACKGROUND * float(np.median(np.abs(background))))
    return min((k for k in options if options[k] < limit), key=options.__getitem__, default=None)


def _scatter(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def check_heights(table: ObsTable, height: Any) -> None:
    """Reject what would be corrected over more than `height`."""
    far = np.abs(table.rise) > cf.magnitude(height, "m", "height")
    table.fate[far & (table.fate == Fate.USED)] = Fate.HEIGHT_DIFFERENCE
