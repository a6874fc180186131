"""Eastward and northward components near a pole, where north turns from one point to the next.

A station sees Σ wᵢ Rᵢ vᵢ, in which Rᵢ turns the vector at the grid point i into the station's own
east and north. A stencil has no negative weights, so each component is sampled as three means, with
the weights w, w (2 + R to the east) and w (2 + R to the north), whose differences give those sums.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda import cf

PART = "polar_part"  # the dimension of the three means
POLAR = 75.0  # degrees of latitude; nearer the equator, a 1° grid turns north by under 4°
_TURNED = np.cos(np.radians(2))  # a smaller turn of north is ignored
_MUCH_TURNED = np.cos(np.radians(20))  # beyond this, one component alone says too little
_SHIFT = 2.0  # keeps the weights positive


@dataclass(frozen=True, eq=False)
class Turning:
    """How one component at the `corners` adds to each station's [eastward, northward] one.

    `shares` has the shape (2, station, corner), and `axis` is 0 for an eastward component.
    """

    corners: cf.Corners
    shares: np.ndarray
    axis: int

    @staticmethod
    def of(
        grid: cf.Grid, corners: cf.Corners, lon: np.ndarray, lat: np.ndarray, axis: int
    ) -> "Turning":
        """That of stations at `lon` and `lat`. Away from the poles, nothing is turned."""
        index, weights = corners
        shares = np.zeros((2, *index.shape))
        shares[axis] = 1
        polar = np.flatnonzero((np.abs(lat) >= POLAR) & weights.any(1))
        if polar.size and grid.lon is not None and grid.lat is not None:
            points = (v.values.ravel()[index[polar]].astype(float) for v in (grid.lon, grid.lat))
            along = cf.east_and_north(*points)[axis]
            turned = np.einsum("sck,esk->esc", along, cf.east_and_north(lon[polar], lat[polar]))
            shares[:, polar] = np.where(weights[polar] != 0, turned, shares[:, polar])
        return Turning(corners, shares, axis)

    @property
    def matters(self) -> bool:
        """Whether any station's north differs from that of its corners."""
        return bool((self.shares[self.axis] < _TURNED).any())

    def alone(self) -> cf.Corners:
        """The corners of a component without its partner, but none where that is needed."""
        index, weights = self.corners
        seen = (weights * self.shares[self.axis]).sum(1, keepdims=True)
        return index, weights * (seen > _MUCH_TURNED * weights.sum(1, keepdims=True))

    def parts(self) -> list[cf.Corners]:
        """The corners of each of the three means."""
        index, weights = self.corners
        return [self.corners, *((index, weights * (_SHIFT + share)) for share in self.shares)]

    def toward(self, axis: int, means: xr.DataArray) -> xr.DataArray:
        """What the component adds to the stations' eastward (0) or northward one."""
        weights = self.corners[1]
        total = (weights * self.shares[axis]).sum(1) / weights.sum(1).clip(1e-30) + _SHIFT
        shifted = means.isel({PART: 1 + axis}) * xr.DataArray(total, dims="station")
        return shifted - _SHIFT * means.isel({PART: 0})
