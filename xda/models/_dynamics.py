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
        return self.translation.tangent(scale.expand(1, *self.model._layout.shape))[0].contiguous()

    def batches(self, count: int) -> list[slice]:
        """The members, in groups that fit in memory."""
        return [slice(start, start + self.batch) for start in range(0, count, self.batch)]

    def step(self, history: Tensor, context: Context) -> tuple[Tensor, Hidden]:
        """A draw of each member's next state, of shape (member, size), and its hidden state."""
        steps, hidden = self._in_batches(type(self.model).step, history, context)
        if not isinstance(steps[0], Tensor):
            raise TypeError(f"the model's step must give a tensor, not {type(steps[0]).__name__}")
        states = steps[0] if len(steps) == 1 else torch.cat(steps)
        if states.shape != (shape := (len(history), *self.model._layout.shape)):
            raise ValueError(f"the model's step gives the shape {tuple(states.shape)}, not {shape}")
        return self.to_state(states), hidden

    def transition(self, history: Tensor, context: Context) -> tuple[Transition, Hidden]:
        """The next state's distribution in the model's layout, and the hidden state."""
        parts, hidden = self._in_batches(type(self.model).transition, history, context)
        each = [part._by_member for part in parts]
        joined: Any = {name: torch.cat([own[name] for own in each]) for name in each[0]}
        return replace(parts[0], **joined), hidden

    def to_state(self, x: Tensor) -> Tensor:
        """States in the model's layout as vectors, with the ensemble's own mask."""
        x = self.translation.to_state(x)
        return x if self._mask is None else x + self._mask

    def _in_batches(self, call: Any, history: Tensor, context: Context) -> tuple[list[Any], Hidden]:
        results, after = [], []
        for part in self.batches(len(history)):
            # Copies, as a model may work in place, and a step may be taken twice.
            past = self.translation.to_model(history[part, -self.model.frames :]).clone()
            hidden = {name: value[part].clone() for name, value in context.hidden.items()}
            own = Context(context.time, context.noise.take(part), hidden)
            results.append(call(self.model, past, own))
            after.append(hidden)
            _check_hidden(hidden, len(past), after[0])
        return results, {name: torch.cat([own[name] for own in after]) for name in after[0]}


def _check_hidden(hidden: Hidden, members: int, first: Hidden) -> None:
    if set(hidden) != set(first):
        raise ValueError(f"only some members have the hidden state {listing({*hidden} ^ {*first})}")
    for name, value in hidden.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"hidden state needs a name such as 'soil_water', not {name!r}")
        if not isinstance(value, Tensor) or value.shape[:1] != (members,):
            raise ValueError(f"the hidden state {name!r} must be a tensor, members first")
        if value.is_complex() or (value.is_floating_point() and value.element_size() < 4):
            raise ValueError(f"the hidden state {name!r} is {value.dtype}, which files cannot hold")


def check_climate_range(model: Model, state: Layout) -> None:
    """Warn if a state lies so far from a model's climate that its units are probably wrong."""
    if model._climate_range is None:
        return
    (centre, width), cpu = model._climate_range, torch.device("cpu")
    values = to_tensor(state.pack(state.template), cpu)
    excess = ((Translation(state, model._layout, cpu).to_model(values) - centre) / width).flatten()
    fields = model._layout.fields.items()
    if strange := [name for name, own in fields if excess[own.span].abs().nanmedian() > 1]:
        warn(
            f"the ensemble's {listing(strange)} lies far outside the history that the model was "
            "fitted on: check its values against its `units` attribute",
            EnsembleWarning,
        )
