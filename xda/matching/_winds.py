"""A speed with its direction, assimilated as the wind along and across that direction."""

import numpy as np
import pandas as pd
from scipy import sparse

from xda import cf
from xda.matching._rows import ObsRows
from xda.matching.sets._bound import BoundOperator
from xda.matching.sets._set import ObsVariable
from xda.observations import Fate


class WindPairs:
    """The rows of a matched table that pair a speed s with a direction θ.

    The wind along θ is then reported as s, and the wind across it as 0 with the error s σ_θ. Both
    are linear in the components, their errors are independent, and a calm is no singularity.
    """

    def __init__(self, table: ObsRows) -> None:
        self.paired = np.zeros(len(table.value), bool)
        self._weights = sparse.csr_array((len(table.value), table.width))
        self._directions = self.paired.copy()
        winds = [wind for obs_set in table.sets for wind in obs_set.winds]
        for speed, direction, source in winds:
            both = [self._candidates(table, variable) for variable in (speed, direction)]
            pairs = pd.merge(*both, on=["place", "time", "step"])
            self._add(table, pairs, source)

    @staticmethod
    def _candidates(table: ObsRows, variable: ObsVariable) -> pd.DataFrame:
        rows = table.rows_of(variable)
        plain = (table.fate[rows] == Fate.USED) & (table.series[rows] < 0)
        plain &= ~table.laws.has_law[rows]  # a law holds for the speed or the direction itself
        rows = rows[plain & ~(table.period[rows] > 0) & np.isfinite(table.error[rows])]
        place = table.output[rows] - int(variable.output.min())
        labels = {"place": place, "time": np.nan_to_num(table.time[rows]), "step": table.step[rows]}
        return pd.DataFrame(labels | {"row": rows}).drop_duplicates(list(labels), keep=False)

    def _add(self, table: ObsRows, pairs: pd.DataFrame, source: BoundOperator) -> None:
        speeds = pairs["row_x"].to_numpy()
        directions = pairs["row_y"].to_numpy()
        layout = source.compiled.layout
        angle = np.radians(table.value[directions])
        angle_error = np.radians(table.error[directions])
        speed = table.value[speeds]
        error = table.error[speeds]
        # Below its own error a speed has no direction, so the error is the same each way.
        across = np.maximum(speed * angle_error, error**2 / np.maximum(speed, error))
        # The row of the direction keeps its error in degrees, so its weights are scaled to that.
        scale = table.error[directions] / across
        parts = {
            "eastward_wind": (-np.sin(angle), -np.cos(angle) * scale),
            "northward_wind": (-np.cos(angle), np.sin(angle) * scale),
        }
        for name, weights in parts.items():
            factor = cf.conversion(cf.units_of(layout.template[name]), "m s-1", name)[0]
            columns = source.start + layout.fields[name].span.start + pairs["place"].to_numpy()
            rows = np.concatenate([speeds, directions])
            entries = factor * np.concatenate(weights), (rows, np.tile(columns, 2))
            self._weights += sparse.csr_array(entries, self._weights.shape)
        self.paired[speeds] = True
        self.paired[directions] = True
        self._directions[directions] = True

    def substituted(self, rows: np.ndarray, spatial: sparse.csr_array) -> sparse.csr_array:
        """The weights (row, output) of some rows, with the components' for the paired."""
        if not self.paired[rows].any():
            return spatial
        single = sparse.diags_array((~self.paired[rows]).astype(float))
        return sparse.csr_array(single @ spatial + self._weights[rows])

    def offsets(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What turns the wind across each reported direction back into a direction."""
        return np.where(self._directions[rows], values, 0)
