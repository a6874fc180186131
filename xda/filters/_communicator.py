"""An ensemble whose members are shared out among processes that all run the same step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy, to_tensor

# Gives one array to each process, and returns the arrays that each gave to this one.
Exchange = Callable[[list[np.ndarray]], list[np.ndarray]]


def shares(count: int, parts: int) -> list[slice]:
    """`count` things in runs of nearly equal length."""
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


@dataclass(frozen=True)
class Communicator:
    """The way to the members that other processes hold. In a single process, nothing is copied.

    Every process must make the same calls in the same order.

    Attributes:
        members: the size of the whole ensemble.

    Example:
        >>> class Watch(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         step.diagnostics["mean_seen"] = float(step.comm.gather(prior.state).mean())
        ...         return prior
        >>> ds, obs = xr.Dataset({"t": ("member", [0.0, 2.0])}), xr.Dataset({"t": 3.0})
        >>> xda.assimilate(ds, obs, method=Watch(), error=2).mean_seen.item()
        1.0
    """

    members: int
    size: int = 1
    rank: int = 0
    _exchange: Exchange | None = None

    @property
    def local(self) -> slice:
        """The members that this process holds."""
        return shares(self.members, self.size)[self.rank]

    def gather(self, x: Tensor) -> Tensor:
        """Every member's rows, from each process's own."""
        return x if self.size == 1 else torch.cat(self._swap([x] * self.size))

    def mean(self, x: Tensor) -> Tensor:
        """The mean over all members, in double precision, as one row."""
        sums = self.gather(x.double().sum(0, keepdim=True))
        return sums.sum(0, keepdim=True) / self.members

    def take(self, x: Tensor, ancestors: Tensor) -> Tensor:
        """This process's rows of `gather(x)[ancestors]`. Only the rows needed are sent, once."""
        if self.size == 1:
            return x[ancestors]
        local = self.local
        parts = []
        for share in shares(self.members, self.size):
            needed = ancestors[share].unique()
            parts.append(x[needed[(needed >= local.start) & (needed < local.stop)] - local.start])
        return torch.cat(self._swap(parts))[ancestors[local].unique(return_inverse=True)[1]]

    def by_slices(self, x: Tensor, update: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply `update` to all members, each process taking its share of the last axis."""
        if self.size == 1:
            return update(x)
        spans = shares(x.shape[-1], self.size)
        tile = torch.cat(self._swap([x[..., span] for span in spans]))
        if tile.shape[-1]:
            tile = update(tile)
        return torch.cat(self._swap([tile[share] for share in shares(self.members, self.size)]), -1)

    def _swap(self, parts: list[Tensor]) -> list[Tensor]:
        assert self._exchange is not None
        sent = [np.empty(0) if k == self.rank else to_numpy(part) for k, part in enumerate(parts)]
        device = parts[self.rank].device
        received = enumerate(self._exchange(sent))
        return [parts[k] if k == self.rank else to_tensor(array, device) for k, array in received]
