"""Measuring a model's error: its covariance, and how far it is from Gaussian."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xda.diffusion import (
    LEVELS,
    Covariance,
    Denoiser,
    Noise,
    Transition,
    WhiteNoise,
    fit_covariance,
    sample,
)
from xda.models import Context, Dynamics

_DRAWS = 32, 128  # of a model's error: the fewest and the most
_DRAWN_VALUES = 2_000_000  # in all of them, between those limits
_LARGEST = 1_000_000  # values of a state, beyond which so few draws say too little
_NUMBERS = 50_000  # that the covariance may keep, since every result carries it
_HELD_OUT = 4  # one in this many draws tests the denoiser against the Gaussian one


@dataclass(frozen=True, eq=False)
class Measured:
    """What is known of a model's error, scale · z.

    Attributes:
        covariance: that of z, which also holds by how much the denoiser beats a Gaussian one.
        scale: if it is `fixed`.
        exact: whether z is Gaussian by construction.
        offered: whether the model's transitions carry that covariance themselves.
        fixed: whether it holds at every step.
        fitted: whether it comes from a history.
        draws: the number that were made to find it, if any.
        size: the root mean square of the denoiser's own z, by which those were divided.
        gaussianity: the least share of a Gaussian denoiser's squared error that the model's own
            leaves: 1 for Gaussian errors, near 0 for sharp ones, and None if it is unknown.
        trained: the lowest and highest noise level of the denoiser that made them.
        signature: a few numbers by which the same denoiser is known again.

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
    trained: tuple[float, float] = (0.0, 0.0)
    signature: tuple[float, ...] = ()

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
        source = f"{self.draws} draws" if self.draws else "the history"
        return f"on {source}, the denoiser leaves {self.gaussianity:.0%} of a Gaussian one's error"


def measure(
    dynamics: Dynamics, history: Tensor, context: Context, steered: bool, known: Measured | None
) -> Measured | None:
    """Measure a model's error after some states, unless the model or a `known` measurement tells.

    A fit has measured it on a history, and a function with noise states it. Any other denoiser is
    asked for draws, if it is to be `steered`. Fit and draws go through the same two functions.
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
    values = transition.mean[0].numel()
    if (
        "scale" in transition.by_member
        or values > _LARGEST
        or not isinstance(transition.law, WhiteNoise)
    ):
        return Measured()
    if not transition.mean.nan_to_num(0, math.nan, math.nan).isfinite().all():
        return Measured()
    signature = _signature(transition.take(slice(1)))
    if known is not None and _alike(known.signature, signature):
        return known
    return replace(_from_draws(transition, dynamics), signature=signature)


def _from_draws(transition: Transition, dynamics: Dynamics) -> Measured:
    device = transition.mean.device
    count = min(max(_DRAWN_VALUES // transition.mean[0].numel(), _DRAWS[0]), _DRAWS[1])
    order = torch.arange(count, device=device) % len(transition.mean)
    repeated = transition.mapped(lambda part: part[order])
    noise = Noise.seeded(0, "measure", count, device)
    sampler = dynamics.model.sampler
    assert sampler is not None

    def draw(batch: slice) -> Tensor:
        return sample(sampler, Denoiser(repeated.take(batch)), None, noise.take(batch))

    z = torch.cat(dynamics.by_batches(draw, count))
    size = float(z.square().mean().sqrt())
    if not 0 < size < math.inf:
        return Measured()
    held = count // _HELD_OUT
    periodic = dynamics.periodic_axes if transition.decode is None else []
    covariance = fit_covariance((z[held:] / size).float(), periodic, _NUMBERS)
    low, high = transition.sigma_range

    def errors(level: float) -> Tensor:
        sigma = min(max(level * size, low), high)
        noisy = z + sigma * noise.at(f"{level:g}").like(z)

        def denoised(batch: slice) -> Tensor:
            return Denoiser(repeated.take(batch))(noisy[batch], sigma)

        error = (torch.cat(dynamics.by_batches(denoised, held)) - z[:held]).float() / size
        # Outside the levels that it was trained on, it counts as Gaussian.
        gaussian = covariance.root(noise.take(slice(held)).like(error), level)
        return error if sigma == level * size else gaussian

    covariance.measure([errors(level) for level in LEVELS])
    return Measured(covariance.cpu(), draws=count, size=size, trained=(low, high))


def _signature(transition: Transition) -> tuple[float, ...]:
    """How much of a fixed noise the denoiser lets through, at three of its levels."""
    denoiser = Denoiser(transition)
    low, high = transition.sigma_range
    white = Noise.seeded(0, "signature", 1, torch.device("cpu")).like(denoiser.zero)
    white = white.to(denoiser.zero.device)
    levels = (low ** (1 - share) * high**share for share in (0.25, 0.5, 0.75))
    return (white.numel(), *(float(denoiser(s * white, s).square().mean().sqrt()) for s in levels))


def _alike(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """Within what another state may change."""
    pairs = zip(first, second, strict=False)
    same_size = bool(first) and first[0] == second[0]
    return same_size and all(math.isclose(a, b, rel_tol=0.5) for a, b in pairs)
