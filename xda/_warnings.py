"""Warning classes, so that each kind can be filtered on its own."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = Path(__file__).parent


class XdaWarning(UserWarning):
    """Base class of every warning that xda gives."""


class ObservationWarning(XdaWarning):
    """Reports were left out, or look mislabelled."""


class EnsembleWarning(XdaWarning):
    """The ensemble collapsed, has no spread, or lost members or variables."""


def is_ours(filename: str) -> bool:
    """Whether a source file belongs to the package."""
    return Path(filename).is_relative_to(_PACKAGE)


def warn(message: str, category: type[XdaWarning] = XdaWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and is_ours(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
