"""The settings of quality control, and what can become of a report."""

from dataclasses import dataclass
from enum import IntEnum

from xda import cf
from xda.support import positive


@dataclass(frozen=True)
class QualityControl:
    """How reports are screened before each analysis.

    A report is suspect if |y − forecast| exceeds `threshold` × √(spread² + error²). When most
    reports of a variable depart, it is the forecast that has drifted, and the limit widens with the
    median departure. A suspect is kept if two of its neighbours depart the same way, as in a storm.

    Args:
        threshold: the limit, in standard deviations; None turns the background check off.
        thin: keep one report of each variable in each box of this size, such as "100 km".
        average: likewise, but average the box's reports into one, with their mean error.
        height: the largest gap between a station and the model's ground over which temperature and
            pressure are corrected; beyond it they are left out. None allows any.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> obs.values["state"][1, 0] += 1000
        >>> qc = xda.QualityControl(threshold=4)
        >>> xda.assimilate(ds, obs, qc=qc, seed=0).n_rejected.values.tolist()
        [0, 1]
    """

    threshold: float | None = 5.0
    thin: object = None
    average: object = None
    height: object = "500 m"

    def __post_init__(self) -> None:
        if self.threshold is not None:
            positive("threshold", self.threshold)
        if self.thin is not None and self.average is not None:
            raise ValueError("give either thin or average, not both")
        for name in ("thin", "average", "height"):
            if getattr(self, name) is not None:
                positive(name, cf.split(getattr(self, name), name)[0])
        if self.height is not None:
            cf.magnitude(self.height, "m", "height")


class Fate(IntEnum):
    """Results record these numbers, so none may change its meaning."""

    USED = 0
    AVERAGED = 1
    NOT_ASSIMILATED = 2
    NOT_IN_STATE = 3
    OUTSIDE_WINDOW = 4
    NOT_NEAREST = 5
    THINNED = 6
    DUPLICATE = 7
    BAD_POSITION = 8
    OUTSIDE_DOMAIN = 9
    OUT_OF_BOUNDS = 10
    BACKGROUND_CHECK = 11
    WRONG_UNITS = 12
    HEIGHT_DIFFERENCE = 13
    WRONG_PERIOD = 14
    FLAGGED = 15
    BAD_ERROR = 16
    TOO_LATE = 17
    ALREADY_ASSIMILATED = 18

    @property
    def label(self) -> str:
        """The name in tables and messages."""
        return self.name.lower().replace("_", " ")


ASSIMILATED = (Fate.USED, Fate.AVERAGED, Fate.ALREADY_ASSIMILATED)  # in a run, or before it
REJECTIONS = tuple(fate for fate in Fate if Fate.DUPLICATE <= fate <= Fate.BAD_ERROR)
# Those of quality control, which are no measure of a run either.
DISBELIEVED = (Fate.OUT_OF_BOUNDS, Fate.BACKGROUND_CHECK, Fate.WRONG_UNITS, Fate.HEIGHT_DIFFERENCE)
