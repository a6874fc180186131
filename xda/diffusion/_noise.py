"""Random draws keyed by seed, purpose and member, and the laws of noise that models train with."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from itertools import pairwise

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from xda import cf
from xda.support import choose_seed, internal

_BLOCK = 8192  # small members share a generator, about this many values to each
_LARGE = 250_000  # values in a member, from which drawing its whole group would cost much
_CPU = torch.device("cpu")
BALANCED_GROUP = 8  # members whose draws sum to zero; usual ensemble sizes are multiples of it


@internal("on_host")
@dataclass(frozen=True, eq=False)
class Noise:
    """A named stream of random numbers for some members of the ensemble.

    A draw depends on the run's seed, the step, the stream's name, the member and the device
    (any CPU, or one model of GPU), and on nothing else. The same call gives the same numbers again,
    so name each use with `at`.

    In a `balanced` stream the draws of each eight members sum to zero. Each is still standard
    normal, but together they add no sampling error to the ensemble's mean.

    Example:
        A random walk, whose spread after four steps is 2:

        >>> class Walk(xda.models.Model):
        ...     def step(self, past, context):
        ...         return past[:, -1] + context.noise.at("kick").like(past[:, -1])
        >>> state = xr.Dataset({"t": 0.0}, {"time": 0})
        >>> run = xda.forecast(xda.ensemble(state, 5000), Walk(state, 1), steps=4, seed=0)
        >>> round(float(run.t[-1].std()), 1)
        2.0
    """

    key: str
    members: np.ndarray
    device: torch.device
    balanced: bool = False
    on_host: bool = False  # whether the CPU draws, so that every device gets the same numbers

    @classmethod
    def seeded(cls, seed: int | None, purpose: str, count: int, device: torch.device) -> "Noise":
        """The stream for `count` members. By `purpose`, a truth and a filter can share a seed."""
        return cls(f"{choose_seed(seed)}/{purpose}", np.arange(count), device)

    def at(self, label: str | int) -> "Noise":
        """An independent stream."""
        return Noise(f"{self.key}/{label}", self.members, self.device, self.balanced, self.on_host)

    def take(self, batch: slice) -> "Noise":
        """The same stream for some of the members."""
        return Noise(self.key, self.members[batch], self.device, self.balanced, self.on_host)

    def generator(self, part: str | int = "all") -> np.random.Generator:
        """A generator for one part of the stream; by default, for the ensemble as a whole."""
        return np.random.Generator(np.random.SFC64(self._seed(part)))

    def array(self, shape: tuple[int, ...]) -> np.ndarray:
        """Standard normal float32 values of shape (member, *shape), drawn on the CPU."""
        return replace(self, device=_CPU)._draw(shape).numpy()

    def like(self, x: Tensor) -> Tensor:
        """Standard normal values with the shape and dtype of `x`, a tensor (member, ...).

        They are drawn on the run's device, and each kind of device draws other numbers.
        """
        if len(x) != len(self.members):
            raise ValueError(f"noise is drawn for {len(self.members)} members, which come first")
        return self._draw(tuple(x.shape[1:])).to(x.dtype)

    def _seed(self, part: str | int) -> int:
        digest = hashlib.blake2b(f"{self.key}#{part}".encode(), digest_size=16).digest()
        return int.from_bytes(digest)

    def _draw(self, shape: tuple[int, ...]) -> Tensor:
        if self.on_host and self.device.type != "cpu":
            return replace(self, device=_CPU)._draw(shape).to(self.device)
        size = math.prod(shape)
        per_block = max(_BLOCK // max(size, 1), 1)
        if not self.balanced:
            parts = [self._block(k, rows, per_block, size) for k, rows in self._runs(per_block)]
        elif size < _LARGE:
            per_block = max(per_block // BALANCED_GROUP, 1) * BALANCED_GROUP
            parts = [self._centred(k, rows, per_block, size) for k, rows in self._runs(per_block)]
        else:
            parts = [self._rotated(k, rows, size) for k, rows in self._runs(BALANCED_GROUP)]
        draws = parts[0] if len(parts) == 1 else torch.cat(parts)
        return draws.reshape(-1, *shape)

    def _runs(self, length: int) -> list[tuple[int, slice]]:
        """The members, as consecutive rows of blocks of that `length`."""
        count = len(self.members)
        if count <= length and self.members[0] == 0 and self.members[-1] == count - 1:
            return [(0, slice(0, count))]
        blocks, rows = np.divmod(self.members, length)
        ends = np.flatnonzero((rows[1:] == 0) | (self.members[1:] != self.members[:-1] + 1)) + 1
        return [
            (int(blocks[start]), slice(int(rows[start]), int(rows[stop - 1]) + 1))
            for start, stop in pairwise([0, *ends, len(rows)])
        ]

    def _block(self, k: int, rows: slice, length: int, size: int) -> Tensor:
        """Some rows of block k. NumPy's first values do not depend on how many follow them."""
        if self.device.type == "cpu":
            values = self.generator(k).standard_normal((rows.stop, size), np.float32)
            return torch.from_numpy(values[rows])
        generator = torch.Generator(self.device).manual_seed(self._seed(k) % 2**63)
        block = torch.randn(
            (length, size), generator=generator, device=self.device, dtype=torch.float32
        )
        return block[rows]

    def _centred(self, k: int, rows: slice, length: int, size: int) -> Tensor:
        """The same rows, less the mean of their group, and scaled back to unit variance."""
        groups = math.ceil(rows.stop / BALANCED_GROUP)
        draws = self._block(k, slice(groups * BALANCED_GROUP), length, size)
        draws = draws.unflatten(0, (-1, BALANCED_GROUP))
        rescaling = math.sqrt(BALANCED_GROUP / (BALANCED_GROUP - 1))
        draws = (draws - draws.mean(1, keepdim=True)) * rescaling
        return draws.flatten(0, 1)[rows]

    def _rotated(self, k: int, rows: slice, size: int) -> Tensor:
        """The large members of a group share one draw, which each rotates in its own way."""
        padded = math.ceil(size / 8) * 8
        draw = self._block(k, slice(1), 1, padded).view(8, -1)
        rotations = _rotations(self.device)[rows]
        return (rotations.flatten(0, 1) @ draw).view(len(rotations), -1)[:, :size]


