"""From the parsed tables to one Dataset of reports."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations._ancillary import with_verdicts
from xda.observations._errors import check_one_law
from xda.observations._labels import LEVEL_KINDS
from xda.observations.readers._flags import flagged
from xda.observations.readers._parse import Names, Part
from xda.observations.readers._refusals import LONGEST_PADDED
from xda.observations.readers.columns._roles import target_role
from xda.support import listing


def as_reports(
    parts: list[Part],
    labels: pd.DataFrame,
    columns: Names,
    units: Names,
    flags: bool | Collection[object],
) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """All parts along `report`, in the first's units, and the errors that they hold.

    `flags` says whether to use the flags, or else lists those to accept.
    """
    names = list(dict.fromkeys(name for part in parts for name in part.values))
    for part in parts:
        _check_part(part, columns, names, "time" in labels)
    unknown = set(units) - {*names, *columns, "level", "elevation", "period"}
    if unknown:
        raise ValueError(f"units= names {listing(unknown)}; the variables are {listing(names, 40)}")
    for name in names:
        described = [part.attrs.get(name, {}) for part in parts if name in part.values]
        check_one_law(name, (attrs.get(SHAPE_ATTRIBUTE, "") for attrs in described))
    data = {name: _joined(name, parts, [part.values for part in parts]) for name in names}
    errors = {
        name: _joined(name, parts, [part.errors for part in parts], difference=True)
        for name in names
        if any(name in part.errors for part in parts)
    }
    ds = xr.Dataset(data, _coordinates(parts, labels))
    if flags is not False:
        ds = _with_flags(ds, parts, None if flags is True else flags)
    return ds, errors


def _coordinates(parts: list[Part], labels: pd.DataFrame) -> dict[str, xr.Variable]:
    coords = {}
    for name, column in labels.items():
        values = _texts(column) if name in ("station", "level_kind") else column.to_numpy()
        coords[str(name)] = xr.Variable("report", values, cf.POSITION_ATTRS.get(str(name)))
    if "level_kind" in labels and labels["level_kind"].nunique(dropna=False) > 1:
        coords["level"] = xr.Variable("report", np.concatenate(list(map(_in_si, parts))))
    elif "level" in labels:
        coords["level"] = _joined("level", parts, [part.labels for part in parts])
    return coords


def _texts(column: pd.Series) -> np.ndarray:
    codes, unique = pd.factorize(column)
    # Text of a fixed width would give every row the room of the longest.
    padded = max(map(len, unique), default=0) <= LONGEST_PADDED
    return np.array([*unique, ""], str if padded else object).take(codes)


def _with_flags(
    ds: xr.Dataset, parts: list[Part], accepted: Collection[object] | None
) -> xr.Dataset:
    by_variable = {}
    for name in map(str, list(ds.data_vars)):
        verdicts = [
            flagged(part, name, accepted) if name in part.values else None for part in parts
        ]
        if all(bad is None for bad in verdicts):
            continue
        pieces = [
            np.zeros(len(part.labels), bool) if bad is None else bad
            for part, bad in zip(parts, verdicts, strict=True)
        ]
        by_variable[name] = np.concatenate(pieces)
    if accepted is not None and not by_variable:
        raise ValueError(
            f"flags= is given, but {parts[0].table.source} has no flags: name their column, as in "
            "columns={'NAME': 'flag'}"
        )
    return with_verdicts(ds, by_variable)


def _in_si(part: Part) -> np.ndarray:
    """A part's levels in the units of their kinds."""
    if "level" not in part.labels:
        return np.full(len(part.labels), np.nan)
    if "level_kind" not in part.labels:
        raise ValueError(f"{part.table.source} does not say its kind of level: read it on its own")
    usual = LEVEL_KINDS.get(next(iter(part.labels["level_kind"]), ""), {}).get("units")
    return cf.convert(part.labels["level"].to_numpy(), part.units.get("level"), usual, "the level")


def _check_part(part: Part, columns: Names, variables: list[str], timed: bool) -> None:
    """Raise if a part lacks what was asked for. A variable need only be in some part."""
    table = part.table
    lacked = {None, "time", "level", "flag"} - set(table.roles)
    absent = [
        k for k, name in columns.items() if name not in variables and target_role(name) in lacked
    ]
    if absent or not part.values:
        asked = absent or list(part.chosen)
        lacking = f"no column or variable {listing(asked)}" if asked else "no column of numbers"
        hint = ""
        if asked and "variable" not in table.roles:
            hint = ". In a long table, map two of them to 'variable' and 'value' in columns="
        raise ValueError(f"{table.source} has {lacking}; it has {listing(table.header, 40)}{hint}")
    if timed and "time" not in part.labels:
        raise ValueError(f"{table.source} has no time column, though other files do")


def _joined(
    name: str,
    parts: list[Part],
    holders: Sequence[Mapping[str, np.ndarray] | pd.DataFrame],
    difference: bool = False,
) -> xr.Variable:
    """One column of all parts, each of which has it in its `holders` or else lacks it."""
    units = next((part.units[name] for part in parts if name in part.units), None)
    attrs = next((part.attrs[name] for part in parts if name in part.attrs), {})
    pieces = []
    for part, holder in zip(parts, holders, strict=True):
        if name in holder:
            values = np.asarray(holder[name])
            stated = part.units.get(name)
            pieces.append(cf.convert(values, stated, units, repr(name), difference=difference))
        else:
            pieces.append(np.full(len(part.labels), np.nan))
    return xr.Variable("report", np.concatenate(pieces), attrs | cf.units_attr(units))
