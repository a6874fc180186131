"""Internal: checks of arguments, files, progress bars and warnings."""

from xda.support._checks import (
    as_names,
    choose_seed,
    counted,
    listing,
    one_of,
    positive,
    require,
    whole,
    within,
)
from xda.support._cores import WORKER_CORES, available_cores
from xda.support._files import flush, is_zarr, matching
from xda.support._html import as_html
from xda.support._internal import internal, internal_names
from xda.support._limits import TooLargeError, check_room, limited
from xda.support._memory import available_memory
from xda.support._messages import (
    DivergenceError,
    EnsembleWarning,
    LockedError,
    ObservationWarning,
    OtherRunError,
    XdaWarning,
    is_ours,
    progress_bar,
    warn,
)
from xda.support._ridge import leave_one_out
from xda.support._version import __version__
from xda.support._writing import atomic, safe_write, safe_writes, same_bytes
