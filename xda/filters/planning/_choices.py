"""The rows of a plan, each with the measurement behind it."""

import math
from typing import Protocol

from xda import cf, diffusion
from xda.diffusion import DPM2M, DPM2S, AdamsBashforth, Moment, Sampler
from xda.filters.learning._learner import Learner
from xda.filters.planning._measure import Measured
from xda.filters.planning._situation import GIVEN, Choice, Situation, learnt_or_given

_LIKELIEST = "the departures' likelihood"


class ProposalSettings(Protocol):
    """What a plan shows of a `Proposal`."""

    @property
    def guidance(self) -> str: ...
    @property
    def sampler(self) -> str | Sampler: ...
    @property
    def full_sampler(self) -> str | Sampler | None: ...
    @property
    def steps(self) -> int | None: ...
    @property
    def iterations(self) -> int | None: ...
    @property
    def shrinkage(self) -> float: ...
    @property
    def covariance(self) -> bool: ...


def explain_learner(
    learner: Learner | None, situation: Situation, static: bool = True
) -> list[Choice]:
    """Those of the settings that are learnt. Without a `learner`, only errors are."""
    choices = []
    if learner is not None:
        if situation.located:
            start = "the members' correlations" if learner.local else "no localisation"
            choices.append(learnt_or_given("radius", learner.radius, f"{_LIKELIEST}, from {start}"))
        elif learner.radius is not None and cf.split(learner.radius, "radius")[0] != math.inf:
            raise ValueError("radius cannot apply: the state's values have no positions")
        if situation.layered:
            choices.append(learnt_or_given("vertical", learner.vertical, _LIKELIEST))
        choices.append(learnt_or_given("inflation", learner.inflation, f"{_LIKELIEST}, by region"))
        if static and situation.takes_static:
            choices.append(learnt_or_given("hybrid", learner.hybrid, _LIKELIEST))
    on_evidence = "1, until many steps say otherwise"
    if situation.learns_noise and not (learner and static):
        choices.append(Choice("model error", "learnt", on_evidence))
    held = None if situation.learn_errors else 1
    return [*choices, learnt_or_given("error factors", held, on_evidence)]


def explain_outer_loops(loops: int | None, situation: Situation) -> list[Choice]:
    """That of the outer loops."""
    if situation.model is None:
        if loops:
            raise ValueError("outer_loops cannot apply: there is no model to run again")
        return []
    if loops is not None:
        return [Choice("outer loops", loops, GIVEN)]
    reason = "if a trial of four members finds the step nonlinear, with little noise"
    return [Choice("outer loops", "learnt", reason)]


def explain_proposal(proposal: ProposalSettings, situation: Situation) -> list[Choice]:
    """Those of the guided draw, and its cost."""
    measured = situation.measured or Measured()
    usable = measured.offered and proposal.covariance
    sampler = diffusion.as_sampler(proposal.sampler)
    if proposal.guidance == "covariance" and not usable:
        raise ValueError("guidance='covariance' needs a fitted covariance: use guidance='mmps'")
    if isinstance(sampler, Moment) and not usable:
        raise ValueError("the 'moment' sampler needs a fitted covariance: use sampler='dpm2m'")
    found = _gaussianity(measured)
    exact = measured.exact and proposal.guidance == "covariance"
    if exact and proposal.full_sampler is not None and not proposal.steps:
        rows = [Choice("guidance", "covariance", found), Choice("sampler", "one draw", found)]
        return [*rows, Choice("denoiser calls", 0, "for linear reports")]
    levels = proposal.steps or getattr(sampler, "steps", None)
    levels = levels or (
        12 if usable and not measured.exact and isinstance(sampler, DPM2M) else None
    )
    levels = levels or sampler.usual_steps
    choices = [
        Choice("guidance", proposal.guidance, found),
        Choice("sampler", f"{type(sampler).__name__}, {levels} levels", found),
    ]
    if proposal.guidance == "mmps" and usable:
        choices.append(Choice("shrinkage", proposal.shrinkage, found))
    calls = levels * (2 if isinstance(sampler, DPM2S) else 1)
    calls *= 1 + sampler.corrections if isinstance(sampler, AdamsBashforth) else 1
    solved = proposal.iterations or ("1 to 4" if usable else "up to 16")
    each = {"covariance": 0, "dps": 1}.get(proposal.guidance, solved)
    return [*choices, Choice("denoiser calls", calls, f"each with {each} products by its Jacobian")]


def _gaussianity(measured: Measured) -> str:
    if measured.exact:
        return "the model's error is Gaussian"
    if (share := measured.gaussianity) is None:
        return "the model's own, as its error could not be measured"
    source = f"{measured.draws} draws" if measured.draws else "the history"
    return f"on {source}, the denoiser leaves {share:.0%} of a Gaussian one's error"
