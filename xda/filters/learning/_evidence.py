"""What one step's departures say of the sizes of the terms of S. See `_variances` for the names."""

import math
from dataclasses import replace

import numpy as np

from xda.filters.learning._departures import Blocks, Weights, stable
from xda.filters.learning._learnt import LACK, MODEL
from xda.filters.learning._variances import Belief, Evidence
from xda.filters.planning._situation import Situation

_NOISE_VARIES = 0.4  # a learnt model errs more in some weather, by this share of its variance
# An ensemble has lost the truth if the departures call for more spread, and a sudden jump in x is
# worth its cost.
_ALARM = 5  # standard errors of that call
_JUMP_COST = 3  # in log-likelihood, plus the jump's size
_JUMPS = np.arange(0, 12.5, 0.5)


def evidence_of(
    blocks: Blocks,
    weights: Weights,
    errors: np.ndarray,
    places: np.ndarray,
    belief: Belief,
    situation: Situation,
) -> Evidence:
    """What some departures say of the belief.

    For a term D of S, the gradient in its logarithm is ½ (dᵀ S⁻¹ D S⁻¹ d − tr S⁻¹ D), and the
    information between two terms is ½ tr S⁻¹ D S⁻¹ D′.

    Args:
        errors: each report's believed variance.
        places: that of each report's factor in the belief, or −1.
    """
    groups = blocks.groups
    size = len(belief.mean)
    forecast = blocks.forecast(weights)
    precision = np.linalg.inv(stable(forecast + blocks.rest(weights, errors)))
    solved = (precision @ blocks.values[..., None])[..., 0]

    # The last place stands for this step's own size of the noise.
    terms = {LACK: forecast}
    if blocks.noise is not None and not situation.steady_noise:
        terms[size] = weights.noise * blocks.noise
    shares = {k: precision @ term for k, term in terms.items()}
    gradients = {
        k: solved * (term @ solved[..., None])[..., 0] - np.einsum("gii->gi", shares[k])
        for k, term in terms.items()
    }
    misfit = float((solved * blocks.values).sum() / groups.used.sum())
    if blocks.noise is not None and situation.learns_noise:
        # A learnt model errs most where its members differ, the more so if its errors are sharp.
        # That is no lack of spread, so the departures' size counts for more than their pattern.
        by_size = (misfit - 1) * np.einsum("gii->gi", shares[LACK])
        gradients[LACK] += (1 + situation.sharpness) / 2 * (by_size - gradients[LACK])
    variances = groups.pick(errors)
    kinds = (groups.pick(places, -1)[..., None] == np.arange(size + 1)) * variances[..., None]
    flat = kinds.reshape(-1, size + 1)
    gradient = (solved**2 - np.einsum("gii->gi", precision)).ravel() @ flat
    information = flat.T @ (precision**2 @ kinds).reshape(flat.shape)
    for k, share in shares.items():
        gradient[k] = gradients[k].sum()
        mixed = (share * precision).sum(2).ravel() @ flat
        information[k] += mixed
        information[:, k] += mixed
        for other, other_share in shares.items():
            information[k, other] = (share * other_share.swapaxes(1, 2)).sum()
    gradient, information = _without_weather(gradient / 2, information / 2, belief)

    squared = shares[LACK] @ shares[LACK]
    sensitivity = np.einsum("gii->gi", squared)
    fading = (squared * shares[LACK].swapaxes(1, 2)).sum() / max(sensitivity.sum(), 1e-300)
    lack = np.zeros((2, len(errors)))
    lack[:, groups.index[groups.used]] = gradients[LACK][groups.used], sensitivity[groups.used]
    return Evidence(gradient, information, float(np.clip(1 - fading, 0, 1)), lack / 2, misfit)


def _without_weather(
    gradient: np.ndarray, information: np.ndarray, belief: Belief
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate out the last value, which the model's factor adds to."""
    if MODEL in belief.names:
        k = belief.place(MODEL)
        gradient[k] = gradient[-1]
        information[k] = information[-1]
        information[:, k] = information[:, -1]
    slopes = information[:-1, -1] / (information[-1, -1] + _NOISE_VARIES**-2)
    return (
        gradient[:-1] - slopes * gradient[-1],
        information[:-1, :-1] - np.outer(slopes, information[-1, :-1]),
    )


def needed_jump(blocks: Blocks, weights: Weights, errors: np.ndarray, evidence: Evidence) -> float:
    """The sudden rise of x that an ensemble needs which has lost the truth; else 0."""
    if evidence.gradient[LACK] <= _ALARM * math.sqrt(max(evidence.information[LACK, LACK], 0)):
        return 0.0
    forecast = blocks.forecast(weights)
    rest = blocks.rest(weights, errors)
    likelihoods = np.hstack(
        [blocks.log_likelihood((k * forecast + rest)[None]) for k in np.exp(_JUMPS)]
    )
    stormy = blocks.rest(
        replace(weights, noise=weights.noise * math.exp(3 * _NOISE_VARIES)), errors
    )
    likelihoods[0] = max(likelihoods[0], blocks.log_likelihood((forecast + stormy)[None])[0])
    return float(_JUMPS[(likelihoods - _JUMPS - _JUMP_COST * (_JUMPS > 0)).argmax()])
