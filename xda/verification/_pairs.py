"""Each variable paired with its truth, and the weighted means that scores take of a pair."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import Observations
from xda.support import listing
from xda.verification._gaps import whole_members
from xda.verification._reports import NoReportsError, observed_pairs
from xda.verification._truth import in_labels_of, rounding_of, truths, winds_alike

_VALID = "valid_time"
BALANCED_ATTRIBUTE = "xda_balanced"  # on a result, and on one of its diagnostics
_SINGLE = float(np.finfo(np.float32).eps)
_REPORTS = (Observations, pd.DataFrame, list, tuple)
Score = Callable[["Pair"], xr.DataArray]
Dims = Hashable | Iterable[Hashable] | None
BY_LEAD: Hashable = object()  # as `dim`: all but lead time and the vertical


@dataclass(frozen=True, eq=False)
class Pair:
    """One variable's members, its truth in the same labels and units, and the cells' areas."""

    members: xr.DataArray
    member: str
    truth: xr.Variable | None
    areas: xr.Variable
    time: str | None
    lead: str | None = None  # of a cube of forecasts, whose `time` is their start
    rounding: float = 0.0  # relative, of a truth that is no longer in its own units or precision
    balanced: int = 0  # members in each group whose random draws were made to sum to zero

    def reduced(self, dim: Dims) -> list[Hashable]:
        """The dimensions to average over: by default all but time and the vertical."""
        dims = [d for d in self.members.dims if d != self.member]
        if dim is None or dim is BY_LEAD:
            kept = [self.lead or cf.find_lead(self.members), *cf.vertical_dims(self.members)]
            if dim is None:
                kept.append(self.time)
            return [d for d in dims if d not in kept]
        asked = _as_list(dim)
        if "time" in asked:
            asked.append(self.time)
        return [d for d in dims if d in asked or ... in asked]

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
        if self.lead:
            mean = mean.transpose(self.time, self.lead, ..., missing_dims="ignore")
        return xr.DataArray(xr.Variable(mean.dims, mean.data), coords)


def _as_list(dim: Dims) -> list[Hashable]:
    return list(dim) if isinstance(dim, Iterable) and not isinstance(dim, str) else [dim]


def pairs(obj: cf.Labelled, truth: object) -> Iterator[tuple[str, Pair]]:
    """A pair for each variable that has members and, unless `truth` is None, a truth."""
    single = isinstance(obj, xr.DataArray) and not cf.is_stacked(obj)
    ds = cf.as_dataset(obj, "the ensemble")
    ds = ds.drop_vars(cf.diagnostic_names(ds))
    cube = cf.find_cube(ds)
    named = _pairs(ds, truth, single) if cube is None else _cube_pairs(ds, truth, single, *cube)
    return ((name, replace(pair, balanced=balanced_group(obj))) for name, pair in named)


def balanced_group(obj: cf.Labelled) -> int:
    """The size of the groups in which a result's members drew balanced noise, or 0."""
    holders = (obj, *obj.coords.variables.values())
    return max(int(holder.attrs.get(BALANCED_ATTRIBUTE, 0)) for holder in holders)


def _cube_pairs(
    ds: xr.Dataset, truth: object, single: bool, start: str, lead: str
) -> Iterator[tuple[str, Pair]]:
    """The pairs of each forecast, or of each lead time, joined.

    Reports meet one forecast at a time, since a sum over several steps must be of the same one.
    """
    valid = cf.valid_times(ds, start, lead)
    reports = isinstance(truth, _REPORTS)
    outer, inner = (start, lead) if reports else (lead, start)
    count = ds.sizes[outer]
    labels = {
        k: v for k, v in ds.coords.variables.items() if v.dims and set(v.dims) <= {start, lead}
    }
    bare = ds.drop_vars(labels).rename_dims({inner: _VALID})
    by_name: dict[str, dict[int, Pair]] = {}
    for k in range(count):
        part = bare.isel({outer: k}).assign_coords({_VALID: valid[k] if reports else valid[:, k]})
        try:
            for name, pair in _pairs(part, truth, single):
                by_name.setdefault(name, {})[k] = pair
        except NoReportsError:
            if k == count - 1 and not by_name:
                raise

    def joined(parts: dict[int, xr.Variable]) -> xr.Variable:
        whole = _joined(list(parts.values()), list(parts), outer, count)
        return xr.Variable([inner if dim == _VALID else dim for dim in whole.dims], whole.data)

    for name, parts in by_name.items():
        first = next(iter(parts.values()))
        if _VALID not in first.members.dims:
            continue
        values = joined({k: pair.members.variable for k, pair in parts.items()})
        coords = {k: v for k, v in first.members.coords.variables.items() if _VALID not in v.dims}
        members = xr.DataArray(values.data, coords | labels, values.dims, name, first.members.attrs)
        members = members.transpose(start, lead, ...)
        known = {k: pair.truth for k, pair in parts.items() if pair.truth is not None}
        true = joined(known) if known else None
        yield name, replace(first, members=members, truth=true, time=start, lead=lead)


