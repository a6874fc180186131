"""The background check, from one step to the next."""

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.filters import Communicator
from xda.matching import ObsTable
from xda.observations import Fate
from xda.screening._outliers import accepted_far_off, gross_errors, likelier_units, outliers

_MOST_REJECTED_STEPS = 2  # steps in a row that may lose every report of a variable
_NEARLY_ALL = 0.9  # with this share of a variable's reports suspect, its units are questioned


class BackgroundCheck:
    """Rejects rows that lie too far from the forecast. A `threshold` of None lets all pass.

    `consecutive_rejections` counts each variable's steps in a row without a report that passed.
    Each of the `warnings` stands under a topic, so that a run gives it once. A skewed variable,
    such as rain, lies many spreads from its forecast at times, so it may depart by its `tails`.
    """

    def __init__(
        self, table: ObsTable, comm: Communicator, threshold: float | None, tails: Tensor | None
    ) -> None:
        self._tails = np.zeros(len(table.variables))
        for number, variable in enumerate(table.variables):
            if tails is not None and (name := variable.state_variable) is not None:
                self._tails[number] = float(tails[table.layout.fields[name].span].abs().max())
        self.table, self.comm, self.threshold = table, comm, threshold
        self.consecutive_rejections = np.zeros(len(table.variables), int)
        self.warnings: dict[str, str] = {}

    def resume(self, counts: np.ndarray) -> None:
        """Go on from an earlier step. A run that is extended may have other variables."""
        self.consecutive_rejections[: len(counts)] = counts[: len(self.consecutive_rejections)]

    def __call__(
        self, rows: np.ndarray, at: cf.Locations, inside: np.ndarray, forecast: Tensor
    ) -> None:
        """Check those of the `rows`, which lie `at` some places, that are `inside` the domain."""
        if self.threshold is None:
            return
        table, rows = self.table, rows[inside]
        variable = table.variable[rows]
        departure = table.value[rows] - table.background[rows]
        departure_std = np.hypot(table.spread[rows], table.error[rows])
        departure_std = np.maximum(departure_std, self._tails[variable] / self.threshold)
        suspect = np.abs(departure) > self.threshold * departure_std
        counts = self.consecutive_rejections
        before, counts[variable] = counts.copy(), 0
        for number in np.flatnonzero(np.bincount(variable[suspect])).tolist():
            own = np.flatnonzero(variable == number)
            field_std = self._field_std(number, forecast, table.background[rows[own]])
            field_std = float(np.hypot(field_std, np.median(departure_std[own])))
            if suspect[own].mean() > _NEARLY_ALL and self._mislabelled(
                number, rows[own], field_std
            ):
                table.fate[rows[own]] = Fate.WRONG_UNITS
                continue
            gross = suspect[own] & gross_errors(
                departure[own], table.background[rows[own]], field_std
            )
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

    def _field_std(self, number: int, forecast: Tensor, background: np.ndarray) -> float:
        """The standard deviation of a variable over members and space."""
        name = self.table.variables[number].state_variable
        if name is None:
            return float(background.std())
        values = forecast[:, self.table.layout.fields[name].span]
        means = values.nanmean(1, keepdim=True)
        moments = torch.cat([means, (values - means).square().nanmean(1, keepdim=True)], 1)
        mean, variance = self.comm.gather(moments).double().T
        return float((mean.var(correction=0) + variance.mean()).sqrt())
