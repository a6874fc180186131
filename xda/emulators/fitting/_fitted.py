"""The models that `xda.fit` makes."""

import copy
import os
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy, to_tensor
from xda.diffusion import Transition
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._base_model import BaseModel
from xda.emulators.fitting._climate import Climate
from xda.emulators.fitting._drivers import forcing_channels
from xda.emulators.fitting._file import ModelFile, write_model
from xda.emulators.networks._emulator import Emulator
from xda.files import checksum
from xda.models import Context, FixedError, Model, StepTime
from xda.support import internal

_STATES = 16.0  # copies of a state, in the rough working memory of a step
_ACTIVATIONS = 2000  # fields of a U-Net, in the same
_FAMILIAR = 10  # standard deviations of the climate, which no weather exceeds over half the grid


@internal("knows_its_base")
class FittedModel(Model):
    """An emulator of anomalies about a climate, which may correct the forecast of a `base`."""

    def __init__(
        self, content: ModelFile, *, name: str = "", base: BaseModel | None = None
    ) -> None:
        super().__init__(content.layout, content.step, forcings=content.forcings)
        learnt = content.learnt
        self._origin = content.origin
        self._learnt = learnt
        self._base = base
        self._trials = content.trials
        emulator = learnt.emulator.eval().requires_grad_(False)
        # The base's forecast is the newest of an anchored emulator's frames.
        self.frames = emulator.frames - 1 if emulator.anchored else emulator.frames
        self.sampler = learnt.sampler
        self._set_ranges(learnt.climate, learnt.link)

        working_states = _STATES
        if not emulator.gaussian:
            working_states += _ACTIVATIONS / content.layout.shape[0]
        if base is not None:
            working_states += base.model.traits.working_states
        title = f"fitted {learnt.kind} model"
        if name:
            title += f" {name!r}"
        weights = sum(weight.numel() for weight in emulator.parameters())
        if weights:
            title += f", {weights:,} weights"
        self.amend_traits(
            name=name or None,
            title=title,
            masked=True,
            staged=base is not None or learnt.link is not None,
            working_states=working_states,
            curvature=4.0,  # by trial on three-hourly pressures in daily steps; 4 to 16 serve alike
        )

    def _set_ranges(self, climate: Climate, link: Anamorphosis | None) -> None:
        """Set the traits that say which states are usual, and which are possible."""
        centre, *waves = climate.coefficients
        width = _FAMILIAR * climate.scale + 1e-5 * centre.abs() + 2 * sum(w.abs() for w in waves)
        if link is not None:
            channels = self.traits.layout.shape[0]
            extent = link.spread_over(link.extent, channels, 0)
            centre = link(centre)
            width = torch.where(extent > 0, 2 * extent, width)
            self.amend_traits(bounds=link.state_bounds(channels), tails=to_numpy(2 * extent))
        # Beyond its history, a model with a base follows that base.
        climate_range = (centre, width) if self._base is None else None
        self.amend_traits(climate_range=climate_range, climate_spread=to_numpy(climate.scale))

    def knows_its_base(self) -> bool:
        """Whether its base, if it has one, repeats the forecasts that it made for the fit."""
        base = self._base
        return base is None or all(trial.matches(base, self._error) for trial in self._trials)

    @property
    def _emulator(self) -> Emulator:
        return self._learnt.emulator

    @property
    def _error(self) -> np.ndarray:
        """The usual error of a step at each value; for a bounded one, a rough guess."""
        emulator = self._emulator
        link = self._learnt.link
        share = emulator.covariance.average(lambda value: value).sqrt()
        error = share * self._learnt.climate.scale * emulator.scale
        if link is not None:
            slope = link.extent / (link.knots[:, -2] - link.knots[:, 1])
            error = error * link.spread_over(slope, self.traits.layout.shape[0], 1)
        return np.broadcast_to(to_numpy(error), self.traits.layout.shape)

    def __repr__(self) -> str:
        layout = self.traits.layout
        error = self._error.ravel()
        tails = np.broadcast_to(self.traits.tails, layout.shape).ravel()
        ends = [np.broadcast_to(end, layout.shape).ravel() for end in self.traits.bounds or ()]
        errors = []
        bounds = []
        for name, field in layout.fields.items():
            if ends and tails[field.span].any():
                low, high = (end[field.span.start] for end in ends)
                bounds.append(f"{name} from {low:g} to {high:g}")
            else:
                errors.append(f"{name} {np.mean(error[field.span] ** 2) ** 0.5:.2g}")
        base = None
        if self._base is not None:
            base = self._base.model.traits.title or type(self._base.model).__name__
        lines = {
            "base": base,
            "fitted on": self._origin,
            "transformed": ", ".join(bounds),
            "expected error of a step": ", ".join(errors),
        }
        return "\n  ".join([super().__repr__(), *(f"{k}: {v}" for k, v in lines.items() if v)])

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        if self._base is not None:
            model._base = self._base.to(device)
        if device.type != "cpu":
            model._learnt = self._learnt.to(device)
        return model

    def fixed_error(self) -> FixedError:
        emulator = self._emulator
        scale = (self._learnt.climate.scale * emulator.scale).cpu()
        covariance = emulator.covariance
        if not covariance.values.is_cpu:
            covariance = copy.deepcopy(covariance).cpu()
        additive = self._learnt.link is None
        return FixedError(covariance, scale, emulator.gaussian, fitted=True, additive=additive)

    def weights_checksum(self) -> str | None:
        return None if self._base else checksum("", self._learnt.arrays())

    def transition(self, past: Tensor, context: Context) -> Transition:
        return self.from_inputs(self.staged_inputs(past, context), context)

    def staged_inputs(self, past: Tensor, context: Context) -> Tensor:
        """The past states and the base's forecast, as latent values."""
        if self._base is not None:
            guess = self._base(past, context)
            guess = torch.where(guess.isfinite() & past[:, -1].isfinite(), guess, torch.nan)
            past = torch.cat([past, guess[:, None]], 1)
        return past if self._learnt.link is None else self._learnt.link.latent(past)

    def from_inputs(self, inputs: Tensor, context: Context) -> Transition:
        learnt = self._learnt
        climate = learnt.climate
        terms = to_tensor(self._cycle_terms(context.time), inputs.device)
        cycle = climate.cycle(terms[:-1])
        if self._base is not None:
            cycle = torch.cat([cycle, climate.cycle(terms[-1:], "bias")])
        anomalies = (inputs - cycle.to(inputs.dtype)) / climate.scale.to(inputs.dtype)
        forcing = None
        if learnt.drivers is not None:
            given = forcing_channels(self.traits.layout, self.traits.forcings, context.forcings)
            given = (given - learnt.drivers.cycle(terms[-2:-1])) / learnt.drivers.scale
            forcing = given.nan_to_num()
        seen = climate.context(anomalies.nan_to_num(), terms[-1:], forcing)
        transition = learnt.transition(seen, terms[-1:], inputs.dtype)
        mean = transition.mean
        if self._base is not None:  # a member whose base blew up must be seen to have
            layout = self.traits.layout
            known = to_tensor(layout.valid, inputs.device).view(layout.shape)
            mean = mean.masked_fill(inputs[:, -1].isnan() & known, torch.nan)
        return replace(transition, mean=mean, link=learnt.link)

    def _cycle_terms(self, time: StepTime) -> np.ndarray:
        """The terms of the climate's cycle at each past frame, and at the step's end."""
        end = time.numeric_end
        calendar = time.calendar
        if self.traits.time_step.months:
            end = self.traits.time_step.clock(time.end)[0]
            calendar = "standard"
        times = end - self.traits.dt * np.arange(self.frames, -1, -1)
        return self._learnt.climate.terms(times, calendar)

    def save(
        self, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False
    ) -> None:
        traits = self.traits
        content = ModelFile(
            traits.layout,
            traits.time_step,
            self._learnt,
            self._origin,
            traits.forcings,
            self._trials,
        )
        write_model(path, content, half=half, overwrite=overwrite)
