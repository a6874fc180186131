"""What every model offers to the filters."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Covariance, Denoiser, Noise, Sampler, Transition, sample
from xda.support import as_html, as_names, counted, positive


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
    _forcing_names: tuple[str, ...] = ()
    _staged = False  # whether `_staged_inputs` does work that a filter should not repeat
    _state_bounds: tuple[np.ndarray, np.ndarray] | None = None  # they broadcast against a state
    _tails = np.zeros(())  # how far a skewed value may lie from any forecast; it broadcasts too
    sampler: str | Sampler | None = None
    _name: str | None = None  # of a bundled model
    _title: str | None = None  # for the repr
    _solver_iterations: int | None = None  # of MMPS, for a model that is too dear to converge
    _curvature = 0.0  # of its path within a step: see `screening.ModelNoise`
    _masked = False  # whether the model knows nothing of the cells that its template masks
    _cost = 8.0  # working memory of a step, in states for each member
    _memory_advice = ""  # sentences on how this model can take less
    _rounding = 0.0  # of its products, where it asks for fewer bits than the device has
    _climate_spread = np.zeros(())  # a standard deviation, which broadcasts against a state
    _climate_range: tuple[Tensor, Tensor] | None = None  # plausible states: centre and half-width

    def __init__(
        self,
        template: xr.Dataset | Layout,
        dt: Any,
        *,
        static: str | Iterable[str] = (),
        forcings: str | Iterable[str] = (),
    ) -> None:
        self._time_step = cf.TimeStep.parse(dt, "dt")
        self._forcing_names = tuple(as_names(forcings)) or self._forcing_names
        if not isinstance(template, Layout):
            time = cf.find_time(cf.as_dataset(template, "the template"))
            self._time_step = (
                self._time_step.like(time.values) if time and time.dim else self._time_step
            )
            template = Layout.of(
                template, [*as_names(static), *self._forcing_names], "the template"
            )
        self._layout = template
        self._dt, self._dated = positive("dt", self._time_step.length), self._time_step.dated

    @property
    def template(self) -> xr.Dataset:
        """One state with the model's variables, labels and units."""
        template = self._layout.template.copy(deep=True)
        return template.assign_attrs(xda_model=self._name) if self._name else template

    @property
    def dt(self) -> np.timedelta64 | float:
        """The length of a step."""
        if self._time_step.months:
            return np.timedelta64(self._time_step.months, "M")
        return np.timedelta64(round(self._dt * 1e6), "us") if self._dated else self._dt

    def step(self, past: Tensor, context: Context) -> Tensor:
        """A draw of the next state, from `past` of shape (member, frames, channel, *grid)."""
        return draw(self.transition(past, context), self.sampler, context.noise)

    def transition(self, past: Tensor, context: Context) -> Transition:
        """The distribution of the next state, as its mean and a denoiser of the rest."""
        needed = "transition, as it names a sampler" if self.sampler else "step or transition"
        raise NotImplementedError(f"{type(self).__name__} must override {needed}")

    def _staged_inputs(self, past: Tensor, context: Context) -> Tensor:
        """The first stage of a `_staged` transition: frames that a Kalman update may move."""
        raise NotImplementedError

    def _from_inputs(self, inputs: Tensor, context: Context) -> Transition:
        """The second stage, which is cheap and leaves the hidden state alone."""
        raise NotImplementedError

    def _without_noise(self, past: Tensor, context: Context) -> Tensor:
        """The next state without the model's noise, where that can be left out."""
        if self.sampler is None:
            return type(self).step(self, past, context)
        return self.transition(past, context)._centre

    def _fixed_error(self) -> FixedError | None:
        """Its error, if that is known without a step."""
        return None

    def _bytes_needed(self, guided: bool) -> float:
        """The least working memory of one member's step, as far as that is known."""
        return 0.0

    def _digest(self) -> str | None:
        """A checksum of its weights, if they are all that there is to the model."""
        return None

    def _forced(self, given: xr.Dataset) -> Self:
        """This model, or a copy that takes some of the `given` variables as its forcings."""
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
        state = self._layout.template[self._layout.names]
        sizes = ", ".join(f"{dim}: {size}" for dim, size in state.sizes.items())
        step = f"{self._dt / 3600:g} h" if self._dated else f"{self._dt:g}"
        step = str(self._time_step.text) if self._time_step.months else step
        own = [f"{k} [{units}]" if (units := cf.units_of(v)) else str(k) for k, v in state.items()]
        lines = [f"variables: {', '.join(own)}", f"sizes: {sizes or 'scalar'}"]
        lines.append(f"step: {step}, from {counted(self.frames, 'past frame')}")
        lines += [f"forcings: {', '.join(self._forcing_names)}"] if self._forcing_names else []
        return "\n  ".join([f"<xda {self._title or type(self).__name__}>", *lines])


def draw(transition: Transition, sampler: str | Sampler | None, noise: Noise) -> Tensor:
    """An unguided draw of the next state."""
    denoiser = Denoiser(transition)
    if transition.gaussian:
        return transition.state(denoiser.draw(denoiser.zero, math.inf, noise))
    return transition.state(sample(sampler or "dpm2m", denoiser, None, noise))
