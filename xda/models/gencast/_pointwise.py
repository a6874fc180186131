"""Work on a grid's points in runs, whose backward pass visits only the points that matter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# A function of some points' indices, their values (member, point, width), and shared tensors.
Pointwise = Callable[..., Tensor]
_RUN = 1_000_000  # values, which stay in a CPU's cache
_GPU_RUN = 64_000_000  # values, which keep a GPU busy


def run_length(x: Tensor, width: int) -> int:
    """How many points of x (member, point, ...) to take at once through layers of that `width`."""
    return max((_RUN if x.device.type == "cpu" else _GPU_RUN) // (len(x) * width), 1)


def by_points(function: Pointwise, keep: bool, x: Tensor, *shared: Tensor) -> Tensor:
    """`function` at every point, with no activations saved.

    Observations seldom see more than a few points. A backward pass runs the function again at
    those, and may `keep` that for further passes.
    """
    return _ByPoints.apply(function, keep, x, *shared)  # type: ignore[no-any-return]


class _ByPoints(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Pointwise, keep: bool, x: Tensor, *shared: Tensor) -> Tensor:
        ctx.function = function
        ctx.keep = keep
        ctx.seen = None  # the points of the last backward pass
        ctx.graphs = {}  # the result and inputs of each run of those, if they are kept
        ctx.save_for_backward(x, *shared)
        length = run_length(x, x.shape[2])
        points = torch.arange(x.shape[1], device=x.device)
        runs = zip(points.split(length), x.split(length, 1), strict=True)
        return torch.cat([function(*run, *shared) for run in runs], 1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        x, *shared = ctx.saved_tensors
        seen = cotangent.ne(0).any(2).any(0).nonzero()[:, 0]
        if ctx.seen is None or not torch.equal(ctx.seen, seen):
            ctx.seen = seen
            ctx.graphs = {}
        wanted = (True, *ctx.needs_input_grad[3:])
        totals = [torch.zeros_like(tensor) for tensor in (x, *shared)]
        for k, points in enumerate(seen.split(run_length(x, x.shape[2]))):
            if k in ctx.graphs:
                result, inputs = ctx.graphs[k]
            else:
                given = zip((x[:, points], *shared), wanted, strict=True)
                inputs = [tensor.detach().requires_grad_(needed) for tensor, needed in given]
                with torch.enable_grad():
                    result = ctx.function(points, *inputs)
                if ctx.keep:
                    ctx.graphs[k] = (result, inputs)
            needed = [i for i, tensor in enumerate(inputs) if tensor.requires_grad]
            at_points, *of_shared = torch.autograd.grad(
                result, [inputs[i] for i in needed], cotangent[:, points], ctx.keep
            )
            totals[0].index_copy_(1, points, at_points)
            for i, gradient in zip(needed[1:], of_shared, strict=True):
                totals[i].add_(gradient)
        return None, None, *totals
