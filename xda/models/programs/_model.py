"""A model that is a program, which reads one NetCDF file and writes another."""

import logging
import os
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr
from torch import Tensor

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.models._base import Context, Model, StepLength
from xda.models.adapters._function import FunctionModel, Result
from xda.models.adapters._trial import check_units
from xda.models.programs._files import Files
from xda.models.programs._process import Process, end_of, filled, placeholders_in
from xda.support import as_names, available_cores, counted, positive, whole

_TRIES = 2
_PAUSE = 0.001, 0.2  # seconds between looks at the running programs: the least and the most
_IDLE_SHARE = 0.05  # of the time since one ended, that the next pause may take
_UNWRITTEN = 9e36  # NetCDF gives values that were never written as 9.97e36
_log = logging.getLogger("xda")


@dataclass(frozen=True)
class _Program:
    """See `from_command`. The `timeout` is in seconds."""

    arguments: list[str]
    cwd: Path
    timeout: float | None
    jobs: int | None
    scratch: Path | None


@dataclass(frozen=True)
class _Try:
    """One call of the program, for the member in some `row` of a batch."""

    row: int
    number: int
    given: xr.Dataset
    folder: Path
    process: Process


class ProgramModel(FunctionModel):
    """See `from_command`. Labels, units, forcings and noise are treated as a function's are."""

    def __init__(
        self,
        program: _Program,
        template: xr.Dataset,
        layout: Layout,
        dt: StepLength,
        *,
        noise: object,
        forcings: Iterable[str],
        check: bool,
    ) -> None:
        super().__init__(
            xr.Dataset.copy,  # never called
            template,
            layout,
            dt,
            noise=noise,
            stochastic="seed" in placeholders_in(program.arguments),
            forcings=forcings,
            batched=False,
            check=check,
        )
        self._program = program
        self._files = Files(cf.as_dataset(template, "the template"))
        self._failure: list[str] = []  # shared by its copies, like the trial
        self.amend_traits(title=f"model from the program {Path(program.arguments[0]).name}")

    def last_failure(self) -> str | None:
        return self._failure[0] if self._failure else None

    def _moved(self, past: Tensor, context: Context) -> Tensor:
        """A member that fails is NaN, and the filter replaces it as it does any that blows up."""
        before = to_numpy(past[:, -1]).reshape(len(past), -1)
        after = np.full(before.shape, np.nan)
        results = self._side_by_side(before, context)
        rows = sorted(results)
        if rows:
            after[rows] = self._in_template_units(before[rows], [results[row] for row in rows])
            if self._check and not self._trial.passed:
                check_units(self.traits.layout, before[rows], after[rows])
                self._trial.passed = True
        return to_tensor(after.reshape(past[:, -1].shape), past.device, past.dtype)

    def _side_by_side(self, before: np.ndarray, context: Context) -> dict[int, Result]:
        """The results of those members (member, size) that succeed, by their row."""
        ds = self._labelled(before, context)
        jobs = self._program.jobs or available_cores()
        waiting = deque((row, 1) for row in range(len(before)))
        running: list[_Try] = []
        results = {}
        self._failure.clear()
        last_end = time.monotonic()
        try:
            while waiting or running:
                while waiting and len(running) < jobs:
                    row, number = waiting.popleft()
                    running.append(self._start(row, number, ds.isel({self._member: row}), context))
                over = next((call for call in running if call.process.is_over), None)
                if over is None:
                    time.sleep(np.clip(_IDLE_SHARE * (time.monotonic() - last_end), *_PAUSE))
                    continue
                try:
                    results[over.row] = self._result(over, before[over.row], context)
                except ValueError as error:
                    self._keep_log(over, error, context)
                    if over.number < _TRIES:
                        waiting.append((over.row, over.number + 1))
                running.remove(over)
                shutil.rmtree(over.folder, ignore_errors=True)
                last_end = time.monotonic()
        finally:  # Ctrl-C does not reach their process groups
            for call in running:
                call.process.stop()
                shutil.rmtree(call.folder, ignore_errors=True)
        return results

    def _start(self, row: int, number: int, given: xr.Dataset, context: Context) -> _Try:
        program = self._program
        member = int(context.noise.members[row])
        if program.scratch:
            program.scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"xda-member{member}-", dir=program.scratch))
        values = {
            "input": str(folder / "input.nc"),
            "output": str(folder / "output.nc"),
            "member": str(given[self._member].values),
            "time": _as_text(context.time.start),
            "seed": str(context.noise.at("model").generator(member).integers(1, 2**31 - 1)),
        }
        try:
            self._files.write(given, folder / "input.nc")
            arguments = filled(program.arguments, values)
            process = Process(arguments, program.cwd, folder / "log", program.timeout)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return _Try(row, number, given, folder, process)

    def _result(self, call: _Try, before: np.ndarray, context: Context) -> Result:
        """What a call that is over has written. A ValueError says why there is nothing to use."""
        fault = call.process.fault
        if fault:
            raise ValueError(fault)
        written = self._files.read(call.folder / "output.nc", context.time)
        result = self._result_of(written, call.given)
        holes = np.isfinite(before) & ~(np.abs(result.values[0]) < _UNWRITTEN)
        if holes.any():
            name = self.traits.layout.name_at(int(holes.argmax()))
            count = counted(int(holes.sum()), "value")
            raise ValueError(f"it wrote NaN, infinity or nothing for {count}, first in {name!r}")
        return result

    def _keep_log(self, call: _Try, error: ValueError, context: Context) -> None:
        call.process.stop()
        log = (call.folder / "log").rename(call.folder.with_suffix(".log"))
        member = f"member {call.given[self._member].values}"
        cause = f"the program failed for {member} at {cf.show(context.time.start)}: {error}"
        sequel = "It is tried again" if call.number < _TRIES else "That was its last try"
        _log.warning("%s. %s, and its log is %s", cause, sequel, log)
        end = end_of(log)
        self._failure[:] = [f"{cause}. Its log, {log}, " + (f"ends:\n{end}" if end else "is empty")]


