"""A labelled collection of snapshots, checked and read into arrays."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.diffusion import evenly
from xda.support import counted, listing

FEWEST = 8  # snapshots
_FEWEST_VALUES = 200  # of each variable, that differ from its commonest one
_BLOCKS = 30  # of neighbouring snapshots, which are held out together as they may be alike
_HELD_OUT = 10  # one in this many blocks
# Seconds. Times with a shorter divisor are irregular, and longer periods may differ, as pentads do.
_DIVISORS = 300, 5 * 86_400
_SNAPSHOT = "xda_snapshot"


class Archive:
    """The snapshots of `ds` along `dims`, or evenly spaced ones that hold `most` values.

    Attributes:
        layout: that of the variables that are learnt. Its template also has the others.
        given_layout: that of the `given` ones, on the same grid; None if there are none.
        values: (snapshot, size), as is `given`.
        constant: the given variables that are the same in all snapshots.
        period: the seconds over which the variables are sums or means, if the archive says.
    """

    def __init__(
        self, ds: xr.Dataset, dims: Sequence[str], given: Sequence[str], most: int
    ) -> None:
        ds = cf.dequantified(ds.drop_vars(cf.diagnostic_names(ds)))
        _check_names(ds, dims, given)
        ds = ds.reset_coords([name for name in given if name in ds.coords])
        self.count = int(np.prod([ds.sizes[dim] for dim in dims]))
        if self.count < FEWEST:
            raise ValueError(
                f"the archive has {counted(self.count, 'snapshot')} along {listing(dims)}, and a "
                f"prior needs at least {FEWEST}"
            )
        self.layout = _layout(ds, dims, given)
        self.given_layout = given_layout(self.layout, given)
        self.constant = tuple(name for name in given if not set(dims) & set(ds[name].dims))
        self.period = _period(ds, self.layout.names)
        chosen = evenly(np.arange(self.count), max(most // self.layout.size, FEWEST))
        places = np.unravel_index(chosen, [ds.sizes[dim] for dim in dims])
        ds = ds.isel({d: xr.Variable(_SNAPSHOT, k) for d, k in zip(dims, places, strict=True)})
        self.values = self.layout.pack(ds, [_SNAPSHOT])
        self.given = np.zeros((len(chosen), 0))
        if self.given_layout is not None:
            self.given = self.given_layout.pack(ds, [_SNAPSHOT])
        self._check_values()
        self.layout.set_values(_mean(self.values))
        for name in set(given) - set(self.constant):
            usual = ds.variables[name].compute().mean(_SNAPSHOT, keep_attrs=True)
            self.layout.template[name] = usual

    def _check_values(self) -> None:
        """Take a place that lacks a given value as a gap, and raise if too little is left."""
        if np.isinf(self.values).any() or np.isinf(self.given).any():
            raise ValueError("the archive holds infinite values: mask them as NaN")
        for name, field in self.given_layout.fields.items() if self.given_layout else ():
            if np.isnan(self.given[:, field.span]).all():
                raise ValueError(f"the given {name!r} is missing throughout the archive")
        points = self.layout.size // self.layout.shape[0]
        lacking = np.isnan(self.given).reshape(len(self.given), -1, points).any(1)
        self.values[np.tile(lacking, self.layout.shape[0])] = np.nan
        filled = np.isfinite(self.values).any(1)
        self.values = self.values[filled]
        self.given = self.given[filled]
        if len(self.values) < FEWEST:
            raise ValueError(
                f"only {len(self.values)} of the archive's snapshots have values, and a prior "
                f"needs at least {FEWEST}"
            )
        for name, field in self.layout.fields.items():
            values = self.values[:, field.span]
            distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
            others = counts.sum() - counts.max(initial=0)
            if not others:
                value = f"{distinct[0]:g}" if distinct.size else "missing"
                raise ValueError(
                    f"{name!r} is {value} throughout the archive, so nothing can be learnt of it: "
                    "take snapshots in which it varies, or drop it"
                )
            if others < min(_FEWEST_VALUES, counts.sum() / 4):
                raise ValueError(
                    f"only {others} values of {name!r} in the archive differ from "
                    f"{distinct[counts.argmax()]:g}, and a prior needs {_FEWEST_VALUES}"
                )


def _check_names(ds: xr.Dataset, dims: Sequence[str], given: Sequence[str]) -> None:
    absent = [dim for dim in dims if dim not in ds.dims]
    if absent or not dims:
        raise ValueError(f"dim must be among the archive's {listing(ds.dims)}, not {absent}")
    absent = [name for name in given if name not in ds.variables or name in ds.dims]
    if absent:
        raise ValueError(f"given names {listing(absent)}; the archive has {listing(ds.data_vars)}")
    text = [name for name in given if ds[name].dtype.kind not in "fiub"]
    if text:
        raise ValueError(f"given names {listing(text)}, whose values must be numbers")


def _layout(ds: xr.Dataset, dims: Sequence[str], given: Sequence[str]) -> Layout:
    """That of one snapshot. Variables that are the same in all of them are static."""
    varying = [name for name, array in ds.variables.items() if set(dims) & set(array.dims)]
    bounds = cf.time_bounds(ds)
    names = [
        name
        for name in varying
        if name in ds.data_vars
        and name not in (*given, *cf.descriptive(ds), getattr(bounds, "name", None))
    ]
    if not names:
        raise ValueError(f"no variable but the given ones varies along {listing(dims)}")
    one = ds.drop_vars(set(varying) - {*names, *given}).isel(dict.fromkeys(dims, 0))
    time = cf.find_time(one)
    spare = [dim for dim in (cf.find_member(one), time and time.dim) if dim]
    if spare:
        raise ValueError(
            f"each snapshot still has the dimension {listing(spare)}: select one along it, or "
            f"pass dim={[*dims, *spare]}"
        )
    one = one.drop_vars([time.name, *cf.STAMP_NAMES] if time else [], errors="ignore")
    layout = Layout(one.compute(), names)
    off = [name for name in names if not set(layout.grid.dims) & set(one[name].dims)]
    if off and len(layout.grid.dims) == 2:
        raise ValueError(
            f"{listing(off)} must lie on the grid of the other variables, "
            f"{listing(layout.grid.dims)}: drop that from the archive, or name it in given="
        )
    return layout


def given_layout(layout: Layout, names: Sequence[str]) -> Layout | None:
    """That of some variables of the template, each spread over the whole grid."""
    if not names:
        return None
    template = layout.template
    state = {dim for name in layout.names for dim in template[name].dims}
    grid = {dim: template.sizes[dim] for dim in layout.grid_dims}
    spread = {}
    for name in names:
        variable = template.variables[name]
        if grid and set(cf.grid_of(template, name).dims) - state:
            raise ValueError(
                f"the given {name!r} lies on another grid: interpolate it to that of "
                f"{listing(layout.names)}, or pass its values as observations"
            )
        others = {dim: size for dim, size in variable.sizes.items() if dim not in grid}
        spread[name] = variable.set_dims(others | grid).astype(float)
    return Layout(template.assign(spread), names)


def _period(ds: xr.Dataset, names: Sequence[str]) -> float | None:
    time = cf.find_time(ds)
    if time is None or cf.calendar_of(time.values) == cf.PLAIN:
        return None
    times = cf.to_number(time.values)
    gaps = np.diff(np.unique(times[np.isfinite(times)]))
    spacing = gaps.min(initial=np.inf)
    # Snapshots that were picked from a series lie whole periods apart.
    common = np.gcd.reduce(gaps.round().astype(int))
    if _DIVISORS[0] <= common and spacing < _DIVISORS[1]:
        spacing = common
    summed = [periods for name, periods in cf.periods_of(ds).items() if name in names]
    lengths = np.ravel([-np.subtract(*periods.at(times, spacing)) for periods in summed])
    return float(lengths[0]) if lengths.size and np.ptp(lengths) < 1 else None


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the snapshots; NaN where none has a value."""
    return torch.from_numpy(values).nanmean(0).numpy()


def held_out(activity: np.ndarray) -> np.ndarray:
    """A tenth of the snapshots, in blocks that range from much `activity` to little."""
    blocks = np.array_split(np.arange(len(activity)), min(_BLOCKS, len(activity)))
    blocks.sort(key=lambda block: -activity[block].mean())
    first = min(_HELD_OUT // 2, len(blocks) // 4)
    return np.sort(np.concatenate(blocks[first::_HELD_OUT]))
