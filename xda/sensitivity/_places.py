"""A labelled field as layers of points, which is the form that a taper needs."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xda import cf


class Places:
    """Where the values of one field lie.

    Attributes:
        like: the field, without members or times.
        points: the horizontal positions (point, axis), which are NaN if the field has none.
        heights: (layer, point), or (layer, 1) if each layer is level.
    """

    def __init__(self, like: xr.DataArray, space: cf.Space) -> None:
        self.like = like
        *axes, heights = space.coordinates(like)
        # A zonal mean has a latitude, and yet no position.
        roles = [role for role in ("longitude", "latitude") if cf.find(space.template, role)]
        if not all(cf.find(like, role) for role in roles):
            axes = [xr.Variable((), np.nan)] * len(axes)
        horizontal = {dim for axis in axes for dim in axis.dims} or set(like.dims)
        across = {dim: size for dim, size in like.sizes.items() if dim in horizontal}
        layers = {dim: size for dim, size in like.sizes.items() if dim not in horizontal}
        self._sizes = layers | across
        self.shape = math.prod(layers.values()), math.prod(across.values())
        self.points = np.empty((self.shape[1], len(axes)))
        for k, axis in enumerate(axes):
            self.points[:, k] = axis.set_dims(across).values.ravel()
        if set(heights.dims) <= set(layers):
            self.heights = heights.set_dims(layers).values.reshape(-1, 1)
        else:
            self.heights = self.flat(heights)

    @property
    def located(self) -> bool:
        """Whether it has horizontal positions."""
        return bool(np.isfinite(self.points).any())

    def heights_at(self, layer: int, points: np.ndarray) -> np.ndarray:
        """Those of some points of a layer: just one, if the layer is level."""
        heights = self.heights[layer]
        return heights if len(heights) == 1 else heights[points]

    def flat(self, values: xr.Variable, lead: Sequence[Hashable] = ()) -> np.ndarray:
        """Values on the field's dimensions, and some `lead`ing ones, as (*lead, layer, point)."""
        sizes = {dim: values.sizes.get(dim, 1) for dim in lead}
        whole = values.to_base_variable().compute().set_dims(sizes | self._sizes)
        return whole.values.astype(float).reshape(*sizes.values(), *self.shape)

    def labelled(self, values: np.ndarray) -> xr.DataArray:
        """The inverse of `flat`."""
        variable = xr.Variable(list(self._sizes), values.reshape(list(self._sizes.values())))
        return xr.DataArray(variable.transpose(*self.like.dims), self.like.coords)


def anomalies(members: np.ndarray, axis: int = 0) -> np.ndarray:
    """Members less their mean, over √(N − 1), so that products sum to covariances. NaN gives 0."""
    centred = members - members.mean(axis, keepdims=True)
    return np.nan_to_num(centred, copy=False) / math.sqrt(members.shape[axis] - 1)
