"""How many noise levels a denoiser needs, from how far it beats a Gaussian one."""

import math

from xda.diffusion._covariance import Covariance
from xda.diffusion._samplers import DPM2M, FITTED_LEVELS, Moment, Sampler
from xda.diffusion._tables import LEVELS

_GAUSSIAN = 0.85  # with this share of a Gaussian denoiser's error, a level needs no sampling
_GAUSSIAN_THROUGHOUT = 0.9  # the same, in every band of eigenvalues
# Each pair is for the sharpest errors and for Gaussian ones, which are drawn exactly.
_LOWEST = 0.15, 0.3  # noise level
_DENSITY = 0.75, 0.4  # levels to a factor e in σ
_SECOND_ORDER_DENSITY = 1.9  # the same for a sampler that relies on no Gaussian
_HIGHEST_LAST = 0.1  # level of that sampler, or precise reports would lose their spread


def suited_sampler(covariance: Covariance, on_grid: bool) -> Sampler:
    """The shortest one for a denoiser whose errors have been measured against this covariance.

    A few values without a grid may well have several peaks, which the moment sampler would blur.
    """
    if covariance.shares is None:
        return Moment() if on_grid else DPM2M()
    top = max(math.sqrt(covariance.largest), FITTED_LEVELS[1])
    if not on_grid:
        lowest = _last_level(covariance)
        return DPM2M(round(_SECOND_ORDER_DENSITY * math.log(top / lowest)), lowest)
    share = covariance.least_share()
    lowest = _between(_LOWEST, share)
    gaussian = (s for s in LEVELS if covariance.least_share_from(s) >= _GAUSSIAN_THROUGHOUT)
    gaussian_from = next(gaussian, top)
    highest = max(min(gaussian_from, top), 2.0)
    gaps = max(round(_between(_DENSITY, share**2) * math.log(highest / lowest)), 1)
    sigma_max = None if highest == top else round(highest, 2)
    return Moment(1 + gaps, round(lowest, 2), sigma_max)


def _last_level(covariance: Covariance) -> float:
    smooth = covariance.least_share(_HIGHEST_LAST) >= _GAUSSIAN
    return _HIGHEST_LAST if smooth else FITTED_LEVELS[0]


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])
