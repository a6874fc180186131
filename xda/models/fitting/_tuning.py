"""The settings of FA-APF that suit each kind of emulator, all found by trial."""

from dataclasses import replace
from functools import partial

from xda.diffusion import DPM2M, Emulator, Moment, Sampler
from xda.models._tuning import Tuning

_SHRINKAGE = 0.3
_NEARLY_GAUSSIAN = partial(Tuning, shrinkage=0.6, reach=2**0.5)
# By the least share of a Gaussian denoiser's error that the network leaves, at any noise level and
# at high ones. The more, the fewer levels are needed, and the more its Jacobian may be shrunk.
_ON_GRID = {
    (0.75, 0.97): _NEARLY_GAUSSIAN(short_sampler=Moment(2, 0.3, 2.0)),
    (0.75, 0.0): _NEARLY_GAUSSIAN(short_sampler=Moment(3, 0.3)),
    (0.4, 0.0): _NEARLY_GAUSSIAN(short_sampler=Moment(4, 0.2)),
    (0.0, 0.0): Tuning(shrinkage=_SHRINKAGE),
}
_HIGH = 10.0  # the lowest of those high levels
_SMOOTH_LEVEL, _SMOOTH_SHARE = 0.1, 0.85  # without a grid: below it, one Gaussian draw then serves
_SHOOTING = Tuning(
    shrinkage=_SHRINKAGE,
    gaps=2,
    tempering=(0.3, 0.7),
    transient_level=1.0,
    short_sampler=Moment(5, 0.15),
)
# For a damped state, whose unobserved fields vary on shorter scales, and whose errors are deep.
_MANY_LEVELS = {"reach": 0.5, "vertical": 4.8, "tempering": (0.5, 0.5), "whitens": True}


def tuning_of(emulator: Emulator) -> tuple[str | Sampler, Tuning]:
    """Its sampler, and the other settings."""
    tuning = _by_kind(emulator)
    if getattr(emulator, "damping", None) is not None:
        tuning = replace(tuning, **_MANY_LEVELS)  # type: ignore[arg-type]
    if emulator.gaussian:
        tuning = replace(tuning, guidance="covariance")
    return tuning.short_sampler or tuning.full_sampler, tuning


def _by_kind(emulator: Emulator) -> Tuning:
    """Without a grid, an emulator's errors may be too far from Gaussian for the moment sampler."""
    on_grid, covariance = len(emulator.shape) > 1, emulator.covariance
    if emulator.sampler != "moment":
        return Tuning(shrinkage=_SHRINKAGE * on_grid, full_sampler=emulator.sampler)
    if not on_grid:
        smooth = covariance.least_share(_SMOOTH_LEVEL) >= _SMOOTH_SHARE
        short = DPM2M(9, _SMOOTH_LEVEL) if smooth else None
        return Tuning(short_sampler=short, full_sampler="dpm2m")
    if getattr(emulator, "shooting", None) is not None:
        return _SHOOTING
    share, high = covariance.least_share(), covariance.least_share_from(_HIGH)
    return next(own for least, own in _ON_GRID.items() if share >= least[0] and high >= least[1])
