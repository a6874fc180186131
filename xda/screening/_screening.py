"""Screening one step's reports against its forecast."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xda import cf
from xda.bridge import to_numpy
from xda.filters import Communicator, Forecast
from xda.matching import NetworkBuilder, ObsTable
from xda.observations import Fate, QualityControl
from xda.operators import ObsSpace
from xda.screening._background import BackgroundCheck

_LAYER = 0.05  # the depth of a box of thinning in log pressure: 50 hPa near the ground


class Screening:
    """Turns a step's rows into the y, H and R that a filter takes, and notes their fates."""

    def __init__(self, table: ObsTable, qc: QualityControl | None, comm: Communicator) -> None:
        self.table, self.qc, self.comm = table, qc, comm
        self.networks = NetworkBuilder(table)
        self.background_check = BackgroundCheck(table, comm, None if qc is None else qc.threshold)
        box, space = None if qc is None else qc.thin or qc.average, table.space
        self._box = None if box is None else space.chord(space.length(box, "the box of thinning"))

    def screen(self, step: int, time: Any, forecast: Forecast) -> ObsSpace | None:
        """The observations that pass, or None."""
        table, rows, background = self.table, self.table.usable(step), forecast.particles.state
        network = self.networks.network(rows, time)
        hx = mean = to_numpy(self.comm.gather(network(background))).astype(float)
        if forecast.expected is not None:
            mean = to_numpy(self.comm.gather(network(forecast.expected)))
        table.background[rows] = mean.mean(0, dtype=float) * network.error
        table.spread[rows] = hx.std(0, ddof=min(len(hx) - 1, 1)) * network.error
        inside = np.isfinite(table.spread[rows] + table.background[rows])
        inside &= np.diff(network.matrix.indptr) > 0
        table.fate[rows[~inside]] = Fate.OUTSIDE_DOMAIN
        self.background_check(rows[inside], network.locations.take(inside), background)
        kept = np.flatnonzero(table.fate[rows] == Fate.USED)
        if not kept.size:
            return None
        if len(kept) == len(rows) and self._box is None:
            return ObsSpace(network, table.value[rows], background.dtype)
        means = self._thin(rows, kept, network.locations)
        values = means @ np.nan_to_num(table.value[rows])
        return ObsSpace(network.averaged(means), values, background.dtype)

    def _thin(self, rows: np.ndarray, kept: np.ndarray, at: cf.Locations) -> sparse.csr_array:
        """The matrix from a step's rows to what is assimilated: a selection, or box means."""
        table, group = self.table, np.arange(len(kept))
        if self.qc is not None and self._box is not None:
            group = _boxes(at.take(kept), table.variable[rows[kept]], self._box)
            if self.qc.thin is not None:  # keep the most precise report of each box
                order = np.argsort(table.error[rows[kept]], kind="stable")
                best = order[np.unique(group[order], return_index=True)[1]]
                table.fate[rows[np.delete(kept, best)]] = Fate.THINNED
                kept, group = kept[best], group[best]
        sizes = np.bincount(group)
        table.fate[rows[kept[sizes[group] > 1]]] = Fate.AVERAGED
        return sparse.csr_array((1 / sizes[group], (group, kept)), (len(sizes), len(rows)))


def _boxes(at: cf.Locations, variable: np.ndarray, side: float) -> np.ndarray:
    """A number for each report, shared by those of one variable in one box."""
    cells = np.floor(np.column_stack([at.points / side, at.heights / _LAYER]))
    alone = np.where(at.located, -1, np.arange(len(cells)))
    table = pd.DataFrame(np.column_stack([variable, alone, cells]))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
