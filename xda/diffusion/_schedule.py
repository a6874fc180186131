"""Noise levels."""

import math

import numpy as np

from xda._checks import positive, whole


def edm_levels(low: float, high: float, steps: int, rho: float = 7.0) -> list[float]:
    """σ_i = (high^(1/ρ) + i/(steps − 1) (low^(1/ρ) − high^(1/ρ)))^ρ, and then 0."""
    return [*(np.linspace(high ** (1 / rho), low ** (1 / rho), steps) ** rho).tolist(), 0.0]


def log_levels(low: float, high: float, steps: int) -> list[float]:
    """Levels evenly spaced in log σ, and then 0."""
    return [*np.geomspace(high, low, steps).tolist(), 0.0]


def interpolant_time(sigma: float) -> float:
    """The s at which the interpolant's noise level, (1 − s)/√s, equals σ."""
    return (2 / (sigma + math.sqrt(sigma**2 + 4))) ** 2


def check_schedule(steps: int, low: float | None, high: float | None, rho: float) -> None:
    """Raise unless these are valid arguments of `edm_levels`; either end may be left open."""
    whole("steps", steps)
    positive("rho", rho)
    ends = [positive("a noise level", sigma) for sigma in (low, high) if sigma is not None]
    if ends != sorted(set(ends)):
        raise ValueError(f"sigma_min must lie below sigma_max, not {low} and {high}")
