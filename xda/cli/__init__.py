"""The `xda` command."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Sequence

from xda.cli._messages import as_line, show_warning
from xda.cli._parser import parser
from xda.support import DivergenceError, LockedError, OtherRunError

__all__ = ["main"]
# Any other error gives 1. The last is the usual status for "try again later".
_STATUSES = (OtherRunError, 3), (DivergenceError, 4), (LockedError, 75)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0 if it is done. Bad usage exits at once."""
    args = parser().parse_args(argv)
    log = logging.getLogger("xda")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("xda: %(message)s"))
    handler.addFilter(lambda record: not hasattr(record, "warned"))  # it comes as a warning too
    level = log.level
    thresholds = gc.get_threshold()
    # Full collections would take a second of the imports, and the last one as long again.
    gc.set_threshold(*thresholds[:2], 10 * thresholds[2])
    atexit.register(gc.freeze)
    log.addHandler(handler)
    log.setLevel(logging.WARNING if args.quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            from xda.cli import _commands, _priors, _research

            functions = vars(_commands) | vars(_priors) | vars(_research)
            functions[args.command.replace("-", "_")](args)
    except KeyboardInterrupt:
        print("xda: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if args.traceback:
            raise
        message = error.args[0] if isinstance(error, KeyError) and error.args else error
        print(f"xda: error: {as_line(message) or type(error).__name__}", file=sys.stderr)
        return next((status for kind, status in _STATUSES if isinstance(error, kind)), 1)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        gc.set_threshold(*thresholds)
    return 0
