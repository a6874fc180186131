"""From some rows of the table to their H and R."""

from typing import Any

import numpy as np
from scipy import sparse

from xda import cf
from xda.matching._table import ObsTable
from xda.operators import ObservingNetwork


class NetworkBuilder:
    """Builds observing networks. Consecutive steps that observe alike get the same one."""

    def __init__(self, table: ObsTable) -> None:
        self.table = table
        self._last: tuple[bytes, ObservingNetwork] | None = None
        self._axes = {
            number: table.space.coordinates(own.compiled.layout.template[own.targets[k]])
            for number, (own, k) in enumerate(table.variables)
            if own.targets[k] is not None
        }

    def network(self, rows: np.ndarray, time: Any) -> ObservingNetwork:
        """The network of `rows`, which belong to the step that ends at `time`."""
        table = self.table
        key = b"".join(column[rows].tobytes() for column in (table.set, table.output, table.error))
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        blocks, functions, width, varies = [], [], table.layout.size, False
        for number in np.unique(table.set[rows]):
            compiled = table.sets[number].at(time)
            outputs = table.output[rows[table.set[rows] == number]]
            varies |= table.sets[number].operator.varies_in_time
            if compiled.matrix is not None:
                blocks.append(compiled.matrix[outputs])
                continue
            functions.append(compiled.function)
            entries = (np.ones(len(outputs)), width + outputs, np.arange(len(outputs) + 1))
            width += compiled.layout.size
            blocks.append(sparse.csr_array(entries, (len(outputs), width)))
        for block in blocks:
            block.resize((block.shape[0], width))
        matrix, at = sparse.csr_array(sparse.vstack(blocks)), self._locations(rows)
        network = ObservingNetwork(matrix, functions, table.error[rows], at, table.device)
        self._last = None if varies else (key, network)
        return network

    def _locations(self, rows: np.ndarray) -> cf.Locations:
        table, parts = self.table, []
        for number in np.unique(table.variable[rows]):  # rows are in order of their variable
            own, k = table.variables[number]
            outputs = table.output[rows[table.variable[rows] == number]]
            layout, name = own.compiled.layout, str(own.targets[k])
            parts.append(np.column_stack([layout.at(name, a, outputs) for a in self._axes[number]]))
        columns = np.concatenate(parts).astype(float)
        return cf.Locations(columns[:, :-1], columns[:, -1])
