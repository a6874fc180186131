"""What every model offers to the filters."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Covariance, Denoiser, Noise, Sampler, Transition, sample
from xda.models._traits import Traits
from xda.support import as_html, as_names, counted, internal, listing, positive

# The length of a step: text such as "6h" or "1 month", a timedelta, or a plain number.
StepLength = str | float | timedelta | np.timedelta64 | cf.TimeStep


@dataclass(frozen=True)
class StepTime:
    """The `end` and the `start` of a step, each as the ensemble labels its time.

    Example:
        >>> class Clock(xda.models.Model):
        ...     def step(self, past, context):
        ...         return 0 * past[:, -1] + context.time.start
        >>> state = xr.Dataset({"t": 0.0}, {"time": 10})
        >>> xda.forecast(xda.ensemble(state, 1), Clock(state, 2), steps=2).t.values.ravel()
        array([10., 12.])
    """

    end: Any
    start: Any
    numeric_end: float  # in seconds since 1970, or as it is if time is a plain number
    calendar: str


@dataclass(frozen=True, eq=False)
class Context:
    """What a model is given for one step of some members, besides their past states.

    Attributes:
        time: the step's `start` and `end`.
        noise: the only source of random numbers that keeps a run repeatable.
        hidden: the model's hidden state: tensors, members first, by name. It is empty at the
            first step. Whatever a step leaves in it comes back with the same member at the next,
            through resampling, workers and restarts.
        forcings: the model's forcings at the step's start, by name. Each has the members first,
            and then its dimensions and units in the template.
        members: the labels that the ensemble gives these members.

    Example:
        A model that counts its steps in its hidden state:

        >>> class Counter(xda.models.Model):
        ...     def step(self, past, context):
        ...         context.hidden["n"] = context.hidden.get("n", 0 * past[:, -1]) + 1
        ...         return past[:, -1] + context.hidden["n"]
        >>> state = xr.Dataset({"t": 0.0}, {"time": 0})
        >>> xda.forecast(xda.ensemble(state, 1), Counter(state, 1), steps=3).t.values.ravel()
        array([1., 3., 6.])
    """

    time: StepTime
    noise: Noise
    hidden: dict[str, Tensor] = field(default_factory=dict)
    forcings: dict[str, Tensor] = field(default_factory=dict)
    members: xr.DataArray | None = None


class FixedError(NamedTuple):
    """A model's error scale · z, whose covariance is the same at every step.

    It is `fitted` to a history or else stated, and `additive` unless a transform follows it.
    """

    covariance: Covariance
    scale: Tensor
    gaussian: bool
    fitted: bool
    additive: bool


@internal(
    "traits",
    "amend_traits",
    "staged_inputs",
    "from_inputs",
    "step_without_noise",
    "fixed_error",
    "bytes_needed",
    "weights_checksum",
    "last_failure",
    "with_forcings",
    "reading",
    "rivals",
)
class Model:
    """A model of one time step. `xda.fit`, `xda.load_model` and `xda.models` make the usual ones.

    A subclass overrides `step`, or else `transition` if it has a denoiser that FA-APF can steer.
    Its tensors have the shape (member, channel, *grid) and the template's units. The template's
    variables, in their order, and their dimensions other than the grid's stack on the channel.

    Args:
        template: a state, or an ensemble, with the model's variables, labels and units.
        dt: the length of a step: text such as "6h" or "1 month", a timedelta, or a plain number.
        static: variables of `template` that do not evolve, and so are no channels.
        forcings: variables of `template` that a run's `forcings=` gives at each step. They are no
            channels either.

    Attributes:
        frames: how many past states a step needs.
        sampler: the sampler, or its name, that suits `transition`; None without a denoiser.

    Example:
        >>> class Decay(xda.models.Model):
        ...     def step(self, past, context):
        ...         return past[:, -1] / 2
        >>> state = xr.Dataset({"t": 8.0}, {"time": 0})
        >>> xda.forecast(xda.ensemble(state, 1), Decay(state, dt=1), steps=2).t.values.ravel()
        array([4., 2.])
    """

    frames = 1
    sampler: str | Sampler | None = None

    def __init__(
        self,
        template: xr.Dataset | Layout,
        dt: StepLength,
        *,
        static: str | Iterable[str] = (),
        forcings: str | Iterable[str] = (),
    ) -> None:
        time_step = cf.TimeStep.parse(dt, "dt")
        positive("dt", time_step.length)
        forcings = tuple(as_names(forcings))
        if not isinstance(template, Layout):
            time = cf.find_time(cf.as_dataset(template, "the template"))
            if time and time.dim:
                time_step = time_step.like(time.values)
            template = Layout.of(template, [*as_names(static), *forcings], "the template")
        self.traits = Traits(template, time_step, forcings)

    def amend_traits(self, **changes: Any) -> None:
        """Change some of this model's `traits`, but not those of a model that it is a copy of."""
        self.traits = replace(self.traits, **changes)

    @property
    def template(self) -> xr.Dataset:
        """One state with the model's variables, labels and units."""
        template = self.traits.layout.template.copy(deep=True)
        return template.assign_attrs(xda_model=self.traits.name) if self.traits.name else template

    @property
    def dt(self) -> np.timedelta64 | float:
        """The length of a step."""
        if self.traits.time_step.months:
            return np.timedelta64(self.traits.time_step.months, "M")
        if self.traits.dated:
            return np.timedelta64(round(self.traits.dt * 1e6), "us")
        return self.traits.dt

    def step(self, past: Tensor, context: Context) -> Tensor:
        """A draw of the next state, from `past` of shape (member, frames, channel, *grid)."""
        return draw(self.transition(past, context), self.sampler, context.noise)

    def transition(self, past: Tensor, context: Context) -> Transition:
        """The distribution of the next state, as its mean and a denoiser of the rest."""
        needed = "transition, as it names a sampler" if self.sampler else "step or transition"
        raise NotImplementedError(f"{type(self).__name__} must override {needed}")

    def staged_inputs(self, past: Tensor, context: Context) -> Tensor:
        """The costly first stage of a `staged` transition: frames that a Kalman update may move."""
        raise NotImplementedError

    def from_inputs(self, inputs: Tensor, context: Context) -> Transition:
        """The second stage, which is cheap and leaves the hidden state alone."""
        raise NotImplementedError

    def step_without_noise(self, past: Tensor, context: Context) -> Tensor:
        """The next state without the model's noise, where that can be left out."""
        if self.sampler is None:
            return type(self).step(self, past, context)
        return self.transition(past, context).centre

    def fixed_error(self) -> FixedError | None:
        """Its error, if that is known without a step."""
        return None

    def bytes_needed(self, guided: bool) -> float:
        """The least working memory of one member's step, as far as that is known."""
        return 0.0

    def weights_checksum(self) -> str | None:
        """A checksum of its weights, if they are all that there is to the model."""
        return None

    def last_failure(self) -> str | None:
        """Why its last step gave NaN for some member, if it knows."""
        return None

    def rivals(self, history: xr.Dataset | None = None) -> "dict[str, Model]":
        """Its network as it might have been meant, by the arguments that would declare it so.

        A `history` also suggests other ways to normalise.
        """
        return {}

    def with_forcings(self, given: xr.Dataset) -> Self:
        """This model, or a copy that takes some of the `given` variables as its forcings."""
        return self

    def reading(self, parameters: xr.Dataset) -> Self:
        """This model, or a copy that reads some variables of each member as its forcings."""
        lacking = set(parameters.data_vars) - {*self.traits.forcings, *self.traits.layout.names}
        if lacking:
            raise ValueError(
                f"{type(self).__name__} does not read {listing(lacking)} member by member: name "
                "that in its forcings=, and take it from context.forcings"
            )
        return self

    def complete(self, ds: xr.Dataset) -> xr.Dataset:
        """The ensemble `ds`, with any variable added that the model predicts but does not read."""
        return ds

    def adapt(self, ds: xr.Dataset) -> Self:
        """This model, or a copy that suits the grid and static fields of some members `ds`."""
        return self

    def to(self, device: torch.device) -> Self:
        """This model, or a copy whose tensors are on `device`."""
        return self

    def save(
        self, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False
    ) -> None:
        """Write the model for `xda.load_model`: one safetensors file with versioned JSON inside.

        `half` rounds the networks' weights to 16 bits and the covariance's directions to 8, which
        about halves the file. A file with other content stays unless `overwrite` is True. The
        model is then kept under a free name, which the FileExistsError gives.
        """
        raise TypeError(
            f"a {type(self).__name__} is defined by code, which a model file never holds: only "
            "models from xda.fit can be saved"
        )

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def __repr__(self) -> str:
        state = self.traits.layout.template[self.traits.layout.names]
        sizes = ", ".join(f"{dim}: {size}" for dim, size in state.sizes.items())
        lines = [
            f"<xda {self.traits.title or type(self).__name__}>",
            f"variables: {', '.join(map(_with_units, state.values()))}",
            f"sizes: {sizes or 'scalar'}",
            f"step: {_step_text(self.traits.time_step)}, from {counted(self.frames, 'past frame')}",
        ]
        if self.traits.forcings:
            lines.append(f"forcings: {', '.join(self.traits.forcings)}")
        return "\n  ".join(lines)


def _with_units(array: xr.DataArray) -> str:
    units = cf.units_of(array)
    return f"{array.name} [{units}]" if units else str(array.name)


def _step_text(step: cf.TimeStep) -> str:
    if step.months:
        return str(step.text)
    return f"{step.length / 3600:g} h" if step.dated else f"{step.length:g}"


def draw(transition: Transition, sampler: str | Sampler | None, noise: Noise) -> Tensor:
    """An unguided draw of the next state."""
    denoiser = Denoiser(transition)
    if transition.gaussian:
        return transition.state(denoiser.draw(denoiser.zero, math.inf, noise))
    return transition.state(sample(sampler or "dpm2m", denoiser, None, noise))
