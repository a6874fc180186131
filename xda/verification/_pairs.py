"""Each variable paired with its truth, and the weighted means that scores take of a pair."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import Observations
from xda.support import listing
from xda.verification._gaps import whole_members
from xda.verification._reports import NoReportsError, observed_pairs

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
        own = [d for d in self.members.dims if d != self.member]
        if dim is None or dim is BY_LEAD:
            kept = [self.lead or cf.find_lead(self.members), *cf.vertical_dims(self.members)]
            kept += [self.time] if dim is None else []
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
        mean = (
            mean.transpose(self.time, self.lead, ..., missing_dims="ignore") if self.lead else mean
        )
        return xr.DataArray(xr.Variable(mean.dims, mean.data), coords)


def _as_list(dim: Dims) -> list[Any]:
    return list(dim) if isinstance(dim, Iterable) and not isinstance(dim, str) else [dim]


def pairs(obj: cf.Labelled, truth: Any) -> Iterator[tuple[str, Pair]]:
    """A pair for each variable that has members and, unless `truth` is None, a truth."""
    single = isinstance(obj, xr.DataArray) and not cf.is_stacked(obj)
    ds = cf.as_dataset(obj, "the ensemble")
    ds = ds.drop_vars(cf.diagnostic_names(ds))
    cube = cf.find_cube(ds)
    found = _pairs(ds, truth, single) if cube is None else _cube_pairs(ds, truth, single, *cube)
    return ((name, replace(pair, balanced=balanced_group(obj))) for name, pair in found)


def balanced_group(obj: cf.Labelled) -> int:
    """The size of the groups in which a result's members drew balanced noise, or 0."""
    labelled = (obj, *obj.coords.variables.values())
    return max(int(each.attrs.get(BALANCED_ATTRIBUTE, 0)) for each in labelled)


def _cube_pairs(
    ds: xr.Dataset, truth: Any, single: bool, start: str, lead: str
) -> Iterator[tuple[str, Pair]]:
    """The pairs of each forecast, or of each lead time, joined.

    Reports meet one forecast at a time, since a sum over several steps must be of the same one.
    """
    valid, reports = cf.valid_times(ds, start, lead), isinstance(truth, _REPORTS)
    outer, inner = (start, lead) if reports else (lead, start)
    labels = {
        k: v for k, v in ds.coords.variables.items() if v.dims and set(v.dims) <= {start, lead}
    }
    bare, found = ds.drop_vars(labels).rename_dims({inner: _VALID}), {}
    for k in range(ds.sizes[outer]):
        part = bare.isel({outer: k}).assign_coords({_VALID: valid[k] if reports else valid[:, k]})
        try:
            found[k] = dict(_pairs(part, truth, single))
        except NoReportsError:
            if k == ds.sizes[outer] - 1 and not found:
                raise
    for name in dict.fromkeys(name for each in found.values() for name in each):
        own = {k: each[name] for k, each in found.items() if name in each}
        first = next(iter(own.values()))
        if _VALID not in first.members.dims:
            continue
        members = [pair.members.drop_vars(_VALID) for pair in own.values()]
        joined = _joined([array.variable for array in members], list(own), outer, ds.sizes[outer])
        renamed = [inner if d == _VALID else d for d in joined.dims]
        coords = {k: v for k, v in members[0].coords.variables.items() if _VALID not in v.dims}
        array = xr.DataArray(joined.data, coords | labels, renamed, name, members[0].attrs)
        values = None
        if each := [pair.truth for pair in own.values() if pair.truth is not None]:
            values = _joined(each, list(own), outer, ds.sizes[outer])
            values = xr.Variable([inner if d == _VALID else d for d in values.dims], values.data)
        array = array.transpose(start, lead, ...)
        yield name, Pair(array, first.member, values, first.areas, start, lead, first.rounding)


