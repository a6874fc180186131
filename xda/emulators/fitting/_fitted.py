"""The models that `xda.fit` makes."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from xda import cf, diffusion
from xda.bridge import Layout, to_numpy, to_tensor
from xda.diffusion import Covariance, LayeredCovariance, Sampler, Transition
from xda.emulators.fitting._anamorphosis import Anamorphosis
from xda.emulators.fitting._base_model import BaseModel, Trial
from xda.emulators.fitting._climate import Climate
from xda.emulators.fitting._drivers import forcing_channels
from xda.emulators.networks._edm import DiffusionEmulator
from xda.emulators.networks._emulator import Emulator
from xda.emulators.networks._interpolant import InterpolantEmulator
from xda.emulators.networks._linear import LinearEmulator
from xda.files import checksum, encode_dataset, write_file
from xda.models import Context, FixedError, Model

_STATES = 16.0
_ACTIVATIONS = 2000  # rough working memory: copies of a state, and fields of a U-Net
_FAMILIAR = 10  # standard deviations of the climate, which no weather exceeds over half the grid
KINDS: dict[str, type[Emulator]] = {
    "diffusion": DiffusionEmulator,
    "linear": LinearEmulator,
    "interpolant": InterpolantEmulator,
}


@dataclass(frozen=True, eq=False)
class Learnt:
    """All that a fit learns, which is all that its file holds besides labels."""

    climate: Climate
    emulator: Emulator
    drivers: Climate | None = None  # the climate of the forcings
    link: Anamorphosis | None = None

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The parts that it has."""
        return {name: part for name, part in vars(self).items() if part is not None}

    @property
    def sampler(self) -> str | Sampler:
        """The shortest that keeps the emulator's distribution."""
        emulator = self.emulator
        if emulator.sampler != "moment":
            return emulator.sampler
        return diffusion.suited_sampler(emulator.covariance, on_grid=len(emulator.shape) > 1)

    def arrays(self) -> dict[str, np.ndarray]:
        """All its numbers, by the names that they have in a file."""
        states = {prefix: module.state_dict() for prefix, module in self.modules.items()}
        return {f"{p}/{k}": v.numpy() for p, state in states.items() for k, v in state.items()}

    def to(self, device: torch.device) -> Self:
        """A copy on `device`."""
        return replace(self, **{k: copy.deepcopy(v).to(device) for k, v in self.modules.items()})  # type: ignore[arg-type]

    def transition(self, context: Tensor, terms: Tensor, dtype: torch.dtype) -> Transition:
        """That of the latent state, from the networks' `context` and the next time's `terms`."""
        emulator = self.emulator
        scale = self.climate.scale.to(dtype)
        mean, condition = emulator.predict(context)
        return Transition(
            mean=self.climate.cycle(terms, "lift").to(dtype) + scale * mean,
            scale=scale * emulator.scale,
            condition=condition,
            denoiser=emulator.denoise,
            covariance=emulator.covariance,
            gaussian=emulator.gaussian,
        )


