"""The Gaussian field that an archive's scores resemble most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from xda.diffusion import Covariance
from xda.emulators.priors._stationary import Kernels, StationaryCovariance

_WINDOWS = 5, 17  # cells a side, over which the given variables are also averaged


@dataclass(frozen=True, eq=False)
class GaussianField:
    """u = centre + slopes · predictors + scale · z, with z of mean 0 and the `covariance`.

    Attributes:
        centre: (channel, *grid), as is `scale`. Their grid axes have length 1 if they are the same
            everywhere.
        slopes: (channel, predictor).
        spread: kernels that serve any grid, or a covariance of the archive's own grid.
    """

    centre: Tensor
    scale: Tensor
    slopes: Tensor
    spread: Kernels | Covariance

    @property
    def homogeneous(self) -> bool:
        """Whether it is the same everywhere, and so serves another grid."""
        return isinstance(self.spread, Kernels) and self.centre[0].numel() == 1

    def mean(self, given: Tensor) -> Tensor:
        """That of u, for the scores (sample, channel, *grid) of the given variables."""
        slopes = self.slopes.to(given.device)
        explained = torch.einsum("cp,np...->nc...", slopes, predictors(given))
        return self.centre.to(given.device) + explained

    def covariance(self, grid: Sequence[int], periodic: Sequence[bool]) -> Covariance:
        """That of z. It is shared, and so must not be changed."""
        if isinstance(self.spread, Kernels):
            return _on_grid(self.spread, tuple(grid), tuple(periodic))
        return self.spread


_on_grid = lru_cache(maxsize=4)(StationaryCovariance)


def predictors(given: Tensor) -> Tensor:
    """Fields (sample, channel, *grid) and their running means, stacked on the channel."""
    if given.ndim == 2 or not given.shape[1]:
        return given
    means = []
    for window in _WINDOWS:
        mean = given
        for axis in range(2, given.ndim):
            rows = mean.movedim(axis, -1)
            padded = F.pad(rows.reshape(-1, 1, rows.shape[-1]), (window // 2,) * 2, "replicate")
            mean = F.avg_pool1d(padded, window, 1).view(rows.shape).movedim(-1, axis)
        means.append(mean)
    return torch.cat([given, *means], 1)


def highest_level(covariance: Covariance) -> float:
    """The noise level that drowns even the leading direction."""
    return max(3 * math.sqrt(covariance.largest), 30.0)
