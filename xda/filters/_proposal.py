"""The optimal proposal p(x′ | x, y), sampled by guiding a model's denoiser."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda._checks import one_of, whole, within
from xda.diffusion._guidance import DPS, MMPS, CovarianceGuidance, Solve
from xda.diffusion._measurement import Linearised, Measurement
from xda.diffusion._noise import Noise
from xda.diffusion._samplers import Sampler, as_sampler
from xda.diffusion._solvers import SOLVERS
from xda.diffusion._transition import Denoiser, Transition
from xda.filters._base import Filter
from xda.filters._step import Particles, Step
from xda.filters._team import Team
from xda.models._base import Model
from xda.models._dynamics import Dynamics
from xda.operators._likelihood import Likelihood


def measurement(likelihood: Likelihood, transition: Transition, dynamics: Dynamics) -> Measurement:
    """The observations as a function of the transition's z."""
    translation, scale = dynamics.translation, transition.scale

    def in_z(seen: Linearised, factors: dict[float, Tensor] | None) -> Linearised:
        return Linearised(
            seen.residual.to(transition.dtype),
            lambda v: seen.forward(translation.push(scale * v)).to(v.dtype),
            lambda w: (scale * translation.pull(seen.adjoint(w))).to(w.dtype),
            factors,
        )

    if not likelihood.linear:
        return lambda z: in_z(likelihood.linearise(dynamics.to_state(transition.state(z))), None)
    factors = likelihood.network.cache.setdefault("factors", {})
    at_mean = in_z(likelihood.linearise(dynamics.to_state(transition.mean)), factors)
    return lambda z: replace(at_mean, residual=at_mean.residual - at_mean.forward(z))


@dataclass(frozen=True, eq=False)
class Forecast:
    """Members before their guided step, with their transitions and an unguided draw from each."""

    history: Tensor
    transition: Transition
    draw: Tensor | None = None

    def descended(self, ancestors: Tensor, team: Team) -> "Forecast":
        """The forecasts of `ancestors`, who are counted over the whole ensemble."""
        parts = (self.history, self.transition.mean, self.transition.condition)
        history, mean, condition = (team.take(part, ancestors) for part in parts)
        return Forecast(history, replace(self.transition, mean=mean, condition=condition))


@dataclass(frozen=True, kw_only=True, repr=False)
class GuidedFilter(Filter):
    """A filter whose members follow the guided proposal. See `FAAPF` for the settings."""

    guidance: str | None = None
    sampler: str | Sampler | None = None
    steps: int | None = None
    solver: str = "gmres"
    iterations: int | None = None
    shrinkage: float | None = None
    safeguard: bool = True
    covariance: bool = True

    def __post_init__(self) -> None:
        one_of("guidance", self.guidance, (None, "mmps", "covariance", "dps"))
        one_of("solver", self.solver, SOLVERS)
        if self.sampler is not None:
            as_sampler(self.sampler)
        for name in ("steps", "iterations"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))
        if self.shrinkage is not None:
            within("shrinkage", self.shrinkage, 0, 1)

    def _check(self, model: Model | None, members: int) -> None:
        name = type(self).__name__
        if model is None:
            raise ValueError(f"{name} steers a model toward the observations: pass a model")
        if model._sampler is None:
            raise ValueError(
                f"{name} needs a model with a denoiser: one from xda.fit, from_denoiser, or "
                "from_function with noise= and a deterministic step. 'letkf', 'enkf' and 'bpf' can "
                "run this one"
            )

    def _prepare(
        self, particles: Particles, step: Step, draws: bool
    ) -> tuple[Forecast, Likelihood | None]:
        """Each member's transition, and the reports that pass the screen."""
        dynamics, history = step.dynamics, particles.history
        assert step.screen is not None
        transition = dynamics.transition(history, step.instant, step.noise.at("transition"))
        donors = step.donors(dynamics.to_state(transition.mean))
        if donors is not None:
            mended = Forecast(history, transition).descended(donors, step.team)
            history, transition = mended.history, mended.transition
        mean, draw, noise = dynamics.to_state(transition.mean), None, step.noise.at("spread")
        if transition.covariance is not None:
            z = transition.covariance.root(noise.like(Denoiser(transition).zero))
            draw = dynamics.to_state(transition.state(z))
        elif draws or step.checks_spread:
            draw = self._propose(transition, None, dynamics, noise)
            draw = torch.where(draw.isfinite(), draw, mean)
        likelihood = step.screen(mean if draw is None else draw, mean)
        return Forecast(history, transition, draw), likelihood

    def _propose(
        self,
        transition: Transition,
        likelihood: Likelihood | None,
        dynamics: Dynamics,
        noise: Noise,
    ) -> Tensor:
        """A draw of each member's next state, guided unless `likelihood` is None."""
        if not self.covariance:
            transition = replace(transition, covariance=None, gaussian=False)
        model, states = dynamics.model, []
        fitted = transition.covariance is not None
        default = "dpm2m" if model._sampler == "moment" and not fitted else model._sampler
        sampler = as_sampler(self.sampler or default or "dpm2m")
        guidance = self.guidance or (model._guidance if fitted else "mmps")
        if guidance == "covariance" and not fitted:
            raise ValueError("guidance='covariance' needs a fitted covariance: use guidance='mmps'")
        # For a Gaussian model and a linear operator, one draw is the optimal proposal itself.
        exact = transition.gaussian and (likelihood is None or likelihood.linear)
        exact = exact and guidance == "covariance" and not (self.sampler or self.steps)
        for batch in dynamics.batches(len(transition.mean)):
            part, stream = transition.take(batch), noise.take(batch)
            denoiser = Denoiser(part)
            if likelihood is not None:
                measure = measurement(likelihood, part, dynamics)
                denoiser = self._guided(guidance, part, measure, model)
            if exact:
                z = denoiser.draw(denoiser.zero, math.inf, stream)
            else:
                z = sampler._sample(denoiser, self.steps, stream)
            states.append(dynamics.to_state(part.state(z)))
        return torch.cat(states)

    def _guided(
        self, guidance: str, transition: Transition, measure: Measurement, model: Model
    ) -> Denoiser:
        if guidance != "mmps":
            return (DPS if guidance == "dps" else CovarianceGuidance)(transition, measure)
        shrinkage = model._shrinkage if self.shrinkage is None else self.shrinkage
        solve = Solve(self.solver, self.iterations or model._iterations, shrinkage, self.safeguard)
        return MMPS(transition, measure, solve)
