"""Samplers: from noise to a draw of z, with any denoiser, guided or not."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor

from xda.diffusion._noise import Noise
from xda.diffusion._transition import Denoiser, Transition
from xda.support import internal, one_of, positive, whole, within

FITTED_LEVELS = (0.02, 10.0)  # outside these, a fitted covariance describes z well enough
_INTERPOLANT_LEVELS = (0.004, 8.0)  # from s = 0.015 to 0.996


def edm_levels(low: float, high: float, steps: int, rho: float = 7.0) -> list[float]:
    """σ_i = (high^(1/ρ) + i/(steps − 1) (low^(1/ρ) − high^(1/ρ)))^ρ, and then 0."""
    return [*(np.linspace(high ** (1 / rho), low ** (1 / rho), steps) ** rho).tolist(), 0.0]


def log_levels(low: float, high: float, steps: int) -> list[float]:
    """Levels evenly spaced in log σ, and then 0."""
    return [*np.geomspace(high, low, steps).tolist(), 0.0]


def interpolant_time(sigma: float) -> float:
    """The s at which the interpolant's noise level, (1 − s)/√s, equals σ."""
    return (2 / (sigma + math.sqrt(sigma**2 + 4))) ** 2


def check_schedule(steps: int, low: float | None, high: float | None, rho: float) -> None:
    """Raise unless these are valid arguments of `edm_levels`; either end may be left open."""
    whole("steps", steps)
    positive("rho", rho)
    ends = [positive("a noise level", sigma) for sigma in (low, high) if sigma is not None]
    if ends != sorted(set(ends)):
        raise ValueError(f"sigma_min must lie below sigma_max, not {low} and {high}")


@internal("usual_steps")
class Sampler:
    """Base class of samplers. A subclass overrides `run`, and may choose its own `levels`.

    Example:
        Euler's method for dz/dσ = (z − D)/σ:

        >>> class Euler(xda.samplers.Sampler):
        ...     def run(self, denoiser, levels, noise):
        ...         z = denoiser.start(levels[0], noise)
        ...         for sigma, after in zip(levels, levels[1:]):
        ...             z = z + (after - sigma) * (z - denoiser(z, sigma)) / sigma
        ...         return z
        >>> xda.testing.check_filter(xda.filters.FAAPF(sampler=Euler(), steps=100))
    """

    usual_steps = 32  # each default is about the fewest at which the benchmarks' scores hold

    def default_steps(self, transition: Transition) -> int:
        """The number of noise levels, where the filter does not set it."""
        return getattr(self, "steps", self.usual_steps)

    def levels(self, transition: Transition, steps: int) -> list[float]:
        """That many falling noise levels σ, and then 0. By default they are even in log σ."""
        if transition.covariance is None:
            return log_levels(*transition.sigma_range, steps)
        high = max(math.sqrt(transition.covariance.largest), FITTED_LEVELS[1])
        return log_levels(FITTED_LEVELS[0], high, steps)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        """A draw of z, of shape (member, channel, *grid)."""
        raise NotImplementedError(f"{type(self).__name__} must override run")


