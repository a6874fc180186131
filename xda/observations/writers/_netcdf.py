"""Reports as CF's point features.

A variable whose name the format cannot hold, or that would clash with another's, is stored under a
free one. Its attribute `xda_name` brings its own name back.
"""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations._labels import LEVEL_KINDS
from xda.observations._quality import Fate
from xda.observations.readers.formats._names import OWN_NAME
from xda.observations.writers._rows import (
    DIFFERENCES,
    PLACE,
    described,
    in_units,
    is_flagged,
    located,
    locations,
    spread_out,
    statistic,
    stored_names,
)

_FATES = [*(fate.label for fate in Fate), "not recorded"]
_SUFFIXES = [f"_{name}" for name in (*DIFFERENCES, "qc", "fate")]


def write_cf(rows: pd.DataFrame, path: Path) -> None:
    """A variable for each of the reports', with its error, flag and departures as ancillaries."""
    rows = located(rows, "CF NetCDF")
    places, index = locations(rows)
    groups = rows.groupby("variable", sort=False).indices
    names = stored_names(groups, ["obs", *PLACE], _SUFFIXES)
    variables: dict[str, xr.Variable] = {}
    for variable, at in groups.items():
        variables |= _variables(rows.iloc[at], variable, names[variable], index[at], len(places))
    attrs = {"Conventions": "CF-1.8", "featureType": "point"}
    xr.Dataset(variables, _coordinates(places), attrs).to_netcdf(path, engine="netcdf4")


def _coordinates(places: pd.DataFrame) -> dict[Hashable, xr.Variable]:
    kinds = places["level_kind"].unique() if "level_kind" in places else []
    attrs = cf.POSITION_ATTRS | {"time": {"standard_name": "time"}}
    attrs |= {"elevation": {"standard_name": "surface_altitude", "units": "m"}}
    attrs |= {"level": LEVEL_KINDS.get(kinds[0], {}) if len(kinds) == 1 else {}}
    coords = {}
    for name, column in places.items():
        if name in ("station", "level_kind"):
            coords[name] = xr.Variable("obs", column.fillna("").astype(str).to_numpy(object))
        elif name == "period" and column.dtype.kind == "m":
            coords[name] = xr.Variable("obs", column.dt.total_seconds().to_numpy(), {"units": "s"})
        else:
            coords[name] = xr.Variable("obs", column.to_numpy(), attrs.get(str(name), {}))
    return coords


def _variables(
    rows: pd.DataFrame, variable: Hashable, name: str, at: np.ndarray, count: int
) -> dict[str, xr.Variable]:
    """One variable under its stored `name`, and its ancillaries, `at` some of `count` places."""
    quantity, units = described(rows)
    rows = in_units(rows, units)
    stored = {}
    for column in [k for k in DIFFERENCES if k in rows and rows[k].notna().any()]:
        role = {"standard_name": f"{quantity or name} standard_error"}
        attrs = cf.units_attr(units) | (role if column == "error" else {"xda_feedback": 1})
        stored[f"{name}_{column}"] = xr.Variable("obs", spread_out(rows[column], at, count), attrs)
    stored[f"{name}_qc"] = _flags(spread_out(is_flagged(rows), at, count, 0), ["good", "bad"])
    described_by = cf.units_attr(units) | {
        "ancillary_variables": " ".join(stored),
        OWN_NAME: str(variable),
    }
    if statistic(rows):
        described_by["cell_methods"] = statistic(rows)
    if SHAPE_ATTRIBUTE in rows and rows[SHAPE_ATTRIBUTE].iloc[0]:
        described_by[SHAPE_ATTRIBUTE] = rows[SHAPE_ATTRIBUTE].iloc[0]
    if quantity and "standard_name" in rows and rows["standard_name"].iloc[0]:
        described_by["standard_name"] = quantity
    if "fate" in rows:
        fates = _flags(spread_out(rows["fate"].map(_FATES.index), at, count, -1), _FATES)
        fates.attrs |= {"xda_feedback": 1, "_FillValue": np.int8(-1)}
        stored[f"{name}_fate"] = fates
    return {name: xr.Variable("obs", spread_out(rows["value"], at, count), described_by)} | stored


def _flags(codes: np.ndarray, meanings: list[str]) -> xr.Variable:
    words = " ".join(meaning.replace(" ", "_") for meaning in meanings)
    attrs = {"flag_values": np.arange(len(meanings), dtype="i1"), "flag_meanings": words}
    return xr.Variable("obs", codes.astype("i1"), attrs)
