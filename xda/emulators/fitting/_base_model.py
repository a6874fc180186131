"""The model that a fit corrects: its forecasts, and the check that it is the same one again."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, Translation, to_numpy, to_tensor
from xda.diffusion import Noise, evenly
from xda.models import Context, Forcings, Model, StepTime, from_function
from xda.support import listing

_COMPARED = 2048  # values of a forecast
# Two machines' forecasts may differ by these shares of the usual error, and of the value itself.
_OF_ERROR = 0.02
_OF_VALUE = 1e-5

Arrays = dict[str, np.ndarray]


class BaseModel:
    """A deterministic model that steps states in a fit's `layout`, by a fit's `step`."""

    def __init__(
        self, given: object, layout: Layout, step: cf.TimeStep, forcings: Sequence[str]
    ) -> None:
        template = layout.template
        cpu = torch.device("cpu")
        if not isinstance(given, Model):
            if hasattr(given, "input_coords"):
                raise TypeError("wrap a model of earth2studio with xda.models.from_earth2studio")
            if not callable(given):
                raise TypeError(f"base must be a model or a function, not {type(given).__name__}")
            given = from_function(given, template, step, static=layout.static)
        self._layout = layout
        self._names = forcings
        model = given.with_forcings(template[list(forcings)]) if forcings else given
        missing = [k for k in model.traits.forcings if cf.match_variable(k, forcings) is None]
        if missing:
            raise ValueError(f"the base needs the forcings {listing(missing)}: pass forcings=")
        one = layout.unpack(layout.pack(template)[None], ["member"]).drop_vars(forcings)
        self.model = model.adapt(model.complete(one))
        predicted = self.model.traits.layout.names
        spare = [k for k in layout.names if cf.match_variable(k, predicted) is None]
        if spare:
            raise ValueError(
                f"the base does not predict {listing(spare)}: drop that from the history, or name "
                "it in static= or forcings="
            )
        try:
            self._translation = Translation(layout, self.model.traits.layout, cpu)
        except ValueError as error:
            raise ValueError(f"the base does not suit the history: {error}") from None
        self.substeps = _substeps(step, self.model)

    def to(self, device: torch.device) -> Self:
        """A copy on `device`."""
        moved = copy.copy(self)
        moved.model = self.model.to(device)
        moved._translation = Translation(self._layout, self.model.traits.layout, device)
        return moved

    def __call__(self, past: Tensor, context: Context) -> Tensor:
        """The forecast (member, channel, *grid) from `past` (member, frame, channel, *grid)."""
        model = self.model
        time = context.time
        frames = self._translation.to_model(past[:, -model.frames :].flatten(2)).clone()
        context = replace(context, forcings=self._base_forcings(context, past.device))
        ends = [time.start, *cf.shifted(time.start, model.traits.dt * np.arange(1, self.substeps))]
        for k, (start, end) in enumerate(zip(ends, [*ends[1:], time.end], strict=True)):
            numeric = time.numeric_end - (self.substeps - 1 - k) * model.traits.dt
            part = replace(
                context,
                time=StepTime(end, start, numeric, time.calendar),
                noise=context.noise.at(f"base{k}"),
            )
            frames = model.step_without_noise(frames, part).to(past.dtype)[:, None]
        return self._translation.to_state(frames[:, 0]).view_as(past[:, 0])

    def _base_forcings(self, context: Context, device: torch.device) -> dict[str, Tensor]:
        """The fit's forcings, in the base's own labels and units."""
        if not self.model.traits.forcings:
            return {}
        members = xr.DataArray(np.arange(len(context.noise.members)))
        given = self._layout.template[list(self._names)]
        for name, values in context.forcings.items():
            given[name] = ("member", *given[name].dims), to_numpy(values), given[name].attrs
        traits = self.model.traits
        forcings = Forcings(
            given, traits.layout.template, traits.forcings, traits.time_step, members
        )
        return {name: to_tensor(values, device) for name, values in forcings.at(0).items()}


def _substeps(step: cf.TimeStep, base: Model) -> int:
    count = step.length / base.traits.dt
    whole = round(count) >= 1 and abs(count - round(count)) < 1e-4 * count
    once = whole and round(count) == 1 and step.months == base.traits.time_step.months
    several = whole and base.frames == 1 and not (step.months or base.traits.time_step.months)
    if step.dated != base.traits.dated or not (once or several):
        ours = cf.show_duration(step.length, step.dated)
        theirs = cf.show_duration(base.traits.dt, base.traits.dated)
        raise ValueError(f"the fit's step is {ours}, and the base's is {theirs}: pass dt=")
    return round(count)


@dataclass(frozen=True, eq=False)
class Trial:
    """One forecast of a base, by which a saved fit knows it. Code itself cannot be compared.

    `arrays` holds the "past", some values of the "forecast", and the forcings.
    """

    arrays: Arrays
    times: Sequence[float]  # the start and end, as by `cf.to_number`
    calendar: str
    member: object  # its label
    key: int

    def context(self, device: torch.device) -> Context:
        """That of the forecast."""
        start, end = (cf.from_number(time, self.calendar) for time in self.times)
        forcings = {
            name.removeprefix("forcing/"): to_tensor(values, device)
            for name, values in self.arrays.items()
            if name.startswith("forcing/")
        }
        time = StepTime(end, start, self.times[1], self.calendar)
        labels = xr.DataArray([self.member], dims="member")
        return Context(time, base_noise(self.key, 1, device), {}, forcings, labels)

    def matches(self, base: BaseModel, error: np.ndarray) -> bool:
        """Whether `base` gives this forecast, within a little of each value's usual `error`."""
        cpu = torch.device("cpu")
        theirs = self.arrays["forecast"]
        with torch.no_grad():
            ours = compared(to_numpy(base(to_tensor(self.arrays["past"], cpu), self.context(cpu))))
        known = np.isfinite(theirs)
        allowed = _OF_ERROR * compared(error) + _OF_VALUE * np.abs(theirs) + 1e-300
        return bool(np.mean(np.square(((ours - theirs) / allowed)[known])) <= 1)


def compared(state: np.ndarray) -> np.ndarray:
    """The values of one state that a `Trial` keeps."""
    return state.ravel()[evenly(np.arange(state.size), _COMPARED)]


def base_noise(key: int, members: int, device: torch.device) -> Noise:
    """For a base that is not quite deterministic."""
    return Noise.seeded(0, "base", members, device).at(key)
