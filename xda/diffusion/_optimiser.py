"""Muon: momentum steps whose singular values are levelled, which small networks learn faster by.

torch's own Muon is recent and takes matrices only, not convolution kernels.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Orthogonalised Nesterov momentum, scaled to the size of an AdamW step."""

    def __init__(
        self, weights: Iterable[Tensor], lr: float, weight_decay: float, reduced: bool
    ) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})
        self.dtype = torch.bfloat16 if reduced else torch.float32

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 0.05)
                update = _orthogonalise(weight.grad.lerp(momentum, 0.95).flatten(1).to(self.dtype))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                rate = 0.2 * max(update.shape) ** 0.5 * group["lr"]
                weight.sub_(update.reshape(weight.shape), alpha=rate)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz iterations with Keller Jordan's coefficients."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x
