"""A model at work on one ensemble: in the ensemble's layout, on one device, in batches."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xda.bridge import Layout, Translation, model_places, to_tensor
from xda.diffusion import Transition
from xda.models._base import Context, Model
from xda.support import EnsembleWarning, listing, warn

_BATCH_BYTES = 1_000_000_000  # working memory of one batch, which any laptop has

Hidden = dict[str, Tensor]


class Dynamics:
    """Steps histories of shape (member, frame, size), whose newest frame is last."""

    def __init__(
        self, model: Model, state: Layout, device: torch.device, batch: int | None
    ) -> None:
        self.model = model = model.to(device)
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
    def climate_spread(self) -> Tensor:
        """Each value's standard deviation in the model's climate, or 0 where that is unknown."""
        scale = to_tensor(self.model._climate_spread.astype(self._dtype), self._device)
        return self.translation.push(scale.expand(1, *self.model._layout.shape))[0].contiguous()

    def batches(self, count: int) -> list[slice]:
        """The members, in groups that fit in memory."""
        return [slice(start, start + self.batch) for start in range(0, count, self.batch)]

    def step(self, history: Tensor, context: Context) -> tuple[Tensor, Hidden]:
        """A draw of each member's next state, of shape (member, size), and its hidden state."""
        steps, hidden = self._in_batches(self.model.step, history, context)
        states = steps[0] if len(steps) == 1 else torch.cat(steps)
        if states.shape != (shape := (len(history), *self.model._layout.shape)):
            raise ValueError(f"the model's step gives the shape {tuple(states.shape)}, not {shape}")
        return self.to_state(states), hidden

    def transition(self, history: Tensor, context: Context) -> tuple[Transition, Hidden]:
        """The distribution of each member's next state in the model's layout, likewise."""
        parts, hidden = self._in_batches(self.model.transition, history, context)
        mean, condition = (torch.cat([getattr(p, k) for p in parts]) for k in ("mean", "condition"))
        return replace(parts[0], mean=mean, condition=condition), hidden

    def to_state(self, x: Tensor) -> Tensor:
        """States in the model's layout as vectors, with the ensemble's own mask."""
        x = self.translation.to_state(x)
        return x if self._mask is None else x + self._mask

    def _in_batches(self, call: Any, history: Tensor, context: Context) -> tuple[list[Any], Hidden]:
        results, after = [], []
        for part in self.batches(len(history)):
            past = self.translation.to_model(history[part, -self.model.frames :])
            # Copies, as a step may be taken twice from the same members.
            hidden = {name: value[part].clone() for name, value in context.hidden.items()}
            results.append(call(past, Context(context.time, context.noise.take(part), hidden)))
            after.append(hidden)
            for name, value in hidden.items():
                if not isinstance(value, Tensor) or value.shape[:1] != past.shape[:1]:
                    raise ValueError(f"the hidden state {name!r} must be a tensor, members first")
        return results, {name: torch.cat([own[name] for own in after]) for name in after[0]}


def check_familiar(model: Model, state: Layout) -> None:
    """Warn if a state lies so far from a model's climate that its units are probably wrong."""
    if model._familiar is None:
        return
    (centre, width), cpu = model._familiar, torch.device("cpu")
    values = to_tensor(state.pack(state.template), cpu)
    excess = ((Translation(state, model._layout, cpu).to_model(values) - centre) / width).flatten()
    fields = model._layout.fields.items()
    if strange := [name for name, own in fields if excess[own.span].abs().nanmedian() > 1]:
        warn(
            f"the ensemble's {listing(strange)} lies far outside the history that the model was "
            "fitted on: check its values against its `units` attribute",
            EnsembleWarning,
        )
