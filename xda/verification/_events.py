"""Scores of what lies beyond a threshold, such as heavy rain."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage

from xda import cf
from xda.support import one_of, whole
from xda.verification._pairs import Dims, Pair
from xda.verification._scores import crps, exceedances, threshold_of


def twcrps(pair: Pair, dim: Dims, threshold: object, tail: str, fair: bool) -> xr.DataArray:
    """The CRPS of max(x, threshold), or for the lower tail of min(x, threshold)."""
    one_of("tail", tail, ("upper", "lower"))
    if pair.truth is None:
        raise ValueError("this score needs a truth")
    limit = threshold_of(pair, threshold)

    def clip(values: xr.Variable) -> xr.Variable:
        return xr.apply_ufunc(
            np.maximum if tail == "upper" else np.minimum, values, limit, dask="allowed"
        )

    members = clip(pair.members.variable).transpose(*pair.members.dims)
    clipped = replace(pair, members=pair.members.copy(data=members.data))
    return crps(replace(clipped, truth=clip(pair.truth)), dim, fair)


def fss(pair: Pair, dim: Dims, threshold: object, window: int) -> xr.DataArray:
    """1 − ⟨(f − o)²⟩ / ⟨f² + o²⟩, for the shares f and o of each window above the threshold."""
    window = whole("window", window)
    grid = cf.find_grid(pair.members)
    if not grid.axes and len(grid.dims) != 2:
        raise ValueError(
            f"the fractions skill score needs a grid of rows and columns, which "
            f"{pair.members.name!r} or its truth lacks"
        )
    shortest = min(pair.members.sizes[name] for name in grid.dims)
    if window > shortest:
        raise ValueError(f"a window of {window} cells does not fit into a grid of {shortest}")
    chance, happened = exceedances(pair, threshold)
    forecast = _fractions(chance, grid, window)
    observed = _fractions(happened, grid, window)
    worst = pair.mean(forecast**2 + observed**2, dim)
    return 1 - pair.mean((forecast - observed) ** 2, dim) / worst.where(worst > 0)


def _fractions(events: xr.Variable, grid: cf.Grid, window: int) -> xr.Variable:
    """The mean over the known cells of the window about each known cell, if the window fits."""

    def means(values: np.ndarray) -> np.ndarray:
        known = ~np.isnan(values)
        sizes = [1] * (values.ndim - len(grid.dims)) + [window] * len(grid.dims)
        total = ndimage.uniform_filter(np.where(known, values, 0.0), sizes, mode="wrap")
        count = ndimage.uniform_filter(known.astype(float), sizes, mode="wrap")
        return total / np.where(known, count, np.nan)

    fractions: xr.Variable = xr.apply_ufunc(
        means,
        events,
        input_core_dims=[grid.dims],
        output_core_dims=[grid.dims],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    for name in set(grid.dims) - set(grid.periodic):
        size = events.sizes[name]
        first = xr.Variable(name, np.arange(size)) - window // 2
        fractions = fractions.where((first >= 0) & (first + window <= size))
    return fractions.transpose(*events.dims)
