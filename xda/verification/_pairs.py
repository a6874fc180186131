"""Each variable paired with its truth, and the weighted means that scores take of a pair."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xda._checks import listing
from xda.cf._axes import Labelled, as_dataset, member_dim, state_names, vertical_dims
from xda.cf._grid import find_grid
from xda.cf._time import find_lead, time_dim
from xda.cf._units import DIFFERENCE, compatible, dequantify, units_attr, units_of
from xda.cycling._diagnostics import diagnostic_names
from xda.observations._observations import Observations
from xda.verification._truth import in_labels_of, truths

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
            kept = (self.time, find_lead(self.members), *vertical_dims(self.members))
            return [d for d in own if d not in kept]
        asked = _as_list(dim)
        asked += [self.time] if "time" in asked else []
        return [d for d in own if d in asked or ... in asked]

    def mean(self, values: xr.Variable, dim: Dims) -> xr.DataArray:
        """The area-weighted mean of values at each point, over the points that are not NaN."""
        dims = self.reduced(dim)
        areas = self.areas if set(self.areas.dims) & set(dims) else xr.Variable((), 1.0)
        areas = areas.mean([d for d in areas.dims if d not in values.dims])
        weights = values.notnull() * areas
        total = weights.sum(dims)
        mean = (values.fillna(0) * weights).sum(dims, skipna=False) / total.where(total > 0)
        labels = self.members.coords.variables
        coords = {k: v for k, v in labels.items() if set(v.dims) <= set(mean.dims)}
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
    areas, time = find_grid(ds).areas, time_dim(ds)
    for name, own in truths(truth, state_names(ds), isinstance(obj, xr.DataArray)).items():
        members = dequantify(ds[name])
        aligned = None if own is None else in_labels_of(own, members, member, ds, truth)
        yield name, Pair(members, member, aligned, areas, time)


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
        attrs = {"long_name": f"{title} of {name}"} | units_attr(own)
        attrs |= {"units_metadata": DIFFERENCE} if compatible(own, "K") else {}
        out[name] = score(pair).assign_attrs(attrs)
    if not isinstance(truth, _REPORTS):
        known |= set(obj.dims) - {member_dim(obj)}
    if set(_as_list(dim)) - known:
        unknown = listing(set(_as_list(dim)) - known)
        raise ValueError(f"cannot average over {unknown}; the dimensions are {listing(obj.dims)}")
    if isinstance(obj, xr.DataArray):
        return next(iter(out.values())).rename(obj.name)
    return xr.Dataset(out)
