"""The look-ahead by weights, as in the paper."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from xda.bridge import to_numpy
from xda.filters._resampling import effective_size, resample, tempering
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors, GuidedForecast
from xda.filters.guided._look_ahead import LookAhead
from xda.filters.guided._weights import gaussian_weights, suits_tweedie, tweedie_weights
from xda.filters.kalman._nonlinearity import is_quiet
from xda.filters.learning._learner import Learner, explain_errors
from xda.filters.planning._situation import Choice, Situation
from xda.operators import ObsSpace
from xda.support import one_of, whole, within

ENOUGH = 50  # effective members, as many as the paper's authors keep
_KEEP_ONE_IN = 6  # members of a small ensemble stay effective; the authors keep about one in five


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
            return choices + explain_errors(situation, of_model=True)
        return choices + self.fallback.explain(situation)

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        members = step.comm.members
        on_grid = step.situation.on_grid
        few = members < ENOUGH and not on_grid
        if self.fallback and few and (len(obs.y) >= members or is_quiet(step.departures)):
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
        proposal = forecast.proposal
        transition = forecast.ancestors.transition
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
