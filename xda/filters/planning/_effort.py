"""The fewest noise levels that keep a denoiser's distribution, and iterations that guide it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from xda.diffusion import (
    MMPS,
    Denoiser,
    Linearised,
    Moment,
    Noise,
    Solve,
    sample,
    suited_sampler,
)
from xda.filters.planning._free_run import FreeRun
from xda.filters.planning._response import denoised

_FEW = 16  # values, whose distribution may have peaks that only reports bring out
_PEAKED = 0.5  # the gaussianity below which it surely has some
_FOR_FEW = {False: (4, 0.1), True: (9, 0.03)}  # by that, the fewest levels and the last one
_DROWNED = 2  # standard deviations of their leading direction: the first level
_TRIES = 5  # samplers, each with more levels than the last, and lower ones
_MORE = 1.5
_LOWER = 2.5
_REPEATS = 4  # draws for each that was held out, which tell a sampler's variance
_KEPT = 0.6, 0.93  # the shares of the variance between which an inflation makes up for the rest
_FINE = 0.3  # the level at which the denoiser takes away what a draw should not have
_COARSE = 3.0  # the level at which it sees only a draw's largest features
# Shares of a channel's variance by which a sampler may miss each of the `_features`.
_MISS = 0.2, 0.02, 0.2
_CHANCE = 3  # standard errors that it may miss by besides
_GUIDED_AT = 2.0  # the level at which guidance is tried, where most of z is still in doubt
_SEEN = 8  # one in this many values is reported there
_ERROR = 0.3  # of those reports
_ITERATIONS = 1, 2, 4, 8
_SHRINKAGES = 0.0, 0.3, 0.6
_WORTH = 0.9  # of the squared error, which twice the iterations must get below


class Effort(NamedTuple):
    """How to sample and guide a denoiser."""

    sampler: Moment
    iterations: int
    shrinkage: float


def least_effort(test: FreeRun, differentiates: bool) -> Effort | None:
    """From held-out draws that have a covariance. None if no sampler that leans on it will do."""
    sampler = _shortest_sampler(test)
    return None if sampler is None else Effort(sampler, *_fewest_iterations(test, differentiates))


def _shortest_sampler(test: FreeRun) -> Moment | None:
    """The first whose draws are like those of the model's own sampler."""
    transition = test.transition
    assert transition.covariance is not None
    sampler = suited_sampler(transition.covariance, on_grid=True)
    assert isinstance(sampler, Moment)
    few = test.z[0].numel() <= _FEW
    if few:
        steps, lowest = _FOR_FEW[transition.covariance.least_share() < _PEAKED]
        highest = max(_DROWNED * math.sqrt(transition.covariance.largest), _COARSE)
        sampler = Moment(max(sampler.steps, steps), lowest, round(highest, 2))
    wanted = _features(test, test.z)
    allowed = wanted.new_tensor(_MISS)[:, None] * wanted[:, 0].mean(0)
    allowed = allowed + transition.sigma_range[0] ** 2  # below which no sampler can tell
    for _ in range(_TRIES):
        # Few values are well sampled. What they lose is in a few wide states, and not in all.
        sampler = sampler if few else _inflated(test, sampler)
        gaps = _features(test, _draws(test, sampler, "test")) - wanted
        chance = _CHANCE * gaps.std(0) / math.sqrt(len(gaps))
        if (gaps.mean(0).abs() <= allowed + chance).all():
            return sampler
        lowest = float(f"{sampler.sigma_min / _LOWER:.2g}")
        sampler = Moment(math.ceil(_MORE * sampler.steps), lowest)
    return None


def _inflated(test: FreeRun, sampler: Moment) -> Moment:
    """With as much more scatter as the denoiser takes away, because it lies in wrong directions."""
    kept = sum(_variance(test, sampler, f"size{k}") for k in range(_REPEATS)) / _REPEATS
    if kept >= _KEPT[1]:
        return sampler
    return replace(sampler, inflation=round(max(kept, _KEPT[0]) ** -0.5, 2))


def _variance(test: FreeRun, sampler: Moment, label: str) -> float:
    """That of its draws, which should be 1."""
    return float(
        (test.valid * _draws(test, sampler, label)).float().square().mean() / test.valid.mean()
    )


def _draws(test: FreeRun, sampler: Moment, label: str) -> Tensor:
    noise = Noise.seeded(0, label, len(test.z), test.z.device)

    def draw(batch: slice) -> Tensor:
        return sample(sampler, Denoiser(test.transition.take(batch)), None, noise.take(batch))

    return torch.cat(test.dynamics.by_batches(draw, len(test.z)))


def _features(test: FreeRun, z: Tensor) -> Tensor:
    """Mean squares (draw, 3, channel): of z, of what the denoiser takes away, and of what it sees.

    The second tells of draws that lie where the model has none, such as between two peaks.
    """
    transition = test.transition
    epsilon = transition.law.draw(Noise.seeded(0, "features", len(z), z.device), z)
    fine, coarse = (
        denoised(transition, z + sigma * epsilon, sigma, test.dynamics)
        for sigma in map(transition.nearest_level, (_FINE, _COARSE))
    )
    squares = [(test.valid * part).float().square() for part in (z, fine - z, coarse)]
    return torch.stack([part.reshape(*z.shape[:2], -1).mean(2) for part in squares], 1)


def _fewest_iterations(test: FreeRun, differentiates: bool) -> tuple[int, float]:
    """With the shrinkage that then brings the guided D nearest to the draws that were reported."""
    best = 1, _SHRINKAGES[-1]
    least = math.inf
    for iterations in _ITERATIONS:
        solve = Solve(iterations=iterations, differences=not differentiates)
        errors = {k: _guided_error(test, replace(solve, shrinkage=k)) for k in _SHRINKAGES}
        shrinkage = min(errors, key=errors.__getitem__)
        if not errors[shrinkage] < _WORTH * least:
            break
        best = iterations, shrinkage
        least = errors[shrinkage]
    return best


def _guided_error(test: FreeRun, solve: Solve) -> float:
    z = test.z
    noise = Noise.seeded(0, "guided", len(z), z.device)
    places = test.valid.flatten().nonzero()[:, 0]
    count = max(len(places) // _SEEN, min(len(places) // 2, _FEW), 1)
    seen = places[torch.from_numpy(noise.generator().permutation(len(places))[:count]).to(places)]
    sigma = test.transition.nearest_level(_GUIDED_AT)

    def forward(v: Tensor) -> Tensor:
        return v.flatten(1)[:, seen] / _ERROR

    def adjoint(w: Tensor) -> Tensor:
        spread = w.new_zeros(len(w), z[0].numel()).index_copy(1, seen, w / _ERROR)
        return spread.view(-1, *z.shape[1:])

    def squares(batch: slice) -> Tensor:
        transition = test.transition.take(batch)
        truth = z[batch].to(transition.dtype)
        y = forward(truth)
        y = y + noise.take(batch).at("error").like(y)
        noisy = truth + sigma * transition.law.draw(noise.take(batch), truth)
        guided = MMPS(transition, lambda x, _: Linearised(y - forward(x), forward, adjoint), solve)
        return (test.valid * (guided(noisy, sigma) - truth)).float().square().flatten(1).mean(1)

    return float(torch.cat(test.dynamics.by_batches(squares, len(z))).mean())
