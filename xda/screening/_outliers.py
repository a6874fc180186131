"""Which reports lie too far from the forecast."""

import numpy as np

from xda import cf
from xda.filters import MAD_TO_SIGMA

MIN_REPORTS = 5  # reports of one variable that tell a drifted forecast from a bad report

# The buddy check, by judgement: a storm moves its neighbours alike, and a fault does not.
_BUDDIES = 6  # neighbours that are asked
_AGREEING = 2  # of which so many must agree
_ALIKE = 0.3, 4  # the least and the most of a suspect's departure that one which agrees has
_DEPARTS = 2  # standard deviations by which it must depart itself

# In standard deviations of the variable itself, by judgement.
_SHARED_FAULT = 20  # beyond this, agreement between neighbours is a fault that they share
_GROSS = 100  # no drift explains this, if it is also half of the forecast's size
_WARN_FACTOR = 4  # reports that pass at this multiple of the threshold deserve a warning
_NATURAL = 2.5  # by which the truth may lie outside the range of its forecast
_OUTSIDE = 12  # the same, in standard deviations of a departure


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
    placed = np.flatnonzero(at.located)
    vouched = np.zeros_like(suspect)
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
    scatter = MAD_TO_SIGMA * median_deviation(value) if len(value) >= MIN_REPORTS else 0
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
    typical = passed.max() if len(size) < MIN_REPORTS else np.median(passed)
    return bool(typical > _WARN_FACTOR * threshold)


def median_deviation(values: np.ndarray) -> float:
    """The median of their distances from their median."""
    return float(np.median(np.abs(values - np.median(values))))
