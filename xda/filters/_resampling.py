"""Particle weights: their effective number, tempering and resampling."""

import math

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_numpy
from xda.diffusion import Noise

_LEAST_LOG_ALPHA = -70.0  # it flattens log weights of 1e30
_BISECTIONS = 24  # they find α to five digits


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one. NaN weighs nothing."""
    log_weights = np.nan_to_num(log_weights.astype(float), nan=-1e300, neginf=-1e300)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    """1 / Σ wᵢ²."""
    return float(1 / np.square(normalised(log_weights)).sum())


def tempering(log_weights: np.ndarray, least: float) -> float:
    """The largest α ≤ 1 at which the weights w^α keep an effective size of `least`."""
    if effective_size(log_weights) >= least * (1 - 1e-12):
        return 1.0
    low = _LEAST_LOG_ALPHA
    high = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if effective_size(math.exp(middle) * log_weights) >= least:
            low = middle
        else:
            high = middle
    return math.exp(low)


def resample(log_weights: Tensor, noise: Noise) -> Tensor:
    """Systematic resampling: member i is chosen ⌊N wᵢ⌋ or ⌈N wᵢ⌉ times.

    Example:
        A particle filter that resamples at every step:

        >>> class Bootstrap(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         weights = step.comm.gather(obs.log_likelihood(prior.state))
        ...         chosen = xda.filters.resample(weights, step.noise.at("resample"))
        ...         return prior.resampled(chosen, step.comm)
        >>> xda.testing.check_filter(Bootstrap())
    """
    edges = np.cumsum(normalised(to_numpy(log_weights)))
    points = (np.arange(len(edges)) + noise.generator().random()) / len(edges)
    chosen = np.searchsorted(edges, points * edges[-1], side="right").clip(max=len(edges) - 1)
    return torch.from_numpy(chosen).to(log_weights.device)
