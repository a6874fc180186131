"""Allowances for a model whose errors are sharp, as in turbulence: far from Gaussian.

Such errors have heavy tails. A Gaussian update trusts them too much, and takes spread from the
members without taking error from their mean, so sparse reports get a lower power and a shorter
radius. With dense reports the opposite happens, and the draws leave too much spread.
"""

import torch
from torch import Tensor

from xda.filters._step import Step

# For the sharpest errors, as found on two-dimensional turbulence:
_DISTRUST = 2  # a linear update errs by this multiple of the members' own variance
_TRUST = 0.3, 0.7  # and its power lies between these limits
_LASTING = 0.75  # of a value's variance, at least; with less, the spread dwindles


def trust(dy: Tensor, sharpness: float) -> float:
    """The power that a sharp model's linear update deserves. It falls as the anomalies grow."""
    if not sharpness:
        return 1.0
    power = 1 / (1 + _DISTRUST * float(dy.var(0).mean()))
    return 1 + sharpness * (min(max(power, _TRUST[0]), _TRUST[1]) - 1)


def without_filaments(state: Tensor, step: Step) -> Tensor:
    """Members that have lost the variance which a sharp model's draws add only in passing.

    What its denoiser gets wrong lies in thin filaments, which the flow soon dissolves. Its draws
    scatter that much everywhere, even where it would last and add up.
    """
    situation = step.situation
    comm = step.comm
    measured = situation.measured
    assert measured is not None and measured.covariance is not None and measured.scale is not None
    left = float(measured.covariance.average(measured.covariance.left(1.0)))
    scale = measured.scale.to(state).expand(1, *measured.covariance.shape)
    passing = situation.sharpness * left * step.dynamics.translation.tangent(scale).square()

    def shrink(both: Tensor) -> Tensor:
        members = both[:, 0]
        kept = (1 - both[0, 1] / members.var(0)).nan_to_num(1).clamp(_LASTING, 1)
        return members.mean(0).lerp(members, kept.sqrt())[:, None]

    return comm.by_slices(torch.stack([state, passing.expand_as(state)], 1), shrink)[:, 0]
