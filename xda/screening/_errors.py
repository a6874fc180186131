"""The correlations of a step's errors: stated, calibrated, or from the model between its steps."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy
from xda.filters import Particles, Step
from xda.matching import ObsSet, ObsTable
from xda.models import Context, Dynamics
from xda.operators import ObservingNetwork
from xda.screening._whitening import inverse_root

_LAYER = 0.05  # in log pressure, over which errors correlate: less than between standard levels
_BATCH = 64  # roots of the model's noise that go through the operator at once
_SPARSE_SAMPLES = 1024  # of a calibration's residuals, for a neighbourhood's few correlations


class ModelNoise:
    """What the model's noise of one step, Q, does to some reports.

    Between a step's ends the state is off their straight line by a Brownian bridge: at the shares
    s ≤ s′ of the step, with the covariance s (1 − s′) Q. A history's true path also curves,
    unknown to a model that was fitted to it. Each report then has `curvature` times its variance
    again, as an error of its own.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self._asked = dynamics, False
        self.curvature = dynamics.model.traits.curvature
        self._roots: Tensor | None = None
        self.exact = False  # whether the factor is a root of H Q Hᵀ, and no sample of it

    @property
    def fixed(self) -> bool:
        """Whether Q is the same at every step."""
        return self._roots is not None

    def factor(self, network: ObservingNetwork, before: Particles, step: Step) -> np.ndarray:
        """F, of shape (report, draw), with F Fᵀ = H Q Hᵀ."""
        if not self._asked:
            self._asked, self._roots = True, self._fitted_roots(before, step)
        if self._roots is None:  # two draws from one past differ by √2 times the noise
            contexts = (Context(step.time, step.noise.at(k), before.hidden) for k in ("a", "b"))
            a, b = (
                network.part(0, self.dynamics.step(before.history, c)[0], None) for c in contexts
            )
            changes, scale = step.comm.gather(a - b), (2 * step.comm.members) ** -0.5
        else:
            total = step.comm.gather(before.state.double().sum(0, keepdim=True))
            mean = total.sum(0, keepdim=True) / step.comm.members
            moved = torch.cat(
                [network.part(0, mean + part, None) for part in self._roots.split(_BATCH)]
            )
            changes, scale = moved - network.part(0, mean, None), 1
        turns, values = network.turns, np.nan_to_num(to_numpy(changes).astype(float))
        return scale * np.where(turns > 0, cf.wrapped(values, np.where(turns, turns, 1)), values).T

    def _fitted_roots(self, before: Particles, step: Step) -> Tensor | None:
        """Changes of the state (change, size) whose squares sum to Q, if the model has one."""
        if self.dynamics.model.sampler is None:
            return None
        hidden = {name: value[:1] for name, value in before.hidden.items()}
        context = Context(step.time, step.noise.at("a").take(slice(1)), hidden)
        transition = self.dynamics.transition(before.history[:1], context)[0]
        if transition.covariance is None:
            return None
        roots, self.exact = self.dynamics.roots(transition.covariance, transition.scale)
        return roots


