"""The proposal p(x′ | x, y), sampled by guiding a model's denoiser."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda import diffusion
from xda.diffusion import Denoiser, Measurement, Moment, Noise, Sampler, Transition
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors, GuidedForecast
from xda.filters.guided._bounded import sees_bounded
from xda.filters.guided._measurement import bends, measurement
from xda.operators import ObsSpace
from xda.support import one_of, whole, within

# The fewest noise levels where guidance or posterior is far from Gaussian, though the model is not.
NONLINEAR_LEVELS, _BOUNDED_LEVELS = 6, 12


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """Draws each member's next state from its model, guided toward the reports.

    Args:
        guidance: "mmps", "covariance" or "dps". This and most others are as for `FAAPF`.
        sampler: for linear reports.
        full_sampler: takes its place, with more levels, where reports are far from linear. None
            keeps the `sampler` throughout.
        shrinkage: the share of the model's covariance in that of MMPS.
        balanced: make the noise sum to zero over each eight members.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=1)
        >>> xda.plan(ds, obs).parts.proposal.guidance
        'mmps'
    """

    guidance: str = "mmps"
    sampler: str | Sampler = "dpm2m"
    full_sampler: str | Sampler | None = None
    steps: int | None = None
    solver: str = "gmres"
    iterations: int | None = None
    shrinkage: float = 0.0
    safeguard: bool = True
    covariance: bool = True
    jacobian: str = "backward"
    balanced: bool = True

    def __post_init__(self) -> None:
        one_of("guidance", self.guidance, ("mmps", "covariance", "dps"))
        one_of("jacobian", self.jacobian, ("backward", "differences"))
        one_of("solver", self.solver, diffusion.SOLVERS)
        diffusion.as_sampler(self.sampler)
        within("shrinkage", self.shrinkage, 0, 1)
        for name in ("steps", "iterations"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))

    @property
    def differentiates(self) -> bool:
        """Whether it takes backward passes through the model."""
        return self.guidance != "covariance" and self.jacobian != "differences"

    def predict(self, particles: Particles, step: Step, draws: bool = True) -> GuidedForecast:
        """Each member's transition, and an unguided draw from it if that is cheap or wanted."""
        dynamics, ancestors = step.dynamics, Ancestors.of(particles, step, "transition")
        centre = dynamics.to_state(ancestors.transition.centre)
        donors = step._donors(centre, step.workspace.valid, particles.state)
        ancestors = ancestors if donors is None else ancestors.resampled(donors, step.comm)
        transition, noise = ancestors.transition, step.noise.at("spread")
        draw = mean = ancestors.expected(step)
        if transition.covariance is not None:
            z = transition.covariance.root(noise.like(Denoiser(transition).zero))
            draw = dynamics.to_state(transition.state(z))
        elif draws or step.checks_background:
            draw = self.sample(transition, None, step, noise)
            draw = torch.where(draw.isfinite(), draw, mean)
        history = torch.cat([ancestors.particles.history, draw[:, None]], 1)
        expected = mean if transition.link is None else None  # the centre of rain is its median
        particles = Particles(history, None, ancestors.hidden)
        return GuidedForecast(particles, expected, ancestors=ancestors, proposal=self)

    def draw(self, ancestors: Ancestors, obs: ObsSpace | None, step: Step) -> Particles:
        """Each ancestor, with one more frame that is guided by any reports."""
        history = ancestors.particles.history
        noise = replace(step.noise.at("proposal"), balanced=self.balanced)
        state = self.sample(ancestors.transition, obs and obs.after(history), step, noise)
        return step._with_frame(Particles(history, None, ancestors.hidden), state)

    def sample(
        self, transition: Transition, obs: ObsSpace | None, step: Step, noise: Noise
    ) -> Tensor:
        """A draw of each member's next state (member, size), guided unless `obs` is None."""
        if not self.covariance:
            transition = replace(transition, covariance=None, gaussian=False)
        dynamics = step.dynamics
        fewest = 0 if obs is None else self._fewest_levels(transition, obs, step)
        sampler = diffusion.as_sampler((fewest and self.full_sampler) or self.sampler)
        if isinstance(sampler, Moment) and fewest > sampler.steps:
            sampler = replace(sampler, steps=fewest)
        # For a Gaussian model and a linear operator, one draw is the optimal proposal itself.
        exact = transition.gaussian and self.guidance == "covariance"
        exact = exact and self.full_sampler is not None and not (fewest or self.steps)

        def draw(batch: slice) -> Tensor:
            part, stream = transition.take(batch), noise.take(batch)
            denoiser = Denoiser(part)
            if obs is not None:
                denoiser = self._guided(part, measurement(obs.take(batch), part, step))
            if exact:
                z = denoiser.draw(denoiser.zero, math.inf, stream)
            else:
                z = diffusion.sample(sampler, denoiser, self.steps, stream)
            return dynamics.to_state(part.state(z))

        return torch.cat(dynamics.by_batches(draw, len(transition.mean)))

    def _fewest_levels(self, transition: Transition, obs: ObsSpace, step: Step) -> int:
        """What these observations call for; 0 if the `sampler` will do."""
        if self.full_sampler is None:
            return 0
        if sees_bounded(obs, transition, step.dynamics):
            return _BOUNDED_LEVELS
        if self.guidance == "dps":
            return NONLINEAR_LEVELS
        # Only a sampler with fewer levels has enough to gain from a closer look.
        short = self.full_sampler != self.sampler and not self.steps
        return (
            NONLINEAR_LEVELS if (bends(obs, transition, step) if short else not obs.linear) else 0
        )

    def _guided(self, part: Transition, measure: Measurement) -> Denoiser:
        if self.guidance == "dps":
            return diffusion.DPS(part, measure)
        if self.guidance == "covariance":
            return diffusion.CovarianceGuidance(part, measure)
        settings = self.solver, self.iterations, self.shrinkage, self.safeguard
        solve = diffusion.Solve(*settings, differences=self.jacobian == "differences")
        return diffusion.MMPS(part, measure, solve)
