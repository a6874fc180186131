"""The optimal proposal p(x′ | x, y), sampled by guiding a model's denoiser."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda import diffusion
from xda.diffusion import (
    DPM2M,
    Denoiser,
    Linearised,
    Measurement,
    Moment,
    Noise,
    Sampler,
    Transition,
)
from xda.filters._base import Filter, Forecast, Particles, Step, resampled_hidden
from xda.filters._communicator import Communicator
from xda.filters.guided._bounded import BoundedMeasurement, sees_bounded
from xda.models import Context, Model
from xda.operators import ObsSpace
from xda.support import one_of, whole, within

# The fewest noise levels where guidance or posterior is far from Gaussian, though the model is not.
_NONLINEAR_STEPS, _BOUNDED_STEPS = 6, 12
_NEARLY_LINEAR = 0.3  # of a report's error, by which its operator may stray from its tangent


def measurement(obs: ObsSpace, transition: Transition, step: Step) -> Measurement:
    """The observations as a function of the transition's z."""
    dynamics = step._dynamics
    translation, scale = dynamics.translation, transition.scale
    if sees_bounded(obs, transition, dynamics):
        return BoundedMeasurement(obs, transition, dynamics)

    def in_z(linear: Linearised, factors: diffusion.SharedFactors | None) -> Linearised:
        return Linearised(
            linear.residual.to(transition.dtype),
            lambda v: linear.forward(translation.tangent(scale * v)).to(v.dtype),
            lambda w: (scale * translation.adjoint(linear.adjoint(w))).to(w.dtype),
            factors,
        )

    if not obs.linear:
        return lambda z, _: in_z(obs.linearise(dynamics.to_state(transition.state(z))), None)
    factors = step._workspace.factors.setdefault(obs._network, diffusion.SharedFactors())
    shared = None if "scale" in transition._by_member else factors
    at_mean = in_z(obs.linearise(dynamics.to_state(transition._centre)), shared)
    return lambda z, _: replace(at_mean, residual=at_mean.residual - at_mean.forward(z))


def linearised(obs: ObsSpace, transition: Transition, step: Step) -> Linearised:
    """Their tangent at each member's mean forecast."""
    return measurement(obs, transition, step)(Denoiser(transition).zero, math.inf)


def _bends(obs: ObsSpace, transition: Transition, step: Step) -> bool:
    """Whether any report's operator is far from linear, within the reach of the model's noise."""
    if obs.linear or (covariance := transition.covariance) is None:
        return not obs.linear

    def strays(batch: slice) -> Tensor:
        part = transition.take(batch)
        measure, zero = measurement(obs._take(batch), part, step), Denoiser(part).zero
        z = covariance.root(step.noise.at("bend").take(batch).like(zero))
        tangent = measure(zero, math.inf)
        return measure(z, math.inf).residual - tangent.residual + tangent.forward(z)

    found = step.comm.gather(torch.cat(step._dynamics.by_batches(strays, len(transition.mean))))
    return not found.square().mean(0).max() < _NEARLY_LINEAR**2


