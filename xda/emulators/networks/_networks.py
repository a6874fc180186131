"""The two backbones: a residual MLP without a grid, and a U-Net on one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xda.bridge import precision

_EMBEDDING = 32


@dataclass(frozen=True)
class Architecture:
    """The size of a backbone. `periodic` has one entry for each grid axis: none makes an MLP."""

    periodic: Sequence[bool]
    widths: Sequence[int]  # channels at each level, finest first
    blocks: int  # residual blocks a level, on the way down and again on the way up
    patch: int = 1  # grid points a side that are folded into channels
    dropout: float = 0.0


class Network(nn.Module):
    """A module that is trained on its own."""

    hurried = False  # whether time ran out before its training had taken all of its steps


class Backbone(Network):
    """network(x, level): (batch, inputs, *grid) and (batch,) to (batch, outputs, *grid).

    It starts at zero. Weights and dropout draw from `generator` alone.
    """

    reduced = False  # whether to multiply in bfloat16

    def __init__(
        self, inputs: int, outputs: int, size: Architecture, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.size = size
        self.generator = generator
        self.flat = len(size.periodic) == 1  # a line is a grid with one row
        self.patch = (1 if self.flat else size.patch, size.patch)
        area = math.prod(self.patch)
        widths = size.widths
        pairs = list(pairwise(widths))

        def stage(width: int) -> nn.ModuleList:
            return nn.ModuleList(_Block(width, size.periodic) for _ in range(size.blocks))

        with torch.device("cpu"):
            # `enter` and `leave` are the first layer and the last.
            self.embed = _Linear(16, _EMBEDDING)
            self.enter = _layer(inputs * area, widths[0], size.periodic)
            self.down = nn.ModuleList(stage(width) for width in widths)
            self.up = nn.ModuleList(stage(width) for width in widths[:-1])
            self.narrow = nn.ModuleList(_Convolution(a, b, (False, False), 0) for a, b in pairs)
            self.widen = nn.ModuleList(_Convolution(b, a, (False, False), 0) for a, b in pairs)
            self.leave = _layer(widths[0], outputs * area, size.periodic)
        with torch.no_grad():
            for name, weight in self.named_parameters():
                if name.endswith("bias") or {"leave", "second", "film"} & set(name.split(".")):
                    weight.zero_()
                else:
                    weight.normal_(0, weight[0].numel() ** -0.5, generator=generator)

    def forward(self, x: Tensor, level: Tensor, rest: Tensor | None = None) -> Tensor:
        """x may lack the last inputs, if `rest` is what `prepared` made of them."""
        with precision(self.reduced, x):
            return self._forward(x, level, rest)

    def prepared(self, rest: Tensor) -> Tensor:
        """The first layer's sum over the last inputs, which many calls may share."""
        with precision(self.reduced, rest):
            return self._entered(rest, slice(-rest.shape[1], None), None)

    def _entered(self, x: Tensor, inputs: slice, bias: Tensor | None) -> Tensor:
        """The first layer, on some of its `inputs`."""
        if not isinstance(self.enter, _Convolution):
            return F.linear(x, self.enter.weight[:, inputs], bias)
        weight = self.enter.weight.unflatten(1, (-1, math.prod(self.patch)))[:, inputs]
        return self.enter.convolve(self._fold(x), weight.transpose(1, 2).flatten(1, 2), bias)

    def _forward(self, x: Tensor, level: Tensor, rest: Tensor | None) -> Tensor:
        h = self._entered(x, slice(x.shape[1]), self.enter.bias)
        if rest is not None:
            h = h + rest
        angles = level[:, None] * torch.arange(1, 9, device=x.device, dtype=x.dtype)
        code = F.silu(self.embed(torch.cat([angles.sin(), angles.cos()], 1)))
        if not self.size.periodic:
            return self.leave(self._run(self.down[0], h, code))

        rows = 1 if self.flat else x.shape[2]
        columns = x.shape[-1]
        skips = []
        for depth, blocks in enumerate(self.down):
            if depth:
                skips.append(h)
                pooled = F.avg_pool2d(h, (min(h.shape[2], 2), 2), ceil_mode=True)
                h = self.narrow[depth - 1](pooled)
            h = self._run(blocks, h, code)
        for depth, skip in reversed(list(enumerate(skips))):
            h = skip + F.interpolate(self.widen[depth](h), skip.shape[2:])
            h = self._run(self.up[depth], h, code)
        out = self._unfold(self.leave(h))[:, :, :rows, :columns]
        return out[:, :, 0] if self.flat else out

    def _run(self, blocks: nn.Module, h: Tensor, code: Tensor) -> Tensor:
        for block in blocks.children():
            keep = None
            if self.training and self.size.dropout:
                draws = torch.rand(h.shape[:2], generator=self.generator, device="cpu")
                keep = (draws >= self.size.dropout).to(h) / (1 - self.size.dropout)
            h = block(h, code, keep)
        return h

    def _fold(self, x: Tensor) -> Tensor:
        """Fold each patch of points into channels."""
        a, b = self.patch
        if self.flat:
            x = x[:, :, None]
        if x.shape[2] % a or x.shape[3] % b:
            x = F.pad(x, (0, -x.shape[3] % b, 0, -x.shape[2] % a), mode="replicate")
        x = x.unflatten(3, (-1, b)).unflatten(2, (-1, a)).permute(0, 2, 4, 3, 5, 1)
        # Channels come last in memory, and vary fastest: any other order is slow to copy.
        return x.flatten(3).contiguous().permute(0, 3, 1, 2)

    def _unfold(self, x: Tensor) -> Tensor:
        x = x.unflatten(1, (-1, *self.patch)).permute(0, 1, 4, 2, 5, 3)
        return x.flatten(4).flatten(2, 3)


