"""One step of a generative model, as samplers and guidance see it."""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from xda.diffusion._covariance import Covariance
from xda.diffusion._noise import Noise
from xda.diffusion._solvers import Product, root_times
from xda.support import internal

_SECANT = 0.5  # the step of a finite difference, in units of the noise
_LANCZOS = 4  # the differences from which the Jacobian's square root is found


class NoiseLaw(Protocol):
    """The noise ε that a model was trained with."""

    def draw(self, noise: Noise, like: Tensor) -> Tensor:
        """ε, shaped like a tensor (member, channel, *grid)."""
        ...

    def times(self, v: Tensor) -> Tensor:
        """Cov(ε) v."""
        ...


class WhiteNoise:
    """Independent noise at every point."""

    def draw(self, noise: Noise, like: Tensor) -> Tensor:
        return noise.like(like)

    def times(self, v: Tensor) -> Tensor:
        return v


class Link(Protocol):
    """A rising function of each value, which is the identity outside some `channels`."""

    channels: Tensor

    def __call__(self, latent: Tensor) -> Tensor:
        """The state (..., channel, *grid)."""
        ...


@internal(
    "link",
    "rungs",
    "decode",
    "tangent",
    "in_units_of",
    "nearest_level",
    "by_member",
    "mapped",
    "centre",
)
@dataclass(frozen=True, eq=False)
class Transition:
    """next = mean + scale · z for each member, where z has mean zero and is known by its denoiser.

    Args:
        mean: of shape (member, channel, *grid), in the model's units.
        scale: broadcasts against `mean`. With as many dimensions, it is each member's own.
        condition: what the denoiser knows of each member's past, of shape (member, ...).
        denoiser: `denoiser(z, sigma, condition)` is E[z₀ | z], where z = z₀ + σ ε.
        sigma_range: the lowest and highest noise level at which it holds.

    Example:
        Half the last state plus Gaussian noise of size 3, which FA-APF can steer:

        >>> class Noisy(xda.models.Model):
        ...     sampler = "dpm2m"
        ...     def transition(self, past, context):
        ...         x = past[:, -1]
        ...         denoiser = lambda z, sigma, condition: z / (1 + sigma**2)
        ...         return xda.models.Transition(x / 2, x.new_tensor(3.0), x, denoiser)
        >>> state = xr.Dataset({"t": 8.0}, {"time": 0})
        >>> t = xda.forecast(xda.ensemble(state, 2000), Noisy(state, 1), steps=1, seed=0).t
        >>> round(float(t.mean())), round(float(t.std()))
        (4, 3)
    """

    mean: Tensor
    scale: Tensor
    condition: Tensor
    denoiser: Callable[[Tensor, float, Tensor], Tensor]
    sigma_range: tuple[float, float] = (1e-3, 1e3)
    covariance: Covariance | None = None  # of z, if one was fitted
    gaussian: bool = False  # whether z is exactly N(0, covariance)
    dtype: torch.dtype = torch.float32  # of z
    law: NoiseLaw = field(default_factory=WhiteNoise)
    link: Link | None = None  # with one, next = link(mean + scale · z)
    rungs: tuple[float, ...] = ()  # the only noise levels that the denoiser has, rising; () for any
    decode: Callable[[Tensor], Tensor] | None = (
        None  # next = decode(mean + scale · z), of any shape
    )

    def __post_init__(self) -> None:
        if not all(isinstance(part, Tensor) for part in (self.mean, self.scale, self.condition)):
            raise TypeError("a transition's mean, scale and condition must be tensors")
        if self.gaussian and self.covariance is None:
            raise ValueError("only a transition with a fitted covariance can be `gaussian`")

    @property
    def by_member(self) -> dict[str, Tensor]:
        """Those of its tensors that differ between members."""
        tensors = {"mean": self.mean, "condition": self.condition}
        if self.scale.ndim == self.mean.ndim:
            tensors["scale"] = self.scale.expand(len(self.mean), *self.scale.shape[1:])
        return tensors

    def take(self, members: slice) -> "Transition":
        """The transition of some members."""
        return self.mapped(lambda part: part[members])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Transition":
        """The transition with `function` applied to each tensor that differs between members."""
        changes: dict[str, Any] = {name: function(part) for name, part in self.by_member.items()}
        return replace(self, **changes)

    def in_units_of(self, size: float) -> "Transition":
        """The same distribution, with a z that is divided by `size`, and with no covariance."""

        def denoise(z: Tensor, sigma: float, condition: Tensor) -> Tensor:
            return self.denoiser(size * z, size * sigma, condition) / size

        low, high = self.sigma_range
        return replace(
            self,
            scale=size * self.scale,
            denoiser=denoise,
            sigma_range=(low / size, high / size),
            rungs=tuple(level / size for level in self.rungs),
            covariance=None,
            gaussian=False,
        )

    def nearest_level(self, sigma: float) -> float:
        """The noise level nearest to σ of those that the denoiser was trained on."""
        sigma = min(max(sigma, self.sigma_range[0]), self.sigma_range[1])
        k = bisect_left(self.rungs, sigma)
        neighbours = self.rungs[max(k - 1, 0) : k + 1]
        return min(neighbours, key=lambda level: abs(math.log(level / sigma)), default=sigma)

    def state(self, z: Tensor) -> Tensor:
        """The next state in the model's units."""
        return self._shown(self.mean + self.scale * z)

    @property
    def centre(self) -> Tensor:
        """The next state at z = 0."""
        return self._shown(self.mean)

    def tangent(self, z: Tensor) -> tuple[Tensor, Product, Product]:
        """The next state, and the products with its Jacobian in z and with that's transpose."""
        # Only the plain kernel of attention can be differentiated twice.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            z = z.detach().requires_grad_()
            state = self.state(z)
            if not state.requires_grad:
                raise ValueError(
                    "guidance needs the decoder's gradient, but its result does not depend on its "
                    "input through torch: look for torch.no_grad(), .detach() or NumPy calls in it"
                )
            # The transpose's product is linear, so its own gradient gives the Jacobian's.
            probe = torch.zeros_like(state, requires_grad=True)
            (pulled,) = torch.autograd.grad(state, z, probe, create_graph=True)
        return (
            state.detach(),
            lambda v: torch.autograd.grad(pulled, probe, v.to(z.dtype), retain_graph=True)[0],
            lambda w: torch.autograd.grad(state, z, w.to(state.dtype), retain_graph=True)[0],
        )

    def _shown(self, latent: Tensor) -> Tensor:
        function = self.decode or self.link
        return latent if function is None else function(latent)


