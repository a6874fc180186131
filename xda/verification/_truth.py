"""A truth, matched to an ensemble by name, label, time and units."""

from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listing
from xda.cf._axes import as_dataset, find_member
from xda.cf._calendar import calendar_of, match_times, show, to_number
from xda.cf._conform import conform
from xda.cf._labels import match_variable
from xda.cf._time import TimeAxis, find_time
from xda.cf._units import convert, dequantify, units_of


def truths(truth: Any, names: list[str], single: bool) -> dict[str, Any]:
    """The truth of each variable that has one. A `single` one takes an array of any name."""
    if truth is None:
        return dict.fromkeys(names)
    if isinstance(truth, xr.DataArray):
        if single or (len(names) == 1 and truth.name is None):
            return {names[0]: truth}
    elif not isinstance(truth, xr.Dataset):
        if np.ndim(truth):
            raise TypeError("the truth needs labels: give a Dataset, a DataArray or Observations")
        return dict.fromkeys(names, xr.DataArray(truth))
    truth = as_dataset(truth, "the truth")
    found = {name: match_variable(name, truth.data_vars) for name in names}
    if not any(found.values()):
        raise ValueError(f"the truth has {listing(truth.data_vars)}, and none of {listing(names)}")
    return {name: truth[own] for name, own in found.items() if own}


def in_labels_of(
    truth: xr.DataArray, members: xr.DataArray, member: str, ds: xr.Dataset, whole: Any
) -> xr.Variable:
    """One variable of the `whole` truth, laid out like `members`, which are one of `ds`."""
    what = f"the truth of {members.name!r}"
    truth, own_member = dequantify(truth), find_member(truth)
    if own_member is not None:
        if truth.sizes[own_member] > 1:
            raise ValueError(f"{what} has members: select one along {own_member!r}")
        truth = truth.squeeze(own_member, drop=True)
    ours = find_time(ds)
    theirs = find_time(whole if isinstance(whole, xr.Dataset) else truth)
    skip = [member, *([ours.dim] if ours and ours.dim else [])]
    if ours and theirs and (theirs.dim is None or theirs.dim in truth.dims):
        sides = ((ds, ours.name), (truth, theirs.name))
        units = [units_of(obj[name]) for obj, name in sides if name in obj.coords]
        if len({u for u in units if u and " since " in u}) > 1:
            raise ValueError(f"{what} counts time in {units[1]}, not {units[0]}: use xr.decode_cf")
        truth = _at_times(truth, theirs, ours, ours.dim in members.dims, what)
    values = conform(truth, members, what, skip).variable if truth.ndim else truth.variable
    return convert(values, units_of(truth), units_of(members), what)


def _at_times(
    truth: xr.DataArray, theirs: TimeAxis, ours: TimeAxis, along: bool, what: str
) -> xr.DataArray:
    """The truth at our times, `along` our time dimension or else at our one time."""
    if ours.labelled and theirs.labelled:
        calendar = calendar_of(ours.values)
        have = to_number(theirs.values, calendar, "the truth's frames")
        if np.unique(have).size < have.size:
            raise ValueError(f"{what} holds one time twice: use drop_duplicates first")
        index = match_times(have, to_number(ours.values), calendar)
        if (index < 0).any():
            raise ValueError(
                f"{what} lacks the times {listing(map(show, ours.values[index < 0]), 4)}"
            )
    elif len(ours.values) == len(theirs.values):
        index = np.arange(len(ours.values))
    else:
        raise ValueError(f"{what} has {len(theirs.values)} times, and no labels to match them by")
    if theirs.dim is None:
        return truth
    stale = [k for k, v in truth.coords.items() if theirs.dim in v.dims or k == ours.dim]
    chosen = xr.Variable(ours.dim, index) if along else index[0]
    return truth.drop_vars(stale).isel({theirs.dim: chosen})
