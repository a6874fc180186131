"""Each report, judged against what the forecast and the other reports together expect of it."""

import numpy as np

from xda import cf
from xda.filters import MAD_TO_SIGMA, Departures, stable
from xda.screening._outliers import vouched_for

FEWEST = 8  # reports, which can outvote one of their number
_MOST_REJECTED = 0.25  # of a group; any more, and it is the covariance that is wrong
_SURROUNDINGS = 16  # reports whose median departure a storm stands out from
_ALIKE = 0.5, 2  # the least and the most of a suspect's relief that a neighbour in its storm has
_TIED = 0.02  # of an observation's own weight in it, from which another report may spoil it
_DEPARTS = 1  # standard deviations by which a neighbour must depart to vouch for a report


def cross_check(
    departures: Departures,
    covariance: np.ndarray,
    exempt: np.ndarray,
    threshold: float,
    space: cf.Space,
) -> np.ndarray:
    """Which observations are wrong, given S (group, slot, slot) among their neighbours.

    With Λ = S⁻¹, a report departs from what the others expect by (Λ d)ᵢ / √Λᵢᵢ standard deviations.
    The worst of each group is dropped if it exceeds the `threshold`, and the rest are judged again.
    Reports that are `exempt` neither judge nor are judged, and nor are those of a small storm.
    """
    groups = departures.neighbours.groups
    values = departures.neighbours.values
    kept = groups.used & ~groups.pick(exempt, True)
    precision = _precision(covariance, kept)
    sizes = _left_out(precision, values, kept)
    wrong = np.zeros(len(exempt), bool)
    if np.abs(sizes).max() <= threshold:
        return wrong
    by_report, std = np.zeros((2, len(exempt)))
    by_report[groups.index[kept]] = sizes[kept]
    std[groups.index[kept]] = np.einsum("gii->gi", precision)[kept] ** -0.5
    storm = _in_storms(departures, by_report, std, threshold, space)
    if storm.any():
        kept &= ~groups.pick(storm, True)
        precision = _precision(covariance, kept)

    judged = kept.copy()
    when_dropped = np.zeros(kept.shape)
    for _ in range(int(_MOST_REJECTED * values.shape[1])):
        sizes = np.abs(_left_out(precision, values, kept))
        failing = np.flatnonzero((sizes.max(1) > threshold) & (kept.sum(1) >= FEWEST))
        if not failing.size:
            break
        worst = sizes[failing].argmax(1)
        kept[failing, worst] = False
        when_dropped[failing, worst] = sizes[failing, worst]
        column = precision[failing, :, worst]
        pivot = precision[failing, worst, worst]
        precision[failing] -= column[:, :, None] * column[:, None] / pivot[:, None, None]

    # Where the others all do worse than S says, so may these.
    sizes = when_dropped + np.abs(_left_out(precision, values, kept))
    variable = groups.pick(departures.variable, -1)
    for number in np.unique(variable[when_dropped > 0]):
        alike = judged & (variable == number)
        when_dropped[alike] /= max(MAD_TO_SIGMA * float(np.median(sizes[alike])), 1)
    failed = when_dropped > threshold
    culprits = groups.index[failed]
    decorrelation = departures.network.decorrelation
    if decorrelation is not None and culprits.size:
        # Whitening spreads a wrong report over those whose errors correlate with its own.
        ties = np.abs(decorrelation[culprits][:, culprits].toarray())
        tied = ties > _TIED * ties.diagonal()[:, None]
        culprits = culprits[when_dropped[failed] >= (tied * when_dropped[failed]).max(1)]
    wrong[culprits] = True
    return wrong


def _precision(covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    pairs = kept[:, :, None] & kept[:, None]
    return np.linalg.inv(stable(np.where(pairs, covariance, np.eye(kept.shape[1]))))


def _left_out(precision: np.ndarray, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each departure from what the other `kept` reports expect, in standard deviations."""
    solved = (precision @ (kept * values)[..., None])[..., 0]
    return kept * solved / np.sqrt(np.where(kept, np.einsum("gii->gi", precision), 1))


def _in_storms(
    departures: Departures, sizes: np.ndarray, std: np.ndarray, threshold: float, space: cf.Space
) -> np.ndarray:
    """The suspects that stand out from their surroundings together with some neighbours.

    One wrong report makes its neighbours seem wrong the other way, so they do not vouch for it.
    """
    storm = np.zeros(len(sizes), bool)
    for number in np.unique(departures.variable[np.abs(sizes) > threshold]):
        alike = np.flatnonzero((departures.variable == number) & departures.where.located)
        if len(alike) < FEWEST:
            continue
        where = departures.where.take(alike)
        values = departures.values[alike]
        ranks = list(range(1, min(_SURROUNDINGS, len(alike)) + 1))
        around = space.tree(where.points).query(space.wrap(where.points), ranks)[1]
        relief = values - np.median(values[around], 1)
        departs = sizes[alike] * np.sign(relief) > _DEPARTS
        departs &= np.abs(relief) > threshold * std[alike]
        storm[alike] = vouched_for(departs, relief, departs, where, space, _ALIKE)
    return storm
