"""Reports as JEDI's IODA.

A quantity gets JEDI's name. Variables that would share one keep their own, as do sums and means. A
sea pressure is written both as `depth` in metres and as `waterPressure` in Pa.
"""

import re
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations._quality import Fate
from xda.observations.readers.formats._ioda import LABEL_NAMES
from xda.observations.readers.formats._names import JEDI, OWN_NAME
from xda.observations.writers._rows import (
    described,
    in_units,
    is_flagged,
    is_instant,
    located,
    locations,
    require_units,
    seconds_since_1970,
    spread_out,
    statistic,
    stored_names,
)

if TYPE_CHECKING:
    import netCDF4

_MISSING = {"f4": -3.3687953e38, "i4": -2147483643, "i8": -9223372036854775801}  # JEDI's, by type
_REJECTED = 9  # as PreQC: any number above 3; a good report gets 0
# JEDI's EffectiveQC: passed, passive, bad PreQC, bounds, domain, operator, thinned, first guess.
_EFFECTIVE = {
    0: (Fate.USED, Fate.AVERAGED),
    1: (Fate.NOT_ASSIMILATED,),
    11: (Fate.FLAGGED, Fate.BAD_ERROR),
    12: (Fate.OUT_OF_BOUNDS, Fate.WRONG_UNITS),
    13: (Fate.OUTSIDE_DOMAIN, Fate.OUTSIDE_WINDOW, Fate.BAD_POSITION, Fate.HEIGHT_DIFFERENCE),
    15: (Fate.NOT_IN_STATE, Fate.WRONG_PERIOD),
    16: (Fate.THINNED, Fate.NOT_NEAREST, Fate.DUPLICATE),
    19: (Fate.BACKGROUND_CHECK,),
}
_RADIANCE = "brightnessTemperature"
_RESERVED = [name for names, _, _ in JEDI.values() for name in names.split()]


def write_ioda(rows: pd.DataFrame, path: Path) -> None:
    """Quantities that JEDI knows get its names and units, unless two would then share one."""
    import netCDF4

    rows = located(rows, "IODA")
    rows = rows.assign(time=seconds_since_1970(rows, "IODA"))
    places, index = locations(rows)
    groups = rows.assign(location=index).groupby("variable", sort=False)
    variables = {name: _in_jedis_units(part) for name, part in groups}
    channels = _channels(variables)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)})
        file.createDimension("Location", len(places))
        file.createVariable("Location", "i4", "Location")[:] = np.arange(len(places))
        _metadata(file, places)
        if channels:
            file.createDimension("Channel", len(channels))
            file.createVariable("Channel", "i4", "Channel")[:] = list(channels)
            parts = [variables.pop(name) for name in channels.values()]
            _put_groups(file, _RADIANCE, parts, ("Location", "Channel"), {})
        jedis = _jedis_names(variables, taken=[_RADIANCE] if channels else [])
        others = [name for name in variables if name not in jedis]
        for variable, name in (jedis | stored_names(others, [*_RESERVED, *LABEL_NAMES])).items():
            attrs = {} if variable in jedis else {OWN_NAME: str(variable)}
            _put_groups(file, name, [variables[variable]], ("Location",), attrs)


def _in_jedis_units(rows: pd.DataFrame) -> pd.DataFrame:
    quantity, units = described(rows)
    if quantity in JEDI and is_instant(rows):
        require_units(rows["variable"].iloc[0], units, "JEDI")
        units = JEDI[quantity][1] or units
    return in_units(rows, units).assign(standard_name=quantity)


def _channels(variables: dict[Hashable, pd.DataFrame]) -> dict[int, Hashable]:
    """The variables that are one radiance's channels, by their numbers."""
    matches = {re.fullmatch(rf"{_RADIANCE}_(0|[1-9]\d{{0,8}})", str(k)): k for k in variables}
    return dict(sorted((int(match[1]), name) for match, name in matches.items() if match))


def _jedis_names(variables: dict[Hashable, pd.DataFrame], taken: list[str]) -> dict[Hashable, str]:
    """JEDI's name for each variable that alone has a claim to one."""
    quantities = {name: described(rows)[0] for name, rows in variables.items() if is_instant(rows)}
    claims = {}
    for variable, quantity in quantities.items():
        if quantity in JEDI:
            names = JEDI[quantity][0].split()
            shared = list(quantities.values()).count(quantity) > 1
            low = shared and cf.place_by_name(variable) == "surface"
            claims[variable] = str(variable) if variable in names else names[-1 if low else 0]
    claimed = [*taken, *claims.values()]
    return {
        variable: name
        for variable, name in claims.items()
        if claimed.count(name) == 1 or (name == variable and name not in taken)
    }


