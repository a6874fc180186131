"""The covariance of a history, which an ensemble that was made of it carries in an attribute."""

import base64
import json

import numpy as np
import safetensors.numpy
import xarray as xr
from safetensors import SafetensorError

from xda import cf
from xda.bridge import Layout
from xda.files import decode_dataset, encode_dataset

STATIC_ATTRIBUTE = "xda_static"
_MOST_PATTERNS = 1024
_MOST_VALUES = 16_000_000  # each of which takes a byte
_PATTERN = "xda_pattern"


def pattern_count(layout: Layout, members: int) -> int:
    """How many patterns an ensemble carries; none if they would add little to its members."""
    count = min(_MOST_PATTERNS, _MOST_VALUES // layout.size)
    return count if count >= 2 * members else 0


def encode_patterns(patterns: np.ndarray, layout: Layout) -> str:
    """Perturbations (pattern, size) as text, in 8 bits for each value's own range."""
    patterns = np.where(layout.valid, patterns, 0)
    peak = np.abs(patterns).max(0)
    rounded = np.round(127 * patterns / np.where(peak > 0, peak, 1)).astype(np.int8)
    scales = layout.variables(peak / 127 / np.sqrt(len(patterns) - 1))
    description, arrays = encode_dataset(xr.Dataset(scales, layout.template[layout.names].coords))
    for name, variable in layout.variables(rounded, [_PATTERN]).items():
        arrays[f"patterns/{name}"] = variable.values
    arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
    packed = base64.b64encode(safetensors.numpy.save(arrays)).decode()
    return json.dumps({"scales": description, "arrays": packed})


def carried_patterns(ds: xr.Dataset, layout: Layout) -> np.ndarray | None:
    """Those of `ds`, whose squares sum to the covariance; None if it has none for this state."""
    try:
        content = json.loads(ds.attrs[STATIC_ATTRIBUTE])
        arrays = safetensors.numpy.load(base64.b64decode(content["arrays"]))
        scales = decode_dataset(content["scales"], arrays)
        fields = {}
        for name in layout.names:
            scale = scales[name]
            like = layout.template[name]
            factor = cf.conversion(cf.units_of(scale), cf.units_of(like), name)[0]
            patterns = xr.DataArray(arrays[f"patterns/{name}"], dims=[_PATTERN, *scale.dims])
            fields[name] = cf.conform(factor * scale * patterns, like, name, [_PATTERN]).variable
    except (KeyError, TypeError, ValueError, SafetensorError):  # it was renamed or regridded since
        return None
    return layout.pack(xr.Dataset(fields), [_PATTERN])
