"""Warning classes, so that each kind can be filtered on its own."""

import sys
import traceback
import warnings
from pathlib import Path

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
    """Warn, pointing at the line that called into the package."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    outermost = max(level for level, (frame, _) in frames if is_ours(frame.f_code.co_filename))
    warnings.warn(message, category, stacklevel=outermost + 1)
