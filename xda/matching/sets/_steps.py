"""Telling an operator that only jumps, such as a comparison, from one that is flat in places."""

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.operators import CompiledOperator

# How far the state is moved to look for a slope, since nothing is known of its units.
_REACHES = [0.0, *(sign * 2.0**power for power in range(-26, 27) for sign in (1, -1))]
_HALVINGS = 40  # of the way between two states that give other values


def only_jumps(operator: CompiledOperator, name: str, state: Tensor) -> bool:
    """Whether the output `name` has no slope anywhere on a line through `state` (size,)."""
    span = operator.layout.fields[name].span
    generator = np.random.default_rng(0)
    direction = to_tensor(generator.uniform(0.5, 1.5, len(state)), state.device, state.dtype)
    weights = generator.uniform(0.5, 1.5, span.stop - span.start)

    @torch.enable_grad()
    def probe(reach: float) -> tuple[Tensor, bool]:
        """The values there, and whether they have a slope."""
        x = (state + reach * direction)[None].requires_grad_()
        values = operator.function(x)[0, span].nan_to_num()
        if not values.requires_grad:
            return values, False
        cotangent = to_tensor(weights, x.device, values.dtype)
        (slope,) = torch.autograd.grad(values, x, cotangent, materialize_grads=True)
        return values, bool(slope.nan_to_num().any())

    start = probe(0)[0]
    far = None
    for reach in _REACHES:
        values, sloped = probe(reach)
        if sloped:
            return False
        if far is None and not torch.equal(values, start):
            far = reach
    if far is None:
        return not start.requires_grad
    near = 0.0
    for _ in range(_HALVINGS):  # a steep ramp may lie between the two
        middle = (near + far) / 2
        values, sloped = probe(middle)
        if sloped:
            return False
        near, far = (middle, far) if torch.equal(values, start) else (near, middle)
    return True
