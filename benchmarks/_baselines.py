"""What a fair baseline needs beyond the package's own filters."""

from dataclasses import dataclass

from xda.filters import LETKF


@dataclass(frozen=True, kw_only=True, repr=False)
class TemperedLETKF(LETKF):
    """An LETKF that divides R by its `tempering`, as FA-APF's look-ahead may."""

    tempering: float = 1.0

    def _update_history(self, history, dy, innovation, obs, step):
        root = self.tempering**0.5
        return super()._update_history(history, root * dy, root * innovation, obs, step)
