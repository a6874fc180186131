"""The background check, from one step to the next."""

import re
from dataclasses import replace
from itertools import count

import numpy as np
from torch import Tensor

from xda import cf
from xda.filters import Step
from xda.matching import ObsTable
from xda.observations import Fate
from xda.screening._outliers import (
    accepted_far_off,
    beyond_range,
    gross_errors,
    likelier_units,
    outliers,
)

_MOST_REJECTED_STEPS = 2  # steps in a row that may lose every report of a variable
_NEARLY_ALL = 0.9  # with this share of a variable's reports suspect, its units are questioned


class BackgroundCheck:
    """Rejects rows that lie too far from the forecast. A `threshold` of None lets all pass.

    `consecutive_rejections` counts each variable's steps in a row without a report that passed.
    Each of the `warnings` stands under a topic, so that a run gives it once. A skewed variable,
    such as rain, lies many spreads from its forecast at times, so it may depart by its `tails`.
    Such a variable is `showery`, as is any other that is bounded at zero.
    """

    def __init__(self, table: ObsTable, threshold: float | None, tails: Tensor | None) -> None:
        self.table = table
        self.threshold = threshold
        self.kinds, self.kind = _kinds(table)
        self.names = list(self.kinds)
        self._tails = np.zeros(len(table.variables))
        self.showery = np.zeros(len(table.variables), bool)
        for number, variable in enumerate(table.variables):
            if tails is not None and (name := variable.state_variable) is not None:
                self._tails[number] = float(tails[table.layout.fields[name].span].abs().max())
            if variable.layout is not None:
                like = variable.layout.template[variable.target]
                quantity = cf.likely_quantity(variable.target, like)
                self.showery[number] = quantity is not None and quantity.bounds[0] == 0
        self.showery |= self._tails > 0
        self.consecutive_rejections = np.zeros(len(table.variables), int)
        self.warnings: dict[str, str] = {}

    def factors(self, step: Step) -> np.ndarray:
        """Those that the run has learnt, on each variable's error."""
        return np.array([step.learnt.factor(name) for name in self.names])[self.kind]

    def resume(self, counts: np.ndarray) -> None:
        """Go on from an earlier step. A run that is extended may have other variables."""
        self.consecutive_rejections[: len(counts)] = counts[: len(self.consecutive_rejections)]

    def __call__(
        self, rows: np.ndarray, at: cf.Locations, inside: np.ndarray, forecast: Tensor, step: Step
    ) -> None:
        """Check those of the `rows`, which lie `at` some places, that are `inside` the domain."""
        if self.threshold is None:
            return
        table, rows = self.table, rows[inside]
        variable = table.variable[rows]
        departure = table.value[rows] - table.background[rows]
        error = self.factors(step)[variable] * table.error[rows]
        departure_std = np.hypot(table.spread[rows], error)
        departure_std = np.maximum(departure_std, self._tails[variable] / self.threshold)
        suspect = np.abs(departure) > self.threshold * departure_std
        counts = self.consecutive_rejections
        before, counts[variable] = counts.copy(), 0
        self._widen_ranges(rows, step)
        for number in np.flatnonzero(np.bincount(variable[suspect])).tolist():
            own = np.flatnonzero(variable == number)
            field_std = self._field_std(number, forecast, table.background[rows[own]], step)
            field_std = float(np.hypot(field_std, np.median(departure_std[own])))
            if suspect[own].mean() > _NEARLY_ALL and self._mislabelled(
                number, rows[own], field_std
            ):
                table.fate[rows[own]] = Fate.WRONG_UNITS
                continue
            gross = suspect[own] & gross_errors(
                departure[own], table.background[rows[own]], field_std
            )
            if not self.showery[number] and not table.variables[number].turn:
                ends = self._range(number, forecast, step)
                values = table.value[rows[own]]
                gross |= suspect[own] & beyond_range(values, ends, departure_std[own], field_std)
            where, limit = at.take(inside).take(own), self.threshold
            rejected = outliers(
                departure[own], departure_std[own], field_std, limit, where, table.space
            )
            size = np.abs(departure[own]) / departure_std[own]
            if (rejected | gross).all():
                counts[number] = before[number] + 1
                rejected &= (
                    counts[number] <= _MOST_REJECTED_STEPS
                )  # or it is the forecast that is lost
                advice = "check their units and error, or pass qc=False"
                self._warn_far(number, departure[own], advice)
            elif accepted_far_off(size, rejected | gross, self.threshold):
                advice = "unless it has drifted, check their units, level, time and error"
                self._warn_far(number, departure[own], f"they were assimilated; {advice}")
            table.fate[rows[own[rejected | gross]]] = Fate.BACKGROUND_CHECK

    def _widen_ranges(self, rows: np.ndarray, step: Step) -> None:
        variable, ranges = self.table.variable[rows], dict(step.learnt.ranges)
        for number in np.flatnonzero(np.bincount(variable)):
            values, name = (
                self.table.background[rows[variable == number]],
                self.names[self.kind[number]],
            )
            low, high = ranges.get(name, (np.inf, -np.inf))
            ranges[name] = [min(low, float(values.min())), max(high, float(values.max()))]
        if ranges != step.learnt.ranges:
            step.learnt = replace(step.learnt, ranges=ranges)

    def _range(self, number: int, forecast: Tensor, step: Step) -> tuple[float, float]:
        """That of a variable in this forecast, and at its reports in all so far."""
        low, high = step.learnt.ranges[self.names[self.kind[number]]]
        if (name := self.table.variables[number].state_variable) is None:
            return low, high
        least, most = step.workspace.field_range(name, forecast, step.comm)
        return min(low, least), max(high, most)

    def _mislabelled(self, number: int, rows: np.ndarray, field_std: float) -> bool:
        """Whether one variable's rows would fit in other units, which a warning then names."""
        table, variable = self.table, self.table.variables[number]
        name, units = variable.name, variable.units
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


def _kinds(table: ObsTable) -> tuple[dict[str, str], np.ndarray]:
    """The kinds of report, by names that any file can hold, and each variable's place among them.

    Sets that give one variable much the same error share a kind. Any further one is numbered.
    """
    names: dict[tuple[str, str], str] = {}
    kinds = []
    for variable in table.variables:
        errors = table.error[table.rows_of(variable)]
        errors = errors[np.isfinite(errors)]
        key = (
            str(variable.target or variable.name),
            f"{np.median(errors):.1g}" if errors.size else "",
        )
        if key not in names:
            stem = re.sub(r"\W", "_", key[0])
            numbered = (f"{stem}_{k}" if k > 1 else stem for k in count(1))
            names[key] = next(name for name in numbered if name not in names.values())
        kinds.append(list(names).index(key))
    return {name: " ".join(key) for key, name in names.items()}, np.array(kinds, int)
