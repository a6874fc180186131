"""A tensor that passes for a NumPy array, so that gradients flow through xarray code."""

from collections.abc import Callable, Collection
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from torch import Tensor

from xda.bridge._duck_functions import FUNCTIONS, REARRANGING, UFUNCS, torch_dtype


class NotDifferentiableError(TypeError):
    """A call that cannot be followed with gradients."""


class _FiniteGradient(torch.autograd.Function):
    """The identity, but masked cells and kinks (the speed of a calm) pass back a gradient of 0."""

    @staticmethod
    def forward(ctx: object, x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def backward(ctx: object, gradient: Tensor) -> Tensor:
        return _Finite.apply(gradient)


class _Finite(torch.autograd.Function):
    """0 for what is not finite, in the values and in every order of their gradient."""

    @staticmethod
    def forward(ctx: object, x: Tensor) -> Tensor:
        return x.nan_to_num(0, 0, 0)

    backward = staticmethod(_FiniteGradient.backward)


class Duck(NDArrayOperatorsMixin):
    """NumPy's protocols on a torch tensor."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.shape = tuple(tensor.shape)
        self.ndim = tensor.ndim
        self.size = tensor.numel()
        self.dtype = np.dtype(str(tensor.dtype).removeprefix("torch."))

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<differentiable {self.dtype} array of shape {self.shape}>"

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotDifferentiableError("it converts the state to plain numbers")

    __float__ = __int__ = __bool__ = item = __array__

    def __setitem__(self, key: object, value: object) -> None:
        raise NotDifferentiableError("it assigns in place; use where")

    def __getitem__(self, key: Any) -> "Duck":
        parts = key if isinstance(key, tuple) else (key,)
        if all(map(_is_basic_index, parts)):
            return Duck(self.tensor[key])
        return self._rearranged(lambda index: index[key])

    def __copy__(self, *memo: object) -> "Duck":
        return self  # never changed in place

    __deepcopy__ = copy = __copy__

    @property
    def real(self) -> "Duck":
        return self

    @property
    def imag(self) -> "Duck":
        return Duck(torch.zeros_like(self.tensor))

    def astype(self, dtype: DTypeLike, **_: object) -> "Duck":
        return Duck(self.tensor.to(torch_dtype(dtype)))

    def reshape(self, *shape: Any) -> "Duck":
        return Duck(self.tensor.reshape(*shape))

    def transpose(self, *axes: Any) -> "Duck":
        order = axes[0] if len(axes) == 1 else axes
        return Duck(FUNCTIONS["transpose"](self._operand, self, order))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(hasattr(x, "dims") for x in inputs):
            return NotImplemented  # xarray's own objects come first
        kwargs.pop("out", None)  # `a += b` rebinds its result, and so need not write in place
        if method != "__call__" or kwargs or ufunc.__name__ not in UFUNCS:
            raise NotDifferentiableError(f"np.{ufunc.__name__} has no differentiable form")
        if ufunc.signature is None:  # so that a gradient is made finite before it is summed
            shape = np.broadcast_shapes(*(getattr(x, "shape", ()) for x in inputs))
            inputs = tuple(Duck(x.tensor.expand(shape)) if type(x) is Duck else x for x in inputs)
        return Duck(UFUNCS[ufunc.__name__](*map(self._operand, inputs)))

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Collection[type],
        args: tuple[object, ...],
        kwargs: dict[str, object],
    ) -> Any:
        name = function.__name__
        if name == "result_type":
            return function(*(a.dtype if isinstance(a, Duck) else a for a in args))
        if name in REARRANGING and args[0] is self:
            return self._rearranged(lambda index: function(index, *args[1:], **kwargs))
        if name not in FUNCTIONS:
            raise NotDifferentiableError(f"np.{name} has no differentiable form")
        result = FUNCTIONS[name](self._operand, *args, **kwargs)
        return Duck(result) if isinstance(result, Tensor) else result

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> "Duck":
        """Let NumPy move the indices, and then gather the values."""
        index = np.array(move(np.arange(self.size).reshape(self.shape)))
        return Duck(self.tensor.reshape(-1)[torch.from_numpy(index).to(self.tensor.device)])

    def finite(self) -> Tensor:
        """Its tensor, through which only finite gradients pass."""
        return _FiniteGradient.apply(self.tensor) if self.tensor.requires_grad else self.tensor

    def _operand(self, x: object) -> Tensor:
        if isinstance(x, Duck):
            return x.finite()
        tensor = torch.from_numpy(np.array(x, order="C")).to(self.tensor.device)
        floating = tensor.is_floating_point() and self.tensor.is_floating_point()
        return tensor.to(self.tensor.dtype) if floating else tensor


def _is_basic_index(key: object) -> bool:
    """Whether torch understands this part of an index as NumPy does."""
    if isinstance(key, slice):
        return (key.step or 1) > 0
    return key is None or key is ... or type(key) is int
