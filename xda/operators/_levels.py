"""Levels as users give them to an operator."""

from typing import Any

import numpy as np
import xarray as xr

from xda.cf._units import convert, split, units_of


def levels_and_units(levels: Any) -> tuple[np.ndarray, str | None]:
    """Numbers and units of one level or several, given as numbers, strings or a quantity."""
    if isinstance(levels, xr.DataArray):
        return np.array(levels, dtype=float, ndmin=1), units_of(levels)
    if isinstance(levels, list | tuple) and levels and isinstance(levels[0], str):
        parts = [split(level, "a level") for level in levels]
        units = parts[0][1]
        return np.array([convert(*part, units, "a level") for part in parts]), units
    number, units = split(levels, "the level")
    return np.array(number, dtype=float, ndmin=1), units


def show_levels(levels: np.ndarray, units: str | None) -> str:
    """The distinct levels, for a repr."""
    distinct = [f"{level:g}" for level in np.unique(levels)]
    text = " ".join(distinct) if len(distinct) < 5 else f"{distinct[0]} to {distinct[-1]}"
    return f"{text} {units or ''}".strip()
