"""The record of what became of the reports, which travels with a result as an attribute."""

import base64
import zlib

import numpy as np

from xda.cycling._diagnostics import RECORD_ATTRIBUTE
from xda.cycling._reports import Reports
from xda.observations._fates import Fate

_ROW = np.dtype(
    [("key", "<u8"), ("time", "<f8"), ("fate", "u1"), ("departure", "<f4"), ("spread", "<f4")]
)


def record_rows(reports: Reports, rows: np.ndarray, keys: np.ndarray, time: float) -> np.ndarray:
    """One entry for each of a step's rows that was its station's best."""
    rows = rows[(reports.fate[rows] != Fate.NOT_NEAREST) & (reports.fate[rows] != Fate.DUPLICATE)]
    record = np.empty(len(rows), _ROW)
    record["key"], record["fate"], record["time"] = keys[rows], reports.fate[rows], time
    record["departure"] = (reports.value[rows] - reports.background[rows]).clip(-1e38, 1e38)
    record["spread"] = reports.spread[rows]
    return record


def encode(record: np.ndarray) -> str:
    """The record as text: its format version, then its rows, compressed, in base 64."""
    return "1:" + base64.b64encode(zlib.compress(record.tobytes(), 1)).decode()


def decode(text: str | None) -> np.ndarray:
    """The inverse of `encode`; empty for no text."""
    if not text:
        return np.empty(0, _ROW)
    version, _, body = text.partition(":")
    if version != "1":
        raise ValueError(f"the attribute {RECORD_ATTRIBUTE} is from a newer xda: upgrade")
    return np.frombuffer(zlib.decompress(base64.b64decode(body)), _ROW)
