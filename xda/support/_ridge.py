"""Cross-validation of a ridge regression, on NumPy's arrays or torch's tensors alike."""

from typing import Any

Array = Any  # this floor cannot import torch


def leave_one_out(residuals: Array, leverage: Array, least: float) -> Array:
    """Each sample's error in a fit to all the others, from the one fit to all: r / (1 − h).

    For orthogonal predictors s and a ridge λ, the leverage is h = Σ s² / (|s|² + λ). `least` is a
    floor under 1 − h, for a sample that alone decides a coefficient.
    """
    return residuals / (1 - leverage).clip(min=least)