def _as_text(moment: object) -> str:
    """A date in ISO 8601 to the second, or a plain number with all its digits."""
    array = np.asarray(moment)
    if array.dtype.kind == "M":
        return str(array.astype("datetime64[s]"))
    return f"{array.item():.15g}" if array.dtype.kind in "fiu" else array.item().isoformat()


def _checked_arguments(arguments: Sequence[str | os.PathLike[str] | float]) -> list[str]:
    if isinstance(arguments, str | bytes | os.PathLike):
        raise TypeError(
            "the arguments pass no shell, so give them as a list, such as "
            f"['./model', '{{input}}', '{{output}}'], and not as {arguments!r}"
        )
    words = [os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments]
    lacking = [name for name in ("input", "output") if name not in placeholders_in(words)]
    if lacking:
        raise ValueError(
            f"the program's arguments must name its {lacking[0]} file as {{{lacking[0]}}}: {words}"
        )
    return words


def from_command(
    arguments: Sequence[str | os.PathLike[str] | float],
    template: xr.Dataset,
    dt: StepLength,
    *,
    timeout: float | str | timedelta | None = None,
    noise: object = None,
    static: str | Iterable[str] = (),
    forcings: str | Iterable[str] = (),
    jobs: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    check: bool = True,
) -> Model:
    """Make a model of a program that reads a state from one NetCDF file, and writes the next.

    It is called once for each member and step, in the folder that is current now, and never
    through a shell. A call fails if it crashes or hangs, or writes nothing, another grid or NaN.
    Its log is then kept, and it is tried once more before the member is replaced by a copy of
    another.

    Args:
        arguments: the program and its arguments. In each, `{input}` and `{output}` become the two
            files, `{member}` the member's label, `{time}` the step's start (as
            2024-01-01T06:00:00, or a plain number), and `{seed}` a positive 32-bit integer for
            the program's random numbers. `{{time}}` stands for `{time}`, and other braces stay.
        template: a state, or an ensemble, with the variables, labels and units of the input file.
            A time dimension of length 1 is kept there.
        dt: the length of a step: text such as "6h" or "1 month", a timedelta, or a plain number.
        timeout: after which a call is ended, with all it started: seconds, or such as "20 min".
        noise: the standard deviation of an error that is added to each step, as in `from_function`.
        static: variables of `template` that do not evolve.
        forcings: variables of `template` that a run's `forcings=` must give. By default the input
            file holds whatever it gives.
        jobs: how many calls run side by side; by default one for each core, or on a cluster for
            each of a worker's threads.
        scratch: the folder for the files and for the logs of failed calls; by default the system's
            temporary one.
        check: if False, the output's labels of units are believed whatever the numbers say.

    Example:
        The simplest program forecasts no change:

        >>> state = xr.Dataset({"t": ("x", [1.0, 2, 3])}, {"x": [0, 1, 2], "time": 0})
        >>> persistence = xda.models.from_command(["cp", "{input}", "{output}"], state, dt=1)
        >>> xda.forecast(xda.ensemble(state, 1), persistence, steps=1).t.values.ravel()
        array([1., 2., 3.])
    """
    program = _Program(
        _checked_arguments(arguments),
        Path.cwd(),
        None if timeout is None else positive("timeout", cf.duration(timeout, "timeout")[0]),
        None if jobs is None else whole("jobs", jobs),
        None if scratch is None else Path(scratch).expanduser().absolute(),
    )
    forcings = as_names(forcings)
    layout = Layout.of(template, [*as_names(static), *forcings], "the template")
    return ProgramModel(
        program, template, layout, dt, noise=noise, forcings=forcings, check=bool(check)
    )