@dataclass(frozen=True, eq=False)
class Ancestors:
    """Members before their guided step, with the `transition` and `hidden` state that follow.

    `inputs` are those of a staged model: see `Model._staged_inputs`.
    """

    particles: Particles
    transition: Transition
    hidden: dict[str, Tensor]
    inputs: Tensor | None = None

    @staticmethod
    def of(particles: Particles, step: Step, label: str) -> "Ancestors":
        """`particles` with their transition, whose random draws go under `label`."""
        context = Context(step.time, step.noise.at(label), particles.hidden)
        dynamics = step._dynamics
        if not dynamics.model._staged:
            return Ancestors(particles, *dynamics.transition(particles.history, context))
        inputs, hidden = dynamics.inputs(particles.history, context)
        return Ancestors(particles, dynamics.from_inputs(inputs, context), hidden, inputs)

    @property
    def frames(self) -> Tensor:
        """All that a Kalman update must move: the history, and then any inputs."""
        history = self.particles.history
        return history if self.inputs is None else torch.cat([history, self.inputs], 1)

    def moved(self, frames: Tensor, step: Step) -> "Ancestors":
        """The same members with other `frames`. A staged model's first stage is not run again."""
        count = self.particles.history.shape[1]
        history = step._workspace.bounded(frames[:, :count], step.comm)
        particles, inputs = replace(self.particles, history=history), frames[:, count:]
        if self.inputs is None:
            return Ancestors.of(particles, step, "moved")
        transition = step._dynamics.from_inputs(inputs, Context(step.time, step.noise.at("moved")))
        return Ancestors(particles, transition, self.hidden, inputs)

    def resampled(self, chosen: Tensor, comm: Communicator) -> "Ancestors":
        """Copies of those `chosen`, which are counted over the whole ensemble."""
        own = self.transition._mapped(lambda part: comm.take(part, chosen))
        hidden = resampled_hidden(self.hidden, chosen, comm)
        inputs = None if self.inputs is None else comm.take(self.inputs, chosen)
        return Ancestors(self.particles.resampled(chosen, comm), own, hidden, inputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedForecast(Forecast):
    """An unguided draw from each ancestor's transition, or its mean if nothing needs a draw."""

    ancestors: Ancestors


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
    jacobian: str | None = None

    def __post_init__(self) -> None:
        one_of("guidance", self.guidance, (None, "mmps", "covariance", "dps"))
        one_of("jacobian", self.jacobian, (None, "backward", "differences"))
        one_of("solver", self.solver, diffusion.SOLVERS)
        if self.sampler is not None:
            diffusion.as_sampler(self.sampler)
        for name in ("steps", "iterations"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))
        if self.shrinkage is not None:
            within("shrinkage", self.shrinkage, 0, 1)

    @property
    def _differentiates(self) -> bool:
        return self.guidance != "covariance" and self.jacobian != "differences"

    def check(self, model: Model | None, members: int) -> None:
        name = type(self).__name__
        if model is None:
            raise ValueError(f"{name} steers a model toward the observations: pass a model")
        if model.sampler is None:
            raise ValueError(
                f"{name} needs a model with a denoiser: one from xda.fit, from_denoiser, or "
                "from_function with noise= and a deterministic step. 'letkf', 'enkf' and 'bpf' can "
                "run this one"
            )

    def forecast(self, particles: Particles, step: Step) -> GuidedForecast:
        dynamics, ancestors = step._dynamics, Ancestors.of(particles, step, "transition")
        centre = dynamics.to_state(ancestors.transition._centre)
        donors = step._donors(centre, step._workspace.valid, particles.state)
        ancestors = ancestors if donors is None else ancestors.resampled(donors, step.comm)
        transition, noise = ancestors.transition, step.noise.at("spread")
        draw = mean = dynamics.to_state(transition._centre)
        if transition.covariance is not None:
            z = transition.covariance.root(noise.like(Denoiser(transition).zero))
            draw = dynamics.to_state(transition.state(z))
        elif self._needs_draws or step._checks_background:
            draw = self._propose(transition, None, step, noise)
            draw = torch.where(draw.isfinite(), draw, mean)
        history = torch.cat([ancestors.particles.history, draw[:, None]], 1)
        expected = mean if transition._link is None else None  # the centre of rain is its median
        particles = Particles(history, None, ancestors.hidden)
        return GuidedForecast(particles, expected, ancestors=ancestors)

    @property
    def _needs_draws(self) -> bool:
        return False

    def _descendants(
        self, ancestors: Ancestors, obs: ObsSpace | None, step: Step, noise: Noise
    ) -> Particles:
        """Each ancestor, with one more frame from the guided proposal."""
        obs = obs and obs._given(ancestors.particles.history)
        state = self._propose(ancestors.transition, obs, step, noise)
        return step._with_frame(
            Particles(ancestors.particles.history, None, ancestors.hidden), state
        )

    def _propose(
        self, transition: Transition, obs: ObsSpace | None, step: Step, noise: Noise
    ) -> Tensor:
        """A draw of each member's next state, guided unless `obs` is None."""
        learnt = transition.covariance is not None
        if not self.covariance:
            transition = replace(transition, covariance=None, gaussian=False)
        dynamics, model = step._dynamics, step._dynamics.model
        fitted = transition.covariance is not None
        guidance = self.guidance or (model._tuning.guidance if fitted else "mmps")
        if guidance == "covariance" and not fitted:
            raise ValueError("guidance='covariance' needs a fitted covariance: use guidance='mmps'")
        fewest = 0 if obs is None else self._fewest_levels(transition, obs, step, guidance)
        sampler = self._sampler(model, learnt, fewest)
        # For a Gaussian model and a linear operator, one draw is the optimal proposal itself.
        exact = transition.gaussian and guidance == "covariance"
        exact = exact and not (fewest or self.sampler or self.steps)

        def draw(batch: slice) -> Tensor:
            part, stream = transition.take(batch), noise.take(batch)
            denoiser = Denoiser(part)
            if obs is not None:
                measure = measurement(obs._take(batch), part, step)
                denoiser = self._guided(guidance, part, measure, model)
            if exact:
                z = denoiser.draw(denoiser.zero, math.inf, stream)
            else:
                z = diffusion.sample(sampler, denoiser, self.steps, stream)
            return dynamics.to_state(part.state(z))

        return torch.cat(dynamics.by_batches(draw, len(transition.mean)))

    def _fewest_levels(
        self, transition: Transition, obs: ObsSpace, step: Step, guidance: str
    ) -> int:
        """What these observations call for; 0 if any sampler will do."""
        if sees_bounded(obs, transition, step._dynamics):
            return _BOUNDED_STEPS
        if guidance == "dps":
            return _NONLINEAR_STEPS
        # Only a short sampler has enough to gain from a closer look.
        short = step._dynamics.model._tuning.short_sampler and not (self.sampler or self.steps)
        bends = _bends(obs, transition, step) if short else not obs.linear
        return _NONLINEAR_STEPS if bends else 0

    def _sampler(self, model: Model, learnt: bool, fewest: int) -> Sampler:
        """The one given, or the model's, with at least the `fewest` levels if it is left to choose.

        Without a covariance that was `learnt` and is in use, the moment sampler is not the default.
        """
        if isinstance(self.sampler, Sampler):
            return self.sampler
        chosen, tuning = self.sampler or model.sampler or "dpm2m", model._tuning
        if chosen == tuning.short_sampler and (fewest or not self.covariance):
            chosen = tuning.full_sampler
        sampler = diffusion.as_sampler(chosen)
        if not isinstance(sampler, Moment):
            return sampler
        if not (self.sampler or (learnt and self.covariance)):
            return DPM2M()
        return replace(sampler, steps=fewest) if fewest > sampler.steps else sampler

    def _guided(self, name: str, part: Transition, measure: Measurement, model: Model) -> Denoiser:
        if name != "mmps":
            return (diffusion.DPS if name == "dps" else diffusion.CovarianceGuidance)(part, measure)
        shrinkage = model._tuning.shrinkage if self.shrinkage is None else self.shrinkage
        iterations = self.iterations or model._tuning.iterations
        differences = self.jacobian == "differences"
        solve = diffusion.Solve(self.solver, iterations, shrinkage, self.safeguard, differences)
        return diffusion.MMPS(part, measure, solve)
