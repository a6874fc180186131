"""Text for titles and axes."""

import re
from typing import Any

import xarray as xr

from xda._checks import listing
from xda.cf._axes import descriptive, find_member
from xda.cf._units import units_of

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, and never reads as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def with_units(text: Any, array: xr.DataArray) -> str:
    """A label such as "z (m² s⁻²)"."""
    units = units_of(array)
    if units in (None, "1"):
        return literal(text)
    pretty = re.sub(
        r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d)(?![\w.])", lambda m: m[1].translate(_RAISED), units or ""
    )
    return literal(f"{text} ({pretty})")


def one_variable(ds: xr.Dataset, variable: str | None) -> str:
    """The variable asked for, or the only one that there is."""
    member = find_member(ds)
    names = [
        str(k)
        for k in ds.data_vars
        if k not in descriptive(ds) and (not member or member in ds[k].dims)
    ]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in ds.data_vars:
        asked = "name a variable" if variable is None else f"there is no variable {variable!r}"
        raise ValueError(f"{asked}; the Dataset has {listing(names, 20)}")
    return str(variable)
