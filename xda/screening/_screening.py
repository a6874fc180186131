"""Screening one step's reports against its forecast."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy, to_tensor
from xda.filters import Communicator, Forecast, Learner, Particles, Step, departures_of, normalised
from xda.matching import NetworkBuilder, ObsTable
from xda.models import Dynamics, StepTime
from xda.observations import Fate, QualityControl
from xda.operators import ObservingNetwork, ObsSpace
from xda.screening._background import BackgroundCheck
from xda.screening._cross_check import FEWEST, cross_check
from xda.screening._errors import Correlations, ModelNoise

_LAYER = 0.05  # the depth of a box of thinning in log pressure: 50 hPa near the ground
_CROSS_SHARE = 0.9  # of the threshold, in the cross-check: at 4.5, chance fails 1 in 150,000
_ROUNDS = 4  # of that check, each without the reports that the last one rejected


class Screening:
    """Turns a step's rows into the y, H and R that a filter takes, and notes their fates."""

    def __init__(
        self,
        table: ObsTable,
        qc: QualityControl | None,
        comm: Communicator,
        dynamics: Dynamics | None,
    ) -> None:
        self.table, self.qc, self.comm = table, qc, comm
        self.networks, self._as_reported = (
            NetworkBuilder(table),
            NetworkBuilder(table, as_reported=True),
        )
        self._one_time = NetworkBuilder(table, one_time=True)
        self.background_check = BackgroundCheck(
            table, None if qc is None else qc.threshold, dynamics.tails if dynamics else None
        )
        self._noise = ModelNoise(dynamics) if dynamics else None
        box, space = None if qc is None else qc.thin or qc.average, table.space
        self._box = None if box is None else space.chord(space.length(box, "the box of thinning"))
        self._between = (table.share < 1) & (table.series < 0)  # rows that lie between the steps
        self._bridge: tuple[ObservingNetwork, np.ndarray] | None = None
        self._passed: tuple[Any, ObservingNetwork] | None = None  # the last, and what it came from

    def usable(self, k: int, frames: int) -> np.ndarray:
        """The rows of step k, but for those that reach back beyond the `frames` that there are."""
        if self.table.frames_back:
            rows = self.table.usable(k)
            self.table.fate[rows[self.table.reach(rows) > frames]] = Fate.OUTSIDE_WINDOW
        rows = self.table.usable(k)
        return rows[~self.table.at_start[rows]]

    def screen(
        self, rows: np.ndarray, before: Particles, forecast: Forecast, step: Step
    ) -> ObsSpace | None:
        """The observations among `rows` that pass, or None."""
        table, history = self.table, forecast.particles.history
        network = self.networks.network(rows, step.time)
        value, paired = table.value[rows], table.winds.paired[rows]
        offset = table.offset[rows] + table.winds.offsets(rows, value)
        mean, spread, centre = self._moments(network, forecast)
        if (bridge := self._model_noise(rows, before, step)) is not None:
            assert self._noise is not None
            share = np.where(self._between[rows], table.share[rows], 1)
            variance = share * (1 - share) * (bridge**2).sum(1) * (1 + self._noise.curvature)
            spread = np.hypot(spread, np.sqrt(variance))
        departure = value - offset - mean
        if network.has_directions:
            departure = np.where(paired, departure, table.departures(rows, mean + offset))
        table.background[rows], table.spread[rows] = value - departure, spread
        inside = np.isfinite(spread + mean) & network.frames[0].reaches
        table.fate[rows[~inside]] = Fate.OUTSIDE_DOMAIN
        state = forecast.particles.state
        self.background_check(rows, network.locations, inside, state, step)
        if self.qc is not None:
            table.reject_impossible(rows)
        if (paired := rows[paired]).size:
            reported = self._as_reported.network(paired, step.time)
            table.background[paired], table.spread[paired], _ = self._moments(reported, forecast)

        # A direction counts on the turn that lies nearest to the forecast.
        values = np.where(network.turns > 0, mean + departure, value - offset)
        used = np.flatnonzero(table.fate[rows] == Fate.USED)
        kept, means = self._thin(rows, used, network.locations)
        for last_round in [False] * _ROUNDS + [True]:
            if not kept.size:
                return None
            passed = self._correlated(network, rows, kept, means, bridge, step)
            turn = None if centre is None else centre[to_tensor(kept, centre.device)]
            obs = ObsSpace(passed, to_tensor(values[kept], history.device, history.dtype), turn)
            obs = obs.after(history[:, :-1]) if table.frames_back else obs
            like = rows[kept] if means is None else rows[kept][means.indices[means.indptr[:-1]]]
            check = self.background_check
            labels = check.names, check.kind[table.variable[like]], table.output[like]
            step.departures = cache(partial(departures_of, forecast, obs, step, *labels))
            if last_round or not (wrong := self._cross_check(like, step)).any():
                break
            failed = wrong if means is None else means.T @ wrong > 0
            table.fate[rows[kept[failed]]] = Fate.BACKGROUND_CHECK
            kept = kept[~failed]
            means = None if means is None else sparse.csr_array(means[~wrong][:, ~failed])
        return obs

    def _cross_check(self, rows: np.ndarray, step: Step) -> np.ndarray:
        """Which of the observations that are like `rows` the others contradict."""
        check = self.background_check
        if check.threshold is None or len(rows) < FEWEST or step.comm.members < 2:
            return np.zeros(len(rows), bool)
        assert step.departures is not None
        exempt = check.showery[self.table.variable[rows]]
        covariance, threshold = Learner().covariance(step), _CROSS_SHARE * check.threshold
        return cross_check(step.departures(), covariance, exempt, threshold, self.table.space)

    def record_analysis(self, rows: np.ndarray, analysis: Particles, time: StepTime) -> None:
        """Note the analysis of the rows that span steps or precede them, which a result lacks."""
        earlier = self.table.at_start[rows]
        rows = rows[earlier | (self.table.reach(rows) > 0) if self.table.frames_back else earlier]
        if rows.size:
            mean, spread, _ = self._moments(
                self._as_reported.network(rows, time), Forecast(analysis)
            )
            self.table.analysis[rows] = self.table.departures(rows, mean + self.table.offset[rows])
            self.table.analysis_spread[rows] = spread

    def _moments(
        self, network: ObservingNetwork, forecast: Forecast
    ) -> tuple[np.ndarray, np.ndarray, Tensor | None]:
        """The members' mean and spread at each report, and the centre of any directions."""
        particles, centre = forecast.particles, None

        def gathered(values: Tensor) -> np.ndarray:
            return to_numpy(self.comm.gather(values)).astype(float)

        if network.has_directions:
            shares, turns = (np.where(a, a, 1) for a in (network.frames[0].shares, network.turns))
            directions = gathered(network.part(0, particles.state, None)) / shares
            centre = to_tensor(
                cf.circular_mean(directions, 0, turns),
                particles.state.device,
                particles.state.dtype,
            )
        hx = expected = gathered(network.values(particles.history, centre))
        if forecast.expected is not None:
            expected = gathered(
                network.values(particles.with_state(forecast.expected).history, centre)
            )
        weights = np.full(len(hx), 1 / len(hx))
        if particles.log_weights is not None:
            weights = normalised(to_numpy(particles.log_weights))
        variance = weights @ (hx - weights @ hx) ** 2 / max(1 - weights @ weights, 1 / len(hx))
        return weights @ expected, np.sqrt(variance), centre

    def _model_noise(self, rows: np.ndarray, before: Particles, step: Step) -> np.ndarray | None:
        """The rows' `ModelNoise.factor`, if any of them lies between the steps."""
        if self._noise is None or not self._between[rows].any():
            return None
        network = self._one_time.network(rows, step.time)
        same = self._bridge is not None and self._bridge[0] is network
        if self._bridge is None or not (same and self._noise.fixed and network.linear):
            self._bridge = network, self._noise.factor(network, before, step)
        return self._bridge[1] if self._bridge[1].any() else None

    def _correlated(
        self,
        network: ObservingNetwork,
        rows: np.ndarray,
        kept: np.ndarray,
        means: sparse.csr_array | None,
        bridge: np.ndarray | None,
        step: Step,
    ) -> ObservingNetwork:
        """The network of the rows that passed, with their errors' factors and correlations."""
        factors = step.learnt.factors
        if self._passed is not None:
            (before, same_bridge, same_kept, same_factors), passed = self._passed
            same = before is network and same_bridge is bridge and same_factors == factors
            if same and np.array_equal(same_kept, kept):
                return passed
        whole = len(kept) == len(rows) and means is None
        passed = replace(network) if whole else network.select(kept, means)
        like, factor = rows[kept], None if bridge is None else bridge[kept]
        if means is not None:
            like, factor = (
                like[means.indices[means.indptr[:-1]]],
                None if factor is None else means @ factor,
            )
        passed.error = passed.error * self.background_check.factors(step)[self.table.variable[like]]
        passed.decorrelation = Correlations(
            self.table, like, passed, factor, self._noise
        ).inverse_root()
        self._passed = (network, bridge, kept, factors), passed
        return passed

    def _thin(
        self, rows: np.ndarray, kept: np.ndarray, at: cf.Locations
    ) -> tuple[np.ndarray, sparse.csr_array | None]:
        """The rows that stay, and the matrix of their box means if they are averaged."""
        if self.qc is None or self._box is None or not kept.size:
            return kept, None
        table, own = self.table, rows[kept]
        # A regression holds for its own station alone, so calibrated reports are never averaged.
        alone = np.where((table.series[own] >= 0) & (self.qc.thin is None), own, -1)
        kinds = np.column_stack([table.variable[own], table.share[own], table.period[own], alone])
        group = _boxes(at.take(kept), kinds, self._box)
        if self.qc.thin is not None:  # keep the most precise report of each box
            order = np.argsort(table.error[own], kind="stable")
            best = order[np.unique(group[order], return_index=True)[1]]
            table.fate[np.delete(own, best)] = Fate.THINNED
            return kept[best], None
        sizes = np.bincount(group)
        table.fate[own[sizes[group] > 1]] = Fate.AVERAGED
        return kept, sparse.csr_array((1 / sizes[group], (group, np.arange(len(kept)))))


def _boxes(at: cf.Locations, kinds: np.ndarray, side: float) -> np.ndarray:
    """A number for each report, shared by those of one kind in one box."""
    cells = np.floor(np.column_stack([at.points / side, at.heights / _LAYER]))
    alone = np.where(at.located, -1, np.arange(len(cells)))
    table = pd.DataFrame(np.column_stack([kinds, alone, cells]))
    return table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
