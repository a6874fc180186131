"""Joining parsed tables into one Dataset of reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listing
from xda.cf._axes import POSITION_ATTRS
from xda.cf._units import convert, units_attr
from xda.observations._columns import target_role
from xda.observations._parse import Part


def as_reports(
    parts: list[Part], labels: pd.DataFrame, columns: Mapping[str, str], units: Mapping[str, str]
) -> tuple[xr.Dataset, xr.DataArray | None]:
    """All parts along `report`, in the first's units, and the errors if a column holds them."""
    found = list(dict.fromkeys(name for part in parts for name in part.values))
    for part in parts:
        _check_part(part, columns, found, "time" in labels)
    unknown = set(units) - {*found, *columns, "level", "elevation"}
    if unknown:
        raise ValueError(
            f"units= names {listing(unknown)}, but the variables are {listing(found, 40)}"
        )
    data = {name: _joined(name, parts, [part.values for part in parts]) for name in found}
    coords = {
        str(name): xr.Variable("report", column.to_numpy(), POSITION_ATTRS.get(str(name)))
        for name, column in labels.items()
    }
    if "station" in labels:
        coords["station"] = xr.Variable("report", labels["station"].fillna("").to_numpy(str))
    if "level" in labels:
        coords["level"] = _joined("level", parts, [part.labels for part in parts])
    errors = xr.DataArray(coords.pop("error")) if "error" in coords else None
    return xr.Dataset(data, coords), errors


def _check_part(part: Part, columns: Mapping[str, str], found: list[str], timed: bool) -> None:
    """Raise if a part lacks what was asked for. A variable need only be `found` in some part."""
    table = part.table
    absent = [
        name
        for name, target in columns.items()
        if target not in found and target_role(target) in {None, "time", "level"} - set(table.roles)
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


def _joined(name: str, parts: list[Part], holders: list[Any]) -> xr.Variable:
    """One column of all parts, each of which has it in its `holders` or else lacks it."""
    units = next((part.units[name] for part in parts if name in part.units), None)
    pieces = [
        convert(np.asarray(own[name]), part.units.get(name), units, repr(name))
        if name in own
        else np.full(len(part.labels), np.nan)
        for part, own in zip(parts, holders, strict=True)
    ]
    attrs = parts[0].table.attrs.get(name, {}) | units_attr(units)
    return xr.Variable("report", np.concatenate(pieces), attrs)
