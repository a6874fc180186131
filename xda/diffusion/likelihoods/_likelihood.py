"""p(y | h) of independent reports, whose errors may have any of the laws of `xda.errors`."""

import math
from dataclasses import dataclass, fields

import torch
from scipy import special
from torch import Tensor

_NEVER = 1e-300  # the probability of a wrong answer that is never given: it keeps a weight finite
# Distances from a report in its errors, between which a parabola follows any of the logarithms.
_LADDER = (1.0, 2.0, 3.5, 6.0, 11.0, 22.0, 50.0, 150.0)
_GROWTH = 12  # the logarithm of the largest ratio that a relative error's ladder spans


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each field is (report,), in double precision. The error's size is √(scale² + (share · h)²).

    Attributes:
        value: the report, or else the limit that it lies beyond.
        dof: of Student's t; infinite for a Gaussian.
        side: 0 for a measured value, 1 for "above it", and −1 for "at it or below".
        wrong: the probability that the side is the wrong one.
    """

    value: Tensor
    scale: Tensor
    share: Tensor
    dof: Tensor
    side: Tensor
    wrong: Tensor

    def take(self, reports: Tensor) -> "Likelihood":
        """That of some reports."""
        return Likelihood(*(getattr(self, field.name)[reports] for field in fields(self)))

    def __call__(self, gap: Tensor) -> Tensor:
        """log p(y | h), but for a constant, where h is the `value` plus a `gap` (..., report)."""
        gap = gap.double()
        size = torch.hypot(self.scale, self.share * (self.value + gap))
        z = torch.where(size > 0, gap / size, torch.where(gap > 0, math.inf, -math.inf))
        z = z.where(~gap.isnan(), math.nan)
        log = -0.5 * z**2
        heavy = self.dof.isfinite()
        if heavy.any():
            log = torch.where(heavy, -0.5 * (self.dof + 1) * (z**2 / self.dof).log1p(), log)
        log = log - (size / self.scale).log()
        one_sided = self.side != 0
        if one_sided.any():
            log[..., one_sided] = self.take(one_sided)._log_chance(z[..., one_sided])
        return log

    def _log_chance(self, z: Tensor) -> Tensor:
        """That of each report's side, where h lies z errors above its limit."""
        z = self.side * z
        log = torch.special.log_ndtr(z)
        heavy = self.dof.isfinite()
        if heavy.any():  # torch lacks this distribution function
            chance = special.stdtr(self.dof[heavy].cpu().numpy(), z[..., heavy].cpu().numpy())
            log[..., heavy] = torch.from_numpy(chance).to(z.device).log()
        wrong = self.wrong.where(self.scale > 0, self.wrong.clamp(min=_NEVER))
        return torch.logaddexp(wrong.log(), log + (-2 * wrong).log1p())

    def landmarks(self) -> Tensor:
        """Gaps (report, mark), between which its logarithm is smooth and nearly a parabola."""
        steps = self.value.new_tensor([0, *_LADDER, *(-step for step in _LADDER)])[:, None]
        marks = self.scale * steps
        if not self.scale.any():
            return marks[:1].T
        if self.share.any():  # each step is as long as the error is there
            start = (self.share * self.value / self.scale).asinh()
            grown = (start + (self.share * steps).clamp(-_GROWTH, _GROWTH)).sinh()
            marks = torch.where(self.share > 0, grown * self.scale / self.share - self.value, marks)
        return marks.T