def _put_groups(
    file: "netCDF4.Dataset",
    name: str,
    parts: list[pd.DataFrame],
    dims: tuple[str, ...],
    attrs: dict[str, str],
) -> None:
    """One variable in each of its groups. It has one of the `parts` for each channel."""
    quantity, units = described(parts[0])
    stated = {"standard_name": quantity, "cell_methods": statistic(parts[0])}
    attrs = attrs | {key: value for key, value in stated.items() if value}
    columns = [_columns(part) for part in parts]
    count = len(file.dimensions["Location"])
    for group in columns[0]:
        spread = [
            spread_out(column[group], part["location"].to_numpy(), count)
            for column, part in zip(columns, parts, strict=True)
        ]
        values = np.column_stack(spread) if "Channel" in dims else spread[0]
        if group.endswith("QC"):
            _put(file, f"{group}/{name}", values, "i4", dims)
        else:
            described_by = cf.units_attr(units) | (attrs if group == "ObsValue" else {})
            _put(file, f"{group}/{name}", values, "f4", dims, **described_by)


def _columns(rows: pd.DataFrame) -> dict[str, ArrayLike]:
    """The groups of one variable: those of the input, and those that a run adds."""
    columns = {"ObsValue": rows["value"], "PreQC": np.where(is_flagged(rows), _REJECTED, 0)}
    columns["ObsError"] = rows.get("error", np.nan)
    for stage, departure, hofx in (("background", "ombg", "hofx0"), ("analysis", "oman", "hofx1")):
        if f"{stage}_departure" in rows:
            change = rows[f"{stage}_departure"]
            columns |= {departure: change, hofx: rows["value"] - change}
            columns[f"{stage}Spread"] = rows.get(f"{stage}_spread", np.nan)
    if "fate" in rows:
        codes = {fate.label: code for code, fates in _EFFECTIVE.items() for fate in fates}
        columns["EffectiveQC"] = rows["fate"].map(codes)
        columns["EffectiveError"] = np.where(
            columns["EffectiveQC"] == 0, columns["ObsError"], np.nan
        )
    if "hofx0" in columns:
        columns["HofX"] = columns["hofx0"]
    return columns


def _metadata(file: "netCDF4.Dataset", places: pd.DataFrame) -> None:
    since = "seconds since 1970-01-01T00:00:00Z"
    _put(file, "MetaData/dateTime", places["time"], "i8", units=since)
    for role, attrs in cf.POSITION_ATTRS.items():
        _put(file, f"MetaData/{role}", places[role], "f4", units=attrs["units"])
    if "elevation" in places:
        _put(file, "MetaData/stationElevation", places["elevation"], "f4", units="m")
    if "period" in places and places["period"].dtype.kind == "m":
        _put(file, "MetaData/period", places["period"].dt.total_seconds(), "f4", units="s")
    for label, name in (("station", "stationIdentification"), ("level_kind", "levelKind")):
        if label in places:
            text = places[label].fillna("").astype(str).to_numpy(object)
            file.createVariable(f"MetaData/{name}", str, "Location")[:] = text
    if "level" in places:
        _levels(file, places)


def _levels(file: "netCDF4.Dataset", places: pd.DataFrame) -> None:
    """JEDI's operators for the sea need a depth, so a sea pressure is written as both."""
    levels = {kind: places["level"].where(places["level_kind"] == kind) for kind in LEVEL_KINDS}
    dbar = levels["sea pressure"]
    depth = levels["depth"].fillna(cf.as_depth(dbar, "dbar", places["latitude"], "the level"))
    written = {
        "pressure": (levels["pressure"], "Pa"),
        "height": (levels["height"], "m"),
        "depth": (depth, "m"),
        "waterPressure": (cf.convert(dbar, "dbar", "Pa", "the level"), "Pa"),
        "modelLevel": (levels["model level"], None),
    }
    for name, (values, units) in written.items():
        if values.notna().any():
            _put(file, f"MetaData/{name}", values, "f4", **cf.units_attr(units))


def _put(
    file: "netCDF4.Dataset",
    name: str,
    values: ArrayLike,
    kind: str,
    dims: tuple[str, ...] = ("Location",),
    /,
    **attrs: str,
) -> None:
    numbers = np.asarray(values, float)
    variable = file.createVariable(name, kind, dims, fill_value=_MISSING[kind])
    variable.setncatts(attrs)
    variable[:] = np.ma.masked_array(np.nan_to_num(numbers).astype(kind), np.isnan(numbers))
