"""Reports of a bounded variable, such as rain, as Gaussian reports of its latent value.

The slope of rain at a dry member is zero, and at a wet one says little of where a report is met.
So each report's likelihood is integrated along a line, on which all latent values rise together.
The Gaussian that gives the same mean and variance on that line takes the report's place, as in
expectation propagation. The line is as long as the doubt that is left at each level of the sampler.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from xda.diffusion import Curve, Denoiser, Innovations, Linearised, Noise, Tangent, Transition
from xda.models import Dynamics
from xda.operators import ObsSpace

_NODES = (-4.0, -2.5, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.2, 4.0)  # on that line
_POINTS = (-2.3344, -0.742, 0.742, 2.3344)  # of Gauss and Hermite's rule, with their weights
_WEIGHTS = (0.0459, 0.4541, 0.4541, 0.0459)
_ONE_VALUE = 0.05  # the scatter about that line, below which a report is as of one value
_WHOLE = 256  # values of a state, up to which its variances are exact
_PROBES = 64  # draws that tell those of a larger one
_LEAST = 1e-3  # precision of a report, over the prior's: a likelihood need not narrow anything


def sees_bounded(obs: ObsSpace, transition: Transition, dynamics: Dynamics) -> bool:
    """Whether the observations may depend on a value that the transition transforms."""
    if transition.link is None or not obs.linear:
        return transition.link is not None
    marked = dynamics.translation.tangent(_bounded(transition)[None].float())[0] != 0
    return bool(marked[obs.network.frames[0].map.columns].any())


def _bounded(transition: Transition) -> Tensor:
    assert transition.link is not None
    mask = torch.zeros_like(transition.mean[0], dtype=torch.bool)
    return mask.index_fill(0, transition.link.channels, True)


@dataclass(frozen=True, eq=False)
class _Line:
    """One noise level's line: its `direction` in z, of one standard deviation at each value.

    Attributes:
        rise: of each report's latent value along that direction.
        doubt: the standard deviation of that value, in units of `rise`.
        alone: the reports that depend on bounded values alone, with weights of one sign.
    """

    direction: Tensor
    rise: Tensor
    doubt: Tensor
    alone: Tensor


class BoundedMeasurement:
    """The `Measurement` of a transition that has a link."""

    def __init__(self, obs: ObsSpace, transition: Transition, dynamics: Dynamics) -> None:
        self.obs = obs
        self.transition = transition
        self.dynamics = dynamics
        self.bounded = _bounded(transition)
        self.line = cache(self._line)

    def __call__(self, z: Tensor, sigma: float) -> Linearised:
        return self._linearise(z, sigma)[0]

    def log_density(self) -> Tensor:
        """log p(y | past): each report's own, and a Gaussian term for what they share."""
        linear, line, log_densities = self._linearise(Denoiser(self.transition).zero, math.inf)
        assert self.transition.covariance is not None
        r = linear.residual.double()
        solved = Innovations(linear, self.transition.covariance, math.inf).solve(linear.residual)
        return torch.where(line.alone, log_densities, 0).sum(1) - 0.5 * (r * solved).sum(1)

    def _state(self, z: Tensor) -> Tensor:
        return self.dynamics.to_state(self.transition.state(z))

    def _line(self, sigma: float) -> _Line:
        transition = self.transition
        like = Denoiser(self.transition).zero[0]
        if like.numel() <= _WHOLE:
            probes = torch.eye(like.numel(), device=like.device).view(-1, *like.shape)
        else:
            noise = Noise.seeded(0, "probes", _PROBES, like.device)
            probes = noise.like(like.expand(_PROBES, *like.shape)) / math.sqrt(_PROBES)
        if transition.covariance is None:
            probes = probes / math.hypot(1, 1 / sigma)
        else:
            probes = transition.covariance.root(probes, sigma)
        direction = probes.square().sum(0).sqrt() * self.bounded
        linear = self.obs.take(slice(1)).linearise(self._state(like)[:1])

        def seen(changes: Tensor) -> Tensor:
            x = self.dynamics.translation.tangent(transition.scale * changes)
            return torch.cat([linear.forward(v) for v in x.split(len(x) if self.obs.linear else 1)])

        rise, others = seen(torch.stack([direction, probes.sum(0) * ~self.bounded])).double()
        doubt = seen(probes).double().square().sum(0).sqrt() / rise.abs()
        alone = (others == 0) & (doubt > 0) & (doubt < 1.01)
        return _Line(direction, rise.where(alone, 1), doubt.where(alone, 1), alone)

    def _linearise(self, z: Tensor, sigma: float) -> tuple[Linearised, _Line, Tensor]:
        line = self.line(sigma)
        residuals = self._residuals(z, line)
        mean, variance, evidence = _along_line(residuals, line.doubt)
        prior = line.doubt**2
        precision = (prior / variance - 1).clamp(min=_LEAST) / prior
        pseudo = mean * (1 + precision * prior) / (prior * precision.sqrt())
        gain = torch.where(line.alone, precision.sqrt() / line.rise, 0).to(z.dtype)
        linear = self.obs.linearise(self._state(z))
        residual = torch.where(line.alone, pseudo, linear.residual).to(z.dtype)
        log_densities = evidence + 0.5 * pseudo**2 / (1 + precision * prior)
        in_z = self._in_z(linear, gain, ~line.alone, self._slope(z, line))
        if self.obs.linear and "scale" not in self.transition.by_member and line.alone.all():
            unit = torch.ones_like(gain[0])
            shared = self._in_z(linear, unit, ~line.alone, self.transition.scale)
            in_z = replace(in_z, scaled=(shared, gain))
        return replace(in_z, residual=residual), line, log_densities

    def tangent(self, z: Tensor, sigma: float) -> Tangent:
        """For matching all reports together, each as a function of its place on the line."""
        line = self.line(sigma)
        scale = self.transition.scale
        linear = self.obs.linearise(self._state(z))
        rise = linear.forward(
            self.dynamics.translation.tangent(scale * line.direction.expand_as(z))
        )
        alone = line.alone & (rise != 0)
        gain = torch.where(alone, 1 / rise, 0).to(z.dtype)
        gaps = -self._residuals(z, line).permute(1, 2, 0)
        knots = gaps.new_tensor(_NODES)

        def curve(std: Tensor) -> Curve:
            bent = (alone & (std > 0))[..., None]
            straight = std[..., None] * knots - linear.residual[..., None]
            places = (knots / std[..., None]).where(bent, knots)
            return Curve(places, gaps.where(bent, straight)).with_corners()

        shared = None
        if self.obs.linear and not (~line.alone & self._reads_bounded).any():
            shared = self._in_z(linear, gain[0], ~alone[0], scale)
        return Tangent(self._in_z(linear, gain, ~alone, self._slope(z, line)), curve, shared)

    @cached_property
    def _reads_bounded(self) -> Tensor:
        """Which linear reports depend on a bounded value."""
        places = torch.arange(self.bounded.numel(), device=self.bounded.device)
        uneven = self.bounded * (2 + places.sin().view_as(self.bounded))  # so that nothing cancels
        change = self.dynamics.translation.tangent(uneven[None])
        return self.obs.network.whiten(self.obs.network.frames[0].map(change))[0] != 0

    def _residuals(self, z: Tensor, line: _Line) -> Tensor:
        """At the nodes: (node, member, report).

        The values in a mean over several also scatter about the line. Since rain is convex in its
        latent value, that adds to their mean.
        """
        states = (self._state(z + t * line.direction) for t in _NODES)
        residuals = torch.stack([self.obs.residual(x) for x in states]).double().nan_to_num()
        scatter = (1 - line.doubt**2).clamp(min=0).sqrt()
        if not self.obs.linear or not (scatter > _ONE_VALUE).any():
            return residuals
        nodes = residuals.new_tensor(_NODES)
        curve = Curve(nodes, residuals.permute(1, 2, 0))
        places = ((nodes + point * scatter[:, None]).expand_as(curve.values) for point in _POINTS)
        smooth = torch.stack([curve(t) for t in places], -1) @ nodes.new_tensor(_WEIGHTS)
        return smooth.permute(2, 0, 1).where(scatter > _ONE_VALUE, residuals)

    def _slope(self, z: Tensor, line: _Line) -> Tensor:
        """The state's mean slope over the doubt that is left."""
        above, below = (self.transition.state(z + t * line.direction) for t in (1, -1))
        secant = (above - below) / (2 * line.direction)
        return torch.where(line.direction > 0, secant, self.transition.scale)

    def _in_z(self, linear: Linearised, gain: Tensor, rest: Tensor, slope: Tensor) -> Linearised:
        """Reports see their latent values with a `gain`, and the `rest` the state's `slope`."""
        scale = self.transition.scale
        translation = self.dynamics.translation

        def forward(v: Tensor) -> Tensor:
            latent = linear.forward(translation.tangent(scale * v))
            physical = linear.forward(translation.tangent(slope * v))
            return (gain * latent + rest * physical).to(v.dtype)

        def adjoint(w: Tensor) -> Tensor:
            latent = translation.adjoint(linear.adjoint(gain * w))
            physical = translation.adjoint(linear.adjoint(rest * w))
            return (scale * latent + slope * physical).to(w.dtype)

        return Linearised(linear.residual.to(self.transition.dtype), forward, adjoint)


