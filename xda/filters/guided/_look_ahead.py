"""The look-ahead: the members before their step, given the reports after it."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from xda.bridge import to_numpy
from xda.filters._particles import Particles
from xda.filters._resampling import effective_size, resample, tempering
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors, GuidedForecast
from xda.filters.guided._weights import gaussian_weights, suits_tweedie, tweedie_weights
from xda.filters.guided._whitening import whitened_forecast
from xda.filters.kalman._outer_loops import is_quiet, outer_loops, wants_loops
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._learner import Learner
from xda.filters.planning._choices import explain_learner, explain_outer_loops
from xda.filters.planning._situation import Choice, Situation, learnt_or_given
from xda.operators import ObsSpace
from xda.support import one_of, positive, whole, within

ENOUGH = 50  # effective members, as many as the paper's authors keep
# For the sharpest errors, a linear update errs by this multiple of the members' own variance, and
# its power lies between these limits. Found on two-dimensional turbulence.
_DISTRUST, _TRUST = 2, (0.3, 0.7)
_LASTING = 0.75  # of a value's variance, at least; with less, the spread dwindles
_KEEP_ONE_IN = 6  # the same for a small ensemble; they keep about one in five


class LookAhead:
    """Base class of look-aheads, which draw the members from p(x | y′). See `Ancestors`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=1)
        >>> isinstance(xda.plan(ds, obs).parts.look_ahead, xda.filters.LookAhead)
        True
    """

    @property
    def needs_draws(self) -> bool:
        """Whether it needs the forecast's unguided draws, which are dear for some models."""
        return True

    def explain(self, situation: Situation) -> list[Choice]:
        """Its rows in a plan."""
        return []

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        """The `forecast.ancestors`, given `obs`."""
        raise NotImplementedError(f"{type(self).__name__} must override __call__")


@dataclass(frozen=True, kw_only=True)
class KalmanLookAhead(LookAhead):
    """Moves the members by a local Kalman update, in which y′ observes x through the model.

    Its error is R + H Q Hᵀ, so the guided draw that follows does not use the reports twice.

    Args:
        learner: finds the half-widths and the inflation.
        tempering: the power of the likelihood: see `FAAPF`.
        outer_loops: see `LETKF`.

    Example:
        >>> parts = xda.filters.KalmanLookAhead(), xda.filters.Proposal()
        >>> xda.testing.check_filter(xda.filters.AdaptedFilter(*parts))
    """

    learner: Learner = field(default_factory=lambda: Learner(ahead=True))
    tempering: float | None = None
    outer_loops: int | None = None

    def __post_init__(self) -> None:
        if self.tempering is not None:
            within("tempering", positive("tempering", self.tempering), 0, 1)
        if self.outer_loops is not None:
            whole("outer_loops", self.outer_loops, 0)

    def explain(self, situation: Situation) -> list[Choice]:
        teacher = "1, less if the model's errors are sharp, or a step's are unusually large"
        return [
            *explain_learner(self.learner, situation, static=False),
            learnt_or_given("tempering", self.tempering, teacher),
            *explain_outer_loops(self.outer_loops, situation),
        ]

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        settings = self.learner.update(step)
        step.diagnostics.update(ess=math.nan, tempering=self.tempering or 1)
        update, workspace = LocalUpdate(settings, obs, step, self.tempering or 1), step.workspace
        looping = wants_loops(self.outer_loops, _run, obs, step)
        if looping and (looped := self._looped(update, step)) is not None:
            return looped
        dy, innovation = whitened_forecast(forecast, obs, step)
        power = self.tempering or settings.tempering * _trust(dy, workspace.situation.sharpness)
        step.diagnostics["tempering"] = power
        step.learnt = replace(step.learnt, tempering=float(power))
        return self._moved(forecast.ancestors, replace(update, power=power), dy, innovation)

    def _moved(
        self, ancestors: Ancestors, update: LocalUpdate, dy: Tensor, innovation: Tensor
    ) -> Ancestors:
        """After one update of their states, and of any inputs that follow from those."""
        step, workspace = update.step, update.step.workspace
        frames, history = ancestors.frames, ancestors.particles.history
        count, inputs = history.shape[1], frames.shape[1] - history.shape[1]
        # A smoother reports a copy of the newest state, which is not inflated, and tapered in time.
        smooths = count > 1 == workspace.needed_frames and len(update.obs.network.frames) == 1
        if smooths:
            frames = torch.cat([history, frames[:, count - 1 :]], 1)
        unwrapped = workspace.unwrapped(frames, step.comm)
        moved = update(unwrapped, dy, innovation, 1 + inputs, workspace.needed_frames + inputs)
        if workspace.situation.sharpness and self.learner.inflation is None:
            moved[:, -1] = _without_filaments(moved[:, -1], step)
        moved = workspace.with_categories(moved, frames[..., workspace.categories])
        if not smooths:
            return ancestors.moved(moved, step)
        found = ancestors.moved(torch.cat([moved[:, : count - 1], moved[:, count:]], 1), step)
        return replace(found, particles=replace(found.particles, history=moved[:, :count]))

    def _looped(self, update: LocalUpdate, step: Step) -> Ancestors | None:
        """After outer loops. So little noise only needs to be added to the reports' errors."""
        assert step.departures is not None
        power = update.power / (1 + float(step.departures().noise_spread.mean()))
        needed = step.workspace.needed_frames
        found = outer_loops(_run, replace(update, power=power), self.outer_loops, needed)
        if found is None:
            return None
        ancestors, rest = found
        transition = ancestors.transition
        if transition.link is not None:
            return ancestors
        expected = step.workspace.unwrapped(ancestors.expected(step)[:, None], step.comm)
        state = rest(expected)[:, 0]
        state = step.workspace.with_categories(state, expected[:, 0, step.workspace.categories])
        mean = step.dynamics.translation.to_model(state).to(transition.mean.dtype)
        mean = mean.where(mean.isfinite(), transition.mean)
        return replace(ancestors, transition=replace(transition, mean=mean))


