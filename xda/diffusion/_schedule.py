"""Noise levels."""

import numpy as np


def edm_levels(low: float, high: float, steps: int, rho: float = 7.0) -> list[float]:
    """σ_i = (high^(1/ρ) + i/(steps − 1) (low^(1/ρ) − high^(1/ρ)))^ρ, and then 0."""
    return [*(np.linspace(high ** (1 / rho), low ** (1 / rho), steps) ** rho).tolist(), 0.0]


def log_levels(low: float, high: float, steps: int) -> list[float]:
    """Levels evenly spaced in log σ, and then 0."""
    return [*np.geomspace(high, low, steps).tolist(), 0.0]
