"""The background check, from one step to the next."""

import numpy as np
import torch
from torch import Tensor

from xda.cf._space import Places, Space
from xda.cf._units import units_of
from xda.cycling._reports import Reports
from xda.filters._team import Team
from xda.observations._fates import Fate
from xda.observations._quality import absurd, background_check, likelier_units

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
            source, k = reports.variables[number]
            name, background = source.names[k], reports.background[rows[own]]
            natural = self._natural(number, forecast, background)
            natural, units = float(np.hypot(natural, np.median(expected[own]))), source.units(k)
            given = units_of(source.obs.values[name]) or units
            better = likelier_units(reports.value[rows[own]], background, given, units, natural)
            if better and suspect[own].mean() > 0.9:
                reports.fate[rows[own]] = Fate.WRONG_UNITS
                self.notes[f"units {number}"] = (
                    f"every report of {name!r} was rejected: they are read in {given}, but would "
                    f"fit the forecast in the units {better}"
                )
                continue
            gross = suspect[own] & absurd(departure[own], background, natural)
            rejected = background_check(
                departure[own], expected[own], natural, self.threshold, places.take(own), self.space
            )
            if (rejected | gross).all():
                self.strikes[number] = before[number] + 1
                rejected &= self.strikes[number] <= _PATIENCE  # or it is the forecast that is lost
                distance = f"{np.median(departure[own]):.3g} {units or ''}".strip()
                self.notes[f"far {number}"] = (
                    f"every report of {name!r} in a step lies far from the forecast, "
                    f"by {distance}: check their units and error, or pass qc=False"
                )
            reports.fate[rows[own[rejected | gross]]] = Fate.BACKGROUND_CHECK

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
