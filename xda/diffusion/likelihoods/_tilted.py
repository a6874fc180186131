"""The moments of a Gaussian times one report's likelihood.

Its logarithm is taken as a parabola in each of some pieces. Each piece is then a truncated
Gaussian, so that a precise report, a far one and a jump all come out right at the same cost.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from xda.diffusion.likelihoods._likelihood import Likelihood

_FAR = 300.0  # standard deviations, at which the pieces end
_STRAIGHT = (-6.0, -2.0, 2.0, 6.0)  # the knots of a straight curve
_INNER = math.sqrt(0.6)  # Gauss's points, at which a parabola meets the logarithm
_NARROWEST = 1e-9
_OVERSHOOT = 1.0  # by which a parabola may rise above the logarithm that it follows


@dataclass(frozen=True, eq=False)
class Curve:
    """Each report's gap h(t) − y, where t is standard normal before any report is used.

    It has the `values` (member, report, knot) at rising `knots` that broadcast against them. It is
    straight between those, and goes straight on beyond them.
    """

    knots: Tensor
    values: Tensor

    @staticmethod
    def straight(mean: Tensor, std: Tensor) -> "Curve":
        """h = mean + std · t, for each (member, report)."""
        knots = mean.new_tensor(_STRAIGHT)
        return Curve(knots, mean[..., None] + std[..., None] * knots)

    def with_corners(self) -> "Curve":
        """With the ends of its flat parts, such as no rain, where the slopes beside them lead."""
        knots = self.knots.expand_as(self.values)
        widths = knots.diff()
        rises = self.values.diff()
        moves = torch.zeros_like(knots)
        middle = rises[..., 1:-1]
        for flat, steep, sign, moved in (
            (slice(None, -2), slice(2, None), 1, slice(1, -2)),
            (slice(2, None), slice(None, -2), -1, slice(2, -1)),
        ):
            needed = middle * widths[..., steep] / rises[..., steep]
            spare = (widths[..., 1:-1] - needed).clamp(min=0)
            moves[..., moved] += sign * spare.where((rises[..., flat] == 0) & (needed > 0), 0)
        return Curve(knots + moves, self.values)

    def __call__(self, t: Tensor) -> Tensor:
        return _interpolated(t, self.knots.expand_as(self.values), self.values)

    def inverse(self, h: Tensor) -> Tensor:
        """Where it passes the values h (report, mark) for the first time."""
        sign = torch.where(self.values[..., -1:] < self.values[..., :1], -1, 1)
        rising = (sign * self.values).cummax(-1).values
        return _interpolated(sign * h, rising, self.knots.expand_as(rising))


def _interpolated(x: Tensor, xs: Tensor, ys: Tensor) -> Tensor:
    upper = torch.searchsorted(xs.contiguous(), x.contiguous(), right=True)
    lower = upper.clamp(1, xs.shape[-1] - 1) - 1
    slope = (ys.diff() / xs.diff()).gather(-1, lower)
    return ys.gather(-1, lower) + slope * (x - xs.gather(-1, lower))


class Tilted(NamedTuple):
    """Of N(t) p(y | h(t)): each is (member, report)."""

    mean: Tensor
    variance: Tensor
    log_mass: Tensor


class Pieces:
    """log p(y | h(t)) = level + slope · u − bend · u² / 2, where u is t less a piece's middle."""

    def __init__(self, likelihood: Likelihood, curve: Curve) -> None:
        marks = curve.inverse(likelihood.landmarks()).nan_to_num(_FAR)
        far = marks.new_tensor([-_FAR, _FAR]).expand(*marks.shape[:-1], 2)
        ends = torch.cat([marks, curve.knots.expand_as(curve.values), far], -1)
        ends = ends.clamp(-_FAR, _FAR).sort().values
        self.middle = (ends[..., 1:] + ends[..., :-1]) / 2
        self.half = (ends.diff() / 2).clamp(min=_NARROWEST)
        reach = _INNER * self.half
        left, level, right = (
            likelihood(curve(self.middle + side * reach).mT).mT for side in (-1, 0, 1)
        )
        slope = (right - left) / (2 * reach)
        bend = (2 * level - left - right) / reach**2

        # In a long piece far from a report, a parabola can rise to a false peak. The chord between
        # the piece's ends then takes its place.
        at_ends = likelihood(curve(ends).mT).mT
        first = at_ends[..., :-1]
        last = at_ends[..., 1:]
        top = torch.where(bend > 0, slope.abs() / bend, math.inf).minimum(self.half)
        peak = level + slope.abs() * top - bend * top**2 / 2
        highest = torch.stack([first, left, level, right, last]).amax(0)
        false = peak > highest + _OVERSHOOT
        empty = self.half == _NARROWEST
        self.level = level.where(~false, (first + last) / 2).masked_fill(empty, -math.inf)
        self.slope = slope.where(~false, (last - first) / (2 * self.half)).masked_fill(empty, 0)
        self.bend = bend.masked_fill(false | empty, 0)

    def tilted(self, mean: Tensor, variance: Tensor) -> Tilted:
        """The moments with a Gaussian in t that has this `mean` and `variance` (member, report)."""
        gap = mean[..., None] - self.middle
        prior = 1 / variance[..., None]
        precision = prior + self.bend.maximum(-prior / 2)  # a piece must stay a Gaussian
        width = precision.rsqrt()
        centre = (self.slope + prior * gap) / precision
        low = (-self.half - centre) / width
        high = (self.half - centre) / width

        # Each piece is mirrored into the left tail, where its mass is accurate.
        near = torch.special.log_ndtr(torch.minimum(high, -low))
        distant = torch.special.log_ndtr(torch.minimum(low, -high))
        log_inside = near + torch.log(-torch.expm1(distant - near))
        at_low, at_high = (
            (-0.5 * end**2 - log_inside).exp() / math.sqrt(2 * math.pi) for end in (low, high)
        )
        pull = at_low - at_high
        means = self.middle + (centre + width * pull).clamp(-self.half, self.half)
        variances = (1 + low * at_low - high * at_high - pull**2).clamp(0, 1) / precision
        variances = variances.minimum(self.half**2 / 2)

        peak = precision * centre**2 - prior * gap**2 + (prior / precision).log()
        logs = (self.level + log_inside + peak / 2).nan_to_num(-math.inf, -math.inf, -math.inf)
        weights = logs.softmax(-1)
        mean = (weights * means).nansum(-1)
        variance = (weights * (variances + (means - mean[..., None]) ** 2)).nansum(-1)
        return Tilted(mean, variance, logs.logsumexp(-1))
