"""What EnSF and EnFF share: the units that they work in, and the pull of the likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda.cf._units import units_of
from xda.diffusion._batched import dot, ratio
from xda.filters._step import Setting
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = centre + scale · z. The two methods' constants presume values of order one.

    A variable with units is centred on the forecast's mean and divided by its root-mean-square
    spread. One without is left as it is, as in the methods' papers.
    """

    centre: Tensor
    scale: Tensor

    @staticmethod
    def of(forecast: Tensor, setting: Setting) -> "Scaling":
        """The scaling for a forecast ensemble (member, size)."""
        team, scale = setting.team, torch.ones_like(forecast[0])
        total = team.gather(forecast.sum(0, keepdim=True, dtype=torch.float64)).sum(0)
        centre = (total / team.members).to(forecast.dtype)
        for name, field in setting.layout.fields.items():
            if units_of(setting.layout.template[name]) in (None, "1"):
                centre[field.span] *= 0  # which keeps the mask
            else:
                squares = (forecast[:, field.span] - centre[field.span]).square().nanmean(1)
                scale[field.span] = (team.gather(squares).sum() / (team.members - 1)).sqrt()
        return Scaling(centre, scale)

    def reduce(self, x: Tensor) -> Tensor:
        """z, with 0 in masked cells."""
        return ratio(x - self.centre, self.scale).nan_to_num()

    def restore(self, z: Tensor) -> Tensor:
        """x."""
        return self.centre + self.scale * z

    def pull(self, likelihood: Likelihood, z: Tensor, rate: float) -> Tensor:
        """rate · ∇ log p(y | z), shortened where that would overshoot the observations."""
        seen = likelihood.linearise(self.restore(z))
        gradient = (self.scale * seen.adjoint(seen.residual)).nan_to_num()
        image = seen.forward(self.scale * gradient)
        return gradient * ratio(dot(gradient, gradient), dot(image, image)).clamp(max=rate)


def nearest_mean(z: Tensor, centres: Tensor, variance: float, values: Tensor) -> Tensor:
    """Σⱼ wⱼ valuesⱼ for each row of z, with wⱼ ∝ N(z | centresⱼ, variance · I)."""
    middle = centres.mean(0)
    z, centres = z - middle, centres - middle
    logits = (z @ centres.T - centres.square().sum(1) / 2) / variance
    # Far below the largest, the exponential gives subnormal numbers, which are slow.
    return (logits - logits.amax(1, keepdim=True)).clamp(min=-60).softmax(1) @ values
