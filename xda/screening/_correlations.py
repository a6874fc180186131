"""The correlations of a step's errors: stated, calibrated, or from the model between its steps."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from xda import cf
from xda.matching import ObsSet, ObsTable
from xda.operators import ObservingNetwork
from xda.screening._between_steps import ModelNoise
from xda.screening._whitening import inverse_root

_LAYER = 0.05  # in log pressure, over which errors correlate: less than between standard levels
_SPARSE_SAMPLES = 1024  # of a calibration's residuals, for a neighbourhood's few correlations


class Correlations:
    """The errors of a network whose observations are like `rows`, in units of their own sizes.

    `noise_factor` is the observations' `factor` of the model's `noise`.
    """

    def __init__(
        self,
        table: ObsTable,
        rows: np.ndarray,
        network: ObservingNetwork,
        noise_factor: np.ndarray | None,
        noise: ModelNoise | None,
    ) -> None:
        self.table = table
        self.rows = rows
        self.points = network.locations.points
        aloft = np.array(
            [v.layout is not None and not cf.is_surface(v.output) for v in table.variables]
        )
        self.heights = np.where(
            aloft[table.variable[rows]], np.nan_to_num(network.locations.heights), 0
        )
        self.noise_factor = None if noise_factor is None else noise_factor / network.error[:, None]
        self.lengths = np.array([_length(obs_set) for obs_set in table.sets])[table.set[rows]]
        self.calibrated = table.series[rows] >= 0
        self.bridged = ~self.calibrated & (table.share[rows] < 1) & (noise_factor is not None)
        self.bridged &= ~table.laws.has_law[rows]  # their own scales hold that noise
        self.shared = 1.0
        self.curvature = noise.curvature if noise else 0.0
        # A few draws cannot span many places.
        if noise and not noise.exact and noise_factor is not None:
            places = np.unique(table.column[rows[self.bridged]]).size
            self.shared = noise_factor.shape[1] / (noise_factor.shape[1] + max(places - 1, 0))

    def inverse_root(self) -> sparse.csr_array | None:
        """C^(-1/2), or None if the errors are independent."""
        table = self.table
        stated = self.lengths > 0
        if not (self.calibrated | self.bridged | stated).any():
            return None
        # Reports of one variable correlate if they are compared at one time, or over one period.
        columns = [column[self.rows] for column in (table.variable, table.share, table.period)]
        labels = pd.DataFrame(np.column_stack(columns))
        self.group = labels.groupby(list(labels), dropna=False).ngroup().to_numpy()

        # The errors correlate only within blocks: a calibrated set, one such group, or all
        # that lie between the steps.
        causes = [self.calibrated, self.bridged, stated]
        cause = np.select(causes, ["calibrated", "bridged", "stated"], "none")
        part = np.select(causes, [table.set[self.rows], 0, self.group], 0)
        blocks = pd.DataFrame({"cause": cause, "part": part}).groupby(["cause", "part"]).indices
        roots = []
        for (name, _), members in blocks.items():
            if name == "none":
                roots.append(sparse.eye_array(len(members)))
            else:
                covariance = self._learnt if name == "calibrated" else self._stated
                roots.append(inverse_root(partial(covariance, members), self.points[members]))
        back = np.argsort(np.concatenate(list(blocks.values())))
        return sparse.csr_array(sparse.block_diag(roots, "csr"))[back][:, back]

    def _taper(self, index: np.ndarray, length: np.ndarray | float) -> np.ndarray:
        points = self.points[index]
        distances = self.table.space.between(points[..., None, :], points[..., None, :, :])
        return np.nan_to_num(np.exp(-0.5 * (distances / length) ** 2))

    def _stated(self, members: np.ndarray, index: np.ndarray) -> np.ndarray:
        index = members[index]
        covariance = _pairs(np.equal, index).astype(float)
        length = self.lengths[index][..., None]
        if length.any():
            layers = _pairs(np.subtract, self.heights[index]) / _LAYER
            alike = _pairs(np.equal, self.group[index]) * (length > 0) * np.exp(-0.5 * layers**2)
            covariance = np.maximum(
                covariance, alike * self._taper(index, np.where(length, length, 1))
            )
        if self.noise_factor is None or not self.bridged[index].any():
            return covariance
        rows = self.rows[index]
        factor = self.noise_factor[index]
        share = self.table.share[rows]
        place = self.table.column[rows]
        in_time = _pairs(np.minimum, share) - _pairs(np.multiply, share)
        shrinkage = np.where(_pairs(np.equal, place), 1, self.shared)
        in_space = factor @ factor.swapaxes(-1, -2) * shrinkage
        return covariance + in_time * in_space * (1 + self.curvature * _pairs(np.equal, index))

    def _learnt(self, members: np.ndarray, index: np.ndarray) -> np.ndarray:
        index = members[index]
        table = self.table
        learnt = table.calibrations[table.sets[table.set[self.rows[members[0]]]]].learnt
        stride = 1 if index.ndim == 1 else math.ceil(learnt.residuals.shape[1] / _SPARSE_SAMPLES)
        residuals = learnt.residuals[:, ::stride][table.series[self.rows[index]]].astype(np.float32)
        residuals /= np.linalg.norm(residuals, axis=-1, keepdims=True).clip(1)
        sample = (1 - learnt.shrinkage) * (residuals @ residuals.swapaxes(-1, -2))
        taper = self._taper(index, learnt.reach) if np.isfinite(learnt.reach) else 1
        return np.where(_pairs(np.equal, index), 1, sample * taper)


def _pairs(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray
) -> np.ndarray:
    return function(values[..., :, None], values[..., None, :])


def _length(obs_set: ObsSet) -> float:
    """That of a set's stated correlations, or 0."""
    if obs_set.obs.correlation is None:
        return 0.0
    if not obs_set.space.size:
        raise ValueError("correlation= needs a state that has positions")
    return obs_set.space.length(obs_set.obs.correlation, "correlation")
