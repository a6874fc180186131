"""Samplers: from noise to a draw of z, with any denoiser, guided or not."""

import math
from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor

from xda._checks import one_of, within
from xda.diffusion._interpolant import interpolant_time
from xda.diffusion._noise import Noise
from xda.diffusion._schedule import edm_levels, log_levels
from xda.diffusion._transition import Denoiser, Transition


class Sampler:
    """Base class of samplers. `steps` is the number of noise levels that one visits."""

    _steps = 32

    def _sample(self, denoiser: Denoiser, steps: int | None, noise: Noise) -> Tensor:
        levels = self._levels(denoiser.transition, steps or self._usual(denoiser.transition))
        return self._run(denoiser, levels, noise)

    def _usual(self, transition: Transition) -> int:
        return self._steps

    def _run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        raise NotImplementedError

    def _levels(self, transition: Transition, steps: int) -> list[float]:
        """Even steps in log σ; with a fitted covariance, only over what its spectrum needs."""
        if transition.covariance is None:
            return log_levels(*transition.sigma_range, steps)
        return log_levels(0.02, max(math.sqrt(transition.covariance.largest), 10.0), steps)


@dataclass(frozen=True)
class DDIM(Sampler):
    """z′ = D + √(σ′² − τ²) (z − D)/σ + τ ε, with τ = eta σ′ √(1 − σ′²/σ²). First order."""

    eta: float = 0.0
    _steps = 64

    def __post_init__(self) -> None:
        within("eta", self.eta, 0, 1)

    def _levels(self, transition: Transition, steps: int) -> list[float]:
        if transition.covariance is None:
            return edm_levels(*transition.sigma_range, steps)
        return super()._levels(transition, steps)

    def _run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        z = denoiser.start(levels[0], noise)
        for k, (sigma, after) in enumerate(pairwise(levels)):
            fresh = self.eta * after * math.sqrt(1 - (after / sigma) ** 2)
            z = denoiser(z, sigma).lerp(z, math.sqrt(after**2 - fresh**2) / sigma)
            if fresh:
                z = z + fresh * denoiser.epsilon(noise.at(k))
        return z


@dataclass(frozen=True)
class DPM2M(Sampler):
    """DPM-Solver++ 2M SDE: second order, at one denoiser call a step.

    With h = log(σ/σ′), z′ = e^(−2h) z + (1 − e^(−2h)) D̃ + σ′ √(1 − e^(−2h)) ε, where D̃ extrapolates
    the last two D linearly in log σ.
    """

    def _usual(self, transition: Transition) -> int:
        return 32 if transition.covariance is None or transition.gaussian else 12

    def _run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        z = denoiser.start(levels[0], noise)
        before: tuple[Tensor, float] | None = None
        for k, (sigma, after) in enumerate(pairwise(levels[:-1])):
            clean, h = denoiser(z, sigma), math.log(sigma / after)
            target = clean if before is None else clean + h / (2 * before[1]) * (clean - before[0])
            z, before = _bridge(denoiser, z, target, sigma, after, noise.at(k)), (clean, h)
        return denoiser(z, levels[-2])


@dataclass(frozen=True)
class Moment(Sampler):
    """Ancestral sampling that matches two moments, for models with a fitted covariance.

    Each step draws z₀ from N(D, C), rather than taking its mean D, and then z′ given z and z₀. For
    a Gaussian model that is exact at any number of steps, so few steps lose no spread.
    """

    _steps = 6

    def _run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        if denoiser.transition.covariance is None:
            raise ValueError("the 'moment' sampler needs a fitted covariance: use sampler='dpm2m'")
        z = denoiser.start(levels[0], noise)
        for k, (sigma, after) in enumerate(pairwise(levels)):
            clean = denoiser.draw(z, sigma, noise.at(f"clean{k}"))
            z = _bridge(denoiser, z, clean, sigma, after, noise.at(k)) if after else clean
        return z


@dataclass(frozen=True)
class Interpolant(Sampler):
    """Euler-Maruyama for dX = b ds + (1 − s) dW from s = 0 to 1, with b = (D − X)/(1 − s).

    X/s is z at the noise level σ = (1 − s)/√s. The steps shorten toward s = 1.
    """

    _steps = 24

    def _levels(self, transition: Transition, steps: int) -> list[float]:
        return log_levels(0.004, 8.0, steps)

    def _run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        times = [interpolant_time(sigma) for sigma in levels]
        x = times[0] * denoiser.start(levels[0], noise)
        for k, (s, after) in enumerate(pairwise(times)):
            x = x.lerp(denoiser(x / s, levels[k]), (after - s) / (1 - s))
            if after < 1:
                variance = ((1 - s) ** 3 - (1 - after) ** 3) / 3
                x = x + math.sqrt(variance) * denoiser.epsilon(noise.at(k))
        return x


def _bridge(
    denoiser: Denoiser, z: Tensor, clean: Tensor, sigma: float, after: float, noise: Noise
) -> Tensor:
    """A draw of z at the lower level `after`, given z at `sigma` and z₀."""
    keep = (after / sigma) ** 2
    return clean.lerp(z, keep) + after * math.sqrt(1 - keep) * denoiser.epsilon(noise)


SAMPLERS: dict[str, type[Sampler]] = {
    "ddim": DDIM,
    "dpm2m": DPM2M,
    "moment": Moment,
    "interpolant": Interpolant,
}


def as_sampler(sampler: str | Sampler) -> Sampler:
    """A sampler from its name."""
    if isinstance(sampler, Sampler):
        return sampler
    one_of("sampler", sampler, SAMPLERS)
    return SAMPLERS[sampler]()
