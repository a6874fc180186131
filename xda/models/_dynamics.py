"""A model at work on one ensemble: in the ensemble's layout, on one device, in batches."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xda._checks import listing
from xda._warnings import EnsembleWarning, warn
from xda.bridge._device import to_tensor
from xda.bridge._layout import Layout
from xda.bridge._translation import Translation, model_places
from xda.diffusion._noise import Noise
from xda.diffusion._transition import Transition
from xda.models._base import Instant, Model

_BATCH_BYTES = 1_000_000_000


class Dynamics:
    """Steps histories of shape (member, frame, size), whose newest frame is last."""

    def __init__(
        self, model: Model, state: Layout, device: torch.device, batch: int | None
    ) -> None:
        self.model = model = model._for(state)._on(device)
        self.translation = Translation(state, model._layout, device)
        unknown = state.valid[model_places(state, model._layout)] & ~model._layout.valid
        if unknown.any() and model._masked:
            name = model._layout.name_at(int(unknown.argmax()))
            raise ValueError(f"{name!r} has values in {unknown.sum()} cells that the model masks")
        self.batch = batch or max(int(_BATCH_BYTES / (4 * model._cost * state.size)), 1)
        self._dtype, self._device = state.dtype, device
        self._mask = None
        if not state.valid.all():
            self._mask = to_tensor(np.where(state.valid, 0, np.nan).astype(state.dtype), device)

    @cached_property
    def natural(self) -> Tensor:
        """Each value's standard deviation in the model's climate, or 0 where that is unknown."""
        scale = to_tensor(self.model._natural().astype(self._dtype), self._device)
        return self.translation.push(scale.expand(1, *self.model._layout.shape))[0].contiguous()

    def batches(self, count: int) -> list[slice]:
        """The members, in groups that fit in memory."""
        return [slice(start, start + self.batch) for start in range(0, count, self.batch)]

    def step(self, history: Tensor, instant: Instant, noise: Noise) -> Tensor:
        """A draw of each member's next state, of shape (member, size)."""
        steps = [
            self.model._step(self._past(history[part]), instant, noise.take(part))
            for part in self.batches(len(history))
        ]
        return self.to_state(steps[0] if len(steps) == 1 else torch.cat(steps))

    def transition(self, history: Tensor, instant: Instant, noise: Noise) -> Transition:
        """The law of each member's next state, in the model's layout."""
        parts = [
            self.model._transition(self._past(history[part]), instant, noise.take(part))
            for part in self.batches(len(history))
        ]
        mean, condition = (torch.cat([getattr(p, k) for p in parts]) for k in ("mean", "condition"))
        return replace(parts[0], mean=mean, condition=condition)

    def to_state(self, x: Tensor) -> Tensor:
        """States in the model's layout as vectors, with the ensemble's own mask."""
        x = self.translation.to_state(x)
        return x if self._mask is None else x + self._mask

    def _past(self, history: Tensor) -> Tensor:
        return self.translation.to_model(history[:, -self.model.frames :])


def check_familiar(model: Model, state: Layout) -> None:
    """Warn if a state lies so far from a model's climate that its units are probably wrong."""
    model, cpu = model._for(state), torch.device("cpu")
    values = Translation(state, model._layout, cpu).to_model(
        to_tensor(state.pack(state.template), cpu)
    )
    if strange := model._strange(values):
        warn(
            f"the ensemble's {listing(strange)} lies far outside the history that the model was "
            "fitted on: check its values against its `units` attribute",
            EnsembleWarning,
        )
