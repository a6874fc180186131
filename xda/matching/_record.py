"""The record of the reports that a result carries in an attribute."""

import base64
import zlib

import numpy as np

from xda import cf

_VERSION = "3"
RECORD = np.dtype(
    [
        ("key", "<u8"),  # a hash of the report, as in `ObsTable.to_dataframe`
        ("time", "<f8"),  # of the analysis that the report belongs to
        ("fate", "u1"),
        ("departure", "<f4"),  # from the background's mean
        ("spread", "<f4"),  # of the background
        # The same for the analysis. Both are NaN where the result itself can give them.
        ("analysis", "<f4"),
        ("analysis_spread", "<f4"),
        # The departure and the error as the filter took them: see `ObsRows.innovation`.
        ("innovation", "<f4"),
        ("error", "<f4"),
    ]
)
_FIELDS = {"1": 5, "2": 7, _VERSION: 9}  # each version has so many of the first fields


def encode_record(record: np.ndarray) -> str:
    """The record as text: its format version, then its rows, compressed, in base 64."""
    compressed = zlib.compress(record.astype(RECORD).tobytes(), 1)
    return f"{_VERSION}:{base64.b64encode(compressed).decode()}"


def decode_record(text: str | None) -> np.ndarray:
    """The inverse of `encode_record`, for any version so far; empty for no text."""
    if not text:
        return np.empty(0, RECORD)
    version, _, body = text.partition(":")
    if version not in _FIELDS:
        raise ValueError(f"the attribute {cf.RECORD_ATTRIBUTE} is from a newer xda: upgrade")
    data = zlib.decompress(base64.b64decode(body))
    names = list(RECORD.names or ())
    stored = names[: _FIELDS[version]]
    rows = np.frombuffer(data, [(name, RECORD[name]) for name in stored])
    record = np.empty(len(rows), RECORD)
    for name in names:
        record[name] = rows[name] if name in stored else np.nan
    return record
