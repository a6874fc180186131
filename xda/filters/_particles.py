"""The members that a process holds, before and after a forecast."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.filters._communicator import Communicator
from xda.models import COPIED


@dataclass(frozen=True, eq=False)
class Particles:
    """The members that this process holds.

    Attributes:
        history: their recent states, (member, frame, size), newest last. Masked cells are NaN.
        log_weights: those of the whole ensemble, or None if they are equal.
        hidden: the model's hidden state, as tensors with the members first.

    Example:
        >>> import torch
        >>> particles = xda.filters.Particles(torch.zeros(8, 2, 5))  # members, frames, values
        >>> particles.with_state(particles.state + 1).history[0, :, 0]
        tensor([0., 1.])
    """

    history: Tensor
    log_weights: Tensor | None = None
    hidden: dict[str, Tensor] = field(default_factory=dict)

    @property
    def state(self) -> Tensor:
        """The newest frame, of shape (member, size)."""
        return self.history[:, -1]

    def with_state(self, x: Tensor) -> "Particles":
        """The same members, with `x` as their newest frame. To reorder them, use `resampled`."""
        x = x[:, None].to(self.history.dtype)
        return replace(self, history=torch.cat([self.history[:, :-1], x], 1))

    def resampled(self, ancestors: Tensor, comm: Communicator) -> "Particles":
        """Equally weighted copies of `ancestors`, which are counted over the whole ensemble."""
        hidden = resampled_hidden(self.hidden, ancestors, comm)
        return Particles(comm.take(self.history, ancestors), None, hidden)


def resampled_hidden(
    hidden: dict[str, Tensor], ancestors: Tensor, comm: Communicator
) -> dict[str, Tensor]:
    """The hidden state of the copies of `ancestors`, which are told so if the model asks."""
    hidden = {name: comm.take(value, ancestors) for name, value in hidden.items()}
    if COPIED in hidden:
        later = np.ones(len(ancestors), bool)
        later[np.unique(ancestors.cpu().numpy(), return_index=True)[1]] = False
        flags = hidden[COPIED]
        hidden[COPIED] = flags.maximum(to_tensor(later[comm.local], flags.device, flags.dtype))
    return hidden


@dataclass(frozen=True, eq=False)
class Forecast:
    """The background of a step.

    Attributes:
        particles: the members, whose `state` is the forecast.
        expected: each member's forecast without the model's noise, if a filter knows it.

    Example:
        A filter whose forecast takes the model's noise under a label of its own:

        >>> class Own(xda.filters.EnKF):
        ...     def forecast(self, particles, step):
        ...         return xda.filters.Forecast(step.forecast(particles, "own"))
        >>> xda.testing.check_filter(Own())
    """

    particles: Particles
    expected: Tensor | None = None
