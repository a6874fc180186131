"""A model at work on one ensemble: in the ensemble's layout, on one device, in batches."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda.bridge import Layout, Translation, free_memory, is_out_of_memory, model_places, to_tensor
from xda.diffusion import Covariance, Noise, Probe, Transition
from xda.models._base import Context, FixedError, Model, StepTime
from xda.models._forcings import Forcings
from xda.support import listing

_SHARE = 0.5  # of the free memory, that a batch may take
_CPU_BYTES = 1_000_000_000  # at most, as a larger batch makes a CPU no faster
_WHOLE = 2048  # values of a state, up to which the root of the model's noise is held whole
_DRAWS = (32, 512)  # the least and most draws that stand for the root of a larger state's noise
_DRAWN_VALUES = 50_000_000  # in all of those draws
_log = logging.getLogger("xda")
Result = TypeVar("Result")

Hidden = dict[str, Tensor]
# Hidden state of this name is a flag, which resampling raises in all but one copy of a member.
COPIED = "is_copy"


class Dynamics:
    """Steps histories of shape (member, frame, size), whose newest frame is last."""

    def __init__(
        self,
        model: Model,
        state: Layout,
        device: torch.device,
        batch: int | None,
        members: xr.DataArray,
        forcings: Forcings | None,
    ) -> None:
        self._labels = cache(lambda first, last: members[first : last + 1])
        self._forcings = forcings
        self._latest_forcings: tuple[StepTime, dict[str, Tensor]] | None = None
        self.model = model.to(device)
        traits = self.model.traits
        self.translation = Translation(state, traits.layout, device)
        if traits.masked:
            _check_mask(state, traits.layout)
        room = _SHARE * free_memory(device)
        if device.type == "cpu":
            room = min(room, _CPU_BYTES)
        self.batch = batch or max(int(room / (4 * traits.working_states * state.size)), 1)
        self._dtype = state.dtype
        self._device = device
        self._mask = None
        if not state.valid.all():
            self._mask = to_tensor(np.where(state.valid, 0, np.nan).astype(state.dtype), device)

    @cached_property
    def climate_spread(self) -> Tensor:
        """Each value's standard deviation in the model's climate, or 0 where that is unknown."""
        return self._as_change(self.model.traits.climate_spread)

    @cached_property
    def tails(self) -> Tensor:
        """How far each skewed value may lie from any forecast of it; 0 for the others."""
        return self._as_change(self.model.traits.tails)

    @cached_property
    def bounds(self) -> list[Tensor]:
        """The lowest and highest state of the model, if it has any."""
        bounds = self.model.traits.bounds or ()
        return [self.translation.to_state(self._as_member(bound))[0] for bound in bounds]

    @property
    def periodic_axes(self) -> list[int]:
        """Those of the model's tensors (member, channel, *grid) that wrap round."""
        return self.model.traits.layout.periodic_axes

    def of(self, model: Model) -> "Dynamics":
        """A copy with another model, whose layout and device are the same."""
        dynamics = copy.copy(self)
        dynamics.model = model
        return dynamics

    def probing(self, probe: Probe | None) -> "Dynamics":
        """A copy whose model finds its mean by another `probe`."""
        model = copy.copy(self.model)
        model.amend_traits(probe=probe)
        return self.of(model)

    def fixed_error(self) -> FixedError | None:
        """The model's error, if that is known without a step."""
        return self.model.fixed_error()

    def roots(self, covariance: Covariance, scale: Tensor) -> tuple[Tensor, bool]:
        """Changes of the state (change, size) whose squares sum to the covariance of scale · z.

        The second result says whether they do so exactly, or are only a sample.
        """
        size = covariance.size
        shape = covariance.shape
        device = self._device
        if covariance.values.is_cpu and device.type != "cpu":
            covariance = copy.deepcopy(covariance).to(device)
        exact = size <= _WHOLE
        if exact:
            white = torch.eye(size, device=device).view(size, *shape)
        else:
            count = int(np.clip(_DRAWN_VALUES // size, *_DRAWS))
            draws = Noise.seeded(0, "bridge", count, device).array(shape)
            white = to_tensor(draws / np.float32(count**0.5), device)
        changes = self.translation.tangent(scale.to(device) * covariance.root(white))
        return changes.to(getattr(torch, self._dtype.name)), exact

    def _as_member(self, values: np.ndarray) -> Tensor:
        tensor = to_tensor(values.astype(self._dtype), self._device)
        return tensor.expand(1, *self.model.traits.layout.shape)

    def _as_change(self, values: np.ndarray) -> Tensor:
        return self.translation.tangent(self._as_member(values))[0].contiguous()

    def by_batches(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """The results of `work` on groups of the members, which are halved if memory runs out."""
        results = []
        start = 0
        while start < count:
            size = min(self.batch, count - start)
            try:
                results.append(work(slice(start, start + size)))
                start += size
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise MemoryError(self._too_large("ran out of it")) from error
                self.batch = size // 2
                _log.info("out of memory: going on with %d members at a time", self.batch)
        return results

    def check_memory(self, guided: bool) -> None:
        """Raise if the model knows that a single member cannot fit."""
        needed = self.model.bytes_needed(guided)
        free = free_memory(self._device)
        if needed > free:
            sizes = f"needs about {needed / 1e9:,.1f} GB, where {free / 1e9:,.1f} GB is free"
            raise MemoryError(self._too_large(sizes))

    def _too_large(self, reason: str) -> str:
        return (
            f"one member does not fit in the memory of {self._device}: the model {reason}. "
            f"{self.model.traits.memory_advice}Use a device with more memory, a coarser grid, or "
            "method='letkf', which needs no backward pass"
        )

    def step(self, history: Tensor, context: Context) -> tuple[Tensor, Hidden]:
        """A draw of each member's next state, of shape (member, size), and its hidden state."""
        steps, hidden = self._in_batches(type(self.model).step, self._past(history), context)
        if not isinstance(steps[0], Tensor):
            raise TypeError(f"the model's step must give a tensor, not {type(steps[0]).__name__}")
        states = steps[0] if len(steps) == 1 else torch.cat(steps)
        shape = (len(history), *self.model.traits.layout.shape)
        if states.shape != shape:
            raise ValueError(f"the model's step gives the shape {tuple(states.shape)}, not {shape}")
        return self.to_state(states), hidden

    def transition(self, history: Tensor, context: Context) -> tuple[Transition, Hidden]:
        """The next state's distribution in the model's layout, and the hidden state."""
        parts, hidden = self._in_batches(type(self.model).transition, self._past(history), context)
        return _joined(parts), hidden

    def inputs(self, history: Tensor, context: Context) -> tuple[Tensor, Hidden]:
        """A staged model's inputs, laid out like a history, and the hidden state."""
        parts, hidden = self._in_batches(
            type(self.model).staged_inputs, self._past(history), context
        )
        frames = torch.cat(parts)
        return self.to_state(frames.flatten(0, 1)).unflatten(0, frames.shape[:2]), hidden

    def from_inputs(self, inputs: Tensor, context: Context) -> Transition:
        """The transition that follows from `inputs`."""
        return _joined(self._in_batches(type(self.model).from_inputs, inputs, context)[0])

    def to_state(self, x: Tensor) -> Tensor:
        """States in the model's layout as vectors, with the ensemble's own mask."""
        x = self.translation.to_state(x)
        return x if self._mask is None else x + self._mask

    def _past(self, history: Tensor) -> Tensor:
        return history[:, -self.model.frames :]

    def _in_batches(
        self, call: Callable[[Any, Tensor, Context], Result], frames: Tensor, context: Context
    ) -> tuple[list[Result], Hidden]:
        """What one of the model's methods gives for each batch, and the hidden state of all."""
        hidden: list[Hidden] = []

        def work(part: slice) -> Result:
            # The model gets copies, as it may work in place, and a step may be taken twice.
            past = self.translation.to_model(frames[part]).clone()
            batch_context = self._context_of(part, context)
            result = call(self.model, past, batch_context)
            hidden.append(batch_context.hidden)
            _check_hidden(batch_context.hidden, len(past), hidden[0])
            return result

        results = self.by_batches(work, len(frames))
        return results, _concatenated(hidden)

    def _context_of(self, part: slice, context: Context) -> Context:
        """The context of some members, with their forcings and labels."""
        noise = context.noise.take(part)
        hidden = {name: value[part].clone() for name, value in context.hidden.items()}
        forcings = {
            name: value[to_tensor(noise.members % len(value), self._device)]
            for name, value in self._forcings_of(context.time).items()
        }
        members = self._labels(noise.members[0], noise.members[-1])
        return Context(context.time, noise, hidden, forcings, members)

    def _forcings_of(self, time: StepTime) -> dict[str, Tensor]:
        if self._forcings is None:
            return {}
        if self._latest_forcings is None or self._latest_forcings[0] is not time:
            values = self._forcings.at(time.start)
            tensors = {name: to_tensor(array, self._device) for name, array in values.items()}
            self._latest_forcings = (time, tensors)
        return self._latest_forcings[1]


def _concatenated(batches: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def _joined(parts: list[Transition]) -> Transition:
    tensors: dict[str, Any] = _concatenated([part.by_member for part in parts])
    return replace(parts[0], **tensors)


def _check_mask(state: Layout, model: Layout) -> None:
    unknown = state.valid[model_places(state, model)] & ~model.valid
    if unknown.any():
        name = model.name_at(int(unknown.argmax()))
        raise ValueError(f"{name!r} has values in {unknown.sum()} cells that the model masks")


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
    """Raise if a state lies so far from a model's climate that its units are probably wrong."""
    if model.traits.climate_range is None:
        return
    centre, width = model.traits.climate_range
    layout = model.traits.layout
    cpu = torch.device("cpu")
    values = Translation(state, layout, cpu).to_model(to_tensor(state.pack(state.template), cpu))
    excess = ((values - centre) / width).flatten().abs()
    strange = [name for name, field in layout.fields.items() if excess[field.span].nanmedian() > 1]
    if strange:
        raise ValueError(
            f"the ensemble's {listing(strange)} lies far outside the history that the model was "
            "fitted on: check its values against its `units` attribute, or pass extrapolate=True"
        )
