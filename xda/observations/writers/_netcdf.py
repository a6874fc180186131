"""Reports as CF's point features, and as JEDI's IODA."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations._quality import Fate
from xda.observations.readers.formats._names import JEDI, jedi_quantity
from xda.observations.writers._rows import (
    DIFFERENCES,
    described,
    in_units,
    is_flagged,
    located,
    locations,
    seconds_since_1970,
    spread_out,
    warn_if_bare,
)

_FATES = [*(fate.label for fate in Fate), "not recorded"]
_FLOAT, _INTEGER, _LONG = -3.3687953e38, -2147483643, -9223372036854775801  # JEDI's missing values
_REJECTED = 9  # as PreQC: any number above 3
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
_JEDI_LEVELS = {"sea pressure": "waterPressure", "model level": "modelLevel"}


def write_cf(rows: pd.DataFrame, path: Path) -> None:
    """A variable for each of the reports', with its error, flag and departures as ancillaries."""
    rows = located(rows, "CF NetCDF")
    places, index = locations(rows)
    kinds = places["level_kind"].unique() if "level_kind" in places else []
    attrs = cf.POSITION_ATTRS | {"time": {"standard_name": "time"}}
    attrs |= {"elevation": {"standard_name": "surface_altitude", "units": "m"}}
    attrs |= {"level": LEVEL_KINDS.get(kinds[0], {}) if len(kinds) == 1 else {}}
    ds = xr.Dataset(attrs={"Conventions": "CF-1.8", "featureType": "point"})
    for name, column in places.items():
        text = name in ("station", "level_kind")
        values = column.fillna("").to_numpy(str) if text else column.to_numpy()
        ds.coords[name] = "obs", values, attrs.get(str(name), {})
    if "period" in ds.coords and ds["period"].dtype.kind == "m":
        ds.coords["period"] = "obs", places["period"].dt.total_seconds().to_numpy(), {"units": "s"}
    for variable, at in rows.groupby("variable", sort=False).indices.items():
        quantity, units = described(rows.iloc[at])
        own, name = in_units(rows.iloc[at], units), re.sub(r"[/\s]+", "_", str(variable))
        more = {
            f"{name}_{k}": (own[k], cf.units_attr(units))
            for k in DIFFERENCES
            if k in own and own[k].notna().any()
        }
        if f"{name}_error" in more:
            more[f"{name}_error"][1]["standard_name"] = f"{quantity or name} standard_error"
        flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "good bad"}
        columns: dict[str, Any] = {
            k: ("obs", spread_out(v, index[at], len(places)), a) for k, (v, a) in more.items()
        }
        columns[f"{name}_qc"] = (
            "obs",
            spread_out(is_flagged(own), index[at], len(places), 0).astype("i1"),
            flags,
        )
        if "fate" in own:
            fates = spread_out(own["fate"].map(_FATES.index), index[at], len(places), -1).astype(
                "i1"
            )
            meanings = " ".join(label.replace(" ", "_") for label in _FATES)
            said = {"flag_values": np.arange(len(_FATES), dtype="i1"), "flag_meanings": meanings}
            ds[f"{name}_fate"] = "obs", fates, said | {"xda_feedback": 1, "_FillValue": np.int8(-1)}
        for key in [k for k in more if k != f"{name}_error"]:
            columns[key][2]["xda_feedback"] = 1
        said = cf.units_attr(units) | _statistic(own) | {"ancillary_variables": " ".join(columns)}
        said |= {"standard_name": quantity} if _is_stated(own, quantity) else {}
        ds = ds.assign(
            {name: ("obs", spread_out(own["value"], index[at], len(places)), said)} | columns
        )
    ds.to_netcdf(path, engine="netcdf4")


def _is_stated(rows: pd.DataFrame, quantity: str | None) -> bool:
    return bool(quantity) and "standard_name" in rows and bool(rows["standard_name"].iloc[0])


