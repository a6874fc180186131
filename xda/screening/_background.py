"""The background check, from one step to the next."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from xda import cf
from xda.filters import Step
from xda.matching import ObsTable
from xda.observations import Fate
from xda.screening._kinds import Kinds
from xda.screening._outliers import (
    accepted_far_off,
    beyond_range,
    gross_errors,
    outliers,
)
from xda.screening._wrong_units import likelier_units

_MOST_REJECTED_STEPS = 2  # steps in a row that may lose every report of a variable
_NEARLY_ALL = 0.9  # with this share of a variable's reports suspect, its units are questioned


class BackgroundCheck:
    """Rejects rows that lie too far from the forecast. A `threshold` of None lets all pass.

    Each of the `warnings` stands under a topic, so that a run gives it once. A skewed variable,
    such as rain, lies many spreads from its forecast at times, so it may depart by its `tails`.
    Such a variable is `showery`, as is any other that is bounded at zero.
    """

    def __init__(self, table: ObsTable, threshold: float | None, tails: Tensor | None) -> None:
        self.table = table
        self.threshold = threshold
        self.kinds = Kinds(table)
        self._tails = np.zeros(len(table.variables))
        self.showery = np.zeros(len(table.variables), bool)
        for number, variable in enumerate(table.variables):
            if tails is not None and variable.state_variable is not None:
                span = table.layout.fields[variable.state_variable].span
                self._tails[number] = float(tails[span].abs().max())
            if variable.layout is not None:
                like = variable.layout.template[variable.target]
                quantity = cf.likely_quantity(variable.target, like)
                self.showery[number] = quantity is not None and quantity.bounds[0] == 0
        self.showery |= self._tails > 0
        self.warnings: dict[str, str] = {}

    def factors(self, step: Step) -> np.ndarray:
        """Those that the run has learnt, on each variable's error."""
        factors = np.array([step.learnt.factor(name) for name in self.kinds.names])
        return factors[self.kinds.of_variable]

    def __call__(
        self, rows: np.ndarray, errors: np.ndarray, at: cf.Locations, forecast: Tensor, step: Step
    ) -> None:
        """Check some `rows` with those `errors`, which lie `at` some places inside the domain."""
        if self.threshold is None:
            return
        table = self.table
        measured = ~table.laws.column("binary", rows)  # the law itself allows for a wrong answer
        rows = rows[measured]
        at = at.take(measured)
        variable = table.variable[rows]
        largest = np.maximum(np.abs(table.value[rows]), np.abs(table.background[rows]))
        error = table.laws.widest(rows, self.factors(step)[variable] * errors[measured], largest)
        std = np.hypot(table.spread[rows], error)
        std = np.maximum(std, self._tails[variable] / self.threshold)
        suspect = np.abs(table.value[rows] - table.background[rows]) > self.threshold * std
        self._widen_ranges(rows, step)

        reported = self.kinds.among(variable)[0]
        rejections = {name: n for name, n in step.learnt.rejections.items() if name not in reported}
        for number in np.unique(variable[suspect]).tolist():
            alike = np.flatnonzero(variable == number)
            name = self.kinds.name_of(number)
            if self._judge(number, rows[alike], std[alike], at.take(alike), forecast, step):
                rejections[name] = step.learnt.rejections.get(name, 0) + 1
        if rejections != step.learnt.rejections:
            step.learnt = replace(step.learnt, rejections=rejections)

    def _judge(
        self,
        number: int,
        rows: np.ndarray,
        std: np.ndarray,
        at: cf.Locations,
        forecast: Tensor,
        step: Step,
    ) -> bool:
        """Give fates to the rows of one variable, and say whether all of them failed.

        `std` is the standard deviation of each one's departure.
        """
        assert self.threshold is not None
        table = self.table
        background = table.background[rows]
        departure = table.value[rows] - background
        suspect = np.abs(departure) > self.threshold * std
        field_std = self._field_std(number, forecast, background, step)
        field_std = float(np.hypot(field_std, np.median(std)))
        if suspect.mean() > _NEARLY_ALL and self._mislabelled(number, rows, field_std):
            table.fate[rows] = Fate.WRONG_UNITS
            return False

        gross = suspect & gross_errors(departure, background, field_std)
        if not self.showery[number] and not table.variables[number].turn:
            ends = self._range(number, forecast, step)
            gross |= suspect & beyond_range(table.value[rows], ends, std, field_std)
        failed = gross | outliers(departure, std, field_std, self.threshold, at, table.space)
        if failed.all():
            self._warn_far(number, departure, "check their units and error, or pass qc=False")
        elif accepted_far_off(np.abs(departure) / std, failed, self.threshold):
            advice = "unless it has drifted, check their units, level, time and error"
            self._warn_far(number, departure, f"they were assimilated; {advice}")

        earlier = step.learnt.rejections.get(self.kinds.name_of(number), 0)
        forecast_is_lost = failed.all() and earlier >= _MOST_REJECTED_STEPS
        table.fate[rows[gross if forecast_is_lost else failed]] = Fate.BACKGROUND_CHECK
        return bool(failed.all())

    def _widen_ranges(self, rows: np.ndarray, step: Step) -> None:
        variable = self.table.variable[rows]
        ranges = dict(step.learnt.ranges)
        for number in np.unique(variable).tolist():
            values = self.table.background[rows[variable == number]]
            name = self.kinds.name_of(number)
            low, high = ranges.get(name, (np.inf, -np.inf))
            ranges[name] = [min(low, float(values.min())), max(high, float(values.max()))]
        if ranges != step.learnt.ranges:
            step.learnt = replace(step.learnt, ranges=ranges)

    def _range(self, number: int, forecast: Tensor, step: Step) -> tuple[float, float]:
        """That of a variable in this forecast, and at its reports in all so far."""
        low, high = step.learnt.ranges[self.kinds.name_of(number)]
        name = self.table.variables[number].state_variable
        if name is None:
            return low, high
        least, most = step.workspace.field_range(name, forecast, step.comm)
        return min(low, least), max(high, most)

    def _mislabelled(self, number: int, rows: np.ndarray, field_std: float) -> bool:
        """Whether one variable's rows would fit in other units, which a warning then names."""
        table = self.table
        variable = self.table.variables[number]
        name = variable.name
        units = variable.units
        given = cf.units_of(variable.set.obs.values[name]) or units
        better = likelier_units(table.value[rows], table.background[rows], given, units, field_std)
        if better:
            self.warnings[f"units {number}"] = (
                f"every report of {name!r} was rejected: they are read in {given}, but would fit "
                f"the forecast in the units {better}"
            )
        return better is not None

    def _warn_far(self, number: int, departure: np.ndarray, advice: str) -> None:
        variable = self.table.variables[number]
        typical = np.sort(np.abs(departure))[len(departure) // 2]
        distance = f"{typical:.3g} {variable.units or ''}".strip()
        self.warnings[f"far {number}"] = (
            f"the reports of {variable.name!r} in a step lie far from the forecast, by "
            f"{distance}: {advice}"
        )

    def _field_std(
        self, number: int, forecast: Tensor, background: np.ndarray, step: Step
    ) -> float:
        """The standard deviation of a variable over members and space."""
        name = self.table.variables[number].state_variable
        if name is None:
            return float(background.std())
        return step.workspace.field_std(name, forecast, step.comm)