def _along_line(residuals: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mean, variance and log mass of N(t | 0, doubt²) exp(−r(t)² / 2).

    r is linear between its values (node, member, report), and goes straight on beyond them. Each
    piece is then a truncated Gaussian.
    """
    nodes = residuals.new_tensor(_NODES)[:, None, None]
    slope = -residuals.diff(dim=0) / nodes.diff(dim=0)
    at_zero = residuals[:-1] + slope * nodes[:-1]
    widening = 1 + (slope * doubt) ** 2
    centre = slope * at_zero * doubt**2 / widening
    width = doubt / widening.sqrt()
    far = nodes.new_full((1, 1, 1), 1e3)
    low, high = (
        (torch.cat(ends) - centre) / width for ends in ([-far, nodes[1:-1]], [nodes[1:-1], far])
    )
    # Each piece is mirrored into the left tail, where its mass is accurate.
    near = torch.minimum(high, -low)
    distant = torch.minimum(low, -high)
    log_near = torch.special.log_ndtr(near)
    log_mass = log_near + torch.log(-torch.expm1(torch.special.log_ndtr(distant) - log_near))
    a, b = ((-0.5 * end**2 - log_mass).exp() / math.sqrt(2 * math.pi) for end in (low, high))
    means = centre + width * (a - b).clamp(low, high)
    variances = width**2 * (1 + low * a - high * b - (a - b) ** 2).clamp(0, 1)
    logs = log_mass - 0.5 * (at_zero**2 / widening + widening.log())
    weights = logs.softmax(0)
    mean = (weights * means).nan_to_num().sum(0)
    variance = (weights * (variances + (means - mean) ** 2)).nan_to_num().sum(0)
    return mean, variance.clamp(min=1e-6 * doubt**2), logs.logsumexp(0)
