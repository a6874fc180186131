"""One call of a program, which leaves no process behind if it is stopped."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

PLACEHOLDERS = ("input", "output", "member", "time", "seed")
_NAMES = "|".join(PLACEHOLDERS)
_PLACEHOLDER = re.compile(rf"\{{(\{{(?:{_NAMES})\}})\}}|\{{({_NAMES})\}}")
_GRACE = 2.0  # seconds in which a launcher such as srun may pass the signal on
_LOG_BYTES = 2000  # of a log's end, that a message may show
_LOG_LINES = 15


def filled(arguments: Sequence[str], values: Mapping[str, str]) -> list[str]:
    """The arguments with each placeholder's value. `{{time}}` gives `{time}`; other braces stay."""
    return [_PLACEHOLDER.sub(lambda m: m[1] or values[m[2]], argument) for argument in arguments]


def placeholders_in(arguments: Sequence[str]) -> set[str]:
    """The names of those that `filled` would fill."""
    return {m[2] for argument in arguments for m in _PLACEHOLDER.finditer(argument) if m[2]}


def end_of(log: Path) -> str:
    """The last lines of a log of any size."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return "\n".join(lines[-_LOG_LINES:])


class Process:
    """A running program, in a process group of its own, whose output goes to `log`."""

    def __init__(self, arguments: list[str], cwd: Path, log: Path, timeout: float | None) -> None:
        with log.open("wb") as file:
            try:
                self._popen = subprocess.Popen(
                    arguments,
                    cwd=cwd,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                raise ValueError(
                    f"cannot start the program {arguments[0]!r} in {cwd}: {error.strerror}. Name "
                    "an executable file, and put a script's interpreter before it"
                ) from None
        self._timeout = timeout
        self._started = time.monotonic()

    @property
    def is_over(self) -> bool:
        """Whether it has ended, or has run out of time."""
        late = self._timeout is not None and time.monotonic() - self._started > self._timeout
        return self._popen.poll() is not None or late

    @property
    def fault(self) -> str | None:
        """What went wrong with one that is over, if anything."""
        status = self._popen.poll()
        if status is None:
            return f"it ran for longer than the timeout of {self._timeout:g} s"
        if status < 0:
            return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"it ended with status {status}" if status else None

    def stop(self) -> None:
        """End it and all that it started, also in other process groups, as MPI's ranks may be."""
        family = []
        if self._popen.poll() is None:
            with suppress(psutil.Error):
                family = psutil.Process(self._popen.pid).children(recursive=True)
            self._popen.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._popen.wait(_GRACE)
        if hasattr(os, "killpg"):  # Windows has no such groups
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._popen.pid, signal.SIGKILL)
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        self._popen.kill()
        self._popen.wait()
