"""The times of a run's steps."""

import math
from typing import Any

import numpy as np

from xda._checks import listing
from xda._warnings import ObservationWarning, warn
from xda.cf._calendar import PLAIN, parse_time, shifted, show, to_number
from xda.cycling._ensemble import Ensemble
from xda.cycling._limits import absurd_gap
from xda.cycling._reports import Reports
from xda.models._base import Instant, Model


def instants(ensemble: Ensemble, model: Model | None, steps: int) -> list[Instant]:
    """That many steps of the model after the ensemble; without one, the ensemble's own times."""
    calendar = ensemble.calendar or PLAIN
    if model is None:
        if np.unique(ensemble.numbers).size < ensemble.numbers.size:
            raise ValueError("the ensemble holds one time twice: use drop_duplicates first")
        own = [None] if ensemble.time is None else ensemble.time.values
        return [Instant(t, t, n, calendar) for t, n in zip(own, ensemble.numbers, strict=True)]
    times = shifted(ensemble.origin, model._dt * np.arange(steps + 1))
    numbers = to_number(times)
    return [Instant(times[k], times[k - 1], numbers[k], calendar) for k in range(1, steps + 1)]


def count_steps(ensemble: Ensemble, model: Model, reports: Reports, until: Any) -> int:
    """The number of steps to the last observation, or to `until`."""
    assert ensemble.calendar is not None
    if not all(source.timed for source in reports.sources):
        raise ValueError("cycling needs observations with a time coordinate")
    origin, times = ensemble.numbers.max(), reports.times()
    times = times[times > origin]
    slack = max(source.obs._window(model._dt, model._dated) for source in reports.sources)
    slack = min(slack, 0.499 * model._dt)
    if until is not None:
        end, slack = parse_time(until, ensemble.calendar, "until"), 0
        times = np.append(times[times < end], end)
    steps = math.floor((times[-1] + slack - origin) / model._dt + 1e-4) if times.size else 0
    if steps < 1:
        cause = "no observation lies" if until is None else f"until = {until!r} is not"
        raise ValueError(
            f"{cause} one step or more after the ensemble's time, {show(ensemble.origin)}"
        )
    times = np.append(origin, times)
    late = absurd_gap(times, model._dt, model._dated, until is not None)
    if late is not None:
        before, after = map(show, shifted(ensemble.origin, times[late - 1 : late + 1] - origin))
        advice = "pass until=" if until is None else "use xda.forecast"
        raise ValueError(
            f"this run would take {steps:,} steps, with no observation between {before} and "
            f"{after}: is a year mistyped? If it is meant, {advice}"
        )
    return steps


def check_matched(
    reports: Reports, instants: list[Instant], model: Model | None, until: Any
) -> None:
    """Raise if there are reports, but none within the window of any step."""
    if (reports.step >= 0).any() or not len(reports.step):
        return
    times = reports.times()
    span = "missing"
    if times.size:
        ends = shifted(instants[0].time, times[[0, -1]] - instants[0].number)
        span = " to ".join(map(show, ends))
    titles = [v for s in reports.sources for k, v in s.obs._titles.items() if k in ("time", "date")]
    span += f", read from {listing(dict.fromkeys(titles))}" if titles else ""
    own = f"{show(instants[0].time)} to {show(instants[-1].time)}"
    message = f"no report lies within the window of any of the times {own}; theirs are {span}"
    advice = "Check the observations' timezone=, or widen their window="
    if model is None:
        raise ValueError(f"{message}. {advice}; or, to step the ensemble in time, pass a model")
    if until is None:
        raise ValueError(f"{message}. {advice}")
    warn(f"{message}, so this run is a forecast", ObservationWarning)
