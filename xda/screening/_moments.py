"""What the members expect of some reports."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy, to_tensor
from xda.filters import Communicator, Forecast, normalised
from xda.operators import ObservingNetwork


class Moments(NamedTuple):
    """The members' `mean` and `spread` at each report, and the `centre` of any directions."""

    mean: np.ndarray
    spread: np.ndarray
    centre: Tensor | None


def moments_at(
    network: ObservingNetwork,
    forecast: Forecast,
    comm: Communicator,
    reported: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Moments:
    """The weighted moments. The mean is without the model's noise, where that is known apart.

    They may also be those of what is `reported` of each member's values, with its noise.
    """
    particles = forecast.particles

    def gathered(values: Tensor) -> np.ndarray:
        return to_numpy(comm.gather(values)).astype(float)

    centre = None
    if network.has_directions:
        shares = np.where(network.frames[0].shares, network.frames[0].shares, 1)
        turns = np.where(network.turns, network.turns, 1)
        directions = gathered(network.part(0, particles.state, None)) / shares
        mean_direction = cf.circular_mean(directions, 0, turns)
        centre = to_tensor(mean_direction, particles.state.device, particles.state.dtype)
    hx = gathered(network.values(particles.history, centre))
    if reported is not None:
        hx = reported(hx)
    expected = hx
    if forecast.expected is not None and reported is None:
        expected = gathered(network.values(particles.with_state(forecast.expected).history, centre))
    weights = np.full(len(hx), 1 / len(hx))
    if particles.log_weights is not None:
        weights = normalised(to_numpy(particles.log_weights))
    variance = weights @ (hx - weights @ hx) ** 2 / max(1 - weights @ weights, 1 / len(hx))
    return Moments(weights @ expected, np.sqrt(variance), centre)