def _trust(dy: Tensor, sharpness: float) -> float:
    """The power that a sharp model's linear update deserves. It falls as the anomalies grow."""
    if not sharpness:
        return 1.0
    power = 1 / (1 + _DISTRUST * float(dy.var(0).mean()))
    return 1 + sharpness * (min(max(power, _TRUST[0]), _TRUST[1]) - 1)


def _without_filaments(state: Tensor, step: Step) -> Tensor:
    """Members that have lost the variance which a sharp model's draws add only in passing.

    What its denoiser gets wrong lies in thin filaments, which the flow soon dissolves. Its draws
    scatter that much everywhere, even where it would last and add up.
    """
    situation, comm = step.workspace.situation, step.comm
    measured = situation.measured
    assert measured is not None and measured.covariance is not None and measured.scale is not None
    left = float(measured.covariance.average(measured.covariance.left(1.0)))
    scale = measured.scale.to(state).expand(1, *measured.covariance.shape)
    passing = situation.sharpness * left * step.dynamics.translation.tangent(scale).square()

    def shrink(both: Tensor) -> Tensor:
        members = both[:, 0]
        kept = (1 - both[0, 1] / members.var(0)).nan_to_num(1).clamp(_LASTING, 1)
        return members.mean(0).lerp(members, kept.sqrt())[:, None]

    return comm.by_slices(torch.stack([state, passing.expand_as(state)], 1), shrink)[:, 0]


def _run(particles: Particles, step: Step) -> tuple[Ancestors, Tensor]:
    ancestors = Ancestors.of(particles, step, "transition")
    return ancestors, ancestors.expected(step)


@dataclass(frozen=True, kw_only=True)
class WeightedLookAhead(LookAhead):
    """Resamples the members by the weights p(y′ | x)^α, where α keeps an effective size.

    Args:
        weights: see `FAAPF`, as for `ess` and `draws`.
        fallback: takes over at steps where the weights would collapse. On a grid, that is with
            fewer than 50 effective members. Without one, it is for fewer than 50 members if the
            reports outnumber them, or if the model has too little noise to part their copies.

    Example:
        >>> parts = xda.filters.WeightedLookAhead(ess=0), xda.filters.Proposal()
        >>> xda.testing.check_filter(xda.filters.AdaptedFilter(*parts))
    """

    weights: str | None = None
    ess: float | None = None
    draws: int = 16
    fallback: LookAhead | None = None

    def __post_init__(self) -> None:
        one_of("weights", self.weights, (None, "gaussian", "dirac", "monte-carlo"))
        whole("draws", self.draws)
        if self.ess is not None:
            within("ess", self.ess, 0)

    @property
    def needs_draws(self) -> bool:
        return self.weights in (None, "gaussian") or self.fallback is not None

    def explain(self, situation: Situation) -> list[Choice]:
        kept = round(self._target(situation.members), 1)
        choices = [
            Choice("weights", self.weights or "gaussian", _reason(self.weights, "R + H Q Hᵀ")),
            Choice("effective members", kept, _reason(self.ess, "a sixth, and at most 50")),
        ]
        if self.fallback is None:
            return choices + explain_learner(None, situation)
        return choices + self.fallback.explain(situation)

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        assert step.departures is not None
        members, on_grid = step.comm.members, step.workspace.situation.on_grid
        few = members < ENOUGH and not on_grid
        if self.fallback and few and (len(obs.y) >= members or is_quiet(step.departures())):
            return self.fallback(forecast, obs, step)
        log_weights = self._weigh(forecast, obs, step)
        on_host = to_numpy(log_weights)
        if self.fallback is not None and on_grid and effective_size(on_host) < ENOUGH:
            return self.fallback(forecast, obs, step)
        if self.needs_draws:
            Learner(ahead=True).update(step, moves=False)
        alpha = tempering(on_host, self._target(members))
        step.diagnostics.update(ess=effective_size(alpha * on_host), tempering=alpha)
        chosen = resample(alpha * log_weights, step.noise.at("resample"))
        return forecast.ancestors.resampled(chosen, step.comm)

    def _target(self, members: int) -> float:
        if self.ess is None:
            return min(members / _KEEP_ONE_IN, ENOUGH)
        return self.ess * members if self.ess < 1 else min(self.ess, members)

    def _weigh(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
        proposal, transition = forecast.proposal, forecast.ancestors.transition
        if self.weights is None and proposal.differentiates and suits_tweedie(forecast, obs, step):
            return tweedie_weights(forecast, obs, step)
        if self.weights in (None, "gaussian"):
            return gaussian_weights(forecast, obs, step)
        if self.weights == "dirac":
            return step.comm.gather(obs.log_likelihood(forecast.ancestors.expected(step)))
        streams = (step.noise.at(f"weight{k}") for k in range(self.draws))
        draws = (proposal.sample(transition, None, step, noise) for noise in streams)
        densities = torch.stack([obs.log_likelihood(draw) for draw in draws])
        return step.comm.gather(densities.nan_to_num(-math.inf).logsumexp(0))


def _reason(given: object, default: str) -> str:
    return default if given is None else "as given"