def _joined(parts: list[xr.Variable], places: list[int], dim: str, size: int) -> xr.Variable:
    """`parts` at their `places` along a new dimension, with NaN wherever some have no values."""
    sizes = {d: max(part.sizes.get(d, 1) for part in parts) for own in parts for d in own.dims}
    whole = {}
    for place, part in zip(places, parts, strict=True):
        part = part.set_dims({d: part.sizes.get(d, 1) for d in sizes})
        short = {d: (0, n - part.sizes[d]) for d, n in sizes.items() if part.sizes[d] < n}
        whole[place] = part.pad(short) if short else part
    blank = None if len(whole) == size else whole[places[0]] * np.nan
    return xr.Variable.concat([whole.get(k, blank) for k in range(size)], dim)


def _pairs(ds: xr.Dataset, truth: Any, single: bool) -> Iterator[tuple[str, Pair]]:
    member = cf.member_dim(ds)
    if reports := isinstance(truth, _REPORTS):
        # An operator would take a gap in the first member for a mask, and pass over its reports.
        for name in cf.state_names(wet := cf.masked(ds)):
            whole_members(wet[name], member).variable.sum().compute()
        ds, truth = observed_pairs(ds, truth)
    elif isinstance(truth, xr.Dataset) or cf.is_stacked(truth):
        ds, truth = _winds_alike(ds, cf.masked(cf.as_dataset(truth, "the truth")))
    ds, time = cf.masked(ds), cf.time_dim(ds)
    by_dims: dict[frozenset[Hashable], xr.Variable] = {}
    for name, own in truths(truth, cf.state_names(ds), single).items():
        if (dims := frozenset(ds[name].dims)) not in by_dims:
            by_dims[dims] = cf.cell_areas(ds, name)
        members = cf.dequantify(ds[name])
        aligned = None if own is None else in_labels_of(own, members, member, ds, truth)
        members = whole_members(members, member, aligned)
        rounding = _SINGLE if reports else _rounding(own, members)
        if turn := cf.full_turn(name, members):
            members = members.copy(
                data=cf.unwrapped(members.variable, member, turn).transpose(*members.dims).data
            )
            centre = members.variable.mean(member)
            aligned = None if aligned is None else cf.wrapped(aligned - centre, turn) + centre
        yield name, Pair(members, member, aligned, by_dims[dims], time, rounding=rounding)


def _rounding(truth: xr.DataArray | None, members: xr.DataArray) -> float:
    """The relative rounding of a truth's conversion to the members' units; 0 if it needs none."""
    if truth is None:
        return 0.0
    truth = cf.dequantify(truth)
    if cf.conversion(cf.units_of(truth), cf.units_of(members), "the truth") == (1, 0):
        return 0.0
    types = (np.result_type(array.dtype, np.float32) for array in (truth, members))
    return max(float(np.finfo(dtype).eps) for dtype in types)


