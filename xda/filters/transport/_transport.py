"""What EnSF and EnFF share: the units that they work in, and the pull of the likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from xda import cf
from xda.diffusion import dot, ratio
from xda.filters._step import Step
from xda.operators import ObsSpace


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = centre + scale · z. The two methods' constants presume values of order one.

    A variable with units is centred on the forecast's mean and divided by its root-mean-square
    spread. One without is left as it is, as in the methods' papers.
    """

    centre: Tensor
    scale: Tensor

    @staticmethod
    def of(forecast: Tensor, step: Step) -> "Scaling":
        """The scaling for a forecast ensemble (member, size)."""
        comm = step.comm
        layout = step.workspace.layout
        scale = torch.ones_like(forecast[0])
        centre = comm.mean(forecast)[0].to(forecast.dtype)
        for name, field in layout.fields.items():
            if cf.units_of(layout.template[name]) in (None, "1"):
                centre[field.span] *= 0  # which keeps the mask
            else:
                squares = (forecast[:, field.span] - centre[field.span]).square().nanmean(1)
                scale[field.span] = (comm.gather(squares).sum() / (comm.members - 1)).sqrt()
        return Scaling(centre, scale)

    def reduce(self, x: Tensor) -> Tensor:
        """z, with 0 in masked cells."""
        return ratio(x - self.centre, self.scale).nan_to_num()

    def restore(self, z: Tensor) -> Tensor:
        """x."""
        return self.centre + self.scale * z

    def pull(self, obs: ObsSpace, z: Tensor, rate: float) -> Tensor:
        """rate · ∇ log p(y | z), shortened where that would overshoot the observations."""
        linear = obs.linearise(self.restore(z))
        gradient = (self.scale * linear.adjoint(linear.residual)).nan_to_num()
        image = linear.forward(self.scale * gradient)
        return gradient * ratio(dot(gradient, gradient), dot(image, image)).clamp(max=rate)


def nearest_mean(z: Tensor, centres: Tensor, variance: float, values: Tensor) -> Tensor:
    """Σⱼ wⱼ valuesⱼ for each row of z, with wⱼ ∝ N(z | centresⱼ, variance · I)."""
    middle = centres.mean(0)
    z = z - middle
    centres = centres - middle
    logits = (z @ centres.T - centres.square().sum(1) / 2) / variance
    # Far below the largest, the exponential gives subnormal numbers, which are slow.
    return (logits - logits.amax(1, keepdim=True)).clamp(min=-60).softmax(1) @ values