class _Block(nn.Module):
    """A gated residual block: the product of two features makes advection easy to learn."""

    def __init__(self, width: int, periodic: Sequence[bool]) -> None:
        super().__init__()
        self.film = _Linear(_EMBEDDING, 2 * width)
        self.value = _layer(width, width, periodic)
        self.gate = _layer(width, width, periodic, reach=0)
        self.second = _layer(width, width, periodic)

    def forward(self, x: Tensor, code: Tensor, keep: Tensor | None) -> Tensor:
        grid = (..., *(None,) * (x.ndim - 2))
        scale, shift = self.film(code)[grid].chunk(2, 1)
        h = F.layer_norm(x.movedim(1, -1), x.shape[1:2]).movedim(-1, 1)
        h = torch.addcmul(shift, h.to(x.dtype), 1 + scale)
        h = self.value(h) * F.silu(self.gate(h))
        return x + self.second(h if keep is None else h * keep[grid])


class _Blank:
    """Leaves a layer's weights unset, as torch would draw them from the global generator."""

    def reset_parameters(self) -> None:
        pass


class _Linear(_Blank, nn.Linear):
    pass


class _Convolution(_Blank, nn.Conv2d):
    """A convolution that wraps round periodic axes and pads the others with zeros."""

    def __init__(self, inputs: int, outputs: int, periodic: Sequence[bool], reach: int) -> None:
        reaches = (0, reach) if len(periodic) == 1 else (reach, reach)
        wraps = (False, *periodic)[-2:]
        self.wrapped = [axis + 2 for axis in (0, 1) if wraps[axis] and reaches[axis]]
        padding = (0 if wraps[0] else reaches[0], 0 if wraps[1] else reaches[1])
        super().__init__(inputs, outputs, (2 * reaches[0] + 1, 2 * reaches[1] + 1), padding=padding)

    def forward(self, x: Tensor) -> Tensor:
        return self.convolve(x, self.weight, self.bias)

    def convolve(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if self.wrapped:
            x = _Wrap.apply(x, self.wrapped)
        return F.conv2d(x, weight, bias, padding=self.padding)


class _Wrap(torch.autograd.Function):
    """Circular padding by one point, with a backward pass that copies the field only once."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, x: Tensor, axes: list[int]) -> Tensor:
        ctx.axes = axes  # type: ignore[attr-defined]
        shape = [n + 2 if axis in axes else n for axis, n in enumerate(x.shape)]
        out = torch.empty(shape, dtype=x.dtype, device=x.device, memory_format=torch.channels_last)
        _interior(out, axes).copy_(x)
        for axis in axes:
            out.select(axis, 0).copy_(out.select(axis, -2))
            out.select(axis, -1).copy_(out.select(axis, 1))
        return out

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> tuple[Tensor, None]:
        axes = ctx.axes  # type: ignore[attr-defined]
        for axis in axes:  # the convolution's own fresh gradient, which nothing else reads
            grad.select(axis, -2).add_(grad.select(axis, 0))
            grad.select(axis, 1).add_(grad.select(axis, -1))
        return _interior(grad, axes), None


def _interior(x: Tensor, axes: list[int]) -> Tensor:
    for axis in axes:
        x = x.narrow(axis, 1, x.shape[axis] - 2)
    return x


def _layer(
    inputs: int, outputs: int, periodic: Sequence[bool], reach: int = 1
) -> _Convolution | _Linear:
    if periodic:
        return _Convolution(inputs, outputs, periodic, reach)
    return _Linear(inputs, outputs)
