"""From some rows of the table to their H, for a run, or to their values in a labelled ensemble."""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import LabelledEnsemble, Layout
from xda.matching._calibrated import CalibratedOperator
from xda.matching._table import ObsTable
from xda.models import StepTime
from xda.operators import FrameOperator, ObservingNetwork


class NetworkBuilder:
    """Builds observing networks. Consecutive steps that observe alike get the same one."""

    def __init__(self, table: ObsTable, **form: bool) -> None:
        self.table, self.form = table, form  # see `ObsTable.terms`
        self._last: tuple[bytes, ObservingNetwork] | None = None

    def network(self, rows: np.ndarray, time: StepTime) -> ObservingNetwork:
        """The network of `rows`, which belong to the step `time`."""
        table, key = self.table, self.table.signature(rows)
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        turns = table.turns(rows) * (
            self.form.get("as_reported", False) | ~table.winds.paired[rows]
        )
        frames, varies = {}, False
        for back, term in table.terms(rows, **self.form).items():
            blocks, functions = [sparse.csr_array((len(rows), table.layout.size))], []
            for source, weights in _by_source(table, term):
                varies |= source.varies_in_time
                # A mask in time, such as a swath, is that of the reports' own step.
                linear = source.compiled.matrix is not None
                compiled = source.at(time.end if linear else self._earlier(time, back))
                if linear:
                    blocks[0] = blocks[0] + weights @ compiled.matrix
                else:
                    blocks.append(weights)
                    functions.append(compiled.function)
            matrix = sparse.csr_array(sparse.hstack(blocks, "csr") if functions else blocks[0])
            shares = term.sum(1) * (turns > 0)
            frames[back] = FrameOperator(matrix, functions, shares, table.device)
        network = ObservingNetwork(frames, turns, table.error[rows], locations_of(table, rows))
        self._last = None if varies else (key, network)
        return network

    def _earlier(self, time: StepTime, back: int) -> Any:
        if not back:
            return time.end
        frames = self.table.axis.frames
        now = int(np.abs(frames - time.numeric_end).argmin())
        return cf.shifted(time.end, frames[[now - back]] - frames[now])[0]


def _by_source(table: ObsTable, term: sparse.csr_array) -> Iterator[tuple[Any, sparse.csr_array]]:
    """The sources that a term uses, each with its share of the term's columns."""
    for source in table.sources:
        weights = term[:, source.start : source.start + source.compiled.layout.size]
        if weights.nnz:
            yield source, weights


def locations_of(table: ObsTable, rows: np.ndarray) -> cf.Locations:
    """Where some rows are. A calibrated one tells of the whole column above it."""
    points, heights = np.empty((len(rows), table.space.size)), np.empty(len(rows))
    for number in np.unique(table.variable[rows]):
        own = table.variable[rows] == number
        at = table.variables[number].locations(table.output[rows[own]])
        points[own], heights[own] = at.points, at.heights
    return cf.Locations(points, np.where(table.series[rows] < 0, heights, np.nan))


def expected_values(
    table: ObsTable, ensemble: LabelledEnsemble, wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Step by step, those of the rows `wanted`, and what the members give for them (member, row).

    Directions lie within half a turn of the members' mean.
    """
    ds, member, dim = ensemble.ds, ensemble.member, ensemble.time and ensemble.time.dim

    @cache
    def observed(source: Any) -> tuple[xr.Dataset, Layout]:
        if isinstance(source, CalibratedOperator):
            return ds, ensemble.layout
        return source.observe(ds), source.compiled.layout

    @lru_cache(len(table.sources) * (table.frames_back + 1))
    def outputs(source: Any, step: int) -> np.ndarray:
        labelled, layout = observed(source)
        values = layout.pack(labelled.isel({dim: step}, missing_dims="ignore"), [member], float).T
        return source.matrix @ values if isinstance(source, CalibratedOperator) else values

    for step in range(len(table.axis.times)):
        rows = table.rows(step)
        rows = rows[wanted[rows] & (table.reach(rows) <= step)]
        if not rows.size:
            continue
        turns, hx = table.turns(rows), np.zeros((len(rows), ensemble.count))
        circular, centre = np.flatnonzero(turns), None
        for back, term in table.terms(rows, as_reported=True).items():
            parts = (
                weights @ outputs(source, step - back)
                for source, weights in _by_source(table, term)
            )
            part = sum(parts, np.zeros_like(hx))
            if circular.size:
                share, turn = term.sum(1)[circular, None], turns[circular, None]
                own = part[circular] / np.where(share, share, 1)
                centre = cf.circular_mean(own, 1, turn, keepdims=True) if centre is None else centre
                part[circular] = share * (centre + cf.wrapped(own - centre, turn))
            hx += part
        yield rows, hx.T + np.where(table.series[rows] < 0, 0, table.offset[rows])