class FittedModel(Model):
    """An emulator of anomalies about a climate, which may correct the forecast of a `base`."""

    def __init__(
        self,
        layout: Layout,
        step: cf.TimeStep,
        learnt: Learnt,
        *,
        origin: str,
        name: str = "",
        forcings: Sequence[str] = (),
        base: BaseModel | None = None,
        trials: Sequence[Trial] = (),
    ) -> None:
        super().__init__(layout, step, forcings=forcings)
        self._origin = origin  # what it was fitted on, in words
        self._learnt = learnt
        self._base = base
        self._trials = trials
        emulator = learnt.emulator.eval().requires_grad_(False)
        self._kind = next(k for k, kind in KINDS.items() if isinstance(emulator, kind))
        self.frames = emulator.frames - emulator.anchored
        self.sampler = learnt.sampler
        working_states = _STATES + (0 if emulator.gaussian else _ACTIVATIONS / layout.shape[0])
        working_states += base.model.traits.working_states if base else 0
        self._set_ranges(learnt.climate, learnt.link)
        weights = sum(weight.numel() for weight in emulator.parameters())
        title = f"fitted {self._kind} model" + (f" {name!r}" if name else "")
        self.amend_traits(
            name=name or None,
            title=title + (f", {weights:,} weights" if weights else ""),
            masked=True,
            staged=base is not None or learnt.link is not None,
            working_states=working_states,
            curvature=4.0,  # by trial on three-hourly pressures in daily steps; 4 to 16 serve alike
        )

    def _set_ranges(self, climate: Climate, link: Anamorphosis | None) -> None:
        centre, *waves = climate.coefficients
        width = _FAMILIAR * climate.scale + 1e-5 * centre.abs() + 2 * sum(w.abs() for w in waves)
        if link is not None:
            channels = self.traits.layout.shape[0]
            extent = link.spread_over(link.extent, channels, 0)
            centre = link(centre)
            width = torch.where(extent > 0, 2 * extent, width)
            low, high = link.bounds
            ends = (
                link.spread_over(low, channels, -np.inf),
                link.spread_over(high, channels, np.inf),
            )
            bounds = to_numpy(ends[0]), to_numpy(ends[1])
            self.amend_traits(bounds=bounds, tails=to_numpy(2 * extent))
        # Beyond its history, a model with a base follows that base.
        climate_range = (centre, width) if self._base is None else None
        self.amend_traits(climate_range=climate_range, climate_spread=to_numpy(climate.scale))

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
        errors = []
        bounds = []
        shape = self.traits.layout.shape
        for name, field in self.traits.layout.fields.items():
            ends = [
                np.broadcast_to(b, shape).flat[field.span.start] for b in self.traits.bounds or ()
            ]
            if ends and np.broadcast_to(self.traits.tails, shape).ravel()[field.span].any():
                bounds.append(f"{name} from {ends[0]:g} to {ends[1]:g}")
            else:
                errors.append(f"{name} {np.mean(self._error.ravel()[field.span] ** 2) ** 0.5:.2g}")
        base = self._base and (self._base.model.traits.title or type(self._base.model).__name__)
        lines = {
            "base": base,
            "fitted on": self._origin,
            "transformed": ", ".join(bounds),
            "expected error of a step": ", ".join(errors),
        }
        return "\n  ".join([super().__repr__(), *(f"{k}: {v}" for k, v in lines.items() if v)])

    def to(self, device: torch.device) -> Self:
        model = copy.copy(self)
        model._base = self._base and self._base.to(device)
        if device.type != "cpu":
            model._learnt = self._learnt.to(device)
        return model

    def fixed_error(self) -> FixedError:
        emulator = self._emulator
        scale = (self._learnt.climate.scale * emulator.scale).cpu()
        covariance = emulator.covariance
        covariance = covariance if covariance.values.is_cpu else copy.deepcopy(covariance).cpu()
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
        climate = self._learnt.climate
        time = context.time
        end = time.numeric_end
        calendar = time.calendar
        if self.traits.time_step.months:
            end = self.traits.time_step.clock(time.end)[0]
            calendar = "standard"
        times = end - self.traits.dt * np.arange(self.frames, -1, -1)
        terms = to_tensor(climate.terms(times, calendar), inputs.device)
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
            known = to_tensor(self.traits.layout.valid, inputs.device).view(
                self.traits.layout.shape
            )
            mean = mean.masked_fill(inputs[:, -1].isnan() & known, torch.nan)
        return replace(transition, mean=mean, link=learnt.link)

    def save(
        self, path: str | os.PathLike[str], *, half: bool = False, overwrite: bool = False
    ) -> None:
        template, arrays = encode_dataset(self.traits.layout.template)
        learnt = self._learnt
        covariance = self._emulator.covariance
        description = {
            "kind": self._kind,
            "dt": self.traits.time_step.text,
            "origin": self._origin,
            "template": template,
            "variables": self.traits.layout.names,
            "climate": learnt.climate.settings(),
            "emulator": learnt.emulator.settings(),
            "covariance": covariance.settings(),
        }
        later = {
            "anchor": self.traits.time_step.anchor,
            "forcings": self.traits.forcings,
            "drivers": learnt.drivers and learnt.drivers.settings(),
            "link": learnt.link and len(learnt.link.channels),
            "trials": [vars(trial) | {"arrays": list(trial.arrays)} for trial in self._trials],
        }
        later = {name: value for name, value in later.items() if value}
        arrays |= learnt.arrays()
        for k, trial in enumerate(self._trials):
            arrays |= {f"trial{k}/{name}": values for name, values in trial.arrays.items()}
        if half:
            own = {
                id(weight) for network in self._emulator.networks for weight in network.parameters()
            }
            for name, weight in self._emulator.named_parameters():
                if id(weight) in own:
                    arrays[f"emulator/{name}"] = weight.half().numpy()
            for name, part in self._emulator.named_modules():
                if type(part) is Covariance:
                    arrays[f"emulator/{name}.basis"] = part.rounded_basis().numpy()
            arrays["climate/coefficients"] = arrays["climate/coefficients"].astype("f4")
        # A model that needs nothing new stays readable by earlier releases.
        layered = isinstance(covariance, LayeredCovariance)
        version = 2 if later or layered or covariance.shares is not None else 1
        write_file(
            path, description | later | {"format_version": version}, arrays, overwrite=overwrite
        )
