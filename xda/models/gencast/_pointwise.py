"""Work on a grid's points in runs, whose backward pass visits only the points that matter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# From some points' indices, their own values (member, point, width), and what all of them read.
Pointwise = Callable[..., Tensor]
_RUN, _GPU_RUN = 1_000_000, 64_000_000  # values, which stay in a CPU's cache or keep a GPU busy


def run_length(x: Tensor, width: int) -> int:
    """How many points of x (member, point, ...) to take at once through layers of that `width`."""
    return max((_RUN if x.device.type == "cpu" else _GPU_RUN) // (len(x) * width), 1)


def by_points(function: Pointwise, keep: bool, own: Tensor, *shared: Tensor) -> Tensor:
    """`function` at every point, with no activations saved.

    Observations seldom see more than a few points. A backward pass runs the function again at
    those, and may `keep` that for further passes.
    """
    return _ByPoints.apply(function, keep, own, *shared)  # type: ignore[no-any-return]


class _ByPoints(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Pointwise, keep: bool, own: Tensor, *shared: Tensor) -> Tensor:
        ctx.function, ctx.keep, ctx.known = function, keep, None
        ctx.save_for_backward(own, *shared)
        length, points = (
            run_length(own, own.shape[2]),
            torch.arange(own.shape[1], device=own.device),
        )
        runs = zip(points.split(length), own.split(length, 1), strict=True)
        return torch.cat([function(*run, *shared) for run in runs], 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        own, *shared = ctx.saved_tensors
        seen = cotangent.ne(0).any(2).any(0).nonzero()[:, 0]
        if ctx.known is None or not torch.equal(ctx.known[0], seen):
            ctx.known = seen, {}
        wanted = (True, *ctx.needs_input_grad[3:])
        totals = [torch.zeros_like(x) for x in (own, *shared)]
        for k, points in enumerate(seen.split(run_length(own, own.shape[2]))):
            if (found := ctx.known[1].get(k)) is None:
                given = zip((own[:, points], *shared), wanted, strict=True)
                inputs = [x.detach().requires_grad_(needed) for x, needed in given]
                with torch.enable_grad():
                    found = ctx.function(points, *inputs), inputs
                ctx.known[1].update({k: found} if ctx.keep else {})
            leaves = {i: x for i, x in enumerate(found[1]) if x.requires_grad}
            parts = torch.autograd.grad(
                found[0], [*leaves.values()], cotangent[:, points], ctx.keep
            )
            for i, part in zip(leaves, parts, strict=True):
                totals[i].add_(part) if i else totals[0].index_copy_(1, points, part)
        return None, None, *totals