@dataclass(frozen=True)
class DDIM(Sampler):
    """z′ = D + √(σ′² − τ²) (z − D)/σ + τ ε, with τ = eta σ′ √(1 − σ′²/σ²). First order.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.DDIM(eta=1), steps=16)
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    eta: float = 0.0
    usual_steps = 64

    def __post_init__(self) -> None:
        within("eta", self.eta, 0, 1)

    def levels(self, transition: Transition, steps: int) -> list[float]:
        if transition.covariance is None:
            return edm_levels(*transition.sigma_range, steps)
        return super().levels(transition, steps)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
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

    With h = log(σ/σ′), z′ = e^(−2h) z + (1 − e^(−2h)) D̃ + σ′ √(1 − e^(−2h)) ε, where D̃
    extrapolates the last two D linearly in log σ.

    Args:
        steps: the number of noise levels; by default 12 for a fitted network, and else 32.
        sigma_min: the lowest; by default 0.02 for a fitted model, and else the model's own.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.DPM2M(), steps=8)
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    steps: int | None = None
    sigma_min: float | None = None

    def __post_init__(self) -> None:
        check_schedule(1 if self.steps is None else self.steps, self.sigma_min, None, 1)

    def default_steps(self, transition: Transition) -> int:
        learnt = transition.covariance is not None and not transition.gaussian
        if self.steps:
            return self.steps
        return 12 if learnt else self.usual_steps

    def levels(self, transition: Transition, steps: int) -> list[float]:
        high, low, _ = super().levels(transition, 2)
        return log_levels(self.sigma_min or low, high, steps)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        z = denoiser.start(levels[0], noise)
        previous: tuple[Tensor, float] | None = None
        for k, (sigma, after) in enumerate(pairwise(levels[:-1])):
            clean = denoiser(z, sigma)
            h = math.log(sigma / after)
            target = clean
            if previous is not None:
                previous_clean, previous_h = previous
                target = clean + h / (2 * previous_h) * (clean - previous_clean)
            z = _bridge(denoiser, z, target, sigma, after, noise.at(k))
            previous = (clean, h)
        # The mean would lose what spread is left.
        return denoiser.draw(z, levels[-2], noise.at("last"))


@dataclass(frozen=True)
class Moment(Sampler):
    """Ancestral sampling that matches two moments, for models with a fitted covariance.

    Each step draws z₀ from N(D, C), rather than taking its mean D, and then z′ given z and z₀. For
    a Gaussian model that is exact at any number of steps, so few steps lose no spread.

    Args:
        steps: the number of noise levels, which are even in log σ.
        sigma_min: the lowest, where z has a spread of 1.
        sigma_max: the highest; by default the spread of the covariance's leading direction, or 10.
        inflation: of the scatter about D, at all levels but the last. Of a covariance from few
            draws, some lies in directions that the denoiser then takes away.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.Moment(steps=8))
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    steps: int = 6
    sigma_min: float = FITTED_LEVELS[0]
    sigma_max: float | None = None
    inflation: float = 1.0

    def __post_init__(self) -> None:
        check_schedule(self.steps, self.sigma_min, self.sigma_max, 1)
        positive("inflation", self.inflation)

    def levels(self, transition: Transition, steps: int) -> list[float]:
        high = self.sigma_max or super().levels(transition, 1)[0]
        return log_levels(self.sigma_min, high, steps)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        if denoiser.transition.covariance is None:
            raise ValueError("the 'moment' sampler needs a fitted covariance: use sampler='dpm2m'")
        wider = denoiser.widened(self.inflation)
        z = denoiser.start(levels[0], noise)
        for k, (sigma, after) in enumerate(pairwise(levels)):
            clean = (wider if after else denoiser).draw(z, sigma, noise.at(f"clean{k}"))
            z = _bridge(denoiser, z, clean, sigma, after, noise.at(k)) if after else clean
        return z


@dataclass(frozen=True)
class Interpolant(Sampler):
    """Euler-Maruyama for dX = b ds + (1 − s) dW from s = 0 to 1, with b = (D − X)/(1 − s).

    X/s is z at the noise level σ = (1 − s)/√s. The steps shorten toward s = 1.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.Interpolant(), steps=12)
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    usual_steps = 24

    def levels(self, transition: Transition, steps: int) -> list[float]:
        return log_levels(*_INTERPOLANT_LEVELS, steps)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        times = [interpolant_time(sigma) for sigma in levels]
        x = times[0] * denoiser.start(levels[0], noise)
        for k, (s, after) in enumerate(pairwise(times)):
            x = x.lerp(denoiser(x / s, levels[k]), (after - s) / (1 - s))
            if after < 1:
                variance = ((1 - s) ** 3 - (1 - after) ** 3) / 3
                x = x + math.sqrt(variance) * denoiser.epsilon(noise.at(k))
        return x


@dataclass(frozen=True, kw_only=True)
class DPM2S(Sampler):
    """DPM-Solver++ 2S with churn, GenCast's own sampler: two denoiser calls a step.

    At levels from `churn_min` to `churn_max`, a step first raises σ by the share
    min(churn/steps, √2 − 1), with fresh noise times `inflation`. The levels follow EDM's schedule
    from `sigma_max` to `sigma_min`, which are by default the model's.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.DPM2S(steps=8, churn=1))
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    steps: int = 20
    sigma_min: float | None = None
    sigma_max: float | None = None
    rho: float = 7.0
    churn: float = 2.5
    churn_min: float = 0.75
    churn_max: float = math.inf
    inflation: float = 1.05

    def __post_init__(self) -> None:
        check_schedule(self.steps, self.sigma_min, self.sigma_max, self.rho)
        within("churn", self.churn, 0)

    def levels(self, transition: Transition, steps: int) -> list[float]:
        high, low, _ = super().levels(transition, 2)
        return edm_levels(self.sigma_min or low, self.sigma_max or high, steps, self.rho)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        z = denoiser.start(levels[0], noise)
        share = min(self.churn / (len(levels) - 1), 2**0.5 - 1)
        for k, (level, after) in enumerate(pairwise(levels)):
            sigma = level
            if share and self.churn_min <= level <= self.churn_max:
                sigma = level * (1 + share)
                fresh = self.inflation * math.sqrt(sigma**2 - level**2)
                z = z + fresh * denoiser.epsilon(noise.at(k))
            clean = denoiser(z, sigma)
            if after:
                middle = clean.lerp(z, math.sqrt(after / sigma))
                z = denoiser(middle, math.sqrt(sigma * after)).lerp(z, after / sigma)
        return clean


