"""Feeding reports to a filter, step by step, through quality control."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda._warnings import ObservationWarning, warn
from xda.bridge._device import to_numpy
from xda.cf._space import Places, Space
from xda.cf._units import units_of
from xda.cycling._reports import Reports
from xda.filters._base import Screen
from xda.observations._fates import FIRST_REJECTION, Fate
from xda.observations._quality import (
    QualityControl,
    absurd,
    background_check,
    boxes,
    likelier_units,
)
from xda.operators._likelihood import Likelihood, Network

_PATIENCE = 2  # steps in a row that may lose every report of a variable


class Feed:
    """Turns each step's rows into a likelihood, and records what became of them."""

    def __init__(
        self,
        reports: Reports,
        space: Space,
        qc: QualityControl | None,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        device: torch.device,
    ) -> None:
        self.reports, self.space, self.qc, self.device = reports, space, qc, device
        self.layout = reports.sources[0].layout
        self.background, self.spread = np.full((2, len(reports.time)), np.nan)
        self.screened = np.zeros(len(reports.time), bool)
        self.strikes = np.zeros(len(reports.variables), int)
        self._order = np.argsort(reports.step, kind="stable")
        self._steps = reports.step[self._order]
        self._last: tuple[bytes, Network] | None = None
        self._warned: set[tuple[int, Fate]] = set()
        self._axes = {}
        for number, (source, k) in enumerate(reports.variables):
            if source.targets[k] is not None:
                self._axes[number] = space.coordinates(
                    source.compiled.layout.template[source.targets[k]]
                )
        box = None if qc is None else qc.thin or qc.average
        self._box = None if box is None else space.reach(space.length(box, "the box of thinning"))
        if qc is not None and bounds is not None:
            self._check_bounds(*bounds)

    def rows(self, step: int) -> np.ndarray:
        """All rows that belong to a step, whatever their fate."""
        start, stop = np.searchsorted(self._steps, [step, step + 1])
        return self._order[start:stop]

    def counts(self, step: int) -> dict[str, float]:
        """How many of a step's reports were used, and how many rejected."""
        fates = self.reports.fate[self.rows(step)]
        return {
            "n_obs": (fates <= Fate.AVERAGED).sum(),
            "n_rejected": (fates >= FIRST_REJECTION).sum(),
        }

    def screen(self, step: int, time: Any) -> Screen | None:
        """The screen for one step, or None if it has no reports. `time()` gives its coordinate."""
        rows = self.rows(step)
        rows = rows[self.reports.fate[rows] == Fate.USED]
        if not rows.size:
            return None
        return lambda forecast, centre: self._screen(
            rows, self._network(rows, time), forecast, centre
        )

    def _network(self, rows: np.ndarray, time: Any) -> Network:
        reports = self.reports
        key = b"".join(
            column[rows].tobytes() for column in (reports.source, reports.place, reports.error)
        )
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        blocks, functions, width, timed = [], [], self.layout.size, False
        for number in np.unique(reports.source[rows]):
            source, places = (
                reports.sources[number],
                reports.place[rows[reports.source[rows] == number]],
            )
            timed |= source.operator._timed
            compiled = source.at(time() if source.operator._timed else None)
            if compiled.matrix is not None:
                blocks.append(compiled.matrix[places])
                continue
            functions.append(compiled.function)
            entries = (np.ones(len(places)), width + places, np.arange(len(places) + 1))
            width += compiled.layout.size
            blocks.append(sparse.csr_array(entries, (len(places), width)))
        for block in blocks:
            block.resize((block.shape[0], width))
        matrix = sparse.csr_array(sparse.vstack(blocks))
        network = Network(matrix, functions, reports.error[rows], self._places(rows), self.device)
        self._last = None if timed else (key, network)
        return network

    def _places(self, rows: np.ndarray) -> Places:
        reports, parts = self.reports, []
        for number in np.unique(reports.variable[rows]):  # rows are in order of their variable
            source, k = reports.variables[number]
            own = reports.place[rows[reports.variable[rows] == number]]
            columns = [
                source.compiled.layout.at(str(source.targets[k]), v, own)
                for v in self._axes[number]
            ]
            parts.append(np.column_stack(columns).astype(float))
        return Places.of(np.concatenate(parts))

    def _screen(
        self, rows: np.ndarray, network: Network, forecast: Tensor, centre: Tensor
    ) -> Likelihood | None:
        reports = self.reports
        seen = to_numpy(network(forecast)).astype(float)
        mean = (seen if centre is forecast else to_numpy(network(centre))).mean(0, dtype=float)
        self.screened[rows] = True
        self.background[rows] = mean * network.error
        self.spread[rows] = seen.std(0, ddof=min(len(seen) - 1, 1)) * network.error
        blind = ~np.isfinite(self.spread[rows] + mean) | (np.diff(network.matrix.indptr) == 0)
        reports.fate[rows[blind]] = Fate.OUTSIDE_DOMAIN
        if self.qc is not None and self.qc.threshold is not None:
            self._check_background(rows[~blind], network.places.take(~blind), forecast)
        kept = np.flatnonzero(reports.fate[rows] == Fate.USED)
        if not kept.size:
            return None
        if len(kept) == len(rows) and self._box is None:
            return Likelihood.of(network, reports.value[rows], forecast.dtype)
        mix = self._mix(rows, kept, network.places)
        return Likelihood.of(
            network.mixed(mix), mix @ np.nan_to_num(reports.value[rows]), forecast.dtype
        )

    def _mix(self, rows: np.ndarray, kept: np.ndarray, places: Places) -> sparse.csr_array:
        """The matrix from a step's rows to what is assimilated: a selection, or box means."""
        group = np.arange(len(kept))
        if self.qc is not None and self._box is not None:
            group = boxes(places.take(kept), self.reports.variable[rows[kept]], self._box)
            if self.qc.thin is not None:  # keep the most precise report of each box
                order = np.argsort(self.reports.error[rows[kept]], kind="stable")
                best = order[np.unique(group[order], return_index=True)[1]]
                self.reports.fate[rows[np.delete(kept, best)]] = Fate.THINNED
                kept, group = kept[best], group[best]
        sizes = np.bincount(group)
        self.reports.fate[rows[kept[sizes[group] > 1]]] = Fate.AVERAGED
        return sparse.csr_array((1 / sizes[group], (group, kept)), (len(sizes), len(rows)))

    def _check_background(self, rows: np.ndarray, places: Places, forecast: Tensor) -> None:
        assert self.qc is not None and self.qc.threshold is not None
        reports, threshold = self.reports, self.qc.threshold
        departure = reports.value[rows] - self.background[rows]
        expected = np.hypot(self.spread[rows], reports.error[rows])
        suspect = np.abs(departure) > threshold * expected
        struck, self.strikes[reports.variable[rows]] = self.strikes.copy(), 0
        for number in np.unique(reports.variable[rows[suspect]]):
            own = np.flatnonzero(reports.variable[rows] == number)
            source, k = reports.variables[number]
            name, background = source.names[k], self.background[rows[own]]
            natural = float(
                np.hypot(self._natural(number, forecast, background), np.median(expected[own]))
            )
            units = units_of(source.compiled.layout.template[source.targets[k]])
            if suspect[own].mean() > 0.9 and self._mislabelled(number, rows[own], units, natural):
                continue
            gross = suspect[own] & absurd(departure[own], background, natural)
            rejected = background_check(
                departure[own], expected[own], natural, threshold, places.take(own), self.space
            )
            if (rejected | gross).all():
                self.strikes[number] = struck[number] + 1
                rejected &= (
                    self.strikes[number] <= _PATIENCE
                )  # else it is the forecast that is lost
                self._warn(
                    number,
                    Fate.BACKGROUND_CHECK,
                    f"every report of {name!r} in a step lies far from the forecast, by "
                    f"{np.median(departure[own]):.3g} {units or ''}: check their units and error, or pass qc=False",
                )
            reports.fate[rows[own[rejected | gross]]] = Fate.BACKGROUND_CHECK

    def _mislabelled(
        self, number: int, rows: np.ndarray, units: str | None, natural: float
    ) -> bool:
        source, k = self.reports.variables[number]
        name = source.names[k]
        given = units_of(source.obs.values[name]) or units
        better = likelier_units(
            self.reports.value[rows], self.background[rows], given, units, natural
        )
        if better:
            self.reports.fate[rows] = Fate.WRONG_UNITS
            message = f"every report of {name!r} was rejected: they are read in {given}, but would "
            self._warn(number, Fate.WRONG_UNITS, f"{message}fit the forecast in the units {better}")
        return bool(better)

    def _natural(self, number: int, forecast: Tensor, background: np.ndarray) -> float:
        """The standard deviation of a variable over members and space."""
        name = self._state_variable(number)
        if name is None:
            return float(background.std())
        return float(np.nanstd(to_numpy(forecast[:8, self.layout.fields[name].span]), dtype=float))

    def _state_variable(self, number: int) -> str | None:
        """The state variable that these reports are means of, if any."""
        source, k = self.reports.variables[number]
        plain = source.compiled.matrix is not None and source.targets[k] in self.layout.fields
        return source.targets[k] if plain else None

    def _check_bounds(self, low: np.ndarray, high: np.ndarray) -> None:
        reports = self.reports
        for number in range(len(reports.variables)):
            name = self._state_variable(number)
            if name is not None:
                span, slack = self.layout.fields[name].span, 4 * reports.error
                beyond = (reports.value < low[span].min() - slack) | (
                    reports.value > high[span].max() + slack
                )
                reports.fate[
                    beyond & (reports.variable == number) & (reports.fate == Fate.USED)
                ] = Fate.OUT_OF_BOUNDS

    def _warn(self, number: int, fate: Fate, message: str) -> None:
        if (number, fate) not in self._warned:
            self._warned.add((number, fate))
            warn(message, ObservationWarning)
