"""Writing reports in the format that a file's name, or the caller, asks for."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations._errors import check_one_law
from xda.observations._observations import Observations
from xda.observations.readers._words import guarded
from xda.observations.readers.text._unpack import contents
from xda.observations.writers._ioda import write_ioda
from xda.observations.writers._netcdf import write_cf
from xda.observations.writers._obs_seq import write_obs_seq
from xda.observations.writers._rows import as_rows
from xda.support import listing, one_of, safe_write, same_bytes

# The kinds of file that each format is, as `cf.kind_by_suffix` names them.
_KINDS = {
    "csv": "text",
    "parquet": "Parquet",
    "netcdf": "NetCDF",
    "ioda": "NetCDF",
    "obs_seq": "obs_seq",
}


def write_observations(
    reports: Observations | Sequence[Observations] | pd.DataFrame,
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    overwrite: bool = False,
    types: Mapping[str, str | None] | None = None,
) -> None:
    """Write reports so that `read_observations`, and other programs, can read them.

    Args:
        reports: `Observations`, a list of them, or a table from `to_dataframe` or `departures`.
            The fates, departures and spreads of such a table are written too. So are laws of
            `xda.errors`, which IODA and DART's files cannot hold.
        path: the file, which appears only once it is whole.
        format: "csv", "parquet", "netcdf" (CF's point features), "ioda" or "obs_seq". By default
            the suffix decides. A name with `obs_seq` in it is DART's, and a NetCDF file's with
            `ioda` in it is JEDI's. Those two formats get their own names and units for the
            quantities that they know.
        overwrite: whether a file with other content may be replaced. If not, it stays as it is,
            and FileExistsError is raised.
        types: for "obs_seq", DART's type by variable, such as {"t2m": "METAR_TEMPERATURE_2_METER"};
            None leaves a variable out. One for which xda knows no type needs an entry.

    Example:
        >>> table = pd.DataFrame({"time": ["2024-01-31"], "lon": 2.3, "lat": 48.8, "t2m": 277.5})
        >>> obs = xda.read_observations(table, units={"t2m": "K"}, error=1)
        >>> _ = xda.write_observations(obs, "reports.ioda.nc")
        >>> xda.read_observations("reports.ioda.nc").to_dataframe().value.tolist()
        [277.5]
    """
    format = table_format(path, format)
    rows = _with_laws(as_rows(reports), format)
    if types and format != "obs_seq":
        raise ValueError(f"types= names DART's types, which a file of {format} does not have")
    if format in ("csv", "parquet"):
        _check_names_differ(rows)
        return write_table(rows, path, format, overwrite=overwrite)
    if rows.empty:
        raise ValueError("there is no report to write")
    with safe_write(path, overwrite=overwrite) as scratch:
        if format == "obs_seq":
            write_obs_seq(rows, scratch, types or {})
        elif format == "netcdf":
            write_cf(rows, scratch)
        else:
            write_ioda(rows, scratch)


def _with_laws(rows: pd.DataFrame, format: str) -> pd.DataFrame:
    """The rows, if the format can hold any laws of their errors."""
    if SHAPE_ATTRIBUTE not in rows:
        return rows
    laws = rows[SHAPE_ATTRIBUTE].fillna("")
    for name, of_variable in laws.groupby(rows["variable"]):
        check_one_law(name, of_variable.unique())
        if of_variable.iloc[0] and format in ("ioda", "obs_seq"):
            raise ValueError(
                f"a file of {format} holds only Gaussian errors, but those of {name!r} are "
                f"{of_variable.iloc[0]}: write CSV, Parquet or NetCDF instead"
            )
    return rows.assign(**{SHAPE_ATTRIBUTE: laws})


def _check_names_differ(rows: pd.DataFrame) -> None:
    """Raise for variables that a table would merge, as its cells are read without padding."""
    names = pd.Series(rows["variable"].unique(), dtype=object)
    alike = names[names.astype(str).str.strip().str.normalize("NFC").duplicated(keep=False)]
    if len(alike):
        raise ValueError(f"a table cannot tell the variables {listing(alike)} apart: rename one")


def table_format(
    path: str | os.PathLike[str], format: str | None, default: str | None = None
) -> str:
    """The format to write, which the file's suffix must not contradict."""
    name = Path(path).name.lower()
    kind = cf.kind_by_suffix(path)
    if format is None and "obs_seq" in name and kind in (None, "obs_seq"):
        format = "obs_seq"
    elif format is None and ("ioda" in name or name.endswith((".h5", ".hdf5"))):
        format = "ioda" if kind in (None, "NetCDF") else None
    if not format and kind:
        format = next((known for known in _KINDS if _KINDS[known] == kind), None)
    elif not format:
        format = default
    if format is None:
        raise ValueError(
            f"the name {name!r} is of no format that is written: pass one of {listing(_KINDS)}"
        )
    one_of("format", format, _KINDS)
    compressed = name.endswith((".gz", ".bz2", ".xz", ".zip")) and format != "csv"
    plain = format == "obs_seq" and name.endswith(".txt")
    if compressed or (kind not in (None, _KINDS[format]) and not plain):
        raise ValueError(f"a file named {name!r} cannot hold {format}: choose another suffix")
    return format


def write_table(
    table: pd.DataFrame, path: str | os.PathLike[str], format: str, *, overwrite: bool = False
) -> None:
    """Write Parquet, or CSV in which no text can pass for a spreadsheet's formula."""

    def inert(cell: object) -> object:
        return guarded(cell) if isinstance(cell, str) else cell

    text = {str(k): column for k, column in table.items() if column.dtype.kind == "O"}
    with safe_write(path, overwrite=overwrite, same=_same_table) as scratch:
        if format == "parquet":  # which knows no other calendars
            dated = {
                k: c.astype(str)
                for k, c in text.items()
                if c.map(lambda v: hasattr(v, "calendar")).any()
            }
            table.assign(**dated).to_parquet(scratch, index=False)
        else:
            safe = table.assign(**{k: column.map(inert) for k, column in text.items()})
            separator = "\t" if ".tsv" in scratch.suffixes else ","
            safe.rename(columns=inert).to_csv(scratch, index=False, sep=separator)


def _same_table(old: Path, new: Path) -> bool:
    """Whether two files unpack alike. Their bytes may differ, as gzip and zip record the time."""
    if same_bytes(old, new):
        return True
    try:
        return old.is_file() and [*contents(old).values()] == [*contents(new).values()]
    except ValueError:  # the old one is damaged
        return False
