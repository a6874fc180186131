"""Every report of a run in one table, matched to the run's times."""

from typing import Any

import numpy as np
import pandas as pd

from xda import cf
from xda.bridge import Layout
from xda.matching._set import ObsSet
from xda.observations import Fate, Observations
from xda.support import listing

# How far beyond its window a time may be rounded: a plain number in single precision, and a date.
_ROUNDING, _MILLISECOND = 2e-7, 1e-3


class ObsTable:
    """The rows of several sets, as arrays. `match` gives each its `step` and a first `fate`."""

    def __init__(
        self, sets: list[Observations], layout: Layout, calendar: str | None, time: Any, device: Any
    ) -> None:
        self.layout, self.calendar, self.device = layout, calendar, device
        self.space = cf.Space(layout.template, layout.grid)
        self.sets = [ObsSet(obs, layout, calendar, time, device) for obs in sets]
        self.variables = [(s, k) for s in self.sets for k in range(len(s.names))]
        firsts = np.cumsum([0, *(len(s.names) for s in self.sets)])

        def column(key: str) -> np.ndarray:
            return np.concatenate([own.columns[key] for own in self.sets])

        self.time, self.value, self.error = column("time"), column("value"), column("error")
        self.output, self.fate = column("output"), column("fate")
        counts = [len(own.columns["time"]) for own in self.sets]
        self.set = np.repeat(np.arange(len(sets)), counts)
        self.variable = column("variable") + firsts[self.set]  # an index into `variables`
        self.step = np.full(len(self.time), -1)
        self.nearest_step = self.step.copy()  # the step within half a step, whatever the window
        self.background, self.spread = np.full((2, len(self.time)), np.nan)  # of the forecast

    def times(self) -> np.ndarray:
        """The distinct times of the observations, with or without values."""
        times = np.unique(np.concatenate([s.times.values.ravel() for s in self.sets]))
        return times[np.isfinite(times)]

    def match(self, times: np.ndarray, spacing: float) -> None:
        """Match reports to `times`: NaN for one state without a time."""
        gap = np.zeros(len(self.time))
        for number, own in enumerate(self.sets):
            rows = np.flatnonzero((self.set == number) & (self.fate != Fate.NOT_IN_STATE))
            if not own.timed or np.isnan(times[0]):
                self._check_single(own, times)
                self.step[rows] = 0
                continue
            steps = cf.nearest(times, self.time[rows])
            gap[rows] = np.abs(self.time[rows] - times[steps])
            slack = _ROUNDING * np.abs(times).max() if self.calendar == cf.PLAIN else _MILLISECOND
            inside = gap[rows] <= own.obs._window(spacing, self.calendar != cf.PLAIN) + slack
            self.step[rows[inside]] = steps[inside]
            self.nearest_step[rows] = np.where(gap[rows] < spacing / 2, steps, -1)
            self.fate[rows[~inside]] = Fate.OUTSIDE_WINDOW
        self._outside_domain()
        self._keep_nearest(gap)
        self._order = np.argsort(self.step, kind="stable")
        self._starts = np.searchsorted(self.step[self._order], np.arange(len(times) + 1))

    def rows(self, step: int) -> np.ndarray:
        """All rows that `match` gave to a step, whatever their fate."""
        return self._order[self._starts[step] : self._starts[step + 1]]

    def usable(self, step: int) -> np.ndarray:
        """The rows of a step that are left to screen."""
        rows = self.rows(step)
        return rows[self.fate[rows] == Fate.USED]

    def feedback(self, step: int) -> tuple[np.ndarray, ...]:
        """What screening found for a step's rows: their fate, background and spread."""
        return tuple(
            column[self.rows(step)] for column in (self.fate, self.background, self.spread)
        )

    def state_variable(self, number: int) -> str | None:
        """The state variable that one of `variables` holds means of, if any."""
        own, k = self.variables[number]
        plain = own.compiled.matrix is not None and own.targets[k] in own.layout.fields
        return own.targets[k] if plain else None

    def _check_single(self, own: ObsSet, times: np.ndarray) -> None:
        if len(times) > 1:
            raise ValueError(
                f"the observed {listing(own.names)} have no time, but there are {len(times)} "
                "steps: give them a time coordinate, or name their time column in columns="
            )
        if own.timed and np.unique(own.times.values).size > 1:
            raise ValueError("the ensemble has no time, but the reports have several: give it one")

    def _outside_domain(self) -> None:
        for number, own in enumerate(self.sets):
            if own.compiled.matrix is not None and not own.operator.varies_in_time:
                rows = np.flatnonzero((self.set == number) & (self.fate == Fate.USED))
                empty = np.diff(own.compiled.matrix.indptr) == 0
                self.fate[rows[empty[self.output[rows]]]] = Fate.OUTSIDE_DOMAIN

    def _keep_nearest(self, gap: np.ndarray) -> None:
        """Keep each station's report nearest to each step. Of duplicates, the last counts."""
        rows = np.flatnonzero(self.fate == Fate.USED)
        site = self.step[rows] * len(self.variables) + self.variable[rows]
        site = site * (self.output.max(initial=0) + 1) + self.output[rows]
        shared = pd.Series(site).duplicated(keep=False).to_numpy()
        rows, site = rows[shared], site[shared]
        # Without ids, different values at one place and time are different instruments.
        named = np.array([own.named for own in self.sets])[self.set[rows]]
        times = np.nan_to_num(self.time[rows])
        table = pd.DataFrame({"site": site, "time": times, "gap": gap[rows]})
        twice = table.assign(value=np.where(named, 0, self.value[rows])).duplicated(keep="last")
        best = table.sort_values(["gap", "time"]).groupby("site")["time"].transform("first")
        self.fate[rows[(table["time"] != best.sort_index()).to_numpy()]] = Fate.NOT_NEAREST
        self.fate[rows[twice.to_numpy()]] = Fate.DUPLICATE

    def to_dataframe(self) -> pd.DataFrame:
        """The reports as they were given, in the rows' order, with a `key` that identifies each."""
        tables = [own.obs._table(own.names[k]) for own, k in self.variables]
        for table in tables:
            identity = table[sorted(set(table) - {"error", "units", "report"})]
            table["key"] = pd.util.hash_pandas_object(identity, index=False)
        return pd.concat(tables, ignore_index=True)
