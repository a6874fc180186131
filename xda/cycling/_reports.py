"""Every report of a run in one table, matched to the run's times."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from xda._checks import listing
from xda.bridge._layout import Layout
from xda.cf._calendar import PLAIN
from xda.cf._labels import nearest
from xda.cycling._source import Source
from xda.observations._fates import Fate
from xda.observations._observations import Observations


class Reports:
    """The rows of several sources, as arrays. `match` gives each its `step` and a first `fate`."""

    def __init__(
        self,
        sets: list[Observations],
        layout: Layout,
        calendar: str | None,
        time: Any,
        device: torch.device,
    ) -> None:
        self.calendar = calendar
        self.sources = [Source(obs, layout, calendar, time, device) for obs in sets]
        self.variables = [(s, k) for s in self.sources for k in range(len(s.names))]
        firsts = np.cumsum([0, *(len(s.names) for s in self.sources)])

        def column(key: str) -> np.ndarray:
            return np.concatenate([source.columns[key] for source in self.sources])

        self.time, self.value, self.error = column("time"), column("value"), column("error")
        self.place, self.fate = column("place"), column("fate")
        counts = [len(source.columns["time"]) for source in self.sources]
        self.source = np.repeat(np.arange(len(sets)), counts)
        self.variable = column("variable") + firsts[self.source]  # an index into `variables`
        self.step = np.full(len(self.time), -1)
        self.nearby = self.step.copy()  # the step within half a step, whatever the window
        self.background, self.spread = np.full((2, len(self.time)), np.nan)  # of the forecast

    def times(self) -> np.ndarray:
        """The distinct times of the observations, with or without values."""
        times = np.unique(np.concatenate([s.times.values.ravel() for s in self.sources]))
        return times[np.isfinite(times)]

    def match(self, times: np.ndarray, spacing: float) -> None:
        """Match reports to `times`: NaN for one state without a time."""
        gap = np.zeros(len(self.time))
        for number, source in enumerate(self.sources):
            rows = np.flatnonzero((self.source == number) & (self.fate != Fate.NOT_IN_STATE))
            if not source.timed or np.isnan(times[0]):
                self._check_single(source, times)
                self.step[rows] = 0
                continue
            steps = nearest(times, self.time[rows])
            gap[rows] = np.abs(self.time[rows] - times[steps])
            slack = 2e-7 * np.abs(times).max() if self.calendar == PLAIN else 1e-3
            inside = gap[rows] <= source.obs._window(spacing, self.calendar != PLAIN) + slack
            self.step[rows[inside]] = steps[inside]
            self.nearby[rows] = np.where(gap[rows] < spacing / 2, steps, -1)
            self.fate[rows[~inside]] = Fate.OUTSIDE_WINDOW
        self._outside_domain()
        self._one_each(gap)
        self._order = np.argsort(self.step, kind="stable")
        self._starts = np.searchsorted(self.step[self._order], np.arange(len(times) + 1))

    def rows(self, step: int) -> np.ndarray:
        """All rows that `match` gave to a step, whatever their fate."""
        return self._order[self._starts[step] : self._starts[step + 1]]

    def state_variable(self, number: int) -> str | None:
        """The state variable that one of `variables` holds means of, if any."""
        source, k = self.variables[number]
        plain = source.compiled.matrix is not None and source.targets[k] in source.layout.fields
        return source.targets[k] if plain else None

    def check_bounds(self, low: np.ndarray, high: np.ndarray) -> None:
        """Reject values that lie beyond the state's bounds by more than their error explains."""
        for number, (source, _) in enumerate(self.variables):
            name = self.state_variable(number)
            if name is not None:
                span, slack = source.layout.fields[name].span, 4 * self.error
                beyond = np.maximum(low[span].min() - self.value, self.value - high[span].max())
                own = (self.variable == number) & (self.fate == Fate.USED)
                self.fate[own & (beyond > slack)] = Fate.OUT_OF_BOUNDS

    def _check_single(self, source: Source, times: np.ndarray) -> None:
        if len(times) > 1:
            raise ValueError(
                f"the observed {listing(source.names)} have no time, but there are {len(times)} "
                "steps: give them a time coordinate, or name their time column in columns="
            )
        if source.timed and np.unique(source.times.values).size > 1:
            raise ValueError("the ensemble has no time, but the reports have several: give it one")

    def _outside_domain(self) -> None:
        for number, source in enumerate(self.sources):
            if source.compiled.matrix is not None and not source.operator._timed:
                rows = np.flatnonzero((self.source == number) & (self.fate == Fate.USED))
                empty = np.diff(source.compiled.matrix.indptr) == 0
                self.fate[rows[empty[self.place[rows]]]] = Fate.OUTSIDE_DOMAIN

    def _one_each(self, gap: np.ndarray) -> None:
        """Keep each station's report nearest to each step. Of duplicates, the last counts."""
        rows = np.flatnonzero(self.fate == Fate.USED)
        site = self.step[rows] * len(self.variables) + self.variable[rows]
        site = site * (self.place.max(initial=0) + 1) + self.place[rows]
        shared = pd.Series(site).duplicated(keep=False).to_numpy()
        rows, site = rows[shared], site[shared]
        # Without ids, different values at one place and time are different instruments.
        named = np.array([source.tie.named for source in self.sources])[self.source[rows]]
        times = np.nan_to_num(self.time[rows])
        table = pd.DataFrame({"site": site, "time": times, "gap": gap[rows]})
        twice = table.assign(value=np.where(named, 0, self.value[rows])).duplicated(keep="last")
        best = table.sort_values(["gap", "time"]).groupby("site")["time"].transform("first")
        self.fate[rows[(table["time"] != best.sort_index()).to_numpy()]] = Fate.NOT_NEAREST
        self.fate[rows[twice.to_numpy()]] = Fate.DUPLICATE

    def table(self) -> pd.DataFrame:
        """The reports as they were given, in the rows' order, with a `key` that identifies each."""
        tables = [source.obs._table(source.names[k]) for source, k in self.variables]
        for table in tables:
            identity = table[sorted(set(table) - {"error", "units", "report"})]
            table["key"] = pd.util.hash_pandas_object(identity, index=False)
        return pd.concat(tables, ignore_index=True)