class Correlations:
    """The errors of a network whose observations are like `rows`, in units of their own sizes.

    `bridge` is the observations' `factor` of the model's `noise`.
    """

    def __init__(
        self,
        table: ObsTable,
        rows: np.ndarray,
        network: ObservingNetwork,
        bridge: np.ndarray | None,
        noise: ModelNoise | None,
    ) -> None:
        self.table, self.rows, self.points = table, rows, network.locations.points
        aloft = np.array(
            [v.layout is not None and not cf.is_surface(v.output) for v in table.variables]
        )
        self.heights = np.where(
            aloft[table.variable[rows]], np.nan_to_num(network.locations.heights), 0
        )
        self.bridge = None if bridge is None else bridge / network.error[:, None]
        self.lengths = np.array([_length(obs_set) for obs_set in table.sets])[table.set[rows]]
        self.calibrated = table.series[rows] >= 0
        self.bridged = ~self.calibrated & (table.share[rows] < 1) & (bridge is not None)
        self.shared, self.curvature = 1.0, noise.curvature if noise else 0.0
        if noise and not noise.exact and bridge is not None:  # few draws cannot span many places
            places = np.unique(table.column[rows[self.bridged]]).size
            self.shared = bridge.shape[1] / (bridge.shape[1] + max(places - 1, 0))

    def inverse_root(self) -> sparse.csr_array | None:
        """C^(-1/2), or None if the errors are independent."""
        table, rows, stated = self.table, self.rows, self.lengths > 0
        if not (self.calibrated | self.bridged | stated).any():
            return None
        # Reports of one variable correlate if they are compared at one time, or over one period.
        labels = pd.DataFrame(
            np.column_stack([c[rows] for c in (table.variable, table.share, table.period)])
        )
        self.group = labels.groupby(list(labels), dropna=False).ngroup().to_numpy()
        kind = np.select([self.calibrated, self.bridged, stated], [0, 1, 2], 3)
        part = np.choose(kind, [table.set[rows], 0, self.group, 0])
        blocks, order = [], []
        for (own, _), members in (
            pd.DataFrame({"k": kind, "p": part}).groupby(["k", "p"]).indices.items()
        ):
            covariance = partial(self._learnt if own == 0 else self._stated, members)
            independent = sparse.eye_array(len(members))
            blocks.append(
                independent if own == 3 else inverse_root(covariance, self.points[members])
            )
            order.append(members)
        back = np.argsort(np.concatenate(order))
        return sparse.csr_array(sparse.block_diag(blocks, "csr"))[back][:, back]

    def _taper(self, index: np.ndarray, length: Any) -> np.ndarray:
        points = self.points[index]
        distances = self.table.space.between(points[..., None, :], points[..., None, :, :])
        return np.nan_to_num(np.exp(-0.5 * (distances / length) ** 2))

    def _stated(self, members: np.ndarray, index: np.ndarray) -> np.ndarray:
        index = members[index]
        covariance, length = 1.0 * _pairs(np.equal, index), self.lengths[index][..., None]
        if length.any():
            layers = _pairs(np.subtract, self.heights[index]) / _LAYER
            alike = _pairs(np.equal, self.group[index]) * (length > 0) * np.exp(-0.5 * layers**2)
            covariance = np.maximum(
                covariance, alike * self._taper(index, np.where(length, length, 1))
            )
        if self.bridge is None or not self.bridged[index].any():
            return covariance
        rows, factor = self.rows[index], self.bridge[index]
        share, place = self.table.share[rows], self.table.column[rows]
        in_time = _pairs(np.minimum, share) - _pairs(np.multiply, share)
        in_space = (
            factor @ factor.swapaxes(-1, -2) * np.where(_pairs(np.equal, place), 1, self.shared)
        )
        return covariance + in_time * in_space * (1 + self.curvature * _pairs(np.equal, index))

    def _learnt(self, members: np.ndarray, index: np.ndarray) -> np.ndarray:
        index, table = members[index], self.table
        learnt = table.calibrations[table.sets[table.set[self.rows[members[0]]]]].learnt
        stride = 1 if index.ndim == 1 else math.ceil(learnt.residuals.shape[1] / _SPARSE_SAMPLES)
        residuals = learnt.residuals[:, ::stride][table.series[self.rows[index]]].astype(np.float32)
        residuals /= np.linalg.norm(residuals, axis=-1, keepdims=True).clip(1)
        sample = (1 - learnt.shrinkage) * (residuals @ residuals.swapaxes(-1, -2))
        taper = self._taper(index, learnt.reach) if np.isfinite(learnt.reach) else 1
        return np.where(_pairs(np.equal, index), 1, sample * taper)


def _pairs(function: Any, values: np.ndarray) -> np.ndarray:
    return function(values[..., :, None], values[..., None, :])


def _length(obs_set: ObsSet) -> float:
    """That of a set's stated correlations, or 0."""
    if obs_set.obs.correlation is None:
        return 0.0
    if not obs_set.space.size:
        raise ValueError("correlation= needs a state that has positions")
    return obs_set.space.length(obs_set.obs.correlation, "correlation")
