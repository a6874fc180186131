"""Selecting reports by a label that may repeat."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.support import listing


def chosen_by(coord: xr.DataArray, label: ArrayLike | slice) -> np.ndarray:
    """Which entries of a coordinate, which may repeat and be in any order, `label` selects."""
    if not isinstance(label, slice):
        mask = np.asarray(label)
        if mask.ndim == 1 and mask.dtype == bool and coord.dtype != bool:
            if len(mask) != len(coord):
                raise ValueError(
                    f"a mask for {coord.name} needs {len(coord)} values, not {len(mask)}"
                )
            return mask

    codes, unique = pd.factorize(coord.values, sort=True)
    if isinstance(label, slice):
        if None not in (label.start, label.stop) and unique.dtype.kind in "fiu":
            label = slice(*sorted([label.start, label.stop]))  # as for a descending latitude
    elif all(isinstance(entry, str) for entry in unique):
        label = _as_spelt(label, unique)
    lookup = xr.DataArray(np.arange(len(unique)), {"label": unique})
    try:
        return np.isin(codes, lookup.sel(label=label).values)
    except KeyError:
        absent = [k for k in np.atleast_1d(np.asarray(label)) if k not in lookup.indexes["label"]]
        raise KeyError(f"there is no {coord.name} {listing(absent)}") from None


def _as_spelt(wanted: ArrayLike, ids: np.ndarray) -> list[str]:
    """The wanted ids as the reports spell them, with or without leading zeros."""
    spellings = {known.lstrip("0"): known for known in ids} | {known: known for known in ids}
    texts = map(str, np.atleast_1d(wanted))
    return [spellings.get(text, spellings.get(text.lstrip("0"), text)) for text in texts]
