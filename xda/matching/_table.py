"""Every report of a run in one table, matched to the run's times."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda import cf
from xda.matching._gauges import added_up, least_gaps, shortest_spans
from xda.matching._identity import fixed_order
from xda.matching._repeats import drop_assimilated, drop_clockless, drop_copies, keep_nearest
from xda.matching._rows import ObsRows
from xda.matching._timing import TimeSteps, Timing
from xda.matching._winds import WindPairs
from xda.matching.sets._set import ObsVariable
from xda.observations import Fate

Terms = dict[int, sparse.csr_array]
_LONE_STEPS = 1.5  # without another report: a station that reports at every step is not alone
_LONGEST_STEP = 20 * cf.DAY  # across a month, a straight line says little of any one day


class ObsTable(ObsRows):
    """The rows of several sets, as arrays. `match` gives each its `step` and a first `fate`.

    What a row is compared with is its `offset` plus a weighted sum of the `sources`' outputs, at
    its step and at earlier ones: see `terms`. Most rows have one such term.
    """

    def match(self, axis: TimeSteps) -> None:
        """Match the reports to the steps."""
        self.axis = axis
        gap = self._match_times()
        self._apply_sources()
        keep_nearest(self, gap)
        self.clockless = drop_clockless(self)
        drop_copies(self)
        drop_assimilated(self, axis.assimilated)
        self.winds = WindPairs(self)
        self._order = fixed_order(self)
        self._starts = np.searchsorted(self.step[self._order], np.arange(len(axis.times) + 1))

    def _match_times(self) -> np.ndarray:
        """Find each row's step, and its weights `frames` (row, steps back) of the states in time.

        Returns each row's distance in time from where it is compared.
        """
        lone = self.lone(self.axis.origin, self.axis.spacing)
        gap = np.zeros(len(self.time))
        entries = []
        for variable in self.variables:
            if variable.layout is None:
                continue
            rows = self.rows_of(variable)
            absorbed = self._add_up(variable, rows)
            timing = Timing(
                self.axis, variable, self.time[rows], self.period[rows], self.end[rows], lone[rows]
            )
            if variable.set in self.calibrations:
                self._calibrate(variable, rows, timing)
            self._place_in_time(variable, rows, timing)
            self.fate[absorbed] = Fate.AVERAGED
            self.step[absorbed] = -1
            gap[rows] = timing.gap
            entries.append((rows[timing.rows], timing.backs, timing.weights))
        rows, backs, weights = map(np.concatenate, zip(*entries, strict=True))
        count = backs.max(initial=0) + 1
        self.frames = sparse.csr_array((weights, (rows, backs)), (len(gap), count))
        self.frames_back = max(self.frames.shape[1] - 1, int(self._both_ends.any()))
        # A random projection tells rows with other weights apart, for `signature`.
        self._timing = self.frames @ np.random.default_rng(0).random(count)
        return gap

    def lone(self, origin: float | None, spacing: float) -> np.ndarray:
        """The rows that are compared at their own time, as their platform has no other near it.

        A window suits stations that report often. It would lose most of the floats that surface
        once in ten days, at any hour. This applies to a model's steps, which begin at `origin`.
        """
        lone = np.zeros(len(self.time), bool)
        if origin is None or self.calendar == cf.PLAIN or spacing > _LONGEST_STEP:
            return lone
        for variable in self.variables:
            obs = variable.set.obs
            sites = variable.set.sites
            timing_given = obs.window is not None or obs.timing == "exact" or obs.regressions
            if timing_given or sites is None or variable.periods or variable.is_amount:
                continue
            rows = self.rows_of(variable)
            rows = rows[(self.fate[rows] == Fate.USED) & ~(self.period[rows] > 0)]
            gap_to_step = np.abs(cf.wrapped(self.time[rows] - origin, spacing))
            off = gap_to_step > obs.window_for(spacing, True)
            if not off.any() or variable.layout is None:
                continue
            places = xr.Variable("station", np.arange(len(sites.table)))
            place = variable.layout.at(variable.target, places, self.output[rows])
            gaps = [least_gaps(platform[place], self.time[rows]) for platform in sites.platforms()]
            alone = np.min(gaps, 0) > _LONE_STEPS * spacing
            if (alone & off).any():
                lone[rows] = alone
        return lone

    def _add_up(self, variable: ObsVariable, rows: np.ndarray) -> np.ndarray:
        """Join short sums or means that fill one of the state's periods. The last gets the whole.

        Returns the other rows.
        """
        periods = variable.periods
        axis = self.axis
        rows = rows[(self.fate[rows] == Fate.USED) & (self.period[rows] > 0)]
        rows = rows[~self._impossible[rows]]
        said = cf.statistic_of(variable.set.obs.values[variable.name]) or "sum"
        if not (periods and rows.size and {said, periods.statistic} <= {"sum", "mean"}):
            return rows[:0]
        starts, ends = periods.at(axis.frames, axis.spacing)
        columns = {"site": self.site, "end": self.end, "period": self.period}
        columns |= {"value": self.value, "error": self.error}
        reports = pd.DataFrame({k: column[rows] for k, column in columns.items()}, rows)
        parts = added_up(reports, ends, shortest_spans(starts, ends))
        if self.laws.has_law[parts.index].any():
            law = variable.error_shape.text()
            cause = (
                f"reports of {variable.name!r} with the error {law} cannot be added up: sum them"
            )
            self.causes[f"{cause} over the state's period first"] = Fate.WRONG_PERIOD
            return rows[:0]
        groups = parts.groupby("group")
        last = ~parts["group"].duplicated(keep="last")
        whole = parts.index[last]
        how = "sum" if periods.statistic == "sum" else "mean"
        variances = (parts["error"] ** 2).groupby(parts["group"])
        self.value[whole] = groups["value"].transform(how)[last]
        self.error[whole] = np.sqrt(variances.transform(how)[last]).where(parts["error"].notna())
        self.period[whole] = parts["span"][last]
        self._joined[whole] = True
        return parts.index[~last].to_numpy()

    def rows(self, step: int, stop: int | None = None) -> np.ndarray:
        """All rows that `match` gave to a step, or to those up to `stop`, whatever their fate."""
        if stop is None:
            stop = step + 1
        return self._order[self._starts[step] : self._starts[stop]]

    def usable(self, step: int) -> np.ndarray:
        """The rows of a step that are left to screen."""
        rows = self.rows(step)
        return rows[self.fate[rows] == Fate.USED]

    def terms(self, rows: np.ndarray, as_reported: bool = False, one_time: bool = False) -> Terms:
        """By how many steps back, the weights (row, output) of the sources' outputs.

        Winds are assimilated as components, unless `as_reported`. With `one_time`, the weights of
        the times are left out.
        """
        count = len(rows)
        shape = (len(rows), self.width)
        spatial = sparse.csr_array((np.ones(count), self.column[rows], np.arange(count + 1)), shape)
        if not as_reported:
            spatial = self.winds.substituted(rows, spatial)
        if one_time:
            return {0: spatial}
        frames = self.frames[rows].tocsc()
        terms = {}
        for back in [0, *np.flatnonzero(np.diff(frames.indptr)[1:]) + 1]:
            weights = sparse.diags_array(frames[:, [back]].toarray()[:, 0])
            terms[int(back)] = sparse.csr_array(weights @ spatial)
        earlier = np.flatnonzero(self._both_ends[rows])
        if earlier.size:  # a calibration's next output is its part on the step's start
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
        frames = self.frames[rows].tocoo()
        reach = self._both_ends[rows].astype(int)
        np.maximum.at(reach, frames.row, frames.col)
        return reach

    def feedback(self, step: int) -> tuple[np.ndarray, ...]:
        """What a cycle found for a step's rows, as the columns `found`."""
        rows = self.rows(step)
        return tuple(column[rows] for column in self.found)

    def _calibrate(self, variable: ObsVariable, rows: np.ndarray, timing: Timing) -> None:
        """Give the rows that a calibration knows to its operator."""
        calibration = self.calibrations[variable.set]
        series = calibration.match(variable, self.output[rows], timing)
        if variable.source is None:  # only the time keeps a known station's other reports out
            other = timing.known_station & (series < 0) & (self.fate[rows] != Fate.FLAGGED)
            self.fate[rows[other]] = Fate.OUTSIDE_WINDOW
            timing.step[other] = -1
        known = (series >= 0) & ~np.isin(self.fate[rows], (Fate.OUT_OF_BOUNDS, Fate.FLAGGED))
        rows = rows[known]
        series = series[known]
        self.series[rows] = series
        self.column[rows] = calibration.start + 2 * series
        self.error[rows], self.offset[rows] = calibration.error_and_bias(series, self.end[rows])
        self.fate[rows] = Fate.USED
        self.rise[rows] = np.nan
        learnt = calibration.learnt
        self._both_ends[rows] = learnt.series["slot"].to_numpy()[series] < learnt.slots

    def _place_in_time(self, variable: ObsVariable, rows: np.ndarray, timing: Timing) -> None:
        timing.check_unstated(self.site[rows])
        timing.check_extremes()
        timing.weigh()
        timed = self.fate[rows] != Fate.NOT_IN_STATE
        self.step[rows[timed]] = timing.step[timed]
        self.share[rows] = timing.share
        self.nearest_step[rows[timed]] = timing.nearest_step[timed]
        self.at_start[rows] = timing.at_start & (self.step[rows] == 0)
        timed &= self.fate[rows] != Fate.FLAGGED
        self.fate[rows[timed & (timing.step < 0)]] = Fate.OUTSIDE_WINDOW
        self.fate[rows[timed & timing.refused]] = Fate.WRONG_PERIOD
        self.time[rows] = timing.time
        self.period[rows] = timing.period
        self.causes |= dict.fromkeys(timing.causes, Fate.WRONG_PERIOD)

    def _apply_sources(self) -> None:
        """What the linear operators say without a forecast: their offsets, and their domain."""
        for source in self.sources:
            compiled = source.compiled
            output = self.column - source.start
            of_source = (output >= 0) & (output < compiled.layout.size)
            rows = np.flatnonzero(of_source & (self.fate == Fate.USED))
            if compiled.offset is not None:
                self.offset[rows] += compiled.offset[output[rows]] * self.frames[rows].sum(1)
            if compiled.matrix is not None and not source.varies_in_time:
                empty = np.diff(compiled.matrix.indptr) == 0
                self.fate[rows[empty[output[rows]]]] = Fate.OUTSIDE_DOMAIN
