"""The observations of one step, as tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda.bridge._device import to_tensor
from xda.bridge._sparse import SparseMap
from xda.cf._space import Places
from xda.diffusion._measurement import Linearised


class Network:
    """An observing network: h(x) = matrix · (x, f₁(x), f₂(x), …), with errors and places.

    Steps that observe alike share one network, and filters keep what they derive in its `cache`.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        functions: Sequence[Callable[[Tensor], Tensor]],
        error: np.ndarray,
        places: Places,
        device: torch.device,
    ) -> None:
        self.matrix, self.functions, self.error, self.places = matrix, functions, error, places
        self.device = device
        self.whitened = SparseMap(sparse.csr_array(sparse.diags_array(1 / error) @ matrix), device)
        self.cache: dict[Any, Any] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """h(x) in units of the error, of shape (member, observation)."""
        if self.functions:
            x = torch.cat([x, *(function(x) for function in self.functions)], 1)
        return self.whitened(x)

    def mixed(self, mix: sparse.csr_array) -> "Network":
        """The network whose observations are means of these, such as a selection."""
        places = self.places.take(mix.indices[mix.indptr[:-1]])
        return Network(mix @ self.matrix, self.functions, mix @ self.error, places, self.device)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """N(y | h(x), R) with diagonal R. Tensors in observation space are divided by the error."""

    network: Network
    value: Tensor

    @staticmethod
    def of(network: Network, value: np.ndarray, dtype: torch.dtype) -> "Likelihood":
        """The likelihood of `value`, given in physical units."""
        return Likelihood(network, to_tensor(value / network.error, network.device, dtype))

    @property
    def linear(self) -> bool:
        """Whether h is linear."""
        return not self.network.functions

    def residual(self, x: Tensor) -> Tensor:
        """R^(-1/2) (y − h(x)), of shape (member, observation)."""
        return self.value - self.network(x)

    def log_density(self, x: Tensor) -> Tensor:
        """log p(y | x) of each member, up to a constant."""
        return -0.5 * self.residual(x).double().square().sum(1)

    def linearise(self, x: Tensor) -> Linearised:
        """The residual and the operator's Jacobian at each member."""
        if self.linear:
            matrix = self.network.whitened
            return Linearised(self.residual(x), matrix, matrix.transposed)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            seen = self.network(x)
            # Hᵀ w is linear in w, so its own gradient gives H v without running h again.
            probe = torch.zeros_like(seen, requires_grad=True)
            pulled = _gradient(seen, x, probe, create_graph=True)
        return Linearised(
            (self.value - seen.detach()).nan_to_num(),
            lambda v: _gradient(pulled, probe, v.to(x.dtype)).nan_to_num().to(v.dtype),
            lambda w: _gradient(seen, x, w.to(x.dtype)).nan_to_num().to(w.dtype),
        )


def _gradient(output: Tensor, x: Tensor, cotangent: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:  # a step function
        return torch.zeros_like(x)
    return torch.autograd.grad(
        output, x, cotangent, True, create_graph, allow_unused=True, materialize_grads=True
    )[0]