@cache
def _rotations(device: torch.device) -> Tensor:
    """Eight orthogonal matrices (8, 8) that sum to zero, with Qᵢ Qⱼᵀ + Qⱼ Qᵢᵀ = −2/7 I.

    They mix the octonions' seven imaginary units. So any one weighted sum of the values varies over
    the members just as if eight independent draws had been centred.
    """
    x = np.eye(2)[::-1]
    z = np.diag([1.0, -1.0])
    parts = {"1": np.eye(2), "x": x, "z": z, "e": z @ x}
    names = ("e1x", "e1z", "1xe", "1ze", "xe1", "ze1", "eee")
    units = [reduce(np.kron, (parts[letter] for letter in name)) for name in names]
    matrices = np.tensordot(hadamard(BALANCED_GROUP)[:, 1:], units, 1) / math.sqrt(
        BALANCED_GROUP - 1
    )
    return torch.from_numpy(matrices).float().to(device)


class SphericalNoise:
    """ε with covariance (1/L) Σ_l P_l(p·p′) over the degrees l < L = longitudes/2.

    Tensors are (member, channel, latitude, longitude), with evenly spaced longitudes.
    """

    def __init__(self, lat: tuple[float, ...], longitudes: int, device: torch.device) -> None:
        self.lat = lat
        self.longitudes = longitudes
        self.degrees = longitudes // 2
        weights = (self.degrees * (2 * np.arange(self.degrees) + 1.0))[:, None] ** -0.5
        # Bands of latitude keep the table in double precision small.
        bands = np.array_split(np.radians(lat), max(len(lat) // 32, 1))
        parts = [(cf.legendre(self.degrees, band) * weights).astype("f4") for band in bands]
        self.table = torch.from_numpy(np.concatenate(parts, -1)).to(device)  # (order, degree, lat)

    def draw(self, noise: Noise, like: Tensor) -> Tensor:
        """One field for each member and channel."""
        shape = (like.shape[1], self.degrees, self.degrees, 2)
        draws = noise._draw(shape).to(self.table.device)
        draws[:, :, 1:] *= 0.5**0.5  # the real transform counts these orders twice
        return self.synthesise(draws).to(like.dtype)

    def times(self, v: Tensor) -> Tensor:
        """Cov(ε) v."""
        waves = torch.view_as_real(torch.fft.rfft(v.float())[..., : self.degrees])
        return self.synthesise(torch.einsum("bcjmr,mlj->bcmlr", waves, self.table)).to(v.dtype)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """Fields from coefficients (member, channel, order, degree, 2), which are complex."""
        waves = torch.einsum("bcmlr,mlj->bcjmr", coefficients, self.table).contiguous()
        waves[..., 0, 1] = 0
        return torch.fft.irfft(torch.view_as_complex(waves), self.longitudes, norm="forward")


spherical_noise = lru_cache(maxsize=2)(SphericalNoise)
