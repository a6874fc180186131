"""The seasonal and daily cycle of a fitted model, and the context that its networks see."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from xda.cf._calendar import DAY, year_phase


class Climate(nn.Module):
    """Normalises states: anomaly = (x − cycle(t)) / scale.

    The cycle is a constant and `seasonal` and `daily` harmonics at each point, the first harmonics
    also multiplied together. `fixed` holds channels that never change: static fields and position.
    """

    coefficients: Tensor
    centre: Tensor
    scale: Tensor
    fixed: Tensor

    def __init__(self, shape: Sequence[int], seasonal: int, daily: int, fixed: int) -> None:
        super().__init__()
        self.shape, self.seasonal, self.daily = tuple(shape), seasonal, daily
        terms = self.terms(np.zeros(1), "standard").shape[1]
        channel = (shape[0], *(1,) * (len(shape) - 1))
        for name, size in {"coefficients": (terms, *shape), "centre": channel}.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64, device="cpu"))
        self.register_buffer("scale", torch.ones(channel, dtype=torch.float64, device="cpu"))
        self.register_buffer("fixed", torch.zeros(fixed, *shape[1:], device="cpu"))

    def settings(self) -> dict[str, object]:
        """The constructor's arguments."""
        sizes = {"seasonal": self.seasonal, "daily": self.daily, "fixed": len(self.fixed)}
        return {"shape": self.shape, **sizes}

    def terms(self, times: np.ndarray, calendar: str) -> np.ndarray:
        """The cycle's basis functions, of shape (time, term)."""
        year = _harmonics(year_phase(times, calendar), self.seasonal)
        day = _harmonics(times / DAY % 1, self.daily)
        return np.stack(
            [np.ones(len(times)), *year, *day, *(a * b for a in year[:2] for b in day[:2])], 1
        )

    def cycle(self, terms: Tensor) -> Tensor:
        """The cycle at some times, of shape (time, channel, *grid)."""
        return torch.tensordot(terms, self.coefficients, 1)

    def context(self, past: Tensor, terms: Tensor) -> Tensor:
        """Channels for a network, from anomalies (batch, frames, channel, *grid).

        After the anomalies come the cycle and its phase at the next time, and the fixed channels.
        """
        parts = [past.flatten(1, 2)]
        phases = [1, 2] if self.seasonal else []  # the first harmonics, among the terms
        phases += [2 * self.seasonal + 1, 2 * self.seasonal + 2] if self.daily else []
        if len(self.shape) > 1 and (phases or len(self.fixed)):
            parts.append((self.cycle(terms) - self.centre) / (2 * self.scale))
        parts += [
            terms[:, phases].reshape(len(terms), -1, *(1,) * (len(self.shape) - 1)),
            self.fixed[None],
        ]
        return torch.cat([p.float().expand(len(past), -1, *self.shape[1:]) for p in parts], 1)


def _harmonics(phase: np.ndarray, count: int) -> list[np.ndarray]:
    return [f(2 * np.pi * k * phase) for k in range(1, count + 1) for f in (np.cos, np.sin)]
