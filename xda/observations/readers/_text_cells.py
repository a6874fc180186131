"""A column's cells as text in one array, on which pyarrow works without a loop in Python."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pd.StringDtype("pyarrow")
_DECIMAL = r"^-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?$"


def as_text(cells: pd.Series) -> pd.Series:
    """Cells of any type as `str` spells them."""
    if isinstance(cells.dtype, pd.StringDtype):
        return cells.astype(TEXT).fillna(str(cells.dtype.na_value))
    return mapped(cells.astype(object), str)


def decimals(text: pd.Series) -> np.ndarray:
    """The numbers in those cells that hold nothing else, as in "-1.5e3"; NaN for the others."""
    cells = pa.array(text)
    empty = pc.equal(pc.binary_length(cells), 0)
    if pc.any(empty).as_py():
        cells = pc.if_else(empty, None, cells)
    try:
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:  # it has no way to pass over a cell
        numbers = pc.if_else(pc.match_substring_regex(cells, _DECIMAL), cells, None)
        numbers = numbers.cast(pa.float64())
    values = np.asarray(numbers)
    return np.where(np.isfinite(values), values, np.nan)


def to_numbers(text: pd.Series) -> pd.Series:
    """Like `pd.to_numeric`, with NaN for what is no number."""
    values = pd.Series(decimals(text), text.index)
    rest = values.isna()
    values[rest] = pd.to_numeric(text[rest].astype(object), errors="coerce").astype(float)
    return values


def mapped(cells: pd.Series, function: Callable[[Any], str]) -> pd.Series:
    """The text that a function gives for each cell. It is called once for each distinct one."""
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    texts = [function(cell).encode(errors="replace") for cell in unique.tolist()]
    return pd.Series(pd.array(pa.array(texts, pa.large_string()).take(codes), TEXT), cells.index)


def categories(cells: pd.Series, function: Callable[[Any], str]) -> pd.Categorical:
    """The same for labels that repeat, in the order of their first rows; "" for a missing one."""
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    missing = pd.isna(unique)
    texts = [
        "" if gap else function(cell) for cell, gap in zip(unique.tolist(), missing, strict=True)
    ]
    merged, labels = pd.factorize(np.array(texts, object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(labels, object), validate=False)
