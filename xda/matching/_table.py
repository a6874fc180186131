"""Every report of a run in one table, matched to the run's times."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import StateDescription
from xda.matching._calibrated import CalibratedOperator
from xda.matching._gauges import added_up, least_gaps, shortest_spans
from xda.matching._set import ObsSet, ObsVariable
from xda.matching._timing import TimeSteps, Timing
from xda.matching._winds import WindPairs
from xda.observations import Fate, Observations

Terms = dict[int, sparse.csr_array]
_LONE_STEPS = 1.5  # without another report: a station that reports at every step is not alone
_MANY_STATIONS = 5  # with several values, which pairs of instruments seldom explain
_LONGEST_STEP = 20 * cf.DAY  # across a month, a straight line says little of any one day


class ObsTable:
    """The rows of several sets, as arrays. `match` gives each its `step` and a first `fate`.

    What a row is compared with is its `offset` plus a weighted sum of the `sources`' outputs, at
    its step and at earlier ones: see `terms`. Most rows have one such term.
    """

    def __init__(self, sets: list[Observations], state: StateDescription, device: Any) -> None:
        self.layout, self.calendar, self.space = state.layout, state.calendar, state.space
        self.device, self.sets = device, [ObsSet(obs, state, device) for obs in sets]
        for obs_set in self.sets:
            obs_set.require_operator(self.sets)
        self.variables = [variable for obs_set in self.sets for variable in obs_set.variables]
        parts = [variable.columns() for variable in self.variables]

        def column(key: str) -> np.ndarray:
            return np.concatenate([part[key] for part in parts])

        self.time, self.period, self.end = column("time"), column("period"), column("end")
        self.value, self.error, self.fate = column("value"), column("error"), column("fate")
        self.output, self.rise, self._site = column("output"), column("rise"), column("site")
        self._impossible = column("impossible")
        counts = [len(part["value"]) for part in parts]
        self.variable = np.repeat(np.arange(len(parts)), counts)  # an index into `variables`
        self._ends = np.cumsum([0, *counts])
        self.set = np.array([self.sets.index(v.set) for v in self.variables])[self.variable]

        self.calibrations = {s: CalibratedOperator(s) for s in self.sets if s.obs.regressions}
        self.sources: list[Any] = [source for obs_set in self.sets for source in obs_set.sources]
        self.sources += self.calibrations.values()
        self.width = 0
        for source in self.sources:
            source.start, self.width = self.width, self.width + source.compiled.layout.size
        starts = [variable.source.start if variable.source else 0 for variable in self.variables]
        self.column = self.output + np.array(starts)[self.variable]  # among the sources' outputs
        self.series = np.full(len(self.time), -1)  # of the set's calibration
        self._both_ends = np.zeros(len(self.time), bool)
        self._joined = np.zeros(len(self.time), bool)  # rows that hold the sum of several reports
        self.step = np.full(len(self.time), -1)
        self.at_start = np.zeros(len(self.time), bool)  # the first step's rows of the origin's time
        self.nearest_step = self.step.copy()  # the step within half a step, whatever the window
        self.share = np.ones(len(self.time))  # of its step that has passed, with exact timing
        self.offset = np.zeros(len(self.time))
        self.background, self.spread = np.full((2, len(self.time)), np.nan)  # of the forecast
        # The departure from the analysis, and its spread, where a result cannot give them.
        self.analysis, self.analysis_spread = np.full((2, len(self.time)), np.nan, np.float32)
        self.clockless = False  # whether the reports seem to have lost their time of day
        self.causes: dict[str, Fate] = {}  # why some rows have their fate, in words

    def times(self, obs_set: ObsSet | None = None) -> np.ndarray:
        """The distinct times of all observations or of one set, with or without values."""
        sets = [obs_set] if obs_set else self.sets
        ends = self.end[np.isin(self.set, [self.sets.index(s) for s in sets]) & (self.period > 0)]
        times = np.unique(np.concatenate([ends, *(s.times.values.ravel() for s in sets)]))
        return times[np.isfinite(times)]

    def rows_of(self, variable: ObsVariable) -> np.ndarray:
        """All rows of one variable."""
        number = self.variables.index(variable)
        return np.arange(self._ends[number], self._ends[number + 1])

    def match(self, axis: TimeSteps) -> None:
        """Match the reports to the steps."""
        self.axis, gap, entries = axis, np.zeros(len(self.time)), []
        lone = self.lone(axis.origin, axis.spacing)
        for variable in self.variables:
            if variable.layout is not None:
                rows = self.rows_of(variable)
                parts = self._add_up(variable, rows)
                timing = Timing(
                    axis, variable, *(c[rows] for c in (self.time, self.period, self.end, lone))
                )
                if variable.set in self.calibrations:
                    self._calibrate(variable, rows, timing)
                self._place_in_time(variable, rows, timing)
                self.fate[parts], self.step[parts] = Fate.AVERAGED, -1
                gap[rows] = timing.gap
                entries.append((rows[timing.rows], timing.backs, timing.weights))
        rows, backs, weights = map(np.concatenate, zip(*entries, strict=True))
        self.frames = sparse.csr_array(
            (weights, (rows, backs)), (len(gap), backs.max(initial=0) + 1)
        )
        self.frames_back = max(self.frames.shape[1] - 1, int(self._reaches_back(slice(None)).any()))
        self._timing = self.frames @ np.random.default_rng(0).random(self.frames.shape[1])
        self._apply_sources()
        self._keep_nearest(gap)
        self._drop_clockless()
        self._drop_assimilated()
        self.winds = WindPairs(self)
        self._order = np.argsort(self.step, kind="stable")
        self._starts = np.searchsorted(self.step[self._order], np.arange(len(axis.times) + 1))

    def lone(self, origin: float | None, spacing: float) -> np.ndarray:
        """The rows that are compared at their own time, as their platform has no other near it.

        A window suits stations that report often. It would lose most of the floats that surface
        once in ten days, at any hour. This applies to a model's steps, which begin at `origin`.
        """
        lone = np.zeros(len(self.time), bool)
        if origin is None or self.calendar == cf.PLAIN or spacing > _LONGEST_STEP:
            return lone
        for variable in self.variables:
            obs, sites = variable.set.obs, variable.set.sites
            chosen = obs.window is not None or obs.timing == "exact" or obs.regressions
            if chosen or sites is None or variable.periods or variable.is_amount:
                continue
            rows = self.rows_of(variable)
            rows = rows[(self.fate[rows] == Fate.USED) & ~(self.period[rows] > 0)]
            off = np.abs(cf.wrapped(self.time[rows] - origin, spacing)) > obs.window_for(
                spacing, True
            )
            if not off.any() or variable.layout is None:
                continue
            places = xr.Variable("station", np.arange(len(sites.table)))
            place = variable.layout.at(variable.target, places, self.output[rows])
            gaps = [least_gaps(own[place], self.time[rows]) for own in sites.platforms()]
            alone = np.min(gaps, 0) > _LONE_STEPS * spacing
            lone[rows] = alone & (alone & off).any()
        return lone

    def _add_up(self, variable: ObsVariable, rows: np.ndarray) -> np.ndarray:
        """Join short sums or means that fill one of the state's periods. The last gets the whole.

        Returns the other rows.
        """
        periods, axis = variable.periods, self.axis
        rows = rows[(self.fate[rows] == Fate.USED) & (self.period[rows] > 0)]
        rows = rows[~self._impossible[rows]]
        said = cf.statistic_of(variable.set.obs.values[variable.name]) or "sum"
        if not (periods and rows.size and {said, periods.statistic} <= {"sum", "mean"}):
            return rows[:0]
        starts, ends = periods.at(axis.frames, axis.spacing)
        columns = {"site": self._site, "end": self.end, "period": self.period}
        columns |= {"value": self.value, "error": self.error}
        reports = pd.DataFrame({k: column[rows] for k, column in columns.items()}, rows)
        parts = added_up(reports, ends, shortest_spans(starts, ends))
        groups, last = parts.groupby("group"), ~parts["group"].duplicated(keep="last")
        whole, how = parts.index[last], "sum" if periods.statistic == "sum" else "mean"
        variances = (parts["error"] ** 2).groupby(parts["group"])
        self.value[whole] = groups["value"].transform(how)[last]
        self.error[whole] = np.sqrt(variances.transform(how)[last]).where(parts["error"].notna())
        self.period[whole], self._joined[whole] = parts["span"][last], True
        return parts.index[~last].to_numpy()

    def _drop_clockless(self) -> None:
        """Notice if most stations have several values for one day, and none has a time of day.

        Among many stations these are no corrections, and none of them can be told to be the one.
        """
        stations = np.array([obs_set.sites is not None for obs_set in self.sets])
        rows = np.flatnonzero((self.step >= 0) & stations[self.set])
        timeless = np.isnan(self.time[rows]) | (self.time[rows] % cf.DAY == 0)
        if not timeless.all() or (self.calendar == cf.PLAIN and not np.isnan(self.time).all()):
            return
        labels = [column[rows] for column in (self.variable, self.output, self.step)]
        groups = pd.Series(self.value[rows]).groupby([*labels, np.nan_to_num(self.time[rows])])
        several = groups.nunique() > 1
        many = several.sum() >= _MANY_STATIONS
        self.clockless = several.mean() > 0.5 and (many or (self.fate == Fate.DUPLICATE).any())
        if self.clockless and many:
            rows = rows[(groups.transform("nunique") > 1).to_numpy()]
            self.fate[rows[self.fate[rows] == Fate.USED]] = Fate.DUPLICATE

    def _drop_assimilated(self) -> None:
        """Take from the origin the reports that its members have had."""
        rows = np.flatnonzero(self.at_start)
        if rows.size and (keys := self.axis.assimilated) is not None and keys.size:
            rows = rows[np.isin(self.to_dataframe()["key"].to_numpy()[rows], keys)]
            self.fate[rows], self.step[rows], self.at_start[rows] = Fate.OUTSIDE_WINDOW, -1, False

    def rows(self, step: int, stop: int | None = None) -> np.ndarray:
        """All rows that `match` gave to a step, or to those up to `stop`, whatever their fate."""
        return self._order[self._starts[step] : self._starts[step + 1 if stop is None else stop]]

    def usable(self, step: int) -> np.ndarray:
        """The rows of a step that are left to screen."""
        rows = self.rows(step)
        return rows[self.fate[rows] == Fate.USED]

    def reject_impossible(self, rows: np.ndarray | slice = slice(None)) -> None:
        """Reject those of some usable rows whose quantity cannot have their value."""
        beyond = self._impossible[rows] & (self.fate[rows] == Fate.USED)
        self.fate[rows] = np.where(beyond, Fate.OUT_OF_BOUNDS, self.fate[rows])

    def terms(self, rows: np.ndarray, as_reported: bool = False, one_time: bool = False) -> Terms:
        """By how many steps back, the weights (row, output) of the sources' outputs.

        Winds are assimilated as components, unless `as_reported`. With `one_time`, the weights of
        the times are left out.
        """
        count, shape = len(rows), (len(rows), self.width)
        spatial = sparse.csr_array((np.ones(count), self.column[rows], np.arange(count + 1)), shape)
        if not as_reported:
            spatial = self.winds.substituted(rows, spatial)
        if one_time:
            return {0: spatial}
        frames, terms = self.frames[rows].tocsc(), {}
        for back in [0, *np.flatnonzero(np.diff(frames.indptr)[1:]) + 1]:
            weights = sparse.diags_array(frames[:, [back]].toarray()[:, 0])
            terms[int(back)] = sparse.csr_array(weights @ spatial)
        if (earlier := np.flatnonzero(self._reaches_back(rows))).size:
            entries = np.ones(len(earlier)), (earlier, self.column[rows[earlier]] + 1)
            terms[1] = sparse.csr_array(entries, shape) + terms.get(1, 0)
        return terms

    def signature(self, rows: np.ndarray) -> bytes:
        """What is the same for rows that have the same `terms` and errors."""
        turned = np.where(self.winds.paired[rows], rows, -1)  # their terms depend on their values
        columns = (self.column, self.error, self._timing, self._both_ends)
        return b"".join([turned.tobytes(), *(column[rows].tobytes() for column in columns)])

    def reach(self, rows: np.ndarray) -> np.ndarray:
        """How many steps each row reaches back."""
        frames, reach = self.frames[rows].tocoo(), self._reaches_back(rows).astype(int)
        np.maximum.at(reach, frames.row, frames.col)
        return reach

    def turns(self, rows: np.ndarray) -> np.ndarray:
        """A full turn for each row that is a direction, and else 0."""
        return np.array([variable.turn for variable in self.variables])[self.variable[rows]]

    def departures(self, rows: np.ndarray, hx: np.ndarray) -> np.ndarray:
        """The rows' values less `hx`; for a direction, by the shorter way round."""
        change, turns = self.value[rows] - hx, self.turns(rows)
        if not turns.any():
            return change
        return np.where(turns > 0, cf.wrapped(change, np.where(turns > 0, turns, 1)), change)

    def feedback(self, step: int) -> tuple[np.ndarray, ...]:
        """What a cycle found for a step's rows, as the columns `found`."""
        rows = self.rows(step)
        return tuple(column[rows] for column in self.found)

    @property
    def found(self) -> tuple[np.ndarray, ...]:
        """The columns that a cycle fills in."""
        return self.fate, self.background, self.spread, self.analysis, self.analysis_spread

    def _reaches_back(self, rows: Any) -> np.ndarray:
        """Which rows have a regression on the step's start, as well as on its end."""
        return self._both_ends[rows]

    def _calibrate(self, variable: ObsVariable, rows: np.ndarray, timing: Timing) -> None:
        """Give the rows that a calibration knows to its operator."""
        calibration = self.calibrations[variable.set]
        series = calibration.match(variable, self.output[rows], timing)
        if variable.source is None:  # only the time keeps a known station's other reports out
            other = timing.known_station & (series < 0) & (self.fate[rows] != Fate.FLAGGED)
            self.fate[rows[other]], timing.step[other] = Fate.OUTSIDE_WINDOW, -1
        known = (series >= 0) & ~np.isin(self.fate[rows], (Fate.OUT_OF_BOUNDS, Fate.FLAGGED))
        rows, series = rows[known], series[known]
        self.series[rows], self.column[rows] = series, calibration.start + 2 * series
        self.error[rows], self.offset[rows] = calibration.error_and_bias(series, self.end[rows])
        self.fate[rows], self.rise[rows] = Fate.USED, np.nan
        learnt = calibration.learnt
        self._both_ends[rows] = learnt.series["slot"].to_numpy()[series] < learnt.slots

    def _place_in_time(self, variable: ObsVariable, rows: np.ndarray, timing: Timing) -> None:
        timing.check_unstated(self._site[rows])
        timing.check_extremes()
        timing.weigh()
        timed = self.fate[rows] != Fate.NOT_IN_STATE
        self.step[rows[timed]], self.share[rows] = timing.step[timed], timing.share
        self.nearest_step[rows[timed]] = timing.nearest_step[timed]
        self.at_start[rows] = timing.at_start & (self.step[rows] == 0)
        timed &= self.fate[rows] != Fate.FLAGGED
        self.fate[rows[timed & (timing.step < 0)]] = Fate.OUTSIDE_WINDOW
        self.fate[rows[timed & timing.refused]] = Fate.WRONG_PERIOD
        self.time[rows], self.period[rows] = timing.time, timing.period
        self.causes |= dict.fromkeys(timing.causes, Fate.WRONG_PERIOD)

    def _apply_sources(self) -> None:
        """What the linear operators say without a forecast: their offsets, and their domain."""
        for source in self.sources:
            compiled, own = source.compiled, self.column - source.start
            rows = np.flatnonzero(
                (own >= 0) & (own < compiled.layout.size) & (self.fate == Fate.USED)
            )
            if compiled.offset is not None:
                self.offset[rows] += compiled.offset[own[rows]] * self.frames[rows].sum(1)
            if compiled.matrix is not None and not source.varies_in_time:
                empty = np.diff(compiled.matrix.indptr) == 0
                self.fate[rows[empty[own[rows]]]] = Fate.OUTSIDE_DOMAIN

    def _keep_nearest(self, gap: np.ndarray) -> None:
        """Keep each station's report nearest to each step. Of duplicates, the last counts."""
        rows = np.flatnonzero(self.fate == Fate.USED)
        site = (self.step + ~self.at_start)[rows] * len(self.variables) + self.variable[rows]
        site = site * (self.output.max(initial=0) + 1) + self._site[rows]
        if (self.period[rows] > 0).any() or (self.share[rows] < 1).any():
            kinds = {"site": site, "period": self.period[rows], "share": self.share[rows]}
            site = pd.DataFrame(kinds).groupby(list(kinds), dropna=False).ngroup().to_numpy()
        shared = pd.Series(site).duplicated(keep=False).to_numpy()
        rows, site = rows[shared], site[shared]
        # Without ids, different values at one place and time are different instruments.
        named = np.array([s.sites is None or s.sites.named for s in self.sets])[self.set[rows]]
        times = np.nan_to_num(self.time[rows])
        table = pd.DataFrame({"site": site, "time": times, "gap": gap[rows]})
        twice = table.assign(value=np.where(named, 0, self.value[rows])).duplicated(keep="last")
        best = table.sort_values(["gap", "time"]).groupby("site")["time"].transform("first")
        self.fate[rows[(table["time"] != best.sort_index()).to_numpy()]] = Fate.NOT_NEAREST
        self.fate[rows[twice.to_numpy()]] = Fate.DUPLICATE

    def to_dataframe(self) -> pd.DataFrame:
        """The reports as they were given, in the rows' order, with a `key` that identifies each."""
        tables = [variable.set.obs.table_of(variable.name) for variable in self.variables]
        for table in tables:
            identity = table[sorted(set(table) - {"error", "units", "report", "flagged"})]
            table["key"] = pd.util.hash_pandas_object(identity, index=False)
        frame = pd.concat(tables, ignore_index=True)
        if self._joined.any() and "period" in frame and frame["period"].dtype.kind == "m":
            frame.loc[self._joined, "period"] = pd.to_timedelta(self.period[self._joined], "s")
        each = [obs_set.obs.table_attrs() for obs_set in self.sets]
        frame.attrs["variables"] = {k: v for own in each for k, v in own["variables"].items()}
        levels = {own["level"] for own in each if "level" in own}
        if len(levels) == 1 and len({obs_set.obs.level_kind for obs_set in self.sets}) == 1:
            frame.attrs["level"] = levels.pop()
        return frame
