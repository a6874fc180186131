"""An ensemble from one state."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xda import cf
from xda.support import as_names, listing, whole

_LARGE = 1_000_000_000  # bytes


def ensemble(state: xr.Dataset, members: int, static: str | Iterable[str] = ()) -> xr.Dataset:
    """Repeat one state along a new `member` dimension.

    Cell bounds, meshes, masks, text, a model's constants and the variables named in `static` get no
    member dimension, nor do variables without time if `state` has a time dimension.
    Above 1 GB, the members are
    read-only views of `state` rather than copies.
    """
    given, state, count = state, cf.as_dataset(state, "the state"), whole("members", members)
    static = as_names(static)
    unknown = set(static) - set(state.variables)
    if unknown:
        raise ValueError(f"static names {listing(unknown)}; the state has {listing(state)}")
    member = cf.find_member(state)
    if member is not None:
        if state.sizes[member] > 1:
            raise ValueError(f"the state is an ensemble already: select one along {member!r}")
        state = state.squeeze(member, drop=True)
    stale = [k for k, v in state.coords.items() if v.attrs.get("standard_name") == "realization"]
    state = state.drop_vars({"member", *stale} & set(state.coords))
    fixed, time = cf.fixed_names(state) | set(static), cf.time_dim(state)
    if time is not None:
        fixed |= {str(name) for name in state.data_vars if time not in state[name].dims}
    copied = count * state.nbytes < _LARGE
    moving = {k: v for k, v in state.data_vars.variables.items() if k not in fixed}
    repeated = {k: v.set_dims({"member": count, **v.sizes}).copy(copied) for k, v in moving.items()}
    return cf.laid_out_like(state.assign(repeated).assign_coords(member=np.arange(count)), given)
