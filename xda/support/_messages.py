"""What a user sees of a run: warnings, each kind with a class of its own, and progress bars."""

import sys
import traceback
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

if TYPE_CHECKING:
    import xarray as xr

_PACKAGE = Path(__file__).parents[1]


class XdaWarning(UserWarning):
    """Base class of every warning that xda gives.

    Example:
        To stop at the first one:

        >>> import warnings
        >>> warnings.simplefilter("error", xda.XdaWarning)
    """


class ObservationWarning(XdaWarning):
    """Reports were left out, or look mislabelled.

    Example:
        To hide these, once you know why they come:

        >>> import warnings
        >>> warnings.simplefilter("ignore", xda.ObservationWarning)
    """


class EnsembleWarning(XdaWarning):
    """The ensemble collapsed, has no spread, or lost members or variables.

    Example:
        To stop a run whose ensemble is in trouble:

        >>> import warnings
        >>> warnings.simplefilter("error", xda.EnsembleWarning)
    """


class OtherRunError(ValueError):
    """A store belongs to another experiment."""


class LockedError(RuntimeError):
    """Another run is writing a store."""


class DivergenceError(RuntimeError):
    """The ensemble has lost the truth, and the filter could not find it again.

    Attributes:
        result: the steps up to there. A store keeps them too.

    Example:
        Members that are all alike, in a model without noise, can never be corrected:

        >>> import warnings
        >>> warnings.simplefilter("ignore", xda.XdaWarning)
        >>> state = xr.Dataset({"t": ("x", np.zeros(9))}, {"x": range(9), "time": 0})
        >>> still = xda.models.from_function(lambda ds: ds, state, dt=1)
        >>> obs = state.drop_vars("time").expand_dims(time=range(1, 99)) + 50
        >>> try:
        ...     xda.assimilate(xda.ensemble(state, 4), obs, still, error=1)
        ... except xda.DivergenceError as error:
        ...     print(error.result.sizes["time"])
        20
    """

    result: "xr.Dataset"


def is_ours(filename: str) -> bool:
    """Whether a source file belongs to the package."""
    return Path(filename).is_relative_to(_PACKAGE)


def warn(message: str, category: type[XdaWarning] = XdaWarning) -> None:
    """Warn, pointing at the line that called into the package."""
    frames = enumerate(traceback.walk_stack(sys._getframe()), 1)
    outermost = max(level for level, (frame, _) in frames if is_ours(frame.f_code.co_filename))
    warnings.warn(message, category, stacklevel=outermost + 1)


def progress_bar(wanted: bool, title: str, total: int, done: int, **style: Any) -> tqdm:
    """A tqdm bar, which appears only once the work has taken a second."""
    bar = tqdm
    hidden = None  # tqdm then hides the bar unless stderr is a terminal
    if _in_notebook():
        hidden = False
        if find_spec("ipywidgets"):  # tqdm.auto would warn of their absence
            bar = import_module("tqdm.notebook").tqdm
    if not wanted:
        hidden = True
    return bar(desc=title, total=total, initial=done, disable=hidden, delay=1, **style)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
