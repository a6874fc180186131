"""The observations of one step, as tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import SparseMap, to_tensor
from xda.diffusion import Linearised


@dataclass(eq=False)
class ObservingNetwork:
    """The H and R of a step: h(x) = matrix · (x, f₁(x), f₂(x), …), with errors and locations.

    Steps that observe alike share one network, so that what a filter derives from it can be kept.
    """

    matrix: sparse.csr_array
    functions: Sequence[Callable[[Tensor], Tensor]]
    error: np.ndarray
    locations: cf.Locations
    device: torch.device

    def __post_init__(self) -> None:
        whitened = sparse.csr_array(sparse.diags_array(1 / self.error) @ self.matrix)
        self.whitened = SparseMap(whitened, self.device)

    def __call__(self, x: Tensor) -> Tensor:
        """h(x) in units of the error, of shape (member, observation)."""
        if self.functions:
            x = torch.cat([x, *(function(x) for function in self.functions)], 1)
        return self.whitened(x)

    def averaged(self, means: sparse.csr_array) -> "ObservingNetwork":
        """The network whose observations are means of these, such as a selection."""
        at = self.locations.take(means.indices[means.indptr[:-1]])
        return replace(self, matrix=means @ self.matrix, error=means @ self.error, locations=at)


class ObsSpace:
    """One step's observations after quality control: the likelihood N(y | h(x), R).

    Everything in it is whitened, that is, multiplied by R^(-1/2). To a filter, R is the identity.

    Attributes:
        y: the whitened observations, of shape (observation,).
    """

    def __init__(self, network: ObservingNetwork, values: np.ndarray, dtype: torch.dtype) -> None:
        self._network, self.y = network, to_tensor(values / network.error, network.device, dtype)

    @property
    def linear(self) -> bool:
        """Whether h is linear."""
        return not self._network.functions

    def hx(self, x: Tensor) -> Tensor:
        """R^(-1/2) h(x) of this process's members x (member, size), as (member, observation)."""
        return self._network(x)

    def residual(self, x: Tensor) -> Tensor:
        """R^(-1/2) (y − h(x)), of shape (member, observation)."""
        return self.y - self.hx(x)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """log p(y | x) of each member, up to a constant."""
        return -0.5 * self.residual(x).double().square().sum(1)

    def linearise(self, x: Tensor) -> Linearised:
        """The `residual` at each member, and the products `forward(v)` = H v and `adjoint(w)`."""
        if self.linear:
            matrix = self._network.whitened
            return Linearised(self.residual(x), matrix, matrix.transposed)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            hx = self.hx(x)
            # Hᵀ w is linear in w, so its own gradient gives H v without running h again.
            probe = torch.zeros_like(hx, requires_grad=True)
            pulled = _gradient(hx, x, probe, create_graph=True)
        return Linearised(
            (self.y - hx.detach()).nan_to_num(),
            lambda v: _gradient(pulled, probe, v.to(x.dtype)).nan_to_num().to(v.dtype),
            lambda w: _gradient(hx, x, w.to(x.dtype)).nan_to_num().to(w.dtype),
        )


def _gradient(output: Tensor, x: Tensor, cotangent: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:  # a step function
        return torch.zeros_like(x)
    return torch.autograd.grad(
        output, x, cotangent, True, create_graph, allow_unused=True, materialize_grads=True
    )[0]
