"""A covariance on the sphere, for a model whose noise is drawn in spherical harmonics."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from xda.diffusion._covariance import Covariance, Spectrum
from xda.diffusion._noise import SphericalNoise, spherical_noise

_RESOLVED = 1e-3  # of the largest singular value, below which the grid cannot tell harmonics apart
_LEAST = 1e-6  # of the mean eigenvalue


class IsotropicCovariance(Covariance):
    """Q = L Λ Lᵀ, where the model's noise is L u for a white u, and Λ has a block for each degree.

    The eigenvalues are those of Λ, so they compare with σ² as they do for white noise, and `times`
    gives L f(Λ) Lᵀ v. A draw gives 2l + 1 samples of the block at degree l, so a few draws suffice.
    """

    def __init__(self, shape: tuple[int, ...], lat: tuple[float, ...]) -> None:
        super().__init__(shape)
        channels, _, longitudes = self.shape
        degrees = longitudes // 2
        self.lat = tuple(lat)
        self.rank = channels
        self.basis = torch.zeros(degrees, channels, channels, device="cpu")
        self.values = torch.ones(degrees, 1, channels, device="cpu")
        self.floor = torch.ones(degrees, 1, 1, device="cpu")

    def settings(self) -> dict[str, Any]:
        return {"lat": self.lat}

    @classmethod
    def fit(cls, samples: Tensor, law: SphericalNoise) -> "IsotropicCovariance":
        """From zero-mean samples. Few of them leave weaker correlations between the channels."""
        fitted = cls(samples.shape[1:], law.lat).to(samples.device)
        channels = samples.shape[1]
        parts = (fitted._coefficients(sample) for sample in samples.split(1))
        sums = torch.stack([torch.einsum("bcmlr,bdmlr->lcd", u, u) for u in parts]).double().sum(0)
        count = len(samples) * fitted._orders[:, None, None]
        blocks = sums / count
        doubt = channels / (channels + count).double()
        blocks = blocks.lerp(blocks.diagonal(0, 1, 2).diag_embed(), doubt)
        values, basis = torch.linalg.eigh(blocks)
        fitted.values.copy_(values.clamp(min=_LEAST * float(values.mean()) + 1e-12)[:, None])
        fitted.floor.fill_(float(fitted.values.min()))
        fitted.basis.copy_(basis)
        return fitted

    def times(self, v: Tensor, f: Spectrum) -> Tensor:
        law = self._law
        u = self._mixed(_transformed(v, law.table, "backward"), f)
        return law.synthesise(u).to(v.dtype)

    def root(self, white: Tensor, sigma: float = math.inf) -> Tensor:
        u = _transformed(white, _inverses(self._law)[1], "ortho")
        left = self.left(sigma)
        u = self._mixed(u, lambda value: left(value).sqrt())
        return self._law.synthesise(u).to(white.dtype)

    def average(self, f: Spectrum) -> Tensor:
        return (self._orders[:, None] * f(self.values).mean(-1)).sum(0) / self._orders.sum()

    def _squares(self, error: Tensor, f: Spectrum) -> float:
        u = self._coefficients(error)
        return float((u * self._mixed(u, f)).sum() * error[0, 0].numel() / self._orders.sum())

    @property
    def _law(self) -> SphericalNoise:
        return spherical_noise(self.lat, self.shape[-1], self.values.device)

    @property
    def _orders(self) -> Tensor:
        return 2 * torch.arange(len(self.values), device=self.values.device) + 1.0

    def _coefficients(self, z: Tensor) -> Tensor:
        """The u (member, channel, order, degree, 2) for which L u is nearest to z."""
        u = _transformed(z, _inverses(self._law)[0], "forward")
        u[:, :, 1:] *= 2**0.5
        return u

    def _mixed(self, u: Tensor, f: Spectrum) -> Tensor:
        """f(Λ) u."""
        blocks = (self.basis * f(self.values)) @ self.basis.mT
        return torch.einsum("lcd,bdmlr->bcmlr", blocks, u)


def _transformed(v: Tensor, table: Tensor, norm: str) -> Tensor:
    """Fourier's transform along the circles of latitude, and then a table (order, degree, lat)."""
    waves = torch.view_as_real(torch.fft.rfft(v.float(), norm=norm)[..., : len(table)])
    return torch.einsum("bcjmr,mlj->bcmlr", waves, table)


@lru_cache(maxsize=2)
def _inverses(law: SphericalNoise) -> tuple[Tensor, Tensor]:
    """The pseudo-inverse of the law's table, and the orthogonal table that is nearest to it."""
    left, sizes, right = torch.linalg.svd(law.table, full_matrices=False)
    kept = sizes > _RESOLVED * sizes.amax(1, keepdim=True)
    return (left * torch.where(kept, 1 / sizes, 0)[:, None]) @ right, (left * kept[:, None]) @ right
