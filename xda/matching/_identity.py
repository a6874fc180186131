"""What tells one report from another, whatever its row, its file and the reports beside it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda.matching._rows import ObsRows
from xda.matching.sets._set import ObsVariable

_DECIMALS = 5  # of a position on the unit sphere, which is 64 m


def hashed(*columns: np.ndarray | str) -> np.ndarray:
    """One 64-bit hash for each row of some columns. A text stands for a column that repeats it."""
    total = np.zeros(1, np.uint64)
    for column in columns:
        values = np.array([column], object) if isinstance(column, str) else column
        if values.dtype.kind == "f":  # NaN and zero each have several bit patterns
            values = np.nan_to_num(values, nan=-np.inf) + 0.0
        total = pd.util.hash_array(total) ^ pd.util.hash_array(values)
    return total


def report_names(table: ObsRows, operators: Sequence[int]) -> np.ndarray:
    """A hash of what each row measures, where and when. A corrected report keeps its name.

    `operators` has a number for each set, which sets share if they have the same operator.
    """
    names = np.zeros(len(table.value), np.uint64)
    for variable in table.variables:
        if variable.layout is None:
            continue
        rows = table.rows_of(variable)
        place = _within_field(table, variable)
        if variable.set.sites is None:
            place = hashed(str(operators[table.sets.index(variable.set)]), place)
        else:
            place = hashed(*_site_columns(variable))[place]
        names[rows] = hashed(variable.target, place, table.end[rows], table.period[rows])
    return names


def fixed_order(table: ObsRows) -> np.ndarray:
    """The rows by step, variable, place and time, so that no result depends on the given order."""
    targets = sorted({variable.target for variable in table.variables})
    kind = np.zeros(len(table.value), int)
    place = np.zeros(len(table.value), int)
    ranks = _site_ranks(table)
    for variable in table.variables:
        if variable.layout is None:
            continue
        rows = table.rows_of(variable)
        kind[rows] = targets.index(variable.target) * (len(table.sets) + 1)
        place[rows] = _within_field(table, variable)
        if variable.set.sites is None:
            kind[rows] += 1 + table.sets.index(variable.set)
        else:
            place[rows] = ranks[variable][place[rows]]
    return np.lexsort([table.value, table.period, table.time, place, kind, table.step])


def _within_field(table: ObsRows, variable: ObsVariable) -> np.ndarray:
    assert variable.layout is not None
    start = variable.layout.fields[variable.target].span.start
    return table.output[table.rows_of(variable)] - start


def _site_columns(variable: ObsVariable) -> list[np.ndarray]:
    """The position, the level and the id of each of a variable's sites."""
    labels, points = variable.places()
    position = np.column_stack([points, labels["level"]]).astype(float).round(_DECIMALS)
    return [*position.T, labels["station"].str.lstrip("0").to_numpy(object)]


def _site_ranks(table: ObsRows) -> dict[ObsVariable, np.ndarray]:
    """For each variable of stations, the rank of each site among those of all sets."""
    variables = [v for v in table.variables if v.layout is not None and v.set.sites is not None]
    if not variables:
        return {}
    sites = [pd.DataFrame(dict(enumerate(_site_columns(variable)))) for variable in variables]
    joined = pd.concat(sites)
    if table.space.sphere:  # from west to east
        joined.insert(0, "longitude", np.arctan2(joined[1], joined[0]).to_numpy())
    ranks = joined.groupby(list(joined), dropna=False).ngroup().to_numpy()
    ends = np.cumsum([len(part) for part in sites])
    return dict(zip(variables, np.split(ranks, ends[:-1]), strict=True))
