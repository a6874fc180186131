"""What can become of a report."""

from enum import IntEnum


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

    @property
    def label(self) -> str:
        """The name in tables and messages."""
        return self.name.lower().replace("_", " ")


FIRST_REJECTION = Fate.DUPLICATE  # this fate and those after it count as rejections
DISBELIEVED = (Fate.OUT_OF_BOUNDS, Fate.BACKGROUND_CHECK, Fate.WRONG_UNITS)  # for their values
