"""From some rows of the table to their H, for a run, or to their values in a labelled ensemble."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial

import numpy as np
import xarray as xr
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import LabelledEnsemble, Layout
from xda.matching._calibrated import CalibratedOperator
from xda.matching._rows import Source
from xda.matching._table import ObsTable
from xda.models import StepTime
from xda.operators import FrameOperator, ObservingNetwork


class NetworkBuilder:
    """Builds observing networks. Consecutive steps that observe alike get the same one.

    `as_reported` and `one_time` are those of `ObsTable.terms`.
    """

    def __init__(self, table: ObsTable, as_reported: bool = False, one_time: bool = False) -> None:
        self.table = table
        self.as_reported = as_reported
        self.one_time = one_time
        self._last: tuple[bytes, ObservingNetwork] | None = None

    def network(self, rows: np.ndarray, time: StepTime) -> ObservingNetwork:
        """The network of `rows`, which belong to the step `time`."""
        table = self.table
        signature = table.signature(rows)
        if self._last is not None and self._last[0] == signature:
            return self._last[1]
        turns = table.turns(rows)
        if not self.as_reported:  # a direction with a speed has become a component
            turns = np.where(table.winds.paired[rows], 0, turns)
        frames = {}
        varies = False
        for back, term in table.terms(rows, self.as_reported, self.one_time).items():
            sources = list(_by_source(table, term))
            varies |= any(source.varies_in_time for source, _ in sources)
            matrix, functions = self._stacked(sources, len(rows), time, back)
            shares = np.where(turns > 0, term.sum(1), 0)
            frames[back] = FrameOperator(matrix, functions, shares, table.device)
        network = ObservingNetwork(frames, turns, table.error[rows], locations_of(table, rows))
        numbers = np.unique(table.variable[rows[table.series[rows] < 0]])
        network.gradient_checks = [
            partial(variable.source.require_gradient, variable.target)
            for variable in (table.variables[number] for number in numbers)
            if variable.source is not None
        ]
        self._last = None if varies else (signature, network)
        return network

    def _stacked(
        self, sources: list[tuple[Source, sparse.csr_array]], count: int, time: StepTime, back: int
    ) -> tuple[sparse.csr_array, list[Callable[[Tensor], Tensor]]]:
        """One matrix on the state followed by the nonlinear functions' outputs, and those."""
        linear = sparse.csr_array((count, self.table.layout.size))
        blocks = []
        functions = []
        for source, weights in sources:
            if source.compiled.matrix is not None:
                # A mask in time, such as a swath, is that of the reports' own step.
                linear = linear + weights @ source.at(time.end).matrix
            else:
                blocks.append(weights)
                functions.append(source.at(self._earlier(time, back)).function)
        matrix = sparse.hstack([linear, *blocks], "csr") if blocks else linear
        # Sums then round alike, however the reports were split into sets.
        return sparse.csr_array(matrix).sorted_indices(), functions

    def _earlier(self, time: StepTime, back: int) -> object:
        """The time label of the state `back` steps before the end of `time`."""
        if not back:
            return time.end
        frames = self.table.axis.frames
        now = int(np.abs(frames - time.numeric_end).argmin())
        return cf.shifted(time.end, frames[[now - back]] - frames[now])[0]


def _by_source(
    table: ObsTable, term: sparse.csr_array
) -> Iterator[tuple[Source, sparse.csr_array]]:
    """The sources that a term uses, each with its share of the term's columns."""
    for source in table.sources:
        weights = term[:, source.start : source.start + source.compiled.layout.size]
        if weights.nnz:
            yield source, weights


def locations_of(table: ObsTable, rows: np.ndarray) -> cf.Locations:
    """Where some rows are. A calibrated one tells of the whole column above it."""
    points = np.empty((len(rows), table.space.size))
    heights = np.empty(len(rows))
    for number in np.unique(table.variable[rows]):
        chosen = table.variable[rows] == number
        at = table.variables[number].locations(table.output[rows[chosen]])
        points[chosen] = at.points
        heights[chosen] = at.heights
    return cf.Locations(points, np.where(table.series[rows] < 0, heights, np.nan))


def expected_values(
    table: ObsTable, ensemble: LabelledEnsemble, wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Step by step, those of the rows `wanted`, and what the members give for them (member, row).

    Directions lie within half a turn of the members' mean, and values within any limits.
    """
    ds = ensemble.ds
    member = ensemble.member
    dim = ensemble.time.dim if ensemble.time else None

    @cache
    def observed(source: Source) -> tuple[xr.Dataset, Layout]:
        if isinstance(source, CalibratedOperator):
            return ds, ensemble.layout
        return source.observe(ds), source.compiled.layout

    @lru_cache(len(table.sources) * (table.frames_back + 1))
    def outputs(source: Source, step: int) -> np.ndarray:
        labelled, layout = observed(source)
        values = layout.pack(labelled.isel({dim: step}, missing_dims="ignore"), [member], float).T
        return source.matrix @ values if isinstance(source, CalibratedOperator) else values

    for step in range(len(table.axis.times)):
        rows = table.rows(step)
        rows = rows[wanted[rows] & (table.reach(rows) <= step)]
        if not rows.size:
            continue
        turns = table.turns(rows)
        circular = np.flatnonzero(turns)
        turn = turns[circular, None]
        centre = None  # of the directions, which every term shares
        hx = np.zeros((len(rows), ensemble.count))
        for back, term in table.terms(rows, as_reported=True).items():
            part = np.zeros_like(hx)
            for source, weights in _by_source(table, term):
                part += weights @ outputs(source, step - back)
            if circular.size:
                share = term.sum(1)[circular, None]
                angles = part[circular] / np.where(share, share, 1)
                if centre is None:
                    centre = cf.circular_mean(angles, 1, turn, keepdims=True)
                part[circular] = share * (centre + cf.wrapped(angles - centre, turn))
            hx += part
        offset = np.where(table.series[rows] < 0, 0, table.offset[rows])
        yield rows, table.laws.as_reported(rows, hx.T + offset)
