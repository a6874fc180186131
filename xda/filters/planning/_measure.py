"""Measuring a model's error: its covariance, and how far it is from Gaussian."""

import copy
import math
from dataclasses import dataclass, replace

from torch import Tensor

from xda.bridge import free_memory
from xda.diffusion import Covariance, Moment, Probe, SphericalNoise, Transition, WhiteNoise
from xda.filters.planning._effort import least_effort
from xda.filters.planning._free_run import FreeRun
from xda.filters.planning._gaussian import departs, exact_covariance
from xda.filters.planning._response import ASKED, response, usual_responses
from xda.models import Context, Dynamics

_LARGE = 1_000_000  # values of a state, from which a pass is dear, as it is for GenCast
_PAYING = 8  # members, for which the measurement of such a model pays within two steps
_BYTES = 2000  # of memory that a measurement takes for each value of the state


@dataclass(frozen=True, eq=False)
class Measured:
    """What is known of a model's error, scale · z.

    Attributes:
        covariance: that of z, which also holds by how much the denoiser beats a Gaussian one.
        scale: if it is `fixed`.
        exact: whether z is Gaussian by construction.
        offered: whether guidance and sampler can lean on that covariance.
        fixed: whether it holds at every step.
        fitted: whether it comes from a history.
        draws: the number that were made to find it, if any.
        size: the root mean square of the denoiser's own z, by which those were divided.
        gaussianity: the least share of a Gaussian denoiser's squared error that the model's own
            leaves: 1 for Gaussian errors, near 0 for sharp ones, and None if it is unknown.
        probe: the cheapest way to ask that denoiser for its mean.
        sampler: the shortest that keeps its distribution.
        iterations: the fewest of MMPS that guide it well.
        shrinkage: the share of the covariance in that of MMPS with which they do.
        responses: ranges of the share of a noise that it lets through, by which it is known again.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=1)
        >>> round(xda.plan(ds, obs).measured.gaussianity, 1)
        0.8
    """

    covariance: Covariance | None = None
    scale: Tensor | None = None
    exact: bool = False
    offered: bool = False
    fixed: bool = False
    fitted: bool = False
    draws: int = 0
    size: float = 1.0
    gaussianity: float | None = None
    probe: Probe | None = None
    sampler: Moment | None = None
    iterations: int | None = None
    shrinkage: float = 0.0
    responses: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if self.exact:
            object.__setattr__(self, "gaussianity", 1.0)
        elif self.covariance is not None and self.covariance.shares is not None:
            object.__setattr__(self, "gaussianity", round(self.covariance.least_share(), 3))

    @property
    def summary(self) -> str:
        """How Gaussian the error is, as a plan gives its reasons."""
        if self.exact:
            return "the model's error is Gaussian"
        if self.gaussianity is None:
            return "the model's own, as its error could not be measured"
        if self.draws and not self.offered:
            return "the model's own, as no shorter sampler keeps its distribution"
        source = f"{self.draws} draws" if self.draws else "the history"
        return f"on {source}, the denoiser leaves {self.gaussianity:.0%} of a Gaussian one's error"


def measure(
    dynamics: Dynamics,
    history: Tensor,
    context: Context,
    steered: bool,
    known: Measured | None,
    differentiates: bool = True,
) -> Measured | None:
    """Measure a model's error after some states, unless the model or a `known` measurement tells.

    A fit has measured it on a history, and a function with noise states it. Any other denoiser
    runs freely for some steps, if it is to be `steered`, and its draws take the history's place.
    """
    model = dynamics.model
    if model.sampler is None:
        return None
    error = dynamics.fixed_error()
    if error is not None:
        covariance, scale, gaussian, fitted, additive = error
        return Measured(covariance, scale, gaussian, offered=True, fixed=additive, fitted=fitted)
    if not steered:
        return known if known is not None and known.draws else None
    transition = dynamics.transition(history, context)[0]
    if transition.covariance is not None:
        covariance = copy.deepcopy(transition.covariance).cpu()
        return Measured(covariance, exact=transition.gaussian, offered=True)
    if known is not None and _still_holds(known, dynamics, history, context):
        return known
    if not _is_worth_measuring(transition):
        return Measured()
    first = FreeRun.of(dynamics, history, context, rounds=1, copies=1)
    if not 0 < first.size < math.inf:
        return Measured()
    return _as_gaussian(first) or _from_draws(FreeRun.long(first), differentiates)


def _is_worth_measuring(transition: Transition) -> bool:
    mean = transition.mean
    values = mean[0].numel()
    if "scale" in transition.by_member or transition.link is not None:
        return False
    if not isinstance(transition.law, WhiteNoise | SphericalNoise):
        return False
    if values > _LARGE or isinstance(transition.law, SphericalNoise):
        return len(mean) >= _PAYING and _BYTES * values < free_memory(mean.device)
    return True


def _as_gaussian(first: FreeRun) -> Measured | None:
    """The measurement of a denoiser that is the same Gaussian one in all states; else None."""
    run = exact_covariance(first) if isinstance(first.transition.law, WhiteNoise) else None
    if run is None:
        return None
    assert run.transition.covariance is not None
    return Measured(
        run.transition.covariance.cpu(),
        exact=True,
        offered=True,
        draws=len(run.z),
        size=first.size,
        probe=run.dynamics.model.traits.probe,
    )


def _from_draws(run: FreeRun, differentiates: bool) -> Measured:
    if not 0 < run.size < math.inf:
        return Measured()
    run = run.with_best_probe()
    test = run.fitted()
    effort = least_effort(test, differentiates)
    assert test.transition.covariance is not None
    return Measured(
        test.transition.covariance.cpu(),
        offered=effort is not None,
        draws=len(run.z),
        size=run.size,
        probe=run.dynamics.model.traits.probe,
        responses=usual_responses(run.each_state().in_units_of(run.size), run.dynamics),
        **(effort._asdict() if effort else {}),
    )


def _still_holds(known: Measured, dynamics: Dynamics, history: Tensor, context: Context) -> bool:
    """Whether it is of this denoiser, within what another state may change."""
    if not known.draws or known.covariance is None:
        return False
    if (known.probe is None) != (dynamics.model.traits.probe is None):
        return False
    transition = dynamics.probing(known.probe).transition(history, context)[0]
    if known.covariance.shape != transition.mean.shape[1:]:
        return False
    transition = transition.in_units_of(known.size)
    if known.exact:
        covariance = copy.deepcopy(known.covariance).to(history.device)
        first = replace(transition.take(slice(1)), covariance=covariance)
        return not departs(first, dynamics, thorough=True).any()
    return all(
        low <= response(transition, dynamics, level).median() <= high
        for level, (low, high) in zip(ASKED, known.responses, strict=True)
    )
