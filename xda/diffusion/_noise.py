"""Random draws keyed by seed, purpose and member, so that batching cannot change them."""

import hashlib
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from xda._checks import choose_seed

_BLOCK = 8192  # small members share a generator, about this many values to each
_GROUP = 8


@dataclass(frozen=True, eq=False)
class Noise:
    """A named stream of random numbers for the ensemble members `members`.

    In a `balanced` stream the draws of each eight members sum to zero. Each is still standard
    normal, but together they add no sampling error to the ensemble's mean.
    """

    key: str
    members: np.ndarray
    device: torch.device
    balanced: bool = False

    @classmethod
    def seeded(cls, seed: int | None, purpose: str, count: int, device: torch.device) -> "Noise":
        """The stream for `count` members. By `purpose`, a truth and a filter can share a seed."""
        return cls(f"{choose_seed(seed)}/{purpose}", np.arange(count), device)

    def at(self, label: str | int) -> "Noise":
        """An independent stream."""
        return Noise(f"{self.key}/{label}", self.members, self.device, self.balanced)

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
        return torch.from_numpy(self.array(tuple(x.shape[1:]))).to(self.device, x.dtype)
