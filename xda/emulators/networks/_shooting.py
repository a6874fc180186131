"""A denoiser that finds the forcing which would carry the last state to the noisy next one.

Its derivative follows only the last rounds of the search. That is too rough to solve with exactly,
so more than one iteration of MMPS makes an analysis much worse.
"""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xda.diffusion import LEVELS, VALUES, Covariance, at_level, look_up, per_member
from xda.emulators.networks._networks import Network
from xda.emulators.networks._transport import Resolution, Transport
from xda.emulators.networks._waves import combined, resized

# Where training starts, by trial.
_FORCED = 0.2  # waves with this share of the strongest one's error are forced
_DISCOUNT = 0.7  # their misfit counts that much less
_LEFT = 0.02  # the fields that come out err by this share
_BOOST = 1.8  # of each term's step over the last one's, as it shows less in the end state
_DAMPING = 0.6  # at most, at first; the root of a rate
_FOLLOWED = 2  # last rounds, whose derivative guides as well as all do, at two thirds of the cost
_PACE = 3  # at which tables learn, beside the transport's weights


class Shooting(Network):
    """Estimates z₀ by the shooting method: as a state that the transport can reach from the last.

    Each round of the search integrates forward, moves the end toward the noisy state, and
    integrates backward from there. The gap between the two paths corrects the forcing. The search
    runs at a coarse resolution, and a last run at the transport's own gives the fine scales, which
    noise hides in z. Every gain is a learnt table of the noise level and the error's spectrum.
    """

    spectrum: Tensor  # of z, at the waves of the search
    left: Tensor  # at each level, the log of its error variance over the Gaussian denoiser's

    def __init__(
        self,
        transport: Transport,
        resolution: Sequence[Any],
        search: Sequence[Any],
        rounds: int,
        terms: int,
    ) -> None:
        """The forcing is a Legendre series in time, of that many `terms`."""
        super().__init__()
        self.transport = copy.deepcopy(transport)
        self.search = Resolution(*search)
        self.transport.resolution = Resolution(*resolution)
        self.rounds = rounds
        self.terms = terms
        levels = len(LEVELS)
        values = len(VALUES)
        waves = transport.waves(self.search)
        with torch.device("cpu"):
            self.gains = nn.Parameter(torch.zeros(rounds, 3, levels, values))
            self.in_time = nn.Parameter(torch.zeros(rounds, levels, 2, terms, terms))
            self.blend = nn.Parameter(torch.zeros(2, levels, values))
            self.register_buffer("spectrum", torch.ones(transport.channels, *waves.kept.shape))
            self.register_buffer("left", torch.zeros(levels))

    def settings(self) -> dict[str, Any]:
        """What sets it apart from the transport of the mean."""
        return {
            "search": self.search,
            "rounds": self.rounds,
            "terms": self.terms,
            "resolution": self.transport.resolution,
        }

    def condition(self, errors: Tensor) -> None:
        """Take the spectrum from some samples of z, and drop damping that only blurred a mean."""
        self.transport.damping.clamp_(-_DAMPING, _DAMPING)
        power = self.transport.spectrum(errors).abs().square().mean(0) * errors[0, 0].numel()
        self.spectrum = self.transport.waves(self.search).take(power) + VALUES[0]

    def forward(
        self, z: Tensor, sigma: Tensor, last: Tensor, mean: Tensor, scale: Tensor
    ) -> Tensor:
        """The z of the state that is reached, where a next state is mean + scale · z."""
        transport = self.transport
        resolution = self.transport.resolution
        start = transport.spectrum(last)
        forcing = self._forcing(start, transport.spectrum(mean + scale * z), sigma)
        dynamics = transport.dynamics(resolution)
        start = dynamics.waves.take(start)
        forcing = resized(forcing, self.search.top, dynamics.waves.shape)
        end = dynamics.path(start, _in_time(forcing, resolution.substeps))[-1]
        return (transport.carried(last, start, end) - mean) / scale

    def estimate(self, z: Tensor, sigma: Tensor, reached: Tensor, covariance: Covariance) -> Tensor:
        """E[z₀ | z], with the state that was `reached` for a prior mean."""

        def table(index: int, values: Tensor) -> Tensor:
            return look_up(_PACE * self.blend[index], sigma, values[:, 0]).transpose(0, 1)

        def gain(values: Tensor) -> Tensor:
            left = _LEFT * values * table(0, values).exp()
            return left / (left + sigma[:, None] ** 2)

        fade = per_member(1 / (1 + sigma**2 / covariance.largest), z)
        prior = fade * covariance.times(reached, lambda values: 1 + table(1, values) / _PACE)
        return prior + covariance.times(z - prior, gain)

    def _forcing(self, start: Tensor, target: Tensor, sigma: Tensor) -> Tensor:
        """Its Legendre coefficients (batch, term, channel, *waves)."""
        dynamics = self.transport.dynamics(self.search)
        spectrum = self.spectrum
        start = dynamics.waves.take(start)
        target = dynamics.waves.take(target)
        share = spectrum / spectrum.max()
        forced = share**2 / (share**2 + _FORCED**2)
        projection = _legendre(dynamics.substeps, self.terms, start.device)[1]
        identity = torch.eye(self.terms, device=start.device)
        boost = _BOOST ** torch.arange(self.terms, device=start.device)[:, None]
        forcing = None
        sources = None
        for k, (gains, in_time) in enumerate(zip(self.gains, self.in_time, strict=True)):
            aim = target if k >= self.rounds - _FOLLOWED else target.detach()
            trust, weight, gain = (look_up(table, sigma, spectrum) for table in gains)
            variance = spectrum * (_PACE * trust).exp()
            weight = 1 + weight - _DISCOUNT * forced
            weight = weight * variance / (variance + per_member(sigma, trust) ** 2)
            ahead = dynamics.path(start, sources)
            back = dynamics.path(ahead[-1] + weight * (aim - ahead[-1]), sources, backward=True)
            gap = torch.stack(back, 1) - torch.stack(ahead, 1)
            gap = gap * (forced + gain * share.sqrt())[:, None]
            new, old = at_level(in_time, sigma).unbind(1)
            step = combined(boost * (identity + _PACE * new) @ projection, gap)
            forcing = step if forcing is None else step + combined(identity + old, forcing)
            sources = _in_time(forcing, dynamics.substeps)
        assert forcing is not None
        return forcing


@lru_cache(maxsize=16)
def _legendre(substeps: int, terms: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Orthonormal polynomials (time, term) at the substeps' ends, and the projection on them."""
    values = np.polynomial.legendre.legvander(np.linspace(-1, 1, substeps + 1), terms - 1)
    values *= np.sqrt(2 * np.arange(terms) + 1)
    trapezoid = np.convolve(np.ones(substeps), [0.5, 0.5]) / substeps
    basis = torch.tensor(values, dtype=torch.float32, device=device)
    projection = torch.tensor(values.T * trapezoid, dtype=torch.float32, device=device)
    return basis, projection


def _in_time(forcing: Tensor, substeps: int) -> Tensor:
    """A forcing's values (time, batch, channel, *waves) at the substeps' ends."""
    basis, _ = _legendre(substeps, forcing.shape[1], forcing.device)
    return combined(basis, forcing).transpose(0, 1)