@internal("widened")
class Denoiser:
    """What a sampler is given: a transition's denoiser, with or without guidance.

    Example:
        A sampler that takes a single draw, which is exact for a Gaussian model:

        >>> class OneDraw(xda.samplers.Sampler):
        ...     def run(self, denoiser, levels, noise):
        ...         z = denoiser.start(levels[0], noise)
        ...         return denoiser.draw(z, levels[0], noise.at("draw"))
        >>> xda.testing.check_filter(xda.filters.FAAPF(sampler=OneDraw()))
    """

    _widening = 1.0

    def __init__(self, transition: Transition) -> None:
        self.transition = transition
        self.zero = transition.mean.new_zeros((), dtype=transition.dtype).expand_as(transition.mean)

    def __call__(self, z: Tensor, sigma: float) -> Tensor:
        """E[z₀ | z], where z = z₀ + σ ε."""
        if math.isinf(sigma):
            return self.zero
        return self.transition.denoiser(z, sigma, self.transition.condition)

    def draw(self, z: Tensor, sigma: float, noise: Noise) -> Tensor:
        """A draw of z₀ given z, from a Gaussian with this mean.

        Its covariance is the fitted one, or else σ² J, where J is the denoiser's Jacobian.
        """
        clean = self(z, sigma)
        return clean + self._scatter(z, clean, sigma, noise)

    def start(self, sigma: float, noise: Noise) -> Tensor:
        """A draw of z at a high σ. A fitted covariance lets σ be lower than pure noise would."""
        z = sigma * self.epsilon(noise.at("start"))
        if self.transition.covariance is None:
            return z
        return z + self.draw(self.zero, math.inf, noise.at("first"))

    def epsilon(self, noise: Noise) -> Tensor:
        """Unit noise of the kind that the model was trained with."""
        return self.transition.law.draw(noise, self.zero)

    def widened(self, factor: float) -> "Denoiser":
        """A copy whose draws scatter by a `factor` more than the fitted covariance says."""
        denoiser = copy.copy(self)
        denoiser._widening = factor
        return denoiser

    def _scatter(self, z: Tensor, clean: Tensor, sigma: float, noise: Noise) -> Tensor:
        """A draw of z₀ − D without observations, where `clean` is the unguided D at z."""
        if self.transition.covariance is not None:
            white = noise.like(self.zero)
            white = white if self._widening == 1 else self._widening * white
            return self.transition.covariance.root(white, sigma).to(white.dtype)
        if math.isinf(sigma):
            raise ValueError("a draw from pure noise needs a model with a fitted covariance")
        size = _SECANT * sigma * math.sqrt(z[0].numel())

        def jacobian(v: Tensor) -> Tensor:
            moved = Denoiser.__call__(self, z + size * v.view_as(z), sigma)
            return (moved - clean).flatten(1) / size

        return sigma * root_times(jacobian, self.epsilon(noise).flatten(1), _LANCZOS).view_as(z)


Denoise = Callable[[Tensor, float, Tensor], Tensor]  # (noisy, sigma, previous) to clean


class Probe(NamedTuple):
    """How a denoiser is asked for E[z], which is D at a noise `level` that drowns z.

    If it is `paired`, that takes two passes, on some noise and on its opposite. Otherwise one pass
    on zeros does, which not every network can make sense of.
    """

    level: float
    paired: bool = True


def centred(
    network: Denoise,
    previous: Tensor,
    base: Tensor,
    scale: Tensor,
    sigma_range: tuple[float, float],
    law: NoiseLaw,
    noise: Noise,
    probe: Probe | None = None,
) -> Transition:
    """The transition next = base + scale · z of a denoiser, moved so that z has mean zero."""
    level, paired = probe or Probe(sigma_range[1])
    channels = base.shape[1]

    def denoise(z: Tensor, sigma: float, condition: Tensor) -> Tensor:
        centre = condition[:, :channels]
        return network(z + centre, sigma, condition[:, channels:]) - centre

    zero = torch.zeros_like(base, dtype=previous.dtype)
    if paired:
        noisy = level * law.draw(noise.at("mean"), zero)
        first = network(noisy, level, previous)
        centre = (first + network(first - noisy, level, previous)) / 2
    else:
        centre = network(zero, level, previous)
    condition = torch.cat([centre, previous], 1)
    mean = base + scale * centre
    return Transition(mean, scale, condition, denoise, sigma_range, dtype=previous.dtype, law=law)
