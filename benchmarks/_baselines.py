"""What a fair baseline needs beyond the package's own filters."""

from dataclasses import dataclass, replace

from xda.filters import LETKF


@dataclass(frozen=True, kw_only=True, repr=False)
class TemperedLETKF(LETKF):
    """The textbook LETKF, which learns nothing, and divides R by its `tempering`."""

    inflation: float = 1.0
    vertical: float | None = 1.0
    hybrid: float = 0
    outer_loops: int = 0
    tempering: float = 1.0

    def _analysis(self, history, dy, innovation, update):
        return super()._analysis(history, dy, innovation, replace(update, power=self.tempering))
