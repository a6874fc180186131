"""Which step each report belongs to, and how it weighs that step's state and earlier ones.

A report at the share s of a step is compared with (1 − s) h(x₋₁) + s h(x). A window would lose most
of the floats that surface once in ten days, so a platform's lone report is compared in that way
too. A report that spans steps also tells of the earlier ones, which only a smoother shows.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda import cf
from xda.matching._gauges import against_title, rates, titled_period, unstated_periods
from xda.matching.sets._set import ObsVariable
from xda.support import listing

# How far beyond its window a time may be rounded: a plain number in single precision, and a date.
_ROUNDING = 2e-7
_MILLISECOND = 1e-3
_INSTANT = 600.0  # seconds: a mean over WMO's ten minutes is reported as the value at its time
_SAME_LENGTH = 0.11  # the share by which two months may differ
_EXTREMES = {"maximum": r"max|\bmx|\btx|gust|peak|highest", "minimum": r"min|\bmn|\btn|lowest"}


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """The `times` of a run's steps, as by `cf.to_number`: NaN for one state without a time.

    Attributes:
        spacing: the model's step, or else the least gap between the times.
        origin: with a model, the time of the state before the first step.
        assimilated: the record of the reports that the members have had. Any others of the origin's
            time are used on them before the first step. With None, none are.
    """

    times: np.ndarray
    spacing: float
    origin: float | None = None
    assimilated: np.ndarray | None = None

    @property
    def start(self) -> bool:
        """Whether the origin takes reports."""
        return self.origin is not None and self.assimilated is not None

    @property
    def frames(self) -> np.ndarray:
        """The times of all states: the origin's, if there is one, and the steps'."""
        return self.times if self.origin is None else np.append(self.origin, self.times)


class Timing:
    """The reports of one variable in time.

    Attributes:
        step: each one's, or -1; `gap` is its distance from where it is compared.
        share: of its step that has passed, which is 1 unless it is compared at its own time.
        at_start: those that belong to the origin. They are counted with the first step.
        rows: with `backs` and `weights`, the terms of the reports, once `weigh` has found them.
        refused: those whose period the state cannot form, for the `causes`.
        calibrated: those that have a regression, and `known_station` those whose station has.
    """

    def __init__(
        self,
        axis: TimeSteps,
        variable: ObsVariable,
        time: np.ndarray,
        period: np.ndarray,
        end: np.ndarray,
        lone: np.ndarray,
    ) -> None:
        self.axis = axis
        self.variable = variable
        self.dated = variable.set.calendar != cf.PLAIN
        self.first = len(axis.frames) - len(axis.times)  # the frame of the first step
        self.time = time
        self.period = np.where(period > 0, period, np.nan)
        count = len(time)
        self.step = np.zeros(count, int)
        self.nearest_step = np.full(count, -1)
        self.gap = np.zeros(count)
        self.share = np.ones(count)
        self.at_start = np.zeros(count, bool)
        self.refused = np.zeros(count, bool)
        self.calibrated = np.zeros(count, bool)
        self.known_station = np.zeros(count, bool)
        self.causes: list[str] = []
        periods = variable.periods or cf.Periods("point")
        self.statistic = periods.statistic  # of the state's values
        self.starts, self.ends = periods.at(axis.frames, axis.spacing)
        if not variable.set.timed or np.isnan(axis.times[0]):
            self._check_single()
            self.slack = 0.0
            return
        self.slack = _MILLISECOND if self.dated else _ROUNDING * np.abs(axis.times).max()
        self._settle_periods(end, bounded=periods.ends is not None)
        self._match(lone)

    @property
    def _reported_statistic(self) -> str | None:
        """What the reports' cell_methods say that they hold, such as "sum"."""
        return cf.statistic_of(self.variable.set.obs.values[self.variable.name])

    def _match(self, lone: np.ndarray) -> None:
        """Give each report its nearest step, or the next one if it is compared at its own time."""
        axis = self.axis
        obs = self.variable.set.obs
        window = obs.window_for(axis.spacing, self.dated) + self.slack
        summed = self.period > 0
        for chosen, times in ((summed, self.ends[self.first :]), (~summed, axis.times)):
            self.step[chosen] = cf.nearest(times, self.time[chosen])
            self.gap[chosen] = np.abs(self.time[chosen] - times[self.step[chosen]])
        self.nearest_step = np.where(self.gap < axis.spacing / 2, self.step, -1)
        self.step[~(self.gap <= window)] = -1
        exact = ~summed & (obs.timing == "exact" and self.statistic == "point")
        if (exact | lone).any():
            self._interpolate(exact | lone)
        if axis.start:
            self._match_start(np.where(exact, self.slack, window))

    def _match_start(self, window: np.ndarray) -> None:
        """Give the origin those reports near it that no step has."""
        gap = np.abs(self.time - np.where(self.period > 0, self.ends[0], self.axis.frames[0]))
        self.at_start = (self.step < 0) & (gap <= window)
        self.step[self.at_start] = 0
        self.gap[self.at_start] = gap[self.at_start]

    def _check_single(self) -> None:
        obs_set = self.variable.set
        count = len(self.axis.times)
        if count > 1:
            raise ValueError(
                f"the observed {listing(obs_set.obs.variables)} have no time, but there are "
                f"{count} steps: give them a time coordinate, or name their time column in columns="
            )
        # Values that come with an operator of their own were made for this very state.
        untimed = not obs_set.timed and obs_set.obs.operator is None
        if untimed and self.dated and not np.isnan(self.axis.times[0]):
            now = cf.show(cf.from_number(self.axis.times[0], str(obs_set.calendar)))
            raise ValueError(
                f"the observed {listing(obs_set.obs.variables)} have no time, and the ensemble is "
                f"of {now}: name their time column in columns=, or give them a time coordinate, as "
                "in obs.assign_coords(time=ds.time)"
            )
        if obs_set.timed and np.unique(obs_set.times.values).size > 1:
            raise ValueError("the ensemble has no time, but the reports have several: give it one")

    def _settle_periods(self, end: np.ndarray, bounded: bool) -> None:
        """A report with a period lies at its end, unless it is as good as an instant."""
        if self.dated and self.statistic == "point" and not self._is_amount:
            self.period[self.period <= _INSTANT] = np.nan
        if not bounded:  # such as monthly means that both sides label by the month's middle
            times = self.axis.times
            middle = (end > self.time) & (self.time > end - self.period)
            alike = np.abs(self.period - self.axis.spacing) <= _SAME_LENGTH * self.axis.spacing
            unmatched = np.abs(times[cf.nearest(times, end)] - end) > self.slack
            self.period[middle & alike & unmatched] = np.nan
        self.time = np.where(self.period > 0, end, self.time)

    @property
    def _is_amount(self) -> bool:
        return self._reported_statistic != "mean" and self.variable.is_amount

    def _interpolate(self, chosen: np.ndarray) -> None:
        """Give the reports between two states to the later one."""
        frames = self._ascending_frames()
        later = np.searchsorted(frames, self.time - self.slack).clip(max=len(frames) - 1)
        inside = chosen & (later > 0) & (self.time <= frames[-1] + self.slack)
        if self.first:  # the reports up to the origin, or after the last step, are another run's
            self.step[chosen] = -1
        later = later[inside]
        share = (self.time[inside] - frames[later - 1]) / (frames[later] - frames[later - 1])
        self.share[inside] = np.where(frames[later] - self.time[inside] <= self.slack, 1, share)
        self.step[inside] = later - self.first
        self.gap[inside] = 0
        self.nearest_step[inside] = self.step[inside]

    def _ascending_frames(self) -> np.ndarray:
        if (np.diff(self.axis.frames) <= 0).any():
            raise ValueError(
                "reports that span times need the ensemble's in order: sort it by time"
            )
        return self.axis.frames

    @property
    def frame(self) -> np.ndarray:
        """Each report's place among the `frames` of the axis."""
        return np.where(self.at_start, 0, self.step + self.first)

    def check_unstated(self, site: np.ndarray) -> None:
        """Refuse sums without a period, unless their rate and title suit the state's own."""
        variable = self.variable
        quantity = cf.likely_quantity(variable.target, variable.output)
        summed = self.statistic == "sum" or (
            self.statistic == "point" and quantity and quantity.summed
        )
        # A model's own running total is no gauge.
        if not summed or variable.set.sites is None or cf.is_running_total(variable.name):
            return
        rows = np.flatnonzero(~(self.period > 0) & np.isfinite(self.time) & ~self.calibrated)
        gaps = rates(site[rows], self.time[rows])
        matched = self.step[rows] >= 0
        rows = rows[matched]
        fastest = gaps.min(initial=np.inf)
        lengths = (self.ends - self.starts)[self.frame[rows]]
        if self.dated and variable.layout is not None:
            state_titled = titled_period(variable.layout.template[variable.target])
            lengths = np.where(np.isnan(lengths), state_titled, lengths)
            titled = titled_period(variable.set.obs.values[variable.name])
            if titled > 0 and titled != state_titled:
                doubtful, cause = against_title(variable.name, titled, lengths)
                self._refuse(rows[doubtful], cause)
        doubtful, cause = unstated_periods(
            variable.name, gaps[matched], lengths, fastest, self.axis.spacing, self.dated
        )
        self._refuse(rows[doubtful], cause)

    def check_extremes(self) -> None:
        """Refuse reports without a period if just one side is a maximum or a minimum."""
        variable = self.variable
        said = self._reported_statistic
        if said in (None, self.statistic) or not {said, self.statistic} & set(_EXTREMES):
            return
        if variable.recipe is None:  # an operator of the user's own may form an extreme
            return
        state = variable.set.layout.template[variable.recipe.inputs[0]]
        # A state's `tasmax` or gust is an extreme without saying so in cell_methods.
        title = f"{state.name} {state.attrs.get('long_name')} {cf.quantity_of(state.name, state)}"
        if (
            said in _EXTREMES
            and re.search(_EXTREMES[said], title.lower())
            and self.statistic not in _EXTREMES
        ):
            return
        ours, theirs = ("an instant" if k == "point" else f"a {k}" for k in (said, self.statistic))
        self._refuse(
            np.flatnonzero(~(self.period > 0) & (self.step >= 0) & ~self.calibrated),
            f"reports of {variable.name!r} hold {ours}, and the state's {state.name!r} {theirs}: "
            "if they are the same, give them the same cell_methods",
        )

    def _refuse(self, rows: np.ndarray, cause: str) -> None:
        if not self.refused[rows].all():
            self.refused[rows] = True
            self.causes.append(cause)

    def weigh(self) -> None:
        """Find the terms: the weight of each state that a report is compared with."""
        summed = (self.period > 0) & (self.step >= 0) & ~self.calibrated
        single = np.flatnonzero(~summed)
        share = np.where(self.calibrated, 1, self.share)[single]
        between = share < 1
        terms: list[tuple[np.ndarray, int, ArrayLike]] = [
            (single, 0, share),
            (single[between], 1, 1 - share[between]),
        ]
        kinds = pd.DataFrame({"frame": self.frame, "period": self.period})[summed]
        for (frame, period), group in kinds.groupby(["frame", "period"]):
            rows = group.index.to_numpy()
            weights = self._weights(frame, period)
            if isinstance(weights, str) and frame < self.first:  # the run need not start with it
                self.step[rows] = -1
            elif isinstance(weights, str):
                self.refused[rows] = True
                self._note(period, weights)
            elif not weights:  # its period began before the first state's
                self.step[rows] = -1
            else:
                terms += [(rows, back, weight) for back, weight in weights.items()]
        parts = [np.broadcast_arrays(*term) for term in terms]
        self.rows, self.backs, self.weights = map(np.concatenate, zip(*parts, strict=True))

    def _weights(self, frame: int, period: float) -> dict[int, float] | str:
        """The states' weights by steps back, none if they are too few, or why they cannot serve."""
        length = self.ends[frame] - self.starts[frame]
        if cause := self._incomparable(length):
            return cause
        weights: dict[int, float] = {}
        tolerance = max(self.slack, _ROUNDING * period)
        # The period [low, high] is made up from its end, by adding and taking away the states' own.
        high = self.ends[frame]
        low = high - period
        while abs(high - low) > tolerance:
            edge = max(high, low)
            if edge < self.ends.min() - tolerance and self._could_reach(period, length):
                return {}
            k = int(np.abs(self.ends - edge).argmin())
            span = self.ends[k] - self.starts[k]
            adds = k == frame or self.statistic in ("sum", "mean", "point")
            if abs(self.ends[k] - edge) > tolerance or not span > 0 or not adds:
                shown = cf.show_duration(length, self.dated)
                if self.statistic == "point":
                    return f"the state cannot form that, as its states lie {shown} apart"
                return f"the state cannot form that, as its own is over {shown}"
            weight = 1 if self.statistic == "sum" else span / period
            if high > low:
                weights[frame - k] = weight
                high = self.starts[k]
            else:
                weights[frame - k] = -weight
                low = self.starts[k]
        if self.statistic == "point":  # the trapezoidal rule
            halves = np.array([weights.get(back, 0) / 2 for back in range(max(weights) + 1)])
            weights = dict(enumerate(np.append(halves, 0) + np.append(0, halves)))
        if len(weights) > 1:
            self._ascending_frames()
        return weights if max(weights) <= frame else {}

    def _incomparable(self, length: float) -> str:
        """Why a state whose own period has this `length` can form no report's, if so."""
        said = self._reported_statistic
        comparable = {"mean", "point", "sum"} if self._converts_by_period else {"mean", "point"}
        if said not in (None, self.statistic) and not {said, self.statistic} <= comparable:
            return f"they hold a {said}, and the state's cell_methods do not"
        if self.statistic == "point" and self._is_amount:
            return "the state does not say what period it sums: give it cell_methods or time bounds"
        if not np.isnan(length):
            return ""
        if self.statistic == "point":
            return "the state holds just one instant"
        return "the state's own is not known: give it time bounds, at two times for a running sum"

    @property
    def _converts_by_period(self) -> bool:
        units = cf.units_of(self.variable.set.obs.values[self.variable.name])
        return any(cf.water_scale(units, self.variable.units, power) for power in (-1, 1))

    def _could_reach(self, period: float, length: float) -> bool:
        """Whether earlier states, had there been any, could have formed a period."""
        running = len(self.starts) > 1 and not np.ptp(self.starts)
        parts = period / (self.axis.spacing if running else length)
        return bool(
            np.isclose(parts, round(parts)) and (running or length > 0.999 * self.axis.spacing)
        )

    def _note(self, period: float, cause: str) -> None:
        length = cf.show_duration(period, self.dated)
        note = f"reports of {self.variable.name!r} are over {length}, but {cause}"
        if note not in self.causes:
            self.causes.append(note)
