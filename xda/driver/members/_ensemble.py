"""An ensemble from one state."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, per_value, state_bounds, within_bounds
from xda.driver.members._correlated import correlated
from xda.driver.members._patterns import Patterns
from xda.driver.members._static import STATIC_ATTRIBUTE, encode_patterns, pattern_count
from xda.files import Paths, opened
from xda.support import (
    EnsembleWarning,
    as_names,
    check_room,
    choose_seed,
    counted,
    limited,
    listing,
    warn,
)

_LARGE = 1_000_000_000  # bytes
_COPIES = 3  # of the members in double precision, while they are perturbed
_STREAM = 0xE25  # so that a truth and its ensemble can share a seed
_PACKING = 1e-3  # of a field's range: how far rounding takes it beyond a bound


def ensemble(
    state: xr.Dataset | Paths,
    members: int,
    static: str | Iterable[str] = (),
    *,
    spread: Any = None,
    length: Any = None,
    vertical: float = 0.4,
    history: xr.Dataset | Paths | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Make members of one state, along a new `member` dimension.

    With `spread` or `history` they are perturbed, and their mean is the state. Otherwise they are
    copies, which a model's own noise must part; above 1 GB, those are read-only views. If the state
    has several times, a member has the same perturbation at each.

    Cell bounds, meshes, masks, text, a model's constants and the variables named in `static` get no
    member dimension, nor do variables without time if `state` has a time dimension. But a
    variable that `spread` names always gets one, unless it is `static`.

    Args:
        spread: a standard deviation, one for all or a mapping by variable: a number in the
            variable's units, a string with units, or a DataArray. Other variables stay as they are,
            unless a `history` keeps them in balance with these.
        length: L, such as "500 km". Perturbations at the distance d correlate as exp(−d² / 2L²),
            and different variables are independent. By default L is three grid spacings.
        vertical: the same between levels, in the units of `LETKF`'s `vertical`: 1 is a factor e in
            pressure, or 7.5 km.
        history: states over time. Perturbations are then its anomalies about its seasonal and
            daily cycle, and so are balanced between variables and levels. They have the size of
            those anomalies, unless `spread` rescales them. The ensemble carries many more of them
            in an attribute, as a static covariance for the Kalman filters.
        bounds: `(low, high)` by variable, as for `assimilate`. With a `history`, they are by
            default also found as by `fit`.
        seed: repeats the perturbations.

    Note:
        A history's patterns are turned round a global or periodic grid without masks, as far as its
        two halves disagree. The attribute `xda_static` carries up to 1,024 of them in at most 16
        MB, or none if that is too little for twice as many as there are members. Members cannot
        spread where the state lies at a bound.

    Example:
        >>> state = xda.systems.Atmosphere().template[["t"]]
        >>> ds = xda.ensemble(state, 50, spread="2 K", length="1000 km", seed=0)
        >>> round(float(ds.xda.spread(dim=...).t))
        2
    """
    given = opened(state)
    count = limited("members", members)
    if length is not None and (spread is None or history is not None):
        raise ValueError("length= goes with spread=, and not with a history, which has its own")
    perturbed = spread is not None or history is not None
    ds = _repeated(cf.as_dataset(given, "the state"), count, as_names(static), spread, perturbed)
    if not perturbed:
        return cf.laid_out_like(ds, given)
    if count < 2:
        raise ValueError("perturbed members keep their mean, so there must be at least 2")

    ds = cf.dequantified(ds)
    masked = cf.masked(ds)
    layout = Layout.of(masked, cf.categories(ds, spread if isinstance(spread, Mapping) else ()))
    generator = np.random.default_rng([choose_seed(seed), _STREAM])
    if history is None:
        sizes = _sizes(layout, spread, 0.0)
        changes = sizes * correlated(layout, sizes > 0, count, length, vertical, generator)
    else:
        patterns = Patterns(cf.as_dataset(opened(history), "the history"), layout)
        wanted = None if spread is None else _sizes(layout, spread, np.nan)
        changes = patterns.draw(count, cf.find_time(ds), wanted, generator)
        carried = pattern_count(layout, count)
        if carried:
            further = patterns.draw(carried, cf.find_time(ds), wanted, generator)
            ds.attrs[STATIC_ATTRIBUTE] = encode_patterns(further, layout)
        if bounds is None:
            bounds = _kept_by(masked, patterns.bounds) or None
    changes = np.where(layout.valid, changes - changes.mean(0), 0)
    return cf.laid_out_like(_perturbed(ds, layout, changes, bounds), given)


