"""The settings of FA-APF that suit each kind of emulator, all found by trial."""

from typing import NamedTuple

from xda.diffusion import Emulator, Moment, Sampler


class Tuning(NamedTuple):
    """See the attributes of `Model`."""

    sampler: str | Sampler
    shrinkage: float = 0.0
    reach: float = 1.0
    tempering: float = 1.0
    transient_level: float = 0.0  # the noise level at which the errors that are left do not last


# By the share of a Gaussian denoiser's error that the network leaves. The more, the fewer levels
# are needed, and the more its Jacobian may be shrunk toward the fitted covariance.
_ON_GRID = {
    0.75: Tuning(Moment(3, 0.3), 0.6, reach=2**0.5),
    0.4: Tuning(Moment(4, 0.2), 0.6, reach=2**0.5),
    0.0: Tuning("moment", 0.3),
}
_SHOOTING = Tuning(Moment(5, 0.15), 0.3, tempering=0.3, transient_level=1.0)


def tuning_of(emulator: Emulator) -> Tuning:
    """Without a grid, an emulator's errors may be too far from Gaussian for the moment sampler."""
    on_grid = len(emulator.shape) > 1
    if emulator.sampler != "moment":
        return Tuning(emulator.sampler, _ON_GRID[0].shrinkage * on_grid)
    if not on_grid:
        return Tuning("dpm2m")
    if getattr(emulator, "shooting", None) is not None:
        return _SHOOTING
    share = emulator.covariance.least_share()
    return next(tuning for least, tuning in _ON_GRID.items() if share >= least)
