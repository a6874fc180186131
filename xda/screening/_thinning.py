"""Keeping one report of each box, or the mean of the box's reports."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from xda import cf
from xda.matching import ObsTable
from xda.observations import Fate, QualityControl

_LAYER = 0.05  # the depth of a box in log pressure: 50 hPa near the ground


@dataclass(frozen=True, eq=False)
class Selection:
    """The observations that a filter gets, from among a step's rows.

    Attributes:
        kept: indices into those rows.
        means: (observation, kept row), if the observations are means of several.
    """

    kept: np.ndarray
    means: sparse.csr_array | None = None

    @property
    def representatives(self) -> np.ndarray:
        """For each observation, the index of one of its rows."""
        if self.means is None:
            return self.kept
        return self.kept[self.means.indices[self.means.indptr[:-1]]]

    def errors_of_rows(self, errors: np.ndarray) -> np.ndarray:
        """Independent errors of the kept rows that weigh as much as the observations' `errors`."""
        if self.means is None:
            return errors
        sizes = np.diff(self.means.indptr)
        return self.means.T @ (sizes * np.sqrt(sizes) * errors)

    def without(self, wrong: np.ndarray) -> "Selection":
        """The same without the observations that a mask marks."""
        if self.means is None:
            return Selection(self.kept[~wrong])
        sound = self.means.T @ wrong == 0
        return Selection(self.kept[sound], sparse.csr_array(self.means[~wrong][:, sound]))


def select(
    table: ObsTable, rows: np.ndarray, at: cf.Locations, qc: QualityControl | None
) -> Selection:
    """Thin or average those of the `rows`, which lie `at` some places, that are still in use."""
    kept = np.flatnonzero(table.fate[rows] == Fate.USED)
    side = box_side(qc, table.space)
    if qc is None or side is None or not kept.size:
        return Selection(kept)
    used = rows[kept]
    # A regression holds for its own station alone, so calibrated reports are never averaged.
    alone = np.where((table.series[used] >= 0) & (qc.thin is None), used, -1)
    if qc.thin is None:  # and a mean would not follow its reports' law
        alone = np.where(table.laws.has_law[used], used, alone)
    kinds = np.column_stack([table.variable[used], table.share[used], table.period[used], alone])
    box = _boxes(at.take(kept), kinds, side)
    if qc.thin is not None:  # keep the most precise report of each box
        order = np.argsort(table.error[used], kind="stable")
        best = order[np.unique(box[order], return_index=True)[1]]
        table.fate[np.delete(used, best)] = Fate.THINNED
        return Selection(kept[best])
    sizes = np.bincount(box)
    table.fate[used[sizes[box] > 1]] = Fate.AVERAGED
    return Selection(kept, sparse.csr_array((1 / sizes[box], (box, np.arange(len(kept))))))


def box_side(qc: QualityControl | None, space: cf.Space) -> float | None:
    """That of the boxes in the coordinates of the `space`, if there are any."""
    box = None if qc is None else qc.thin or qc.average
    return None if box is None else space.chord(space.length(box, "the box of thinning"))


def _boxes(at: cf.Locations, kinds: np.ndarray, side: float) -> np.ndarray:
    """A number for each report, shared by those of one kind in one box."""
    cells = np.floor(np.column_stack([at.points / side, at.heights / _LAYER]))
    alone = np.where(at.located, -1, np.arange(len(cells)))
    table = pd.DataFrame(np.column_stack([kinds, alone, cells]))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
