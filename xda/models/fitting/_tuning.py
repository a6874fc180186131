"""The settings of FA-APF that suit each kind of emulator, all found by trial."""

from dataclasses import replace

from xda.diffusion import DPM2M, Emulator, Moment, Sampler
from xda.models._tuning import Tuning

# By the share of a Gaussian denoiser's error that the network leaves. The more, the fewer levels
# are needed, and the more its Jacobian may be shrunk toward the fitted covariance.
_NEARLY_GAUSSIAN, _SHRINKAGE = Tuning(shrinkage=0.6, reach=2**0.5), 0.3
_ON_GRID: dict[float, tuple[str | Sampler, Tuning]] = {
    0.75: (Moment(3, 0.3), _NEARLY_GAUSSIAN),
    0.4: (Moment(4, 0.2), _NEARLY_GAUSSIAN),
    0.0: ("moment", Tuning(shrinkage=_SHRINKAGE)),
}
_HIGH, _GAUSSIAN = 10.0, 0.97  # with this share from that level on, the top level does nothing
_SMOOTH_LEVEL, _SMOOTH_SHARE = 0.1, 0.85  # without a grid: below it, one Gaussian draw then serves
_SHOOTING = Tuning(shrinkage=_SHRINKAGE, gaps=2, tempering=0.3, transient_level=1.0)
# For a damped state, whose unobserved fields vary on shorter scales, and whose errors are deep.
_MANY_LEVELS = {"reach": 0.5, "vertical": 2.4}


def tuning_of(emulator: Emulator) -> tuple[str | Sampler, Tuning]:
    """Its sampler, and the other settings."""
    sampler, tuning = _by_kind(emulator)
    if getattr(emulator, "damping", None) is not None:
        tuning = replace(tuning, **_MANY_LEVELS)  # type: ignore[arg-type]
    return sampler, replace(tuning, guidance="covariance") if emulator.gaussian else tuning


def _by_kind(emulator: Emulator) -> tuple[str | Sampler, Tuning]:
    """Without a grid, an emulator's errors may be too far from Gaussian for the moment sampler."""
    on_grid = len(emulator.shape) > 1
    if emulator.sampler != "moment":
        return emulator.sampler, Tuning(shrinkage=_SHRINKAGE * on_grid)
    if not on_grid:
        smooth = emulator.covariance.least_share(_SMOOTH_LEVEL) >= _SMOOTH_SHARE
        return DPM2M(9, _SMOOTH_LEVEL) if smooth else "dpm2m", Tuning()
    if getattr(emulator, "shooting", None) is not None:
        return Moment(5, 0.15), _SHOOTING
    share = emulator.covariance.least_share()
    if share >= max(_ON_GRID) and emulator.covariance.least_share_from(_HIGH) >= _GAUSSIAN:
        return Moment(2, 0.3, 2.0), _NEARLY_GAUSSIAN
    return next(found for least, found in _ON_GRID.items() if share >= least)
