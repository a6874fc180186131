"""The proposal p(x′ | x, y), sampled by guiding a model's denoiser."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda import diffusion
from xda.diffusion import (
    DPM2M,
    DPM2S,
    AdamsBashforth,
    Denoiser,
    Measurement,
    Moment,
    Noise,
    Sampler,
    Transition,
)
from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors, GuidedForecast
from xda.filters.guided._bounded import sees_bounded
from xda.filters.guided._measurement import bends, measurement
from xda.filters.planning._measure import Measured
from xda.filters.planning._situation import Choice, Situation
from xda.models import Model
from xda.operators import ObsSpace
from xda.support import one_of, whole, within

# The fewest noise levels where guidance or posterior is far from Gaussian, though the model is not.
NONLINEAR_LEVELS = 6
_BOUNDED_LEVELS = 12
FITTED_STEPS = 12  # that DPM2M takes where it has a fitted covariance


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

    def explain(self, situation: Situation) -> list[Choice]:
        """Its rows in a plan, with its cost."""
        measured = situation.measured or Measured()
        has_covariance = measured.offered and self.covariance
        sampler = diffusion.as_sampler(self.sampler)
        if self.guidance == "covariance" and not has_covariance:
            raise ValueError("guidance='covariance' needs a fitted covariance: use guidance='mmps'")
        if isinstance(sampler, Moment) and not has_covariance:
            raise ValueError("the 'moment' sampler needs a fitted covariance: use sampler='dpm2m'")
        reason = measured.summary
        choices = [Choice("guidance", self.guidance, reason)]
        if measured.exact and self._may_draw_once:
            choices.append(Choice("sampler", "one draw", reason))
            return [*choices, Choice("denoiser calls", 0, "for linear reports")]

        levels = self.steps or getattr(sampler, "steps", None)
        if levels is None:
            fitted = has_covariance and not measured.exact and isinstance(sampler, DPM2M)
            levels = FITTED_STEPS if fitted else sampler.usual_steps
        choices.append(Choice("sampler", f"{type(sampler).__name__}, {levels} levels", reason))
        if self.guidance == "mmps" and has_covariance:
            choices.append(Choice("shrinkage", self.shrinkage, reason))
        calls = levels
        if isinstance(sampler, DPM2S):
            calls *= 2
        if isinstance(sampler, AdamsBashforth):
            calls *= 1 + sampler.corrections
        iterations = self.iterations or ("1 to 4" if has_covariance else "up to 16")
        products = {"covariance": 0, "dps": 1, "mmps": iterations}[self.guidance]
        cost = f"each with {products} products by its Jacobian"
        return [*choices, Choice("denoiser calls", calls, cost)]

    @property
    def _may_draw_once(self) -> bool:
        """For a Gaussian model and linear reports, one draw is the optimal proposal itself."""
        return self.guidance == "covariance" and self.full_sampler is not None and not self.steps

    def predict(self, particles: Particles, step: Step, draws: bool = True) -> GuidedForecast:
        """Each member's transition, and an unguided draw from it if that is cheap or wanted."""
        dynamics = step.dynamics
        ancestors = Ancestors.of(particles, step, "transition", first=True)
        centre = dynamics.to_state(ancestors.transition.centre)
        donors = step._donors(centre, step.workspace.valid, particles.state)
        if donors is not None:  # some members have blown up
            ancestors = ancestors.resampled(donors, step.comm)
        transition = ancestors.transition
        noise = step.noise.at("spread")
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
        if obs is not None:
            obs = obs.after(history)
        state = self.sample(ancestors.transition, obs, step, noise)
        return step._with_frame(Particles(history, None, ancestors.hidden), state)

    def sample(
        self, transition: Transition, obs: ObsSpace | None, step: Step, noise: Noise
    ) -> Tensor:
        """A draw of each member's next state (member, size), guided unless `obs` is None."""
        if not self.covariance:
            transition = replace(transition, covariance=None, gaussian=False)
        dynamics = step.dynamics
        if step.drift is None and self != (plain := self._unaided(dynamics.model)):
            return plain.sample(transition, obs, step, noise)
        fewest = 0 if obs is None else self._fewest_levels(transition, obs, step)
        sampler = diffusion.as_sampler(
            self.full_sampler if fewest and self.full_sampler else self.sampler
        )
        if isinstance(sampler, Moment) and fewest > sampler.steps:
            sampler = replace(sampler, steps=fewest)
        exact = transition.gaussian and self._may_draw_once and not fewest

        def draw(batch: slice) -> Tensor:
            part = transition.take(batch)
            stream = noise.take(batch)
            denoiser = Denoiser(part)
            if obs is not None:
                denoiser = self._guided(part, measurement(obs.take(batch), part, step))
            if exact:
                z = denoiser.draw(denoiser.zero, math.inf, stream)
            else:
                z = diffusion.sample(sampler, denoiser, self.steps, stream)
            return dynamics.to_state(part.state(z))

        return torch.cat(dynamics.by_batches(draw, len(transition.mean)))

    def _unaided(self, model: Model) -> "Proposal":
        """What takes its place in a step for which the measured covariance does not hold."""
        assert model.sampler is not None
        leans = isinstance(diffusion.as_sampler(self.sampler), Moment)
        return replace(
            self,
            guidance="dps" if self.guidance == "dps" else "mmps",
            sampler=model.sampler if leans else self.sampler,
            full_sampler=None,
            steps=None if leans else self.steps,
            iterations=model.traits.solver_iterations,
            shrinkage=0.0,
        )

    def _fewest_levels(self, transition: Transition, obs: ObsSpace, step: Step) -> int:
        """What these observations call for; 0 if the `sampler` will do."""
        if self.full_sampler is None:
            return 0
        if obs.exact is not None or sees_bounded(obs, transition, step.dynamics):
            return _BOUNDED_LEVELS
        if self.guidance == "dps":
            return NONLINEAR_LEVELS
        # Only a sampler with fewer levels has enough to gain from a closer look.
        short = self.full_sampler != self.sampler and not self.steps
        looks = short or transition.decode is not None
        nonlinear = bends(obs, transition, step) if looks else not obs.linear
        return NONLINEAR_LEVELS if nonlinear else 0

    def _guided(self, part: Transition, measure: Measurement) -> Denoiser:
        if self.guidance == "dps":
            return diffusion.DPS(part, measure)
        if self.guidance == "covariance":
            return diffusion.CovarianceGuidance(part, measure)
        settings = self.solver, self.iterations, self.shrinkage, self.safeguard
        solve = diffusion.Solve(*settings, differences=self.jacobian == "differences")
        return diffusion.MMPS(part, measure, solve)