def _repeated(
    state: xr.Dataset, count: int, static: Iterable[str], spread: object, perturbed: bool
) -> xr.Dataset:
    """Members that are all the state. They are mere views if large, or about to be `perturbed`."""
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

    fixed = cf.fixed_names(state)
    time = cf.time_dim(state)
    if time is not None:
        fixed |= {str(name) for name in state.data_vars if time not in state[name].dims}
    fixed = fixed - set(spread if isinstance(spread, Mapping) else ()) | set(static)
    moving = {k: v for k, v in state.data_vars.variables.items() if k not in fixed}
    if perturbed:
        nbytes = _COPIES * count * sum(8 * variable.size for variable in moving.values())
        check_room(nbytes, f"{count:,} perturbed members", "use fewer")
    copied = count * state.nbytes < _LARGE and not perturbed
    repeated = {k: v.set_dims({"member": count, **v.sizes}).copy(copied) for k, v in moving.items()}
    ds = state.assign(repeated).assign_coords(member=np.arange(count))
    ds.attrs = {k: v for k, v in ds.attrs.items() if k != STATIC_ATTRIBUTE}
    return ds


def _sizes(layout: Layout, spread: Any, otherwise: float) -> np.ndarray:
    sizes = np.where(layout.valid, per_value(layout, spread, "the spread", 0.0).ravel(), 0)
    if not (np.isfinite(sizes) & (sizes >= 0)).all() or not sizes.any():
        raise ValueError("the spread is a standard deviation: finite, and somewhere above zero")
    unnamed = per_value(layout, spread, "the spread", -1.0).ravel() < 0
    return np.where(unnamed, otherwise, sizes)


def _kept_by(ds: xr.Dataset, found: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The ends of a history's range, without those that the state lies well beyond."""
    kept = {}
    for name, (low, high) in found.items():
        least = float(ds[name].min())
        most = float(ds[name].max())
        slack = _PACKING * (most - least)
        kept[name] = (
            None if low is None or least < low - slack else low,
            None if high is None or most > high + slack else high,
        )
    return kept


def _perturbed(ds: xr.Dataset, layout: Layout, changes: np.ndarray, bounds: Any) -> xr.Dataset:
    """`ds` plus `changes` (member, size)."""
    ends = [layout.variables(end) for end in state_bounds(layout, bounds) or ()]
    ds = ds.copy()
    for name, change in layout.variables(changes, ["member"]).items():
        old = ds.variables[name]
        new = (old + change).transpose(*old.dims)
        if any(np.isfinite(end[name].values).any() for end in ends):
            limits = (end[name].set_dims(dict(old.sizes)).values[0] for end in ends)
            x, low, high = (torch.from_numpy(np.array(a)) for a in (new.values, *limits))
            moved = (change != 0).any("member")
            new = new.copy(data=within_bounds(x, low, high).numpy()).where(moved, old)
            at_bound = (old <= ends[0][name]) | (old >= ends[1][name])
            stuck = int((moved & at_bound.all("member")).sum())
            if stuck:
                warn(
                    f"{name!r} lies at a bound in {counted(stuck, 'cell')}, where members that "
                    "keep its mean cannot spread, so no report will move it",
                    EnsembleWarning,
                )
        if turn := cf.full_turn(name, old):
            new = new % turn
        dtype = old.dtype if old.dtype.kind == "f" or not change.any() else float
        # Packing suits the old values only.
        encoding = {k: v for k, v in old.encoding.items() if k == "grid_mapping"}
        ds[name] = xr.Variable(old.dims, new.values.astype(dtype), old.attrs, encoding)
    return ds
