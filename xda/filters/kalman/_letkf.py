"""The local ensemble transform Kalman filter."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import helmert, lapack
from torch import Tensor

from xda.bridge import to_tensor
from xda.diffusion import Noise
from xda.filters._base import Step
from xda.filters.kalman._kalman import KalmanFilter
from xda.filters.kalman._update import Radii, by_tiles, local_update
from xda.operators import ObsSpace


@dataclass(frozen=True, kw_only=True, repr=False)
class LETKF(KalmanFilter):
    """The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007).

    At each grid point, with R⁻¹ tapered by distance and A = (N − 1) I + Yᵀ R⁻¹ Y, the anomalies X
    become X √((N − 1) A⁻¹), and the mean moves by X A⁻¹ Yᵀ R⁻¹ (y − ȳ).

    Args:
        radius: the Gaspari-Cohn half-width: "500 km", or a number in the coordinate's own units. By
            default it is fitted at each step to the ensemble's size and correlations.
        vertical: the half-width in log pressure (or in 7.5 km of height, or else in the vertical
            coordinate's own units); None does not localise in the vertical. In the ocean the
            default, 1, means a factor e in the depth plus 100 m.
        inflation: multiplies the forecast's anomalies, wherever observations reach.
        relaxation: the share of the spread lost in the analysis that is given back (RTPS).
        rotate: mix the members by a random rotation, which keeps their mean and covariance.
        lag: report each state only after this many later steps have updated it (a smoother).

    Example:
        >>> state = xda.systems.Atmosphere().template[["t"]]
        >>> ds = xda.ensemble(state, 20, spread="2 K", length="800 km", seed=0)
        >>> obs = xda.Observations(xda.operators.Stations([0], [45])(state + 3), error="0.5 K")
        >>> posterior = xda.assimilate(ds, obs, method=xda.filters.LETKF("1000 km"))
        >>> change = (posterior.mean("member") - state).t
        >>> bool(change.max() > 2), bool(abs(change.sel(longitude=180)).max() < 1e-3)
        (True, True)
    """

    radius: Any = field(default=None, kw_only=False)
    vertical: float | None = 1.0
    rotate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        Radii(self.radius, self.vertical)

    def _update_history(
        self, history: Tensor, dy: Tensor, innovation: Tensor, obs: ObsSpace, step: Step
    ) -> Tensor:
        patches = Radii(self.radius, self.vertical).patches(history[:, -1], dy, obs, step)

        def update(prior: Tensor) -> Tensor:
            rounding = step._workspace.rounding
            posterior = local_update(prior, dy, innovation, patches, rounding, self.inflation)
            posterior = self._relaxed(prior, posterior)
            return _rotated(posterior, step.noise) if self.rotate else posterior

        return by_tiles(history, step, update)


_helmert = lru_cache(maxsize=1)(partial(helmert, full=True))


def _rotated(tile: Tensor, noise: Noise) -> Tensor:
    members = len(tile)
    draws = noise.generator("rotation").standard_normal((members, members))
    draws[:, 0] = 1  # a random basis that starts along the mean, as Helmert's does
    triangle, reflections = lapack.dgeqrf(draws)[:2]  # without the overhead of NumPy's qr
    basis = lapack.dorgqr(triangle, reflections)[0]
    rotation = basis * np.sign(triangle.diagonal()) @ _helmert(members)
    flat = tile.flatten(1)
    mean = flat.mean(0)
    return mean.addmm(to_tensor(rotation, tile.device, tile.dtype), flat - mean).view_as(tile)
