"""A comparison that names its fault."""

import numpy as np


def require_same(actual: np.ndarray, expected: np.ndarray, tolerance: float, fault: str) -> None:
    """Raise AssertionError unless they agree, within a share of the largest expected value."""
    size = np.nanmax(np.abs(expected), initial=0)
    if not np.allclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=True):
        gap = np.nanmax(np.abs(actual - expected), initial=0)
        raise AssertionError(f"{fault} (off by {gap:.2g} in values of up to {size:.2g})")
