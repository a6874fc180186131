"""Feeding reports to a filter, step by step, through quality control."""

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda.bridge._device import to_numpy
from xda.cf._space import Places, Space
from xda.cycling._background import BackgroundCheck
from xda.cycling._reports import Reports
from xda.filters._step import Screen
from xda.filters._team import Team
from xda.observations._fates import Fate
from xda.observations._quality import QualityControl, boxes
from xda.operators._likelihood import Likelihood, Network


class Feed:
    """Turns each step's rows into a likelihood, and notes in `reports` what became of them."""

    def __init__(
        self,
        reports: Reports,
        space: Space,
        team: Team,
        qc: QualityControl | None,
        device: torch.device,
    ) -> None:
        self.reports, self.team, self.qc, self.device = reports, team, qc, device
        self.layout = reports.sources[0].layout
        self.check = BackgroundCheck(reports, space, team, None if qc is None else qc.threshold)
        self._last: tuple[bytes, Network] | None = None
        self._axes = {
            number: space.coordinates(source.compiled.layout.template[source.targets[k]])
            for number, (source, k) in enumerate(reports.variables)
            if source.targets[k] is not None
        }
        box = None if qc is None else qc.thin or qc.average
        self._box = None if box is None else space.reach(space.length(box, "the box of thinning"))

    def screen(self, step: int, time: Any) -> Screen | None:
        """The screen for one step, or None if it has no reports. `time()` gives its coordinate."""
        rows = self.reports.rows(step)
        rows = rows[self.reports.fate[rows] == Fate.USED]
        if not rows.size:
            return None
        return partial(self._screen, rows, time)

    def _network(self, rows: np.ndarray, time: Any) -> Network:
        reports = self.reports
        key = b"".join(c[rows].tobytes() for c in (reports.source, reports.place, reports.error))
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        blocks, functions, width, timed = [], [], self.layout.size, False
        for number in np.unique(reports.source[rows]):
            source = reports.sources[number]
            places = reports.place[rows[reports.source[rows] == number]]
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
            layout, name = source.compiled.layout, str(source.targets[k])
            columns = [layout.at(name, axis, own) for axis in self._axes[number]]
            parts.append(np.column_stack(columns).astype(float))
        return Places.of(np.concatenate(parts))

    def _screen(
        self, rows: np.ndarray, time: Any, forecast: Tensor, centre: Tensor
    ) -> Likelihood | None:
        reports, network = self.reports, self._network(rows, time)
        seen = to_numpy(self.team.gather(network(forecast))).astype(float)
        centred = seen if centre is forecast else to_numpy(self.team.gather(network(centre)))
        mean = centred.mean(0, dtype=float)
        reports.background[rows] = mean * network.error
        reports.spread[rows] = seen.std(0, ddof=min(len(seen) - 1, 1)) * network.error
        blind = ~np.isfinite(reports.spread[rows] + mean) | (np.diff(network.matrix.indptr) == 0)
        reports.fate[rows[blind]] = Fate.OUTSIDE_DOMAIN
        self.check(rows[~blind], network.places.take(~blind), forecast)
        kept = np.flatnonzero(reports.fate[rows] == Fate.USED)
        if not kept.size:
            return None
        if len(kept) == len(rows) and self._box is None:
            return Likelihood.of(network, reports.value[rows], forecast.dtype)
        mix = self._mix(rows, kept, network.places)
        values = mix @ np.nan_to_num(reports.value[rows])
        return Likelihood.of(network.mixed(mix), values, forecast.dtype)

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
