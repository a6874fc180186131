"""NumPy's functions in torch.

Each of FUNCTIONS takes NumPy's arguments, after a function `t` that turns any array into a tensor.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

Convert = Callable[[object], Tensor]

_SAME_NAME = """add subtract multiply divide negative positive absolute sign sqrt square
    reciprocal exp exp2 expm1 log log2 log10 log1p logaddexp sin cos tan arcsin arccos arctan
    arctan2 sinh cosh tanh arcsinh arccosh arctanh hypot deg2rad rad2deg maximum minimum fmax
    fmin remainder fmod copysign floor ceil trunc isnan isfinite isinf less less_equal greater
    greater_equal not_equal logical_and logical_or logical_not logical_xor bitwise_and
    bitwise_or bitwise_xor matmul"""
UFUNCS: dict[str, Callable[..., Tensor]] = {
    name: getattr(torch, name) for name in _SAME_NAME.split()
}
UFUNCS |= {
    "power": torch.pow,
    "float_power": torch.pow,
    "equal": torch.eq,
    "invert": torch.bitwise_not,
    "rint": torch.round,
    "fabs": torch.abs,
    "radians": torch.deg2rad,
    "degrees": torch.rad2deg,
    "conjugate": torch.positive,
    "cbrt": lambda x: x.sign() * x.abs() ** (1 / 3),
}

# Functions that only move values about.
REARRANGING = {"roll", "flip", "repeat", "tile", "take", "ravel", "squeeze", "expand_dims"}
REARRANGING |= {"swapaxes", "sliding_window_view"}


def torch_dtype(dtype: DTypeLike) -> torch.dtype:
    """torch's name for a NumPy type."""
    return getattr(torch, np.dtype(dtype).name)


def _reduction(name: str, skip: bool) -> Callable[..., Tensor]:
    """A reduction that skips NaN if asked, and gives NaN where it skips everything."""

    def apply(
        t: Convert,
        a: object,
        axis: int | tuple[int, ...] | None = None,
        ddof: int = 0,
        keepdims: bool = False,
        **_: object,
    ) -> Tensor:
        x = t(a)
        axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
        if not axes:
            x = x[None]
            axes = (0,)
            keepdims = False
        valid = ~x.isnan() if skip else torch.ones_like(x, dtype=torch.bool)
        count = valid.sum(axes, keepdim=True)
        if name in ("max", "min"):
            sign = 1 if name == "max" else -1
            out = sign * torch.where(valid, sign * x, -torch.inf).amax(axes, keepdim=True)
        elif name == "prod":
            out = reduce(lambda v, k: v.prod(k, keepdim=True), axes, torch.where(valid, x, 1))
        else:
            out = torch.where(valid, x, 0).sum(axes, keepdim=True)
        if name in ("mean", "var", "std"):
            out = out / count.clamp(min=1)
        if name in ("var", "std"):
            out = torch.where(valid, x - out, 0).square().sum(axes, keepdim=True) / (count - ddof)
        if name == "std":
            out = out.sqrt()
        if name not in ("sum", "prod"):
            out = torch.where(count > 0, out, torch.nan)
        return out if keepdims else out.squeeze(axes)

    return apply


def _pad(
    t: Convert, array: object, pad_width: Any, mode: str = "constant", **options: Any
) -> Tensor:
    x = t(array)
    index = np.arange(x.numel()).reshape(tuple(x.shape))
    if mode in ("edge", "wrap", "reflect", "symmetric") and options.get("reflect_type") != "odd":
        return x.reshape(-1)[t(np.pad(index, pad_width, mode))]  # type: ignore[call-overload]
    if mode != "constant":
        raise TypeError(f"np.pad(mode={mode!r}) has no differentiable form")
    fill = options.get("constant_values", 0)
    border = np.pad(np.zeros(index.shape), pad_width, constant_values=fill)
    index = np.pad(index, pad_width, constant_values=-1)
    return torch.where(t(index >= 0), x.reshape(-1)[t(index)], t(border))


def _gradient(t: Convert, f: object, *spacing: Any, axis: int, edge_order: Any = 1) -> Tensor:
    x = t(f).movedim(axis, -1)
    weights = np.gradient(np.eye(x.shape[-1]), *spacing, axis=1, edge_order=edge_order)
    spoilt = x.isnan().to(x.dtype) @ t(np.abs(np.sign(weights))) > 0
    return torch.where(spoilt, torch.nan, x.nan_to_num() @ t(weights)).movedim(-1, axis)


def _einsum(t: Convert, subscripts: str, *operands: object, **_: object) -> Tensor:
    tensors = [t(x) for x in operands]
    dtype = reduce(torch.promote_types, (x.dtype for x in tensors))
    if not dtype.is_floating_point:
        dtype = torch.float64
    return torch.einsum(subscripts, *(x.to(dtype) for x in tensors))


def _clip(
    t: Convert, a: object, a_min: object = None, a_max: object = None, **named: object
) -> Tensor:
    x = t(a)
    low = named.get("min", a_min)
    high = named.get("max", a_max)
    if low is not None:
        x = torch.maximum(x, t(low))
    if high is not None:
        x = torch.minimum(x, t(high))
    return x


def _filled(
    value: float, t: Convert, a: object, dtype: DTypeLike | None = None, **_: object
) -> Tensor:
    return torch.full_like(t(a), value, dtype=None if dtype is None else torch_dtype(dtype))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "transpose": lambda t, a, axes=None: t(a).permute(tuple(axes or range(a.ndim)[::-1])),
    "moveaxis": lambda t, a, old, new: t(a).movedim(np.r_[old].tolist(), np.r_[new].tolist()),
    "reshape": lambda t, a, shape: t(a).reshape(shape),
    "broadcast_to": lambda t, a, shape: t(a).expand(shape),
    "concatenate": lambda t, arrays, axis=0: torch.cat([t(a) for a in arrays], axis),
    "stack": lambda t, arrays, axis=0: torch.stack([t(a) for a in arrays], axis),
    "where": lambda t, condition, a, b: torch.where(t(condition).bool(), t(a), t(b)),
    "diff": lambda t, a, n=1, axis=-1: t(a).diff(n, axis),
    "cumsum": lambda t, a, axis, dtype=None: t(a).cumsum(axis),
    "nancumsum": lambda t, a, axis, dtype=None: t(a).nan_to_num().cumsum(axis),
    "nan_to_num": lambda t, a, nan=0.0: t(a).nan_to_num(nan),
    "any": lambda t, a, axis=None: t(a).any(axis),
    "all": lambda t, a, axis=None: t(a).all(axis),
    "zeros_like": partial(_filled, 0),
    "ones_like": partial(_filled, 1),
    "full_like": lambda t, a, fill_value, **options: _filled(fill_value, t, a, **options),
    "astype": lambda t, a, dtype, **_: t(a).to(torch_dtype(dtype)),
    "copy": lambda t, a, **_: t(a),
    "real": lambda t, a: t(a),
    "shape": lambda t, a: a.shape,
    "ndim": lambda t, a: a.ndim,
    "pad": _pad,
    "gradient": _gradient,
    "einsum": _einsum,
    "clip": _clip,
    "round": lambda t, a, decimals=0, out=None: t(a).round(decimals=decimals),
}
for _name in ("sum", "prod", "mean", "var", "std", "max", "min"):
    FUNCTIONS[_name] = _reduction(_name, skip=False)
    FUNCTIONS[f"nan{_name}"] = _reduction(_name, skip=True)
