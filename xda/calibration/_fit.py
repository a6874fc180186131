"""Learning the regressions of all stations."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda import cf
from xda.calibration._predictors import Neighbourhoods, read_history
from xda.calibration._ridge import LEAST_REPORTS, regress
from xda.diffusion import evenly
from xda.matching import ObsSet, ObsVariable
from xda.observations import Fate, Regressions, hour_bits, slot_of
from xda.support import progress_bar

_REGULAR = 1e-3  # of a step, by which the history's times may be rounded
_SLOTS = 8  # in a step, at most: nearer reports tell little more
_MONTHS = 11  # that a seasonal cycle needs
_PER_TERM = 10  # reports for each term of a cycle
_SAMPLES = 4096  # residuals that are kept of each series, for their correlations
_LEVELS = 20  # of eight bits, to a standard deviation of those
_SAME_STATION = 0.03  # of the grid's spacing, that a station may move: 5 km on a grid of 1.5°
_REACH = 2.5  # gaps between stations, over which errors may correlate; by trial
_LEAST_SHRINKAGE = 0.02  # of the correlations, however long the record; by trial
_LEAST_ERROR = 1e-4  # of a series' own variation, below which single precision is the limit


class Learner:
    """Collects the series of each observed variable, and gives their `Regressions`.

    A step is divided into `slots`, which count back from its end. A *series* is the regression of
    one station's reports in one slot, on the states at both ends of the step. One more, numbered
    `slots`, regresses the reports at the step's end on that state alone.
    """

    def __init__(self, obs_set: ObsSet, history: xr.Dataset, time: cf.TimeAxis) -> None:
        self.set = obs_set
        self.history = history
        self.dim = str(time.dim)
        self.layout = obs_set.layout
        self.space = obs_set.space
        self.times = cf.to_number(time.values)
        self.calendar = cf.calendar_of(time.values)
        gaps = np.sort(np.diff(self.times))
        if not gaps[0] > 0:
            raise ValueError("the history holds a time twice, or none: use drop_duplicates first")
        self.step = float(gaps[(len(gaps) - 1) // 2])
        self.previous = cf.match_times(self.times, self.times - self.step, self.calendar)
        if np.median(slot_of(self.times, self.times[0], self.step, 1)[2]) > _REGULAR * self.step:
            raise ValueError("a calibration needs a history with one fixed step, unlike months")
        self.terms = cf.cycle_terms(self.times, self.calendar)
        self.near = Neighbourhoods(self.layout, self.space)
        self.samples = evenly(np.arange(len(self.times)), _SAMPLES)
        self.slots = 1
        self.series: list[dict[str, Any]] = []

    def learn(self, variables: list[ObsVariable], progress: bool) -> None:
        """Fit every series that has enough reports."""
        for variable in variables:
            self.slots = max(self.slots, self._slots(variable))
        for variable in variables:
            self._learn_variable(variable, progress)

    def _learn_variable(self, variable: ObsVariable, progress: bool) -> None:
        stations, points = variable.places()
        reports = self._reports(variable)
        near = self.near.of(points)
        usable = [p for p in range(len(reports)) if reports[p].shape[1] >= LEAST_REPORTS]
        usable = [p for p in usable if near[p].size]
        if not usable:
            return
        plain = {}  # each station's row of the plain operator, if there is one
        if variable.source and variable.source.compiled.matrix is not None:
            first = int(variable.output.min())
            for p in usable:
                plain[p] = variable.source.compiled.matrix[[first + p]]
                near[p] = np.union1d(near[p], plain[p].indices)

        needed = np.unique(np.concatenate([near[p] for p in usable]))
        values, origin = read_history(self.history, self.layout, self.dim, needed)
        for p in progress_bar(progress, variable.name, len(usable), 0, iterable=usable):
            index = np.searchsorted(needed, near[p])
            x = values[index].T.astype(float)
            guess = plain[p][:, near[p]].toarray()[0] if plain else np.zeros(len(index))
            labels = {"variable": variable.name, "units": variable.units or "", **stations.iloc[p]}
            for series in self._station(reports[p], x, origin[index], guess):
                self.series.append(labels | series | {"point": points[p], "places": near[p]})

    def _slots(self, variable: ObsVariable) -> int:
        """As many as the usual station has reports in a step."""
        columns = variable.columns()
        some = np.isin(columns["output"], evenly(pd.unique(columns["output"]), _SLOTS**2))
        pairs = pd.DataFrame({key: columns[key][some] for key in ("output", "time")})
        pairs = pairs.drop_duplicates()
        gap = pairs.sort_values("time").groupby("output")["time"].diff().median()
        return int(np.clip(round(self.step / gap), 1, _SLOTS)) if gap > 0 else 1

    def _reports(self, variable: ObsVariable) -> list[np.ndarray]:
        """For each place, the (frame, slot, value) of the report nearest to each slot."""
        columns = variable.columns()
        start = self.times[0]
        sound = np.isin(columns["fate"], (Fate.USED, Fate.NOT_IN_STATE, Fate.BAD_ERROR))
        sound &= ~(columns["period"] > 0)
        sound &= np.isfinite(columns["time"] + columns["value"])
        time, value, place = (columns[key][sound] for key in ("time", "value", "output"))
        del columns
        steps, slot, gap = slot_of(time, start, self.step, self.slots)
        ends = start + np.arange(steps.min(initial=0), steps.max(initial=0) + 1) * self.step
        frame = cf.match_times(self.times, ends, self.calendar)[steps - steps.min(initial=0)]
        window = self.set.obs.window_for(self.step / self.slots, self.calendar != cf.PLAIN)
        rows = np.flatnonzero((frame >= 0) & (gap <= window + 1e-6 * self.step))
        key = ((place[rows] * len(self.times) + frame[rows]) * self.slots) + slot[rows]
        order = np.lexsort((-rows, gap[rows], key))  # of duplicates, the last counts
        rows = rows[order[np.diff(key[order], prepend=-1) != 0]]
        first = int(variable.output.min())
        edges = np.searchsorted(place[rows], first + np.arange(1, variable.output.size))
        return np.split(np.array([frame[rows], slot[rows], value[rows]]), edges, 1)

    def _station(
        self, reports: np.ndarray, x: np.ndarray, origin: np.ndarray, guess: np.ndarray
    ) -> Iterator[dict[str, Any]]:
        """Its series. Each regresses what the plain operator, with the weights `guess`, leaves."""
        whole = np.append(np.isfinite(x).all(1), False)
        for slot in range(self.slots + 1):
            alone = slot == self.slots
            frames, _, y = reports[:, reports[1] == slot % self.slots]
            frames = frames.astype(int)
            known = whole[frames] & (alone | whole[self.previous[frames]])
            frames = frames[known]
            y = y[known]
            if len(y) < LEAST_REPORTS or not np.ptp(y):  # or the instrument is stuck
                continue
            if alone:
                predictors = x[frames]
                start = guess
            else:
                predictors = np.hstack([x[frames], x[self.previous[frames]]])
                share = 1 - slot / self.slots
                start = np.r_[share * guess, (1 - share) * guess]
            terms = self._terms(frames)
            fit = regress(y - predictors @ start, self.terms[np.ix_(frames, terms)], predictors)
            if fit is None:
                continue
            slopes = np.zeros((2, len(origin)))  # on the state at the step's end, and at its start
            slopes.flat[: len(start)] = start + fit.slopes
            bias = np.zeros(self.terms.shape[1])
            bias[terms] = fit.bias
            bias[0] -= slopes.sum(0) @ origin
            errors = self._errors(fit.residuals, frames[fit.kept], _LEAST_ERROR * y.std())
            yield {"slot": slot, "slopes": slopes, "bias": bias} | errors

    def _errors(self, residuals: np.ndarray, frames: np.ndarray, least: float) -> dict[str, object]:
        """What a series keeps of its residuals at some frames."""
        error = max(np.sqrt(np.mean(residuals**2)), least)
        rounded = np.zeros(len(self.times), np.int8)
        rounded[frames] = np.round(residuals / error * _LEVELS).clip(-127, 127)
        return {
            "hours": int(np.bitwise_or.reduce(hour_bits(self.times[frames], self.calendar))),
            "count": len(frames),
            "error": error,
            "residuals": rounded[self.samples],
        }

    def _terms(self, frames: np.ndarray) -> np.ndarray:
        """Those of `cf.cycle_terms` that reports at these frames can tell."""
        dated = self.calendar != cf.PLAIN
        phases = cf.year_phase(self.times[frames], self.calendar)
        months = np.unique((12 * phases).astype(int)).size
        seasonal = dated and months >= _MONTHS and len(frames) >= 5 * _PER_TERM
        daily = dated and self.step < cf.DAY and len(frames) >= (13 if seasonal else 5) * _PER_TERM
        return np.flatnonzero(np.repeat([True, seasonal, daily, seasonal and daily], [1, 4, 4, 4]))

    def regressions(self) -> Regressions:
        """All that was learnt."""
        if not self.series:
            span = " to ".join(cf.show(t) for t in self.history[self.dim].values[[0, -1]])
            raise ValueError(
                f"no station on the history's grid has {LEAST_REPORTS} reports at its times, {span}"
            )
        table = pd.DataFrame(self.series)
        points = np.stack(table["point"])
        places = np.concatenate(table["places"])
        starts = np.cumsum([0, *map(len, table["places"])])
        shape = (len(table), self.layout.size)
        now, before = (
            sparse.csr_array((weights, places, starts), shape, copy=True)
            for weights in np.concatenate(table["slopes"], 1)
        )
        before.eliminate_zeros()
        reach, shrinkage = self._regularisation(points[table["slot"] < self.slots], table["count"])
        return Regressions(
            self.layout.template[self.layout.names],
            self.layout.names,
            table[["variable", "units", "station", "level", "slot", "hours", "count", "error"]],
            points,
            now,
            before,
            np.stack(table["bias"]),
            np.stack(table["residuals"]),
            self.calendar,
            float(self.times[0]),
            self.step,
            self.slots,
            _SAME_STATION * self.near.spacing if np.isfinite(self.near.spacing) else 1e-6,
            reach,
            shrinkage,
        )

    def _regularisation(self, points: np.ndarray, counts: pd.Series) -> tuple[float, float]:
        """The taper's length, and the shrinkage for so many correlations from so few times."""
        reach = math.inf
        together = float(len(points))
        at = cf.Locations(points, np.zeros(len(points)))
        if at.located.any() and np.isfinite(self.near.radius):
            radius = float(self.space.distance(np.array(self.near.radius)))
            reach = max(radius, _REACH * cf.typical_gap(at, self.space))
            sample = self.space.wrap(points)[evenly(np.arange(len(points)), _SAMPLES)]
            tree = self.space.tree(points)
            within = tree.query_ball_point(sample, self.space.chord(reach), return_length=True)
            together = float(np.median(within))
        samples = min(float(counts.median()), _SAMPLES)
        return reach, _LEAST_SHRINKAGE + (1 - _LEAST_SHRINKAGE) * together / (together + samples)
