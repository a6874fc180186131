"""Station ids, and positions from a table of stations."""

import numpy as np
import pandas as pd

from xda import cf
from xda.observations.readers._numbers import Numbers
from xda.observations.readers._text_cells import categories
from xda.observations.readers._words import unguarded
from xda.observations.readers.columns._table import Table
from xda.support import listing

POSITIONS = ["longitude", "latitude"]
_NO_ELEVATION = -990  # metres: marks such as -999.9 lie below


def station_ids(table: Table) -> pd.Categorical | None:
    """Each row's station as text; by its name if it has no id."""
    role = next((k for k in ("station", "name") if k in table.roles), None)
    if role is None:
        return None
    return categories(table.roles[role], lambda k: unguarded(_id(k)) if table.separator else _id(k))


def _id(cell: object) -> str:
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    return text[2:-1] if text.startswith('="') else text  # a spreadsheet's guard


def _key(ids: np.ndarray) -> np.ndarray:
    """Ids as they compare: a number that lost its leading zeros is the same station."""
    codes, unique = pd.factorize(ids)
    bare = [k.removesuffix(".0") for k in unique]
    return np.array([k.lstrip("0") if k.isdigit() else k.upper() for k in bare], object)[codes]


def station_list(table: Table, numbers: Numbers) -> pd.DataFrame:
    """The positions in a table of stations, with the date from which each holds if it says so."""
    missing = [role for role in POSITIONS if role not in table.roles]
    if missing:
        raise ValueError(
            f"{table.source} has no {' or '.join(missing)} column: name it in columns=, as in "
            f"{{'Y': 'latitude'}}"
        )
    roles = [k for k in (*POSITIONS, "elevation") if k in table.roles]
    sites = pd.DataFrame({k: numbers.positions(table, k) for k in roles})
    if "elevation" in sites:
        sites["elevation"] = in_metres(sites["elevation"], table.units.get("elevation"))
    ids = station_ids(table)
    if ids is not None:
        sites["station"] = np.asarray(ids, object)
    if "since" in table.roles:
        since = table.roles["since"].astype(str).str.strip()
        since = pd.to_datetime(since, format="ISO8601", errors="coerce")
        sites["since"] = since.to_numpy("datetime64[s]")
    return sites.dropna(subset=POSITIONS, how="all")


def in_metres(elevation: pd.Series, units: str | None) -> pd.Series:
    """Heights in metres. Units that are no length, such as "m a.s.l.", are taken to be metres."""
    metres = cf.convert(elevation, units if cf.compatible(units, "m") else None, "m", "elevation")
    return metres.where(metres > _NO_ELEVATION)


def locate(reports: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """`reports` with positions from `sites` wherever they have none of their own."""
    sites = sites.drop_duplicates()
    if "station" not in reports or "station" not in sites:
        several = "station" in reports and reports["station"].nunique() > 1
        if several or len(sites.drop_duplicates(POSITIONS)) != 1:
            lacking = "reports" if "station" not in reports else "stations"
            raise ValueError(
                f"the {lacking} have no id to join by: name its column, "
                f"as in columns={{'No': 'station'}}"
            )
        matched = sites.iloc[np.zeros(len(reports), int)]
    else:
        matched = _joined(reports, sites)
    for name in [k for k in ("station", *POSITIONS, "elevation") if k in matched]:
        if name in reports and not reports[name].hasnans:
            continue
        values = pd.Series(matched[name].to_numpy(), reports.index)
        reports[name] = reports[name].fillna(values) if name in reports else values
    return reports


def _joined(reports: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """The site of each report: by its id, and by its time too if the station has moved."""
    exact = set(sites["station"])
    keys = dict(zip(_key(sites["station"].to_numpy(object)), sites["station"], strict=True))
    codes, distinct = pd.factorize(reports["station"])
    unique = np.asarray(distinct, object)
    pairs = zip(unique, _key(unique), strict=True)
    names = np.array([k if k in exact else keys.get(key, "") for k, key in pairs], object)
    if not any(names):
        raise ValueError(
            f"none of the stations {listing(unique, 4)} is in the table of stations, which has "
            f"{listing(sites['station'], 4)}"
        )
    sites = sites[sites["station"].isin(set(names) - {""})]
    moved = sites.drop_duplicates(["station", *POSITIONS])["station"].duplicated()
    if not moved.any():
        return sites.drop_duplicates("station").set_index("station").reindex(names).iloc[codes]
    sites_dated = "since" in sites and sites["since"].notna().all()
    reports_dated = "time" in reports and reports["time"].dtype.kind == "M"
    if not (sites_dated and reports_dated) or sites.duplicated(["station", "since"]).any():
        twice = sites.loc[moved.index[moved], "station"].unique()
        raise ValueError(
            f"the table of stations has several positions for {listing(twice)}: keep one each"
        )
    times = reports["time"].to_numpy("datetime64[s]")
    left = pd.DataFrame({"station": names[codes], "since": times})
    left = left.dropna().reset_index().sort_values("since").astype({"station": object})
    right = sites.sort_values("since").astype({"station": object})
    current = pd.merge_asof(left, right, on="since", by="station")
    return current.set_index("index").reindex(range(len(reports)))
