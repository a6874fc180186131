"""How much of a station's departure returns at the next analysis.

A forecast's error lasts, and a report's does not. That tells the two apart where their patterns in
space cannot. A station's constant bias is left out, since it is an error of its reports.
"""

import numpy as np

from xda.filters.learning._departures import Departures
from xda.filters.learning._learnt import Learnt

_STATIONS = 128  # that are followed, of each variable
_MEMORY = 0.93  # of the correlation, from one analysis to the next
_BIAS_MEMORY = 20  # analyses over which a station's bias is averaged
_IDENTITY, _LAST, _BIAS, _COUNT = range(4)  # the rows of `Learnt.stations`


def followed(
    learnt: Learnt, departures: Departures, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, dict[str, float]]:
    """The new `stations` and `persistence`, from departures whose reports have those variances.

    Persistence is the covariance from one analysis to the next, over the reports' variance.
    """
    known = learnt.stations.reshape(4, -1)
    parts = []
    persistence = dict(learnt.persistence)
    for number, name in enumerate(departures.names):
        reports = np.flatnonzero(departures.variable == number)
        if not reports.size:
            continue
        identity, first = np.unique(departures.identity[reports], return_index=True)
        identity = identity[:_STATIONS]
        reports = reports[first[:_STATIONS]]
        now = np.zeros((4, len(reports)))
        now[_IDENTITY] = identity
        now[_LAST] = values[reports] * learnt.factor(name)  # in the stated errors
        _, here, there = np.intersect1d(identity, known[_IDENTITY], return_indices=True)
        if here.size:
            _, last, bias, count = known[:, there]
            shared = bias.mean() if here.size > 1 else bias  # by all, and so the forecast's
            variance = errors[reports[0]] * learnt.factor(name) ** 2
            returning = np.mean((now[_LAST, here] - bias + shared) * last) / variance
            persistence[name] = float(
                _MEMORY * persistence.get(name, 0) + (1 - _MEMORY) * returning
            )
            now[_COUNT, here] = np.minimum(count + 1, _BIAS_MEMORY)
            now[_BIAS, here] = bias + (last - bias) / now[_COUNT, here]
        parts.append(now)
    return np.hstack(parts).round(12), persistence
