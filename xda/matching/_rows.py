"""Every report of a run as one row of some arrays, before it is matched to a step."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch

from xda import cf
from xda.bridge import StateDescription
from xda.errors import SHAPE_ATTRIBUTE
from xda.matching._calibrated import CalibratedOperator
from xda.matching._laws import ErrorLaws
from xda.matching.sets._bound import BoundOperator
from xda.matching.sets._set import ObsSet, ObsVariable
from xda.observations import Fate, Observations

Source = BoundOperator | CalibratedOperator


class ObsRows:
    """The reports of several sets, by variable, and the operators (`sources`) for them."""

    def __init__(
        self, sets: list[Observations], state: StateDescription, device: torch.device
    ) -> None:
        self.layout = state.layout
        self.calendar = state.calendar
        self.space = state.space
        self.device = device
        self.sets = [ObsSet(obs, state, device) for obs in sets]
        for obs_set in self.sets:
            obs_set.require_operator(self.sets)
        self.variables = [variable for obs_set in self.sets for variable in obs_set.variables]
        self._read_columns()
        self._number_outputs()

        # `match` fills these in.
        count = len(self.time)
        self.series = np.full(count, -1)  # of the set's calibration
        self.step = np.full(count, -1)
        self.at_start = np.zeros(count, bool)  # the first step's rows of the origin's time
        self.nearest_step = np.full(count, -1)  # the step within half a step, whatever the window
        self.share = np.ones(count)  # of its step that has passed, with exact timing
        self.offset = np.zeros(count)
        self.clockless = False  # whether the reports seem to have lost their time of day
        self.causes: dict[str, Fate] = {}  # why some rows have their fate, in words
        self._both_ends = np.zeros(count, bool)  # rows with a regression on the step's start too
        self._joined = np.zeros(count, bool)  # rows that hold the sum of several reports

        # A cycle fills these in: the forecast's mean and spread at each row, and the departure from
        # the analysis with its spread, where a result cannot give them.
        self.background = np.full(count, np.nan)
        self.spread = np.full(count, np.nan)
        self.analysis = np.full(count, np.nan, np.float32)
        self.analysis_spread = np.full(count, np.nan, np.float32)
        # And what the filter was given: the departure, which for a paired wind is a component's,
        # and the error, with any learnt factor, the model's noise between steps, and √n for each of
        # n reports that were averaged.
        self.innovation = np.full(count, np.nan)
        self.effective_error = np.full(count, np.nan)

    def _read_columns(self) -> None:
        """Join the variables' rows. `ObsVariable.columns` describes them."""
        parts = [variable.columns() for variable in self.variables]

        def column(key: str) -> np.ndarray:
            return np.concatenate([part[key] for part in parts])

        self.time = column("time")
        self.period = column("period")
        self.end = column("end")
        self.value = column("value")
        self.error = column("error")
        self.fate = column("fate")
        self.output = column("output")
        self.rise = column("rise")
        self.site = column("site")
        self._impossible = column("impossible")
        counts = [len(part["value"]) for part in parts]
        self._ends = np.cumsum([0, *counts])
        self.variable = np.repeat(np.arange(len(parts)), counts)  # an index into `variables`
        self.set = np.array([self.sets.index(v.set) for v in self.variables])[self.variable]
        self.laws = ErrorLaws(self.variables, self.variable, self.period)
        if self.laws.has_law.any():
            self.value = self.laws.within_limits(self.value)

    def _number_outputs(self) -> None:
        """Put the outputs of all sources side by side, and give each row its `column` there."""
        self.calibrations = {s: CalibratedOperator(s) for s in self.sets if s.obs.regressions}
        self.sources: list[Source] = [source for obs_set in self.sets for source in obs_set.sources]
        self.sources += self.calibrations.values()
        self.width = 0
        for source in self.sources:
            source.start = self.width
            self.width += source.compiled.layout.size
        starts = [variable.source.start if variable.source else 0 for variable in self.variables]
        self.column = self.output + np.array(starts)[self.variable]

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

    def reject_impossible(self, rows: np.ndarray | slice = slice(None)) -> None:
        """Reject those of some usable rows whose quantity cannot have their value."""
        beyond = self._impossible[rows] & (self.fate[rows] == Fate.USED)
        self.fate[rows] = np.where(beyond, Fate.OUT_OF_BOUNDS, self.fate[rows])

    def turns(self, rows: np.ndarray) -> np.ndarray:
        """A full turn for each row that is a direction, and else 0."""
        return np.array([variable.turn for variable in self.variables])[self.variable[rows]]

    def departures(self, rows: np.ndarray, hx: np.ndarray) -> np.ndarray:
        """The rows' values less `hx`; for a direction, by the shorter way round."""
        change = self.value[rows] - hx
        turns = self.turns(rows)
        if not turns.any():
            return change
        return np.where(turns > 0, cf.wrapped(change, np.where(turns > 0, turns, 1)), change)

    @property
    def found(self) -> tuple[np.ndarray, ...]:
        """The columns that a cycle fills in."""
        return (
            self.fate,
            self.background,
            self.spread,
            self.analysis,
            self.analysis_spread,
            self.innovation,
            self.effective_error,
        )

    @cached_property
    def keys(self) -> np.ndarray:
        """A hash of each report's labels and value, by which a result's record knows it."""
        return self.to_dataframe()["key"].to_numpy()

    def to_dataframe(self) -> pd.DataFrame:
        """The reports as they were given, in the rows' order, with a `key` that identifies each."""
        tables = [variable.set.obs.table_of(variable.name) for variable in self.variables]
        for table in tables:
            identity = table[sorted(set(table) - {"error", "units", "report", "flagged"})]
            table["key"] = pd.util.hash_pandas_object(identity, index=False)
        frame = pd.concat(tables, ignore_index=True)
        if self.laws.has_law.any():
            frame[SHAPE_ATTRIBUTE] = self.laws.column("label", np.arange(len(frame)))
        if self._joined.any() and "period" in frame and frame["period"].dtype.kind == "m":
            frame.loc[self._joined, "period"] = pd.to_timedelta(self.period[self._joined], "s")
        frame.attrs["variables"] = {}
        levels = set()
        for obs_set in self.sets:
            attrs = obs_set.obs.table_attrs()
            frame.attrs["variables"] |= attrs["variables"]
            if "level" in attrs:
                levels.add(attrs["level"])
        if len(levels) == 1 and len({obs_set.obs.level_kind for obs_set in self.sets}) == 1:
            frame.attrs["level"] = levels.pop()
        return frame
