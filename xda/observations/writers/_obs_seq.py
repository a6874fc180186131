"""Reports as one of DART's observation sequences.

The format has no place for station ids or periods, and we write none of the further lines of types
such as radio occultations. A report without an error is flagged, so that DART does not use it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda import cf
from xda.observations._quality import Fate
from xda.observations.readers.formats._names import (
    DART_EPOCH,
    DART_LEVELS,
    DART_MISSING,
    STATE_ELEMENT,
)
from xda.observations.writers._dart_types import Types, with_types
from xda.observations.writers._rows import is_flagged, located, seconds_since_1970
from xda.support import ObservationWarning, counted, warn

# DART's own flag: assimilated, evaluated, operator failed, not chosen, bad flag, outlier.
_OUTCOMES = {
    0: (Fate.USED, Fate.AVERAGED),
    1: (Fate.NOT_ASSIMILATED,),
    4: (
        Fate.OUTSIDE_DOMAIN,
        Fate.BAD_POSITION,
        Fate.NOT_IN_STATE,
        Fate.WRONG_PERIOD,
        Fate.HEIGHT_DIFFERENCE,
    ),
    6: (Fate.FLAGGED, Fate.BAD_ERROR),
    7: (Fate.BACKGROUND_CHECK, Fate.OUT_OF_BOUNDS, Fate.WRONG_UNITS),
}
_NOT_CHOSEN = 5  # DART's flag for any other fate
_REJECTED = 9  # as the provider's flag: any number above 3


def write_obs_seq(rows: pd.DataFrame, path: Path, types: Types) -> None:
    """In the order of time. With departures it has the copies and flags of an `obs_seq.final`."""
    rows = located(rows, "obs_seq")
    rows = _with_vertical(rows.assign(time=seconds_since_1970(rows, "obs_seq")))
    placed = rows[["longitude", "latitude", "time"]].notna().all(axis=1)
    if not placed.all():
        lost = counted(int((~placed).sum()), "report")
        warn(f"left out {lost} without a position or a time, which DART needs", ObservationWarning)
    if not placed.any():
        raise ValueError("there is no report to write")
    if rows["time"].min() < -DART_EPOCH * 86400:
        raise ValueError("DART counts its days from 1601, and some reports are earlier")
    rows = _with_usable_errors(with_types(rows[placed], types)).sort_values("time", kind="stable")
    defined = rows["type"][rows["type"] != STATE_ELEMENT].unique()
    numbering = {name: number for number, name in enumerate(defined, 1)}
    numbers = rows["type"].map(numbering)
    if numbers.isna().any():
        numbers = numbers.fillna(-pd.to_numeric(rows["station"], errors="coerce"))
    copies = _copies(rows)
    flags = _flags(rows)
    pattern = " OBS %12d\n" + "  %r\n" * (len(copies) + len(flags))
    pattern += "%12d%12d          -1\nobdef\nloc3d\n  %r  %r  %r  %d\nkind\n%12d\n%6d %10d\n  %r\n"
    table = _numbers(rows, [*copies.values(), *flags.values()], numbers)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(_header(numbering, list(copies), list(flags), len(rows)))
        file.writelines(pattern % tuple(row.tolist()) for row in table)


def _header(numbering: dict[str, int], copies: list[str], flags: list[str], count: int) -> str:
    lines = ["obs_sequence", "obs_type_definitions", f"{len(numbering):12}"]
    lines += [f"{number:12} {name}" for name, number in numbering.items()]
    lines += [f"  num_copies: {len(copies):12}  num_qc: {len(flags):12}"]
    lines += [f"  num_obs: {count:12}  max_num_obs: {count:12}", *copies, *flags]
    lines += [f"  first: {1:12}  last: {count:12}"]
    return " " + "\n".join(lines) + "\n"


def _numbers(rows: pd.DataFrame, values: list[ArrayLike], types: pd.Series) -> np.ndarray:
    """Each report's numbers, in the order of the file. `values` are its copies and flags."""
    order = np.arange(1, len(rows) + 1)
    previous = np.r_[-1, order[:-1]]
    following = np.r_[order[1:], -1]
    days, seconds = np.divmod(rows["time"], 86400)
    columns = [order, *values, previous, following]
    columns += [np.radians(rows["longitude"] % 360), np.radians(rows["latitude"])]
    columns += [rows["vertical"], rows["code"], types, seconds, days + DART_EPOCH]
    columns += [rows["error"] ** 2]
    return np.nan_to_num(np.column_stack(columns).astype(float), nan=DART_MISSING)


def _with_vertical(rows: pd.DataFrame) -> pd.DataFrame:
    """With DART's `vertical` value and its `code`. A report without a level is at the surface."""
    kinds = rows.get("level_kind", pd.Series("surface", rows.index))
    level = rows.get("level", pd.Series(np.nan, rows.index))
    level = level.mask(kinds == "sea pressure", cf.as_depth(level, "dbar", rows["latitude"], ""))
    if "elevation" in rows:
        level = level.mask(kinds == "surface", rows["elevation"])
    codes = {kind: code for code, kind in DART_LEVELS.items()} | {"depth": 3, "sea pressure": 3}
    return rows.assign(vertical=level, code=kinds.map(codes))


def _with_usable_errors(rows: pd.DataFrame) -> pd.DataFrame:
    """With NaN for an error that DART cannot use. Its report is then marked as rejected."""
    error = rows.get("error", pd.Series(np.nan, rows.index))
    usable = (error > 0) & np.isfinite(error)
    if not usable.any():
        raise ValueError("DART needs each report's error: read the reports with error=")
    lacking = int((~usable & ~is_flagged(rows)).sum())
    if lacking and "fate" not in rows:
        message = f"DART will not use {counted(lacking, 'report')} without an error: pass error="
        warn(f"{message} when you read them", ObservationWarning)
    return rows.assign(error=error.where(usable))


def _copies(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The value, and the ensemble's means and spreads, under DART's names."""
    means = {}
    spreads = {}
    for darts, ours in (("prior", "background"), ("posterior", "analysis")):
        if f"{ours}_departure" in rows:
            means[f"{darts} ensemble mean"] = rows["value"] - rows[f"{ours}_departure"]
            spreads[f"{darts} ensemble spread"] = rows.get(f"{ours}_spread", rows["value"] * np.nan)
    return {"observation": rows["value"]} | means | spreads


def _flags(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    rejected = is_flagged(rows) | rows["error"].isna().to_numpy()
    flags = {"Data QC": np.where(rejected, _REJECTED, 0)}
    if "fate" in rows:
        codes = {fate.label: code for code, fates in _OUTCOMES.items() for fate in fates}
        flags["DART quality control"] = rows["fate"].map(codes).fillna(_NOT_CHOSEN).to_numpy()
    return flags
