"""The times of a run's steps, and the refusal of runs that cannot finish."""

import math
from numbers import Integral

import numpy as np

from xda import cf
from xda.bridge import LabelledEnsemble
from xda.cycling import RunConfig
from xda.matching import ObsTable
from xda.models import Model, StepTime
from xda.observations import Fate
from xda.support import ObservationWarning, available_memory, listing, warn, whole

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


def count_steps(
    ensemble: LabelledEnsemble, model: Model, table: ObsTable | None, until: object, done: int
) -> int:
    """The number of steps to `until`, or else to the last report or to those that are `done`."""
    assert ensemble.calendar is not None and ensemble.time is not None
    if table is not None and not all(obs_set.timed for obs_set in table.sets):
        raise ValueError("cycling needs observations with a time coordinate")
    traits = model.traits
    origin = ensemble.numeric_times.max()
    times = np.empty(0) if table is None else table.times()
    times = times[times > origin]
    if until is not None:
        end = cf.parse_time(until, ensemble.calendar, "until")
        times = np.append(times[times < end], end)
    else:
        end = _last_step_by(table, model, origin) if table is not None and times.size else origin
    steps = math.floor(traits.time_step.count(ensemble.time.values, end) + _ROUNDING)
    if until is None:
        steps = max(steps, done)
    if steps < 1:
        cause = "no observation lies" if until is None else f"until = {until!r} is not"
        start = cf.show(ensemble.origin)
        advice = ": pass until= to go on without any" if until is None and not times.size else ""
        raise ValueError(f"{cause} one step or more after the ensemble's time, {start}{advice}")

    reached = origin + done * traits.dt
    times = np.append(reached, times[times > reached])
    late = absurd_gap(times, traits.dt, traits.dated, until is not None)
    if late is not None:
        before, after = map(
            cf.show, cf.shifted(ensemble.origin, times[late - 1 : late + 1] - origin)
        )
        advice = "pass until=" if until is None else "use xda.forecast"
        raise ValueError(
            f"this run would take {steps - done:,} steps, with no observation between {before} and "
            f"{after}: is a year mistyped? If it is meant, {advice}"
        )
    return steps


def _last_step_by(table: ObsTable, model: Model, origin: float) -> float:
    """The latest time that the last step with a report can have."""
    dt = model.traits.dt
    # With exact timing, a report belongs to the step after it, however early in that it is.
    exact = (1 - 2 * _ROUNDING) * dt
    latest = table.time[table.lone(origin, dt)].max(initial=-np.inf) + exact
    for obs_set in table.sets:
        window = min(obs_set.obs.window_for(dt, model.traits.dated), _UNDER_HALF * dt)
        slack = exact if obs_set.obs.timing == "exact" else window
        latest = max(latest, table.times(obs_set).max(initial=-np.inf) + slack)
    return float(latest)


def kept_time(keep: object, spacing: float, dated: bool) -> float:
    """How far a store may go back. A whole number counts steps."""
    if isinstance(keep, Integral) and not isinstance(keep, np.timedelta64):
        steps = whole("keep", keep, 0)
        return steps * spacing if steps else 0.0
    length, in_seconds = cf.duration(keep, "keep")
    if in_seconds != dated or not length >= 0:
        example = "'2D'" if dated else "2.5"
        raise ValueError(
            f"keep must be a number of steps or a time such as {example}, not {keep!r}"
        )
    return length


def check_matched(
    table: ObsTable, steps: list[StepTime], model: Model | None, until: object
) -> None:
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
    frames = min(config.frames, steps + 1) + (1 if config.model else 0)  # with its forecast
    working = _COPIES * frames * frame if local else 0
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