def _joined(parts: list[xr.Variable], places: list[int], dim: str, size: int) -> xr.Variable:
    """`parts` at their `places` along a new dimension, with NaN wherever some have no values."""
    sizes = {d: max(part.sizes.get(d, 1) for part in parts) for other in parts for d in other.dims}
    whole = {}
    for place, part in zip(places, parts, strict=True):
        part = part.set_dims({d: part.sizes.get(d, 1) for d in sizes})
        short = {d: (0, n - part.sizes[d]) for d, n in sizes.items() if part.sizes[d] < n}
        whole[place] = part.pad(short) if short else part
    blank = None if len(whole) == size else whole[places[0]] * np.nan
    return xr.Variable.concat([whole.get(k, blank) for k in range(size)], dim)


def _pairs(ds: xr.Dataset, truth: object, single: bool) -> Iterator[tuple[str, Pair]]:
    member = cf.member_dim(ds)
    reports = isinstance(truth, _REPORTS)
    if reports:
        # An operator would take a gap in the first member for a mask, and pass over its reports.
        masked = cf.masked(ds)
        for name in cf.state_names(masked):
            whole_members(masked[name], member).variable.sum().compute()
        ds, truth = observed_pairs(ds, truth)
    elif isinstance(truth, xr.Dataset) or (
        isinstance(truth, xr.DataArray) and cf.is_stacked(truth)
    ):
        ds, truth = winds_alike(ds, cf.masked(cf.as_dataset(truth, "the truth")))
    ds = cf.masked(ds)
    time = cf.time_dim(ds)
    areas: dict[frozenset[Hashable], xr.Variable] = {}
    for name, true in truths(truth, cf.state_names(ds), single).items():
        dims = frozenset(ds[name].dims)
        if dims not in areas:
            areas[dims] = cf.cell_areas(ds, name)
        members = cf.dequantify(ds[name])
        aligned = None if true is None else in_labels_of(true, members, member, ds, truth)
        members = whole_members(members, member, aligned)
        rounding = _SINGLE if reports else rounding_of(true, members)
        if turn := cf.full_turn(name, members):  # directions go within half a turn of their mean
            unwrapped = cf.unwrapped(members.variable, member, turn).transpose(*members.dims)
            members = members.copy(data=unwrapped.data)
            centre = members.variable.mean(member)
            aligned = None if aligned is None else cf.wrapped(aligned - centre, turn) + centre
        yield name, Pair(members, member, aligned, areas[dims], time, rounding=rounding)


def per_variable(
    obj: cf.Labelled, truth: object, dim: Dims, score: Score, title: str, units: bool
) -> cf.Labelled:
    """`score` of each variable, as a Dataset or, for a DataArray, a DataArray."""
    out = {}
    known = {..., "time", None, BY_LEAD}
    for name, pair in pairs(obj, truth):
        known |= set(pair.members.dims) - {pair.member}
        unit = cf.units_of(pair.members) if units else "1"
        attrs = {"long_name": f"{title} of {name}"} | cf.units_attr(unit)
        attrs |= {"units_metadata": cf.DIFFERENCE} if cf.compatible(unit, "K") else {}
        out[name] = score(pair).assign_attrs(attrs)
    if not isinstance(truth, _REPORTS):
        known |= set(obj.dims) - {cf.member_dim(obj)}
    if set(_as_list(dim)) - known:
        unknown = listing(set(_as_list(dim)) - known)
        raise ValueError(f"cannot average over {unknown}; the dimensions are {listing(obj.dims)}")
    if isinstance(obj, xr.DataArray) and not cf.is_stacked(obj):
        return next(iter(out.values())).rename(obj.name)
    return xr.Dataset(out)
