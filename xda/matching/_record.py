"""The record of the reports that a result carries in an attribute."""

import base64
import zlib

import numpy as np
import xarray as xr

from xda import cf

_FIELDS = [("key", "<u8"), ("time", "<f8"), ("fate", "u1"), ("departure", "<f4"), ("spread", "<f4")]
# By format version. The second is written only if the result itself cannot give the analysis.
_ROWS = {
    "1": np.dtype(_FIELDS),
    "2": np.dtype([*_FIELDS, ("analysis", "<f4"), ("analysis_spread", "<f4")]),
}
RECORD = _ROWS["2"]


def encode_record(record: np.ndarray) -> str:
    """The record as text: its format version, then its rows, compressed, in base 64."""
    version = "1" if np.isnan(record["analysis"]).all() else "2"
    rows = record[list(_ROWS[version].names or ())].astype(_ROWS[version])
    return f"{version}:" + base64.b64encode(zlib.compress(rows.tobytes(), 1)).decode()


def decode_record(text: str | None) -> np.ndarray:
    """The inverse of `encode_record`; empty for no text."""
    if not text:
        return np.empty(0, RECORD)
    version, _, body = text.partition(":")
    if version not in _ROWS:
        raise ValueError(f"the attribute {cf.RECORD_ATTRIBUTE} is from a newer xda: upgrade")
    rows = np.frombuffer(zlib.decompress(base64.b64decode(body)), _ROWS[version])
    record = np.zeros(len(rows), RECORD)
    record["analysis"] = record["analysis_spread"] = np.nan
    record[list(_ROWS[version].names or ())] = rows
    return record


def assimilated_keys(ds: xr.Dataset) -> np.ndarray | None:
    """The keys of the reports that an ensemble has had; None if it has had some, and lost them."""
    record, time = decode_record(ds.attrs.get(cf.RECORD_ATTRIBUTE)), cf.find_time(ds)
    if "n_obs" in ds.coords and time is not None:
        times = cf.to_number(time.values)
        counts = np.broadcast_to(ds["n_obs"].values.ravel(), times.shape)
        # Attributes do not follow a single variable, or the later runs of a concatenation.
        lost = counts[times.argmax()] > 0 and times.max() not in record["time"]
    else:
        lost = "xda_method" in ds.attrs and cf.RECORD_ATTRIBUTE not in ds.attrs
    return None if lost else record["key"]