def _statistic(rows: pd.DataFrame) -> dict[str, str]:
    said = rows["cell_methods"].iloc[0] if "cell_methods" in rows else None
    return {"cell_methods": said} if isinstance(said, str) and said else {}


def write_ioda(rows: pd.DataFrame, path: Path) -> None:
    """Quantities that JEDI knows get its names and units, unless two would then share one."""
    import netCDF4

    rows = located(rows, "IODA")
    rows = rows.assign(time=seconds_since_1970(rows, "IODA"))
    places, index = locations(rows)
    groups = rows.groupby("variable", sort=False).indices
    each = {name: described(rows.iloc[at]) for name, at in groups.items()}
    quantities = [quantity for quantity, _ in each.values()]
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)})
        file.createDimension("Location", len(places))
        file.createVariable("Location", "i4", "Location")[:] = np.arange(len(places))
        _metadata(file, places)
        for variable, at in groups.items():
            (quantity, units), name = each[variable], re.sub(r"[/\s]+", "_", str(variable))
            own = rows.iloc[at]
            if quantity in JEDI and not _statistic(own) and quantities.count(quantity) == 1:
                names, usual = JEDI[quantity]
                name = name if jedi_quantity(name)[0] else names.split()[0]
                warn_if_bare(variable, units, usual)
                units = usual if units and usual else units
            own = in_units(own, units)
            said = _statistic(own) | ({"standard_name": quantity} if quantity else {})
            for group, column in _columns(own).items():
                kind = "i4" if group.endswith("QC") else "f4"
                attrs = cf.units_attr(units if kind == "f4" else None) | (
                    said if group == "ObsValue" else {}
                )
                _put(
                    file,
                    f"{group}/{name}",
                    spread_out(column, index[at], len(places)),
                    kind,
                    **attrs,
                )


def _columns(rows: pd.DataFrame) -> dict[str, Any]:
    """The groups of one variable: those of the input, and those that a run adds."""
    columns = {"ObsValue": rows["value"], "PreQC": _REJECTED * is_flagged(rows)}
    columns["ObsError"] = rows.get("error", np.nan)
    for stage, departure, hofx in (("background", "ombg", "hofx0"), ("analysis", "oman", "hofx1")):
        if (change := rows.get(f"{stage}_departure")) is not None:
            columns |= {departure: change, hofx: rows["value"] - change}
            columns[f"{stage}Spread"] = rows.get(f"{stage}_spread", np.nan)
    if "fate" in rows:
        codes = {fate.label: code for code, fates in _EFFECTIVE.items() for fate in fates}
        columns["EffectiveQC"] = rows["fate"].map(codes)
        columns["EffectiveError"] = np.where(
            columns["EffectiveQC"] == 0, columns["ObsError"], np.nan
        )
    return columns | ({"HofX": columns["hofx0"]} if "hofx0" in columns else {})


def _metadata(file: Any, places: pd.DataFrame) -> None:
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
            text = places[label].fillna("").to_numpy(str).astype(object)
            file.createVariable(f"MetaData/{name}", str, "Location")[:] = text
    for kind in set(places.get("level_kind", ())) - {"", "surface", "scale height"}:
        level = places["level"].where(places["level_kind"] == kind)
        attrs = cf.units_attr(LEVEL_KINDS[kind].get("units"))
        _put(file, f"MetaData/{_JEDI_LEVELS.get(kind, kind)}", level, "f4", **attrs)


def _put(file: Any, name: str, values: Any, kind: str, **attrs: str) -> None:
    fill, values = {"f4": _FLOAT, "i4": _INTEGER, "i8": _LONG}[kind], np.asarray(values, float)
    variable = file.createVariable(name, kind, "Location", fill_value=fill)
    variable.setncatts(attrs)
    variable[:] = np.ma.masked_array(np.nan_to_num(values).astype(kind), np.isnan(values))
