"""The background check, from one step to the next."""

import numpy as np
import torch
from torch import Tensor

from xda.cf._space import Places, Space
from xda.cf._units import units_of
from xda.cycling._reports import Reports
from xda.filters._team import Team
from xda.observations._fates import Fate
from xda.observations._quality import absurd, background_check, likelier_units, unaccountable

_PATIENCE = 2  # steps in a row that may lose every report of a variable


class BackgroundCheck:
    """Rejects rows that lie too far from the forecast. A `threshold` of None lets all pass.

    `strikes` counts each variable's steps in a row without a report that passed. `notes` are the
    warnings not yet given, each under a topic so that it is given once.
    """

    def __init__(self, reports: Reports, space: Space, team: Team, threshold: float | None) -> None:
        self.reports, self.space, self.team, self.threshold = reports, space, team, threshold
        self.strikes = np.zeros(len(reports.variables), int)
        self.notes: dict[str, str] = {}

    def __call__(self, rows: np.ndarray, places: Places, forecast: Tensor) -> None:
        if self.threshold is None:
            return
        reports = self.reports
        departure = reports.value[rows] - reports.background[rows]
        expected = np.hypot(reports.spread[rows], reports.error[rows])
        suspect = np.abs(departure) > self.threshold * expected
        before, self.strikes[reports.variable[rows]] = self.strikes.copy(), 0
        for number in np.unique(reports.variable[rows[suspect]]):
            own = np.flatnonzero(reports.variable[rows] == number)
            natural = self._natural(number, forecast, reports.background[rows[own]])
            natural = float(np.hypot(natural, np.median(expected[own])))
            if suspect[own].mean() > 0.9 and self._mislabelled(number, rows[own], natural):
                reports.fate[rows[own]] = Fate.WRONG_UNITS
                continue
            gross = suspect[own] & absurd(departure[own], reports.background[rows[own]], natural)
            rejected = background_check(
                departure[own], expected[own], natural, self.threshold, places.take(own), self.space
            )
            size = np.abs(departure[own]) / expected[own]
            if (rejected | gross).all():
                self.strikes[number] = before[number] + 1
                rejected &= self.strikes[number] <= _PATIENCE  # or it is the forecast that is lost
                self._note_far(
                    number, departure[own], "check their units and error, or pass qc=False"
                )
            elif unaccountable(size, rejected | gross, self.threshold):
                advice = "unless it has drifted, check their units, level, time and error"
                self._note_far(number, departure[own], f"they were assimilated; {advice}")
            reports.fate[rows[own[rejected | gross]]] = Fate.BACKGROUND_CHECK

    def _mislabelled(self, number: int, rows: np.ndarray, natural: float) -> bool:
        """Whether one variable's rows would fit in other units, which a note then names."""
        reports, (source, k) = self.reports, self.reports.variables[number]
        name, units = source.names[k], source.units(k)
        given = units_of(source.obs.values[name]) or units
        better = likelier_units(
            reports.value[rows], reports.background[rows], given, units, natural
        )
        if better:
            self.notes[f"units {number}"] = (
                f"every report of {name!r} was rejected: they are read in {given}, but would fit "
                f"the forecast in the units {better}"
            )
        return better is not None

    def _note_far(self, number: int, departure: np.ndarray, advice: str) -> None:
        source, k = self.reports.variables[number]
        typical = np.sort(np.abs(departure))[len(departure) // 2]
        distance = f"{typical:.3g} {source.units(k) or ''}".strip()
        self.notes[f"far {number}"] = (
            f"the reports of {source.names[k]!r} in a step lie far from the forecast, by "
            f"{distance}: {advice}"
        )

    def _natural(self, number: int, forecast: Tensor, background: np.ndarray) -> float:
        """The standard deviation of a variable over members and space."""
        name = self.reports.state_variable(number)
        if name is None:
            return float(background.std())
        values = forecast[:, self.reports.sources[0].layout.fields[name].span]
        means = values.nanmean(1, keepdim=True)
        moments = torch.cat([means, (values - means).square().nanmean(1, keepdim=True)], 1)
        mean, variance = self.team.gather(moments).double().T
        return float((mean.var(correction=0) + variance.mean()).sqrt())
