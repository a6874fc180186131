"""Noise on the sphere with the same power in every degree, as GenCast was trained with."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from xda.cf._harmonics import legendre
from xda.diffusion._noise import Noise


class SphericalNoise:
    """ε with covariance (1/L) Σ_l P_l(p·p′) over the degrees l < L = longitudes/2.

    Tensors are (member, channel, latitude, longitude), with evenly spaced longitudes.
    """

    def __init__(self, lat: tuple[float, ...], longitudes: int, device: torch.device) -> None:
        self.longitudes, self.degrees = longitudes, longitudes // 2
        weights = (self.degrees * (2 * np.arange(self.degrees) + 1.0))[:, None] ** -0.5
        bands = np.array_split(np.radians(lat), max(len(lat) // 32, 1))
        parts = [(legendre(self.degrees, band) * weights).astype("f4") for band in bands]
        self.table = torch.from_numpy(np.concatenate(parts, -1)).to(device)  # (order, degree, lat)

    def draw(self, noise: Noise, like: Tensor) -> Tensor:
        """One field for each member and channel."""
        shape = (like.shape[1], self.degrees, self.degrees, 2)
        draws = torch.from_numpy(noise.array(shape)).to(self.table.device)
        draws[:, :, 1:] *= 0.5**0.5  # the real transform counts these orders twice
        return self._synthesise(draws).to(like.dtype)

    def times(self, v: Tensor) -> Tensor:
        """Cov(ε) v."""
        waves = torch.view_as_real(torch.fft.rfft(v.float())[..., : self.degrees])
        return self._synthesise(torch.einsum("bcjmr,mlj->bcmlr", waves, self.table)).to(v.dtype)

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        waves = torch.einsum("bcmlr,mlj->bcjmr", coefficients, self.table).contiguous()
        waves[..., 0, 1] = 0
        return torch.fft.irfft(torch.view_as_complex(waves), self.longitudes, norm="forward")


spherical_noise = lru_cache(maxsize=2)(SphericalNoise)
