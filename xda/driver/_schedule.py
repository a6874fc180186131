"""The times of a run's steps, and the refusal of runs that cannot finish."""

import math
from typing import Any

import numpy as np

from xda import cf
from xda.bridge import LabelledEnsemble
from xda.cycling import RunConfig
from xda.matching import ObsTable
from xda.models import Model, StepTime
from xda.observations import Fate
from xda.support import ObservationWarning, available_memory, listing, warn

_UNDER_HALF = 0.499  # of a step: a report halfway to the next one does not add it
_ROUNDING = 1e-4  # of a step, by which a time in single precision may fall short of it
_LONGEST_GAP = 2000  # steps in a row without a report
_LONGEST_FORECAST = 10_000  # the same, where `until` asks for them
_MISTYPED_YEAR = 330 * cf.DAY  # a gap that one wrong digit explains better than an outage does
_SHORTEST_LIMIT = 300  # steps of gap that always pass, for models with long steps
_COPIES = 4  # of the particles during a step: the old, the forecast, the new and a resampled one


def step_times(ensemble: LabelledEnsemble, model: Model | None, steps: int) -> list[StepTime]:
    """That many steps of the model after the ensemble; without one, the ensemble's own times."""
    calendar = ensemble.calendar or cf.PLAIN
    if model is None:
        if np.unique(ensemble.numeric_times).size < ensemble.numeric_times.size:
            raise ValueError("the ensemble holds one time twice: use drop_duplicates first")
        labels = [None] if ensemble.time is None else ensemble.time.values
        pairs = zip(labels, ensemble.numeric_times, strict=True)
        return [StepTime(label, label, number, calendar) for label, number in pairs]
    assert ensemble.time is not None
    times = model.traits.time_step.after(ensemble.time.values, np.arange(steps + 1))
    times[0] = ensemble.origin
    numbers = cf.to_number(times)
    return [StepTime(times[k], times[k - 1], numbers[k], calendar) for k in range(1, steps + 1)]


def count_steps(ensemble: LabelledEnsemble, model: Model, table: ObsTable, until: Any) -> int:
    """The number of steps to the last observation, or to `until`."""
    assert ensemble.calendar is not None and ensemble.time is not None
    if not all(own.timed for own in table.sets):
        raise ValueError("cycling needs observations with a time coordinate")
    origin = ensemble.numeric_times.max()
    times = table.times()
    times = times[times > origin]
    # With exact timing, the last report belongs to the step after it, however early in that it is.
    exact = (1 - 2 * _ROUNDING) * model.traits.dt
    slacks = {
        s: min(s.obs.window_for(model.traits.dt, model.traits.dated), _UNDER_HALF * model.traits.dt)
        for s in table.sets
    }
    lasts = [
        table.times(s).max(initial=-np.inf) + (exact if s.obs.timing == "exact" else slack)
        for s, slack in slacks.items()
    ]
    lasts.append(table.time[table.lone(origin, model.traits.dt)].max(initial=-np.inf) + exact)
    slack = max(lasts) - times[-1] if times.size else 0
    if until is not None:
        end = cf.parse_time(until, ensemble.calendar, "until")
        slack = 0
        times = np.append(times[times < end], end)
    reached = (
        model.traits.time_step.count(ensemble.time.values, times[-1] + slack) if times.size else 0
    )
    steps = math.floor(reached + _ROUNDING)
    if steps < 1:
        cause = "no observation lies" if until is None else f"until = {until!r} is not"
        start = cf.show(ensemble.origin)
        raise ValueError(f"{cause} one step or more after the ensemble's time, {start}")
    times = np.append(origin, times)
    late = absurd_gap(times, model.traits.dt, model.traits.dated, until is not None)
    if late is not None:
        ends = cf.shifted(ensemble.origin, times[late - 1 : late + 1] - origin)
        before, after = map(cf.show, ends)
        advice = "pass until=" if until is None else "use xda.forecast"
        raise ValueError(
            f"this run would take {steps:,} steps, with no observation between {before} and "
            f"{after}: is a year mistyped? If it is meant, {advice}"
        )
    return steps


def check_matched(table: ObsTable, steps: list[StepTime], model: Model | None, until: Any) -> None:
    """Raise if there are reports, but none within the window of any step."""
    if (table.step >= 0).any() or np.isin(table.fate, (Fate.NOT_IN_STATE, Fate.FLAGGED)).all():
        return
    times = table.times()
    span = "missing"
    if times.size:
        ends = cf.shifted(steps[0].end, times[[0, -1]] - steps[0].numeric_end)
        span = " to ".join(map(cf.show, ends))
    titles = [
        v for s in table.sets for k, v in s.obs.column_titles.items() if k in ("time", "date")
    ]
    span += f", read from {listing(dict.fromkeys(titles))}" if titles else ""
    analysed = f"{cf.show(steps[0].end)} to {cf.show(steps[-1].end)}"
    message = f"no report lies within the window of any of the times {analysed}; theirs are {span}"
    advice = "Check the observations' timezone=, or widen their window="
    if model is None:
        raise ValueError(f"{message}. {advice}; or, to step the ensemble in time, pass a model")
    if until is None:
        raise ValueError(f"{message}. {advice}")
    warn(f"{message}, so this run is a forecast", ObservationWarning)


def check_memory(config: RunConfig, steps: int, *, kept: bool, local: bool) -> None:
    """Raise unless memory holds the result if it is `kept`, and the working copies if `local`."""
    frame = config.members * config.layout.nbytes
    result = steps * frame if kept else 0
    working = _COPIES * (min(config.frames, steps + 1) + 1) * frame if local else 0
    free = available_memory()
    if result + working > free:
        advice = "stream to disk with store=" if working < free else "spread them with client="
        raise MemoryError(
            f"this run needs about {(result + working) / 1e9:,.1f} GB of memory ({steps:,} steps "
            f"of {config.members:,} members, {config.layout.nbytes / 1e6:,.3g} MB each), and "
            f"{free / 1e9:.1f} GB is free: use fewer members, or {advice}"
        )


def absurd_gap(times: np.ndarray, dt: float, dated: bool, asked: bool) -> int | None:
    """The index of the first time that lies absurdly long after the one before it."""
    longest = _LONGEST_FORECAST if asked else _LONGEST_GAP
    if dated and not asked:
        longest = int(np.clip(_MISTYPED_YEAR / dt, _SHORTEST_LIMIT, longest))
    gaps = np.flatnonzero(np.diff(times) > longest * dt)
    return int(gaps[0]) + 1 if gaps.size else None
