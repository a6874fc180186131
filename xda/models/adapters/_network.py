"""A user's network, called safely: in evaluation mode, and with each member on its own."""

import copy
import re
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from xda.bridge import is_out_of_memory

_MIXED = 1e-3  # of a result; equal calls on a GPU may differ by their rounding
_MISMATCHES = {  # in torch's messages
    r"(?i)device|\bcpu\b|\bcuda\b": "on another device",
    r"(?i)dtype|scalar type|(input|weight) type|\bdouble\b": "of another type, such as float64",
}


class Network:
    """A torch module, a method of one, or a function of tensors whose members come first.

    Its `role` names it in messages. Its result must have the `shape` that is asked for, if any.
    """

    def __init__(self, function: Callable[..., object], role: str) -> None:
        if not callable(function):
            raise TypeError(f"the {role} must be a torch module, not {type(function).__name__}")
        self._function = function
        self._role = role
        self._mixes: bool | None = None  # whether it mixes members; None until it is tried
        self.name = getattr(function, "__name__", type(function).__name__)

    @property
    def _module(self) -> nn.Module | None:
        owner = getattr(self._function, "__self__", self._function)
        return owner if isinstance(owner, nn.Module) else None

    @property
    def _weights(self) -> list[Tensor]:
        module = self._module
        return [] if module is None else [*module.parameters(), *module.buffers()]

    @property
    def dtype(self) -> torch.dtype:
        """That of its inputs and results. Solvers need single precision at least."""
        return torch.promote_types(self._own_dtype, torch.float32)

    @cached_property
    def _own_dtype(self) -> torch.dtype:
        return next((w.dtype for w in self._weights if w.is_floating_point()), torch.float32)

    def to(self, device: torch.device) -> Self:
        """A copy whose weights are on `device`. The user's own stay where they are."""
        network = copy.copy(self)
        vars(network).pop("_own_dtype", None)  # the user may have converted them since
        here = torch.empty(0, device=device).device
        if any(weight.device != here for weight in self._weights):
            network._function = copy.deepcopy(self._function)
            assert network._module is not None
            network._module.to(device)
        return network

    def __call__(self, *inputs: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        """Each member's result, from its own inputs alone. `shape` is that of one member's."""
        if self._mixes is None and len(inputs[0]) > 1:
            self._mixes = self._mixes_members([x.detach() for x in inputs], shape)
        if not self._mixes:
            return self._evaluate(inputs, shape)
        members = zip(*(x.split(1) for x in inputs), strict=True)
        return torch.cat([self._evaluate(member, shape) for member in members])

    @torch.no_grad()
    def _mixes_members(self, inputs: list[Tensor], shape: tuple[int, ...] | None) -> bool:
        """Whether the first member's result changes with the others' input, as by `x.std()`."""

        def moved(x: Tensor) -> Tensor:  # a time stays, as it has a range to keep to
            return x if x.ndim == 1 else torch.cat([x[:1], x[1:] + 1 + x[1:].abs()])

        usual = self._evaluate(tuple(inputs), shape)[0]
        changed = self._evaluate(tuple(map(moved, inputs)), shape)[0]
        return bool((changed - usual).norm() > _MIXED * usual.norm())

    def _evaluate(self, inputs: tuple[Tensor, ...], shape: tuple[int, ...] | None) -> Tensor:
        x = inputs[0]
        dtype = self._own_dtype
        given = tuple(part.to(dtype) if part.is_floating_point() else part for part in inputs)
        result = _unwrapped(self._in_evaluation_mode(given))
        is_batch = isinstance(result, Tensor) and result.ndim > 1 and len(result) == len(x)
        if not (isinstance(result, Tensor) and is_batch and shape in (None, result.shape[1:])):
            wanted = "(member, channel, ...)"
            if shape is not None:
                wanted = f"{(len(x), *shape)}, (member, channel, *grid)"
            raise ValueError(
                f"the {self._role} must return a tensor of shape {wanted}, not "
                f"{tuple(getattr(result, 'shape', ())) or type(result).__name__}"
            )
        return result.to(x.dtype)

    def _in_evaluation_mode(self, inputs: tuple[Tensor, ...]) -> object:
        """Whatever mode the user left it in."""
        modules = () if self._module is None else self._module.modules()
        training = [module for module in modules if module.training]
        try:
            for module in training:
                module.training = False
            return self._function(*inputs)
        except RuntimeError as error:
            for pattern, cause in _MISMATCHES.items():
                if re.search(pattern, str(error)) and not is_out_of_memory(error):
                    raise ValueError(
                        f"the {self._role} {self.name} is given {inputs[0].dtype} on "
                        f"{inputs[0].device}, but seems to hold weights {cause}. Pass the torch "
                        f"module itself, whose weights xda can see, or convert them. torch says: "
                        f"{error}"
                    ) from error
            raise
        finally:
            for module in training:
                module.training = True


def _unwrapped(result: object) -> object:
    """The tensor in a result of diffusers."""
    if hasattr(result, "latent_dist"):
        return result.latent_dist.mode()
    return getattr(result, "sample", getattr(result, "latents", result))
