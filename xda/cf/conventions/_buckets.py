"""WRF's buckets: a long sum is kept as a remainder, such as `RAINNC`, and a counter, `I_RAINNC`.

The remainder alone is no quantity, since it falls each time that the bucket tips. So xda works on
the total, beside a counter of zero, which says the same.
"""

import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

# The global attribute that holds a bucket's size, and the sums that have such a bucket.
_BUCKETS = {"BUCKET_MM": r"RAINN?C", "BUCKET_J": r"AC[SL]W(UP|DN)[TB]C?"}


def with_totals(ds: xr.Dataset, attrs: Mapping[Hashable, object] | None = None) -> xr.Dataset:
    """`ds` with its full buckets poured back. Their sizes are in `attrs`, by default its own."""
    for name, counter, attribute in _counted(ds):
        size = _size(ds.attrs if attrs is None else attrs, attribute)
        remainder = ds.variables[name]
        count = ds.variables[counter]
        if size > 0:
            total = (remainder + size * count.fillna(0)).astype(remainder.dtype)
            ds = ds.assign({name: _like(remainder, total), counter: _like(count, 0 * count)})
        elif np.isnan(size) and (count > 0).any():
            raise ValueError(
                f"{counter!r} counts full buckets of {name!r}, but their size is not known: give "
                f"the Dataset WRF's attribute, as in ds.assign_attrs({attribute}=...)"
            )
    return ds


def in_buckets(totals: dict[str, xr.Variable], like: xr.Dataset) -> dict[str, xr.Variable]:
    """Some variables, with each sum split into a remainder and a counter if `like` splits it."""
    split = dict(totals)
    for name, counter, attribute in _counted(like):
        size = _size(like.attrs, attribute)
        if size > 0 and name in totals:
            tipped = (totals[name] // size).fillna(0).clip(min=0)
            split[name] = totals[name] - size * tipped
            split[counter] = tipped
    return split


def counter_of(name: Hashable) -> str:
    """The name of a sum's counter."""
    return f"I_{name}"


def _counted(ds: xr.Dataset) -> Iterator[tuple[str, str, str]]:
    """Each sum that has a counter, that counter, and the attribute of its bucket."""
    for attribute, pattern in _BUCKETS.items():
        for name in ds.data_vars:
            if counter_of(name) in ds.data_vars and re.fullmatch(pattern, str(name)):
                yield str(name), counter_of(name), attribute


def _size(attrs: Mapping[Hashable, object], attribute: str) -> float:
    """NaN if it is not stated. WRF writes −1 where it uses no buckets."""
    return float(np.asarray(attrs.get(attribute, np.nan), float).item())


def _like(old: xr.Variable, new: xr.Variable) -> xr.Variable:
    new = new.transpose(..., *old.dims)
    return xr.Variable(new.dims, new.data, old.attrs, old.encoding)
