"""Expectation propagation (Minka, 2001): Gaussians that act on a prior as some reports do.

Each report's substitute gives the same mean and variance as its likelihood, when both meet the
*cavity*: what the prior and the substitutes of its neighbours say together.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda.diffusion.likelihoods._tilted import Pieces, Tilted

# A likelihood may widen the prior, which no Gaussian can. Its substitute then only moves the mean,
# as a weak report does from afar. It lies within this many of the cavity's standard deviations.
_FARTHEST = 100
_WEAKEST = 1e-8  # of a substitute's precision over the cavity's
_STRONGEST = 1e12
_DAMPING = 0.6  # the share of each change that is taken, since all substitutes change at once
_JITTER = 1e-9


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Small groups that hold each report once. `index` (group, slot) counts only where `used`."""

    index: Tensor
    used: Tensor

    def grouped(self, values: Tensor) -> Tensor:
        """From (..., report) to (..., group, slot), with 0 in the other slots."""
        return values[..., self.index].where(self.used, 0)

    def by_report(self, values: Tensor) -> Tensor:
        """The inverse of `grouped`."""
        return values[..., self.used][..., self.index[self.used].argsort()]

    def standardised(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Deviations (..., report) and correlations, from a covariance (..., group, slot, slot)."""
        std = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt().where(self.used, 0)
        correlation = (covariance / (std[..., None] * std[..., None, :])).nan_to_num(0, 0, 0)
        correlation = (1 - _JITTER) * (correlation + correlation.mT) / 2
        correlation.diagonal(dim1=-2, dim2=-1).fill_(1)
        return self.by_report(std), correlation


@dataclass(frozen=True, eq=False)
class Substitutes:
    """Reports `residual` = `gain` · t + ε, of shape (member, report), with ε standard normal.

    Attributes:
        log_evidence: log p(y) of the true reports (member,), with the groups as independent.
        cavity: the mean and the variance of each t, given the other reports.
    """

    gain: Tensor
    residual: Tensor
    log_evidence: Tensor
    cavity: tuple[Tensor, Tensor]


def propagate(
    pieces: Pieces, correlation: Tensor, neighbours: Neighbours, rounds: int
) -> Substitutes:
    """The substitutes for reports whose t have a `correlation` (member or 1, group, slot, slot).

    The number of `rounds` is fixed, so that no member's result depends on the others in its batch.
    """
    mean = torch.zeros_like(pieces.level[..., 0])
    variance = torch.ones_like(mean)
    tilted = pieces.tilted(mean, variance)
    precision, pull = _matched(tilted, mean, variance)
    for _ in range(rounds):
        mean, variance, _ = _cavities(precision, pull, correlation, neighbours)
        tilted = pieces.tilted(mean, variance)
        precision, pull = _matched(_damped(tilted, precision, pull, mean, variance), mean, variance)

    gain = precision.sqrt()
    residual = pull / gain
    narrowing = 1 + precision * variance
    alone = -0.5 * ((residual - gain * mean) ** 2 / narrowing + narrowing.log())
    together = _cavities(precision, pull, correlation, neighbours)[2]
    log_evidence = together + (tilted.log_mass - alone).sum(-1)
    return Substitutes(gain, residual, log_evidence, (mean, variance))


def _matched(target: Tilted, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The precision and the precision times the value, which take a cavity to the `target`."""
    known = target.log_mass.isfinite()
    shift = (target.mean - mean).where(known, 0)
    ratio = (variance / target.variance - 1).where(known, 0).clamp(_WEAKEST, _STRONGEST)
    ratio = ratio.maximum((shift.abs() / variance.sqrt() / _FARTHEST).clamp(max=1))
    return ratio / variance, (ratio * mean + (1 + ratio) * shift) / variance


def _damped(
    target: Tilted, precision: Tensor, pull: Tensor, mean: Tensor, variance: Tensor
) -> Tilted:
    """Part of the way from where the present substitute takes a cavity, to the `target`."""
    now = 1 / (1 / variance + precision)
    return Tilted(
        (now * (mean / variance + pull)).lerp(target.mean, _DAMPING),
        now * (target.variance / now) ** _DAMPING,
        target.log_mass,
    )


def _cavities(
    precision: Tensor, pull: Tensor, correlation: Tensor, neighbours: Neighbours
) -> tuple[Tensor, Tensor, Tensor]:
    """Each t's mean and variance given the other substitutes, and the log density of them all.

    With the gains G and S = I + G C G, these follow from S⁻¹ as left-out departures do.
    """
    gain = neighbours.grouped(precision.sqrt())
    residual = neighbours.grouped(pull / precision.sqrt())
    matrix = gain[..., None] * correlation * gain[..., None, :]
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    factor = torch.linalg.cholesky_ex(matrix)[0]
    inverse = torch.cholesky_inverse(factor)
    solved = (inverse @ residual[..., None])[..., 0]
    left = inverse.diagonal(dim1=-2, dim2=-1)
    variance = (1 / left - 1) / gain**2
    mean = (residual - solved / left) / gain
    volume = factor.diagonal(dim1=-2, dim2=-1).log()
    log_density = -(0.5 * residual * solved + volume).sum((-2, -1))
    variance = neighbours.by_report(variance).nan_to_num(1).clamp(_JITTER, 1)
    return neighbours.by_report(mean).nan_to_num(), variance, log_density
