"""Damping a forecast toward the climate, in the modes of which a history holds little.

A network that has seen only smooth weather never learns to remove noise, so in a long run its own
errors and those of each analysis pile up in the short waves. A mode's gain is b / (1 + (w² − 1) E /
2P), with the regression b, the widening w, and the variances E of the error and P of the climate. A
stronger divisor would cost the forecast its skill. The gain is applied after the denoiser is
trained, which would otherwise learn to undo it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from xda.diffusion import LayeredCovariance, fit_layers

_HARMLESS = 1.01  # times the error of one step, which hardly shows what damping is for
_LOW = 0.5  # a gain that counts as strong damping
_MOST = 0.5  # the share of modes that must have such a gain


def fit_damping(
    trained: tuple[Tensor, Tensor],
    held_out: tuple[Tensor, Tensor],
    axes: Sequence[int],
    widening: float,
) -> tuple[LayeredCovariance, Tensor] | None:
    """Gains as eigenvalues, and their divisors, from states and their forecasts (sample, *shape).

    In each mode of the states, the gain is their regression on the forecasts. Once it is divided,
    noise of `widening` times the error adds nothing to the mode's variance, to first order in that
    error. There is no damping if the regression harms the `held_out` pair, or damps few modes.
    """
    states, forecasts = trained
    modes = fit_layers(states, axes)
    climate, forecast, error = (modes.power(x) for x in (states, forecasts, states - forecasts))
    variance = modes.values.clone()  # unlike `climate`, this is cross-validated
    modes.values.copy_(((climate + forecast - error) / (2 * forecast)).nan_to_num().clamp(0, 1))
    states, forecasts = held_out
    harm = torch.dist(modes.project(forecasts), states) / torch.dist(forecasts, states)
    if harm > _HARMLESS or (modes.values < _LOW).float().mean() < _MOST:
        return None
    return modes, 1 + (widening**2 - 1) * error / (2 * variance)
