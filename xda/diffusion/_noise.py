"""Random draws keyed by seed, purpose and member, and the laws of noise that models train with."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.support import choose_seed

_BLOCK = 8192  # small members share a generator, about this many values to each
_GROUP = 8  # members whose balanced draws sum to zero; usual ensemble sizes are multiples of it


@dataclass(frozen=True, eq=False)
class Noise:
    """A named stream of random numbers for some members of the ensemble.

    A draw depends on the run's seed, the step, the stream's name and the member, and on nothing
    else. The same call gives the same numbers again, so name each use with `at`.

    In a `balanced` stream the draws of each eight members sum to zero. Each is still standard
    normal, but together they add no sampling error to the ensemble's mean.
    """

    key: str
    members: np.ndarray
    device: torch.device
    balanced: bool = False
    _as_stored: bool = False  # whether a step must draw as it did for stores of format 1

    @classmethod
    def seeded(cls, seed: int | None, purpose: str, count: int, device: torch.device) -> "Noise":
        """The stream for `count` members. By `purpose`, a truth and a filter can share a seed."""
        return cls(f"{choose_seed(seed)}/{purpose}", np.arange(count), device)

    def at(self, label: str | int) -> "Noise":
        """An independent stream."""
        return Noise(
            f"{self.key}/{label}", self.members, self.device, self.balanced, self._as_stored
        )

    def take(self, batch: slice) -> "Noise":
        """The same stream for some of the members."""
        return replace(self, members=self.members[batch])

    def generator(self, part: str | int = "all") -> np.random.Generator:
        """A generator for one part of the stream; by default, for the ensemble as a whole."""
        digest = hashlib.blake2b(f"{self.key}#{part}".encode(), digest_size=16).digest()
        return np.random.Generator(np.random.SFC64(int.from_bytes(digest)))

    def array(self, shape: tuple[int, ...]) -> np.ndarray:
        """Standard normal float32 values of shape (member, *shape)."""
        size = math.prod(shape)
        if self.balanced:
            groups, where = np.unique(self.members // _GROUP, return_inverse=True)
            whole = (groups[:, None] * _GROUP + np.arange(_GROUP)).ravel()
            draws = Noise(self.key, whole, self.device).array(shape).reshape(-1, _GROUP, *shape)
            draws -= draws.mean(1, keepdims=True)
            draws *= math.sqrt(_GROUP / (_GROUP - 1))
            return draws[where, self.members % _GROUP]
        per_block = max(_BLOCK // max(size, 1), 1)
        blocks, rows = np.divmod(self.members, per_block)
        out = np.empty((len(rows), size), np.float32)
        starts = [0, *(np.flatnonzero(np.diff(blocks)) + 1), len(rows)]
        for start, stop in pairwise(starts):
            own = rows[start:stop]
            generator = self.generator(int(blocks[start]))
            out[start:stop] = generator.standard_normal((own.max() + 1, size), np.float32)[own]
        return out.reshape(len(rows), *shape)

    def like(self, x: Tensor) -> Tensor:
        """Standard normal values with the shape and dtype of `x`, a tensor (member, ...)."""
        if len(x) != len(self.members):
            raise ValueError(f"noise is drawn for {len(self.members)} members, which come first")
        return torch.from_numpy(self.array(tuple(x.shape[1:]))).to(self.device, x.dtype)


class SphericalNoise:
    """ε with covariance (1/L) Σ_l P_l(p·p′) over the degrees l < L = longitudes/2.

    Tensors are (member, channel, latitude, longitude), with evenly spaced longitudes.
    """

    def __init__(self, lat: tuple[float, ...], longitudes: int, device: torch.device) -> None:
        self.longitudes, self.degrees = longitudes, longitudes // 2
        weights = (self.degrees * (2 * np.arange(self.degrees) + 1.0))[:, None] ** -0.5
        bands = np.array_split(np.radians(lat), max(len(lat) // 32, 1))
        parts = [(cf.legendre(self.degrees, band) * weights).astype("f4") for band in bands]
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
