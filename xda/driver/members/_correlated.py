"""Random fields with Gaussian correlations, on any grid: sums of random plane waves.

Waves with normal wavenumbers of spread 1/L have the correlation exp(−d² / 2L²). On the sphere they
pass through it in three dimensions, so that neither the seam nor the poles need care, and d is the
chord. Along a periodic axis, only whole numbers of waves are drawn.
"""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import Layout
from xda.support import positive

_WAVES = 128  # in a member's field; each member has its own, so the ensemble has no such limit
_POINTS = 4096  # that are worked on at a time, and stay in the cache
_SPACINGS = 3  # the default length, which every grid resolves
_SPREADS = 6  # of the wavenumbers, beyond which none is drawn


def correlated(
    layout: Layout,
    wanted: np.ndarray,
    members: int,
    length: object,
    vertical: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """Fields (member, size) of unit variance, for the variables that have a `wanted` value."""
    space = cf.Space(layout.template, layout.grid)
    out = np.zeros((members, layout.size))
    if length is not None and not space.size:
        raise ValueError("length= needs positions, and the state has none")
    scale = None if length is None else space.length(length, "length")
    for name in [k for k, field in layout.fields.items() if wanted[field.span].any()]:
        places = layout.index(name)
        *axes, heights = space.coordinates(layout.template[name])
        across = [d for d in places.dims if any(d in axis.dims for axis in axes)]
        sizes = {d: places.sizes[d] for d in across}
        points = np.array([axis.set_dims(sizes).values.ravel() for axis in axes], float)
        points = points.T.reshape(math.prod(sizes.values()), -1)
        order = places.transpose(*across, ...)
        root = _between_levels(heights, order, across, positive("vertical", vertical))
        located = np.isfinite(points).all(1) & bool(across)
        if scale is None and located.any():
            gap = cf.typical_gap(cf.Locations(points, points[:, 0]), space)
            scale = _SPACINGS * gap or math.inf
        for member in range(members):
            values = np.empty((len(points), len(root)))
            values[~located] = generator.standard_normal(((~located).sum(), len(root)))
            if scale is not None and located.any():
                values[located] = _waves(points[located], len(root), space, scale, generator)
            out[member, order.values.ravel()] = (values @ root).ravel()
    return out


def _between_levels(
    heights: xr.Variable, like: xr.DataArray, across: list[Hashable], length: float
) -> np.ndarray:
    """The root of the correlations between a variable's fields. Those at one height have none."""
    sizes = {d: n for d, n in like.sizes.items() if d not in across}
    heights = heights.mean([d for d in heights.dims if d not in sizes])
    others = [d for d in sizes if d not in heights.dims]
    count = math.prod(sizes[d] for d in others)
    group = xr.Variable(others, np.arange(count).reshape([sizes[d] for d in others]))
    z, group = (v.set_dims(sizes).values.ravel() for v in (heights, group))
    alike = np.nan_to_num(np.exp(-0.5 * (np.subtract.outer(z, z) / length) ** 2))
    alike *= np.equal.outer(group, group)
    np.fill_diagonal(alike, 1)
    values, vectors = np.linalg.eigh(alike)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _waves(
    points: np.ndarray, fields: int, space: cf.Space, length: float, generator: np.random.Generator
) -> np.ndarray:
    """Independent fields (point, field) that share their wavenumbers."""
    points = points * (cf.EARTH_RADIUS if space.sphere else 1)
    numbers = generator.standard_normal((points.shape[1], _WAVES)) / length
    for k, axis in enumerate([] if space.sphere else space.axes):
        if axis.period:
            unit = 2 * np.pi / axis.period
            most = math.ceil(_SPREADS / (length * unit))
            whole = unit * np.arange(-most, most + 1)
            chances = np.exp(-0.5 * (whole * min(length, _SPREADS * axis.period)) ** 2)
            numbers[k] = generator.choice(whole, _WAVES, p=chances / chances.sum())
    amplitudes = generator.standard_normal((2, _WAVES, fields), np.float32) / math.sqrt(_WAVES)
    out = np.empty((len(points), fields))
    points = points - points.mean(0)
    for start in range(0, len(points), _POINTS):
        phases = (points[start : start + _POINTS] @ numbers).astype(np.float32)
        out[start : start + _POINTS] = (
            np.cos(phases) @ amplitudes[0] + np.sin(phases) @ amplitudes[1]
        )
    return out
