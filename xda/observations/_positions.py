"""Station ids, and positions from a table of stations."""

import numpy as np
import pandas as pd

from xda._checks import listing
from xda.observations._numbers import Numbers
from xda.observations._table import Table

POSITIONS = ["longitude", "latitude"]


def station_ids(table: Table) -> np.ndarray | None:
    """Each row's station as text; by its name if it has no id."""
    role = next((k for k in ("station", "name") if k in table.roles), None)
    if role is None:
        return None
    codes, unique = pd.factorize(table.roles[role])
    ids = [
        str(int(k)) if isinstance(k, float) and k.is_integer() else str(k).strip() for k in unique
    ]
    ids = [
        k[2:-1] if k.startswith('="') else k.removeprefix("'") for k in ids
    ]  # a spreadsheet's guards
    return np.array([*ids, ""], object)[codes]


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
    sites = pd.DataFrame({k: numbers.positions(table.roles[k], table, k) for k in roles})
    ids = station_ids(table)
    if ids is not None:
        sites["station"] = ids
    if "since" in table.roles:
        since = table.roles["since"].astype(str).str.strip()
        sites["since"] = pd.to_datetime(since, format="ISO8601", errors="coerce").to_numpy(
            "datetime64[s]"
        )
    return sites.dropna(subset=POSITIONS, how="all")


def locate(reports: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """`reports` with positions from `sites` wherever they have none of their own."""
    sites = sites.drop_duplicates()
    if "station" not in reports or "station" not in sites:
        if len(sites.drop_duplicates(POSITIONS)) != 1 or (
            "station" in reports and reports["station"].nunique() > 1
        ):
            lacking = "reports" if "station" not in reports else "stations"
            raise ValueError(
                f"the {lacking} have no id to join by: name its column, "
                f"as in columns={{'No': 'station'}}"
            )
        found = sites.iloc[np.zeros(len(reports), int)]
    else:
        found = _joined(reports, sites)
    for name in [k for k in ("station", *POSITIONS, "elevation") if k in found]:
        values = pd.Series(found[name].to_numpy(), reports.index)
        reports[name] = reports[name].fillna(values) if name in reports else values
    return reports


def _joined(reports: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    ids = reports["station"].to_numpy(object)
    exact = set(sites["station"])
    keys = dict(zip(_key(sites["station"].to_numpy(object)), sites["station"], strict=True))
    codes, unique = pd.factorize(ids)
    names = np.array(
        [
            k if k in exact else keys.get(key, "")
            for k, key in zip(unique, _key(unique), strict=True)
        ],
        object,
    )
    if not any(names):
        raise ValueError(
            f"none of the stations {listing(unique, 4)} is in the table of stations, which has "
            f"{listing(sites['station'], 4)}"
        )
    sites = sites[sites["station"].isin(set(names) - {""})]
    moved = sites.drop_duplicates(["station", *POSITIONS])["station"].duplicated()
    if not moved.any():
        return sites.drop_duplicates("station").set_index("station").reindex(names[codes])
    dated = "since" in sites and sites["since"].notna().all() and "time" in reports
    if (
        not dated
        or reports["time"].dtype.kind != "M"
        or sites.duplicated(["station", "since"]).any()
    ):
        twice = sites.loc[moved.index[moved], "station"].unique()
        raise ValueError(
            f"the table of stations has several positions for {listing(twice)}: keep one each"
        )
    left = pd.DataFrame(
        {"station": names[codes], "since": reports["time"].to_numpy("datetime64[s]")}
    )
    left = left.dropna().reset_index().sort_values("since").astype({"station": object})
    right = sites.sort_values("since").astype({"station": object})
    return (
        pd.merge_asof(left, right, on="since", by="station")
        .set_index("index")
        .reindex(range(len(ids)))
    )
