"""An ensemble and its truth, matched by label, and the weighted means that scores take."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listing
from xda.cf._axes import Labelled, as_dataset, descriptive, find_member, member_dim, vertical_dims
from xda.cf._calendar import calendar_of, match_times, show, to_number
from xda.cf._conform import conform
from xda.cf._grid import find_grid
from xda.cf._labels import match_variable
from xda.cf._time import TimeAxis, find_lead, find_time
from xda.cf._units import conversion, dequantify, units_of
from xda.cycling._diagnostics import diagnostic_names
from xda.observations._observations import Observations

_REPORTS = (Observations, pd.DataFrame, list, tuple)
Dims = Hashable | Iterable[Hashable] | None


@dataclass(frozen=True, eq=False)
class Pair:
    """One variable's members, its truth in the same labels and units, and the cells' areas."""

    members: xr.DataArray
    member: str
    truth: xr.Variable | None
    areas: xr.Variable
    time: str | None

    def reduced(self, dim: Dims) -> list[Hashable]:
        """The dimensions to average over: by default all but time and the vertical."""
        own = [d for d in self.members.dims if d != self.member]
        if dim is None:
            return [
                d
                for d in own
                if d not in (self.time, find_lead(self.members), *vertical_dims(self.members))
            ]
        asked = _as_list(dim)
        return [
            d for d in own if d in asked or ... in asked or (d == self.time and "time" in asked)
        ]

    def mean(self, values: xr.Variable, dim: Dims) -> xr.DataArray:
        """The area-weighted mean of values at each point, over the points that are not NaN."""
        dims = self.reduced(dim)
        areas = self.areas if set(self.areas.dims) & set(dims) else xr.Variable((), 1.0)
        areas = areas.mean([d for d in areas.dims if d not in values.dims])
        weights = values.notnull() * areas
        total = weights.sum(dims)
        mean = (values.fillna(0) * weights).sum(dims, skipna=False) / total.where(total > 0)
        coords = {
            k: v for k, v in self.members.coords.variables.items() if set(v.dims) <= set(mean.dims)
        }
        return xr.DataArray(xr.Variable(mean.dims, mean.data), coords)


def _as_list(dim: Dims) -> list[Any]:
    return list(dim) if isinstance(dim, Iterable) and not isinstance(dim, str) else [dim]


def pairs(obj: Labelled, truth: Any) -> Iterator[tuple[str, Pair]]:
    """A pair for each variable that has members and, unless `truth` is None, a truth."""
    ds = as_dataset(obj, "the ensemble")
    member = member_dim(ds)
    ds = ds.drop_vars(diagnostic_names(ds))
    if isinstance(truth, _REPORTS):
        from xda.verification._reports import observed_pairs  # this needs torch

        ds, truth = observed_pairs(ds, truth)
    names = [str(k) for k in ds.data_vars if member in ds[k].dims and k not in descriptive(ds)]
    truths = (
        {name: None for name in names}
        if truth is None
        else _truths(truth, names, isinstance(obj, xr.DataArray))
    )
    areas, time = find_grid(ds).areas, find_time(ds)
    for name, own in truths.items():
        members = dequantify(ds[name])
        aligned = None if own is None else _aligned(own, members, member, ds, truth)
        yield name, Pair(members, member, aligned, areas, time.dim if time else None)


def _truths(truth: Any, names: list[str], single: bool) -> dict[str, Any]:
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


def _aligned(
    truth: xr.DataArray, members: xr.DataArray, member: str, ds: xr.Dataset, whole: Any
) -> xr.Variable:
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
        units = [
            units_of(obj[t.name])
            for obj, t in ((ds, ours), (truth, theirs))
            if t.name in obj.coords
        ]
        if len({u for u in units if u and " since " in u}) > 1:
            raise ValueError(f"{what} counts time in {units[1]}, not {units[0]}: use xr.decode_cf")
        truth = _at_times(truth, theirs, ours, ours.dim in members.dims, what)
    scale, offset = conversion(units_of(truth), units_of(members), what)
    values = conform(truth, members, what, skip).variable if truth.ndim else truth.variable
    return values if (scale, offset) == (1, 0) else values * scale + offset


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
    return truth.drop_vars(stale).isel(
        {theirs.dim: xr.Variable(ours.dim, index) if along else index[0]}
    )


def per_variable(
    obj: Labelled,
    truth: Any,
    dim: Dims,
    score: Callable[[Pair], xr.DataArray],
    title: str,
    units: bool,
) -> Labelled:
    """`score` of each variable, as a Dataset or, for a DataArray, a DataArray."""
    out, known = {}, {..., "time", None}
    for name, pair in pairs(obj, truth):
        known |= set(pair.members.dims) - {pair.member}
        own = units_of(pair.members) if units else "1"
        out[name] = score(pair).assign_attrs(
            {"long_name": f"{title} of {name}"} | ({"units": own} if own else {})
        )
    if not isinstance(truth, _REPORTS):
        known |= set(obj.dims) - {member_dim(obj)}
    if set(_as_list(dim)) - known:
        unknown = listing(set(_as_list(dim)) - known)
        raise ValueError(f"cannot average over {unknown}; the dimensions are {listing(obj.dims)}")
    return (
        next(iter(out.values())).rename(obj.name)
        if isinstance(obj, xr.DataArray)
        else xr.Dataset(out)
    )
