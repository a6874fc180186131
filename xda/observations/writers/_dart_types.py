"""The type that DART gives each report, and the units that go with it."""

import re
from collections.abc import Mapping

import pandas as pd

from xda.observations.readers.formats._names import (
    DART_AIR,
    DART_SALINITY,
    DART_SEA,
    dart_quantity,
    has_platform,
    is_marine,
)
from xda.observations.writers._rows import (
    DIFFERENCES,
    described,
    in_units,
    is_instant,
    require_units,
)
from xda.support import listing

Types = Mapping[str, str | None]
_NAME = re.compile(r"[A-Z][A-Z0-9_]{0,30}")
_SURFACE = -1  # DART's vertical code


def with_types(rows: pd.DataFrame, types: Types) -> pd.DataFrame:
    """The rows with a `type`, and in its units. `types` are the user's; None leaves one out."""
    _check(types, rows)
    rows = rows[~rows["variable"].isin([name for name, kind in types.items() if kind is None])]
    if rows.empty:
        raise ValueError("there is no report to write")
    parts = []
    untyped = []
    owners: dict[str, object] = {}
    for (name, at_surface), part in rows.groupby(
        ["variable", rows["code"] == _SURFACE], sort=False
    ):
        kind = types.get(name) or _usual_type(part, at_surface)
        if kind is None:
            untyped.append(name)
        elif name not in types and owners.setdefault(kind, name) != name:
            raise ValueError(
                f"{owners[kind]!r} and {name!r} would both become DART's {kind}: give each its "
                f"type, as in types={{{name!r}: {kind!r}}}"
            )
        else:
            parts.append((part, kind))
    if untyped:
        raise ValueError(
            f"xda knows no type of DART's for {listing(dict.fromkeys(untyped))}, and DART refuses "
            f"a file with a type that it lacks. Pass types={{{untyped[0]!r}: 'NAME'}} with one "
            "that your build of DART defines, or with None to leave the variable out"
        )
    return pd.concat([_as_type(part, kind) for part, kind in parts]).sort_index()


def _check(types: Types, rows: pd.DataFrame) -> None:
    variables = rows["variable"].unique()
    unknown = set(types) - set(variables)
    if unknown:
        raise ValueError(f"types= names {listing(unknown)}; the variables are {listing(variables)}")
    for kind in types.values():
        if kind is not None and not _NAME.fullmatch(str(kind)):
            raise ValueError(
                f"{kind!r} in types= is no type of DART's: those have at most 31 capitals, digits "
                "and underscores"
            )


def _usual_type(rows: pd.DataFrame, at_surface: bool) -> str | None:
    """That of one variable: its own name if it is a type already, or else its quantity's."""
    name = str(rows["variable"].iloc[0])
    quantity = described(rows)[0]
    implied = dart_quantity(name)[0]
    if implied:
        is_type = quantity in (implied, None) if has_platform(name) else quantity == implied
        is_type &= has_platform(name) or is_marine(name)
    else:
        is_type = "_" in name and quantity is None
    if is_type and _NAME.fullmatch(name):
        return name
    known = (DART_AIR | DART_SEA).get(quantity or "")
    if known is None or not is_instant(rows):
        return None
    return known.surface if at_surface else known.aloft


def _as_type(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    units = dart_quantity(kind)[1]
    if units:
        require_units(rows["variable"].iloc[0], described(rows)[1], "DART")
        rows = in_units(rows, units)
    if units == "psu":
        rows = rows.assign(
            **{k: rows[k] * DART_SALINITY for k in ("value", *DIFFERENCES) if k in rows}
        )
    if is_marine(kind):  # the sea's surface is at a depth of 0
        rows = rows.assign(vertical=rows["vertical"].mask(rows["code"] == _SURFACE, 0.0))
    return rows.assign(type=kind)