@dataclass(frozen=True, kw_only=True)
class AdamsBashforth(Sampler):
    """The sampler that Savary, Rozet and Louppe run GenCast with; the defaults are theirs.

    Each step integrates the polynomial in σ through the last `order` slopes (z − D)/σ. It is
    followed by `corrections` Langevin steps z ← z + (size/2) (D − z) + √size σ ε.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(sampler=xda.samplers.AdamsBashforth(steps=16, corrections=1))
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    steps: int = 32
    sigma_min: float = 2e-5
    sigma_max: float = 88.0
    rho: float = 6.0
    order: int = 3
    corrections: int = 2
    size: float = 0.2

    def __post_init__(self) -> None:
        check_schedule(self.steps, self.sigma_min, self.sigma_max, self.rho)
        whole("order", self.order)
        whole("corrections", self.corrections, 0)
        within("size", self.size, 0, 2)

    def levels(self, transition: Transition, steps: int) -> list[float]:
        return edm_levels(self.sigma_min, self.sigma_max, steps, self.rho)

    def run(self, denoiser: Denoiser, levels: list[float], noise: Noise) -> Tensor:
        z = denoiser.start(levels[0], noise)
        slopes = deque[Tensor](maxlen=self.order)
        for k, (sigma, after) in enumerate(pairwise(levels)):
            slopes.append((z - denoiser(z, sigma)) / sigma)
            weights = _adams_weights(levels[k + 1 - len(slopes) : k + 1], after)
            for weight, slope in zip(weights, slopes, strict=True):
                z = z + float(weight) * slope
            if not after:
                break
            level = after + 1e-4  # as in the authors' code
            for j in range(self.corrections):
                kick = math.sqrt(self.size) * level * denoiser.epsilon(noise.at(f"{k}.{j}"))
                z = z.lerp(denoiser(z, level), self.size / 2) + kick
        return z


def _adams_weights(nodes: list[float], end: float) -> np.ndarray:
    """Weights on values at `nodes` that integrate their polynomial from the last node to `end`."""
    start = nodes[-1]
    powers = np.arange(1, len(nodes) + 1)
    basis = np.vander(np.array(nodes) / start, increasing=True).T
    return start * np.linalg.solve(basis, ((end / start) ** powers - 1) / powers)


def _bridge(
    denoiser: Denoiser, z: Tensor, clean: Tensor, sigma: float, after: float, noise: Noise
) -> Tensor:
    """A draw of z at the lower level `after`, given z at `sigma` and z₀."""
    keep = (after / sigma) ** 2
    return clean.lerp(z, keep) + after * math.sqrt(1 - keep) * denoiser.epsilon(noise)


SAMPLERS: dict[str, type[Sampler]] = {
    "ddim": DDIM,
    "dpm2m": DPM2M,
    "dpm2s": DPM2S,
    "adams-bashforth": AdamsBashforth,
    "moment": Moment,
    "interpolant": Interpolant,
}


def as_sampler(sampler: str | Sampler) -> Sampler:
    """A sampler from its name."""
    if isinstance(sampler, Sampler):
        return sampler
    one_of("sampler", sampler, SAMPLERS)
    return SAMPLERS[sampler]()


def sample(sampler: str | Sampler, denoiser: Denoiser, steps: int | None, noise: Noise) -> Tensor:
    """A draw of z, over `steps` noise levels or the sampler's own number."""
    sampler = as_sampler(sampler)
    transition = denoiser.transition
    levels = sampler.levels(transition, steps or sampler.default_steps(transition))
    if transition.rungs or transition.covariance is not None:
        levels = [*dict.fromkeys(map(transition.nearest_level, levels[:-1])), levels[-1]]
    z = sampler.run(denoiser, levels, noise)
    if z.shape != transition.mean.shape:
        raise ValueError(f"{sampler!r} drew the shape {z.shape}, not {transition.mean.shape}")
    return z