def _winds_alike(ds: xr.Dataset, truth: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both with their winds to the east and the north, unless both have them along the grid."""
    ours, theirs = cf.grid_components(ds), cf.grid_components(truth)

    def turned(one: xr.Dataset, along: Any, other: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
        names: dict[str, str] = {}
        for name, component in along.items():
            quantity = component.earth[component.axis]
            alike = (k for k, v in other.data_vars.items() if cf.quantity_of(k, v) == quantity)
            match = cf.match_variable(name, other.data_vars) or next(alike, None)
            said = None if match is None else cf.component_of(match, other[match])
            if said and said[2] is False:
                names[name] = str(match)
        if not names:
            return one, names
        from xda.operators import OnGrid, Request  # this needs torch

        earth = OnGrid({k: Request(k, None, along_grid=False) for k in names})(one)
        return one.assign({name: earth[name].variable for name in names}), names

    (mine, renamed), (other, back) = (
        turned(ds, ours, truth),
        turned(truth, theirs, ds),
    )
    # A score keeps the ensemble's own names.
    names = {match: name for name, match in renamed.items()} | back
    return mine, other.assign({new: other[old] for old, new in names.items()})


def per_variable(
    obj: cf.Labelled, truth: Any, dim: Dims, score: Score, title: str, units: bool
) -> cf.Labelled:
    """`score` of each variable, as a Dataset or, for a DataArray, a DataArray."""
    out, known = {}, {..., "time", None, BY_LEAD}
    for name, pair in pairs(obj, truth):
        known |= set(pair.members.dims) - {pair.member}
        own = cf.units_of(pair.members) if units else "1"
        attrs = {"long_name": f"{title} of {name}"} | cf.units_attr(own)
        attrs |= {"units_metadata": cf.DIFFERENCE} if cf.compatible(own, "K") else {}
        out[name] = score(pair).assign_attrs(attrs)
    if not isinstance(truth, _REPORTS):
        known |= set(obj.dims) - {cf.member_dim(obj)}
    if set(_as_list(dim)) - known:
        unknown = listing(set(_as_list(dim)) - known)
        raise ValueError(f"cannot average over {unknown}; the dimensions are {listing(obj.dims)}")
    if isinstance(obj, xr.DataArray) and not cf.is_stacked(obj):
        return next(iter(out.values())).rename(obj.name)
    return xr.Dataset(out)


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
    truth = cf.as_dataset(truth, "the truth")
    found = {name: cf.match_variable(name, truth.data_vars) for name in names}
    if not any(found.values()):
        raise ValueError(f"the truth has {listing(truth.data_vars)}, and none of {listing(names)}")
    return {name: truth[own] for name, own in found.items() if own}


def in_labels_of(
    truth: xr.DataArray, members: xr.DataArray, member: str, ds: xr.Dataset, whole: Any
) -> xr.Variable:
    """One variable of the `whole` truth, laid out like `members`, which are one of `ds`."""
    what = f"the truth of {members.name!r}"
    truth, own_member = cf.dequantify(truth), cf.find_member(truth)
    if own_member is not None:
        if truth.sizes[own_member] > 1:
            raise ValueError(f"{what} has members: select one along {own_member!r}")
        truth = truth.squeeze(own_member, drop=True)
    ours = cf.find_time(ds)
    theirs = cf.find_time(whole if isinstance(whole, xr.Dataset) else truth)
    skip = [member, *([ours.dim] if ours and ours.dim else [])]
    if ours and theirs and (theirs.dim is None or theirs.dim in truth.dims):
        sides = ((ds, ours.name), (truth, theirs.name))
        units = [cf.units_of(obj[name]) for obj, name in sides if name in obj.coords]
        if len({u for u in units if u and " since " in u}) > 1:
            raise ValueError(f"{what} counts time in {units[1]}, not {units[0]}: use xr.decode_cf")
        truth = _at_times(truth, theirs, ours, ours.dim in members.dims, what)
    values = cf.conform(truth, members, what, skip).variable if truth.ndim else truth.variable
    return cf.convert(values, cf.units_of(truth), cf.units_of(members), what)


def _at_times(
    truth: xr.DataArray, theirs: cf.TimeAxis, ours: cf.TimeAxis, along: bool, what: str
) -> xr.DataArray:
    """The truth at our times, `along` our time dimension or else at our one time."""
    if ours.labelled and theirs.labelled:
        calendar = cf.calendar_of(ours.values)
        have = cf.to_number(theirs.values, calendar, "the truth's frames")
        if np.unique(have).size < have.size:
            raise ValueError(f"{what} holds one time twice: use drop_duplicates first")
        index = cf.match_times(have, cf.to_number(ours.values), calendar)
        if (index < 0).any():
            missing = listing(map(cf.show, ours.values[index < 0]), 4)
            raise ValueError(f"{what} lacks the times {missing}")
    elif len(ours.values) == len(theirs.values):
        index = np.arange(len(ours.values))
    else:
        raise ValueError(f"{what} has {len(theirs.values)} times, and no labels to match them by")
    if theirs.dim is None:
        return truth
    stale = [k for k, v in truth.coords.items() if theirs.dim in v.dims or k == ours.dim]
    chosen = xr.Variable(ours.dim, index) if along else index[0]
    return truth.drop_vars(stale).isel({theirs.dim: chosen})
