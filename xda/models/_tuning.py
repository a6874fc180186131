"""What a model tells a guided filter about the settings that suit it."""

import math
from dataclasses import dataclass

from xda.diffusion import Sampler


@dataclass(frozen=True)
class Tuning:
    """A filter's own arguments override these."""

    guidance: str = "mmps"
    shrinkage: float = 0.0  # of the covariance of MMPS toward the fitted one
    iterations: int | None = None  # of the solver of MMPS
    reach: float = 1.0  # the factor on the fitted radius in a Kalman update of ancestors
    vertical: float = 1.0  # the vertical half-width of that update
    gaps: float = math.inf  # the largest such radius, in gaps between observations
    tempering: tuple[float, float] = (1.0, 1.0)  # the bounds on the likelihood's power in it
    whitens: bool = False  # whether to whiten it by Lanczos's method, where S cannot be formed
    transient_level: float = 0.0  # the noise level at which the errors that are left do not last
    # The model's sampler has so few levels that it needs linear reports and the fitted covariance.
    short_sampler: Sampler | None = None
    full_sampler: str = "moment"  # which takes its place otherwise
