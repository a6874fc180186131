"""A gridded truth in the labels, units and times of the ensemble that is scored against it."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda import cf
from xda.support import listing


def truths(truth: object, names: list[str], single: bool) -> Mapping[str, xr.DataArray | None]:
    """The truth of each variable that has one. A `single` one takes an array of any name."""
    if truth is None:
        return dict.fromkeys(names)
    if isinstance(truth, xr.DataArray):
        if single or (len(names) == 1 and truth.name is None):
            return {names[0]: truth}
    elif not isinstance(truth, xr.Dataset):
        if np.asarray(truth).ndim:
            raise TypeError("the truth needs labels: give a Dataset, a DataArray or Observations")
        return dict.fromkeys(names, xr.DataArray(truth))
    truth = cf.as_dataset(truth, "the truth")
    matches = {name: cf.match_variable(name, truth.data_vars) for name in names}
    if not any(matches.values()):
        raise ValueError(f"the truth has {listing(truth.data_vars)}, and none of {listing(names)}")
    return {name: truth[match] for name, match in matches.items() if match}


def in_labels_of(
    truth: xr.DataArray, members: xr.DataArray, member: str, ds: xr.Dataset, whole: object
) -> xr.Variable:
    """One variable of the `whole` truth, laid out like `members`, which are one of `ds`."""
    what = f"the truth of {members.name!r}"
    truth = cf.dequantify(truth)
    its_member = cf.find_member(truth)
    if its_member is not None:
        if truth.sizes[its_member] > 1:
            raise ValueError(f"{what} has members: select one along {its_member!r}")
        truth = truth.squeeze(its_member, drop=True)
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


def rounding_of(truth: xr.DataArray | None, members: xr.DataArray) -> float:
    """The relative rounding of a truth's conversion to the members' units; 0 if it needs none."""
    if truth is None:
        return 0.0
    truth = cf.dequantify(truth)
    if cf.conversion(cf.units_of(truth), cf.units_of(members), "the truth") == (1, 0):
        return 0.0
    types = (np.result_type(array.dtype, np.float32) for array in (truth, members))
    return max(float(np.finfo(dtype).eps) for dtype in types)


def winds_alike(ds: xr.Dataset, truth: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both with their winds to the east and the north, unless both have them along the grid."""
    ours = _to_be_turned(ds, truth)
    theirs = _to_be_turned(truth, ds)
    ds = _turned(ds, list(ours))
    truth = _turned(truth, list(theirs))
    # A score keeps the ensemble's own names.
    names = {match: name for name, match in ours.items()} | theirs
    return ds, truth.assign({new: truth[old] for old, new in names.items()})


def _to_be_turned(ds: xr.Dataset, other: xr.Dataset) -> dict[str, str]:
    """The components along the grid that are geographic in `other`, with their names there."""
    names = {}
    for name, component in cf.grid_components(ds).items():
        quantity = component.earth[component.axis]
        alike = (k for k, v in other.data_vars.items() if cf.quantity_of(k, v) == quantity)
        match = cf.match_variable(name, other.data_vars) or next(alike, None)
        said = None if match is None else cf.component_of(match, other[match])
        if said and said[2] is False:
            names[name] = str(match)
    return names


def _turned(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    if not names:
        return ds
    from xda.operators import OnGrid, Request  # this needs torch

    earth = OnGrid({name: Request(name, None, along_grid=False) for name in names})(ds)
    return ds.assign({name: earth[name].variable for name in names})
