"""Screening one step's reports against its forecast."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xda.bridge import to_tensor
from xda.filters import Forecast, Learner, Particles, Step, departures_of
from xda.matching import NetworkBuilder, ObsTable
from xda.models import Dynamics
from xda.observations import Fate, QualityControl
from xda.operators import ObservingNetwork, ObsSpace
from xda.screening._background import BackgroundCheck
from xda.screening._between_steps import ModelNoise
from xda.screening._biases import Bias, Biases
from xda.screening._correlations import Correlations
from xda.screening._cross_check import FEWEST, cross_check
from xda.screening._moments import Moments, moments_at
from xda.screening._substitutes import NonGaussian, Substitution
from xda.screening._thinning import Selection, box_side, select

# The cross-check's limit over the background check's. Real weather has small features that no
# covariance expects. Chosen on the Europe case's tuning months, with and without planted errors.
_CROSS_SHARE = 1.3
_ROUNDS = 4  # of that check, each without the reports that the last one rejected


class _Passed(NamedTuple):
    """The `network` of the reports that passed, and all that it was made from."""

    network: ObservingNetwork
    whole: ObservingNetwork
    noise_factor: np.ndarray | None
    kept: np.ndarray
    factors: dict[str, float]


class Screening:
    """Turns a step's rows into the y, H and R that a filter takes, and notes their fates."""

    def __init__(
        self,
        table: ObsTable,
        qc: QualityControl | None,
        dynamics: Dynamics | None,
        biases: Mapping[str, Bias],
    ) -> None:
        self.table = table
        self.qc = qc
        self.networks = NetworkBuilder(table)
        self._as_reported = NetworkBuilder(table, as_reported=True)
        self._one_time = NetworkBuilder(table, one_time=True)
        threshold = None if qc is None else qc.threshold
        tails = None if dynamics is None else dynamics.tails
        self.background_check = BackgroundCheck(table, threshold, tails)
        self._noise = None if dynamics is None else ModelNoise(dynamics)
        self._biases = Biases(table, biases) if biases else None
        self._unbiased = table.offset.copy()
        box_side(qc, table.space)  # which raises now, if the state has no such lengths
        self._between = (table.share < 1) & (table.series < 0)  # rows that lie between the steps
        # The last step's are kept, as a filter keeps much for each network that it has seen.
        self._noise_factor: tuple[ObservingNetwork, np.ndarray] | None = None
        self._passed: _Passed | None = None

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
        table = self.table
        history = forecast.particles.history
        network = self._network(rows, step)
        noise_factor = self._model_noise(rows, before, step)
        values, centre = self._check_background(rows, network, noise_factor, forecast, step)
        others = None
        if table.laws.has_law[rows].any():
            others, noise_factor = self._not_gaussian(rows, network, values, noise_factor)
            network = replace(network, error=others.errors)
            values = others.values
        selection = select(table, rows, network.locations, self.qc)

        for rounds_left in range(_ROUNDS, -1, -1):
            kept = selection.kept
            if not kept.size:
                return None
            obs = ObsSpace(
                self._with_errors(network, rows, selection, noise_factor, step),
                to_tensor(values[kept], history.device, history.dtype),
                None if centre is None else centre[to_tensor(kept, centre.device)],
            )
            if table.frames_back:
                obs = obs.after(history[:, :-1])
            like = rows[selection.representatives]
            names, kind = self.background_check.kinds.among(table.variable[like])
            find = partial(
                departures_of,
                forecast,
                step=step,
                names=names,
                variable=kind,
                output=table.output[like],
            )
            step.find_departures = cache(partial(find, obs))
            if not rounds_left:
                break
            wrong = self._cross_check(like, step)
            if not wrong.any():
                break
            selection = selection.without(wrong)
            table.fate[rows[np.setdiff1d(kept, selection.kept)]] = Fate.BACKGROUND_CHECK
        used = rows[selection.kept]
        table.effective_error[used] = selection.errors_of_rows(obs.network.error)
        if noise_factor is not None:
            noise = self._noise_between(used, noise_factor[selection.kept])
            table.effective_error[used] = np.hypot(table.effective_error[used], noise)
        if others is not None and table.laws.has_law[used].any():
            obs = Substitution(others, obs, selection, find, step).first()
        if self._biases is not None:
            self._biases.update(rows, selection, obs.network, step)
        return obs

    def _not_gaussian(
        self,
        rows: np.ndarray,
        network: ObservingNetwork,
        values: np.ndarray,
        noise_factor: np.ndarray | None,
    ) -> tuple[NonGaussian, np.ndarray | None]:
        """The rows with their laws, whose scales take over the model's noise between its steps."""
        has_law = self.table.laws.has_law[rows]
        scale = network.error
        if noise_factor is not None:
            scale = np.hypot(scale, has_law * self._noise_between(rows, noise_factor))
            noise_factor = noise_factor * ~has_law[:, None]
        return NonGaussian(self.table, rows, scale, values), noise_factor

    def _reported(
        self, rows: np.ndarray, network: ObservingNetwork, forecast: Forecast, step: Step
    ) -> Moments:
        """Those of what the rows' instruments would report of the members, within their limits."""
        table = self.table
        offset = table.offset[rows]
        return moments_at(
            network, forecast, step.comm, lambda hx: table.laws.as_reported(rows, hx + offset)
        )

    def _network(self, rows: np.ndarray, step: Step) -> ObservingNetwork:
        """That of the rows. A bias becomes an offset, and its doubt a part of the error."""
        network = self.networks.network(rows, step.time)
        if self._biases is None:
            return network
        bias, variance = self._biases.of(rows, step)
        self.table.offset[rows] = self._unbiased[rows] + bias
        factors = self.background_check.factors(step)[self.table.variable[rows]]
        return replace(network, error=np.sqrt(network.error**2 + variance / factors**2))

    def record_analysis(self, rows: np.ndarray, analysis: Particles, step: Step) -> None:
        """Note the analysis where a result lacks it, as across steps or with a bias or a limit."""
        table = self.table
        lacking = table.at_start[rows] | (self._biases is not None) | table.laws.limited(rows)
        if table.frames_back:
            lacking = lacking | (table.reach(rows) > 0)
        rows = rows[lacking]
        if rows.size:
            network = self._as_reported.network(rows, step.time)
            mean, spread, _ = self._reported(rows, network, Forecast(analysis), step)
            table.analysis[rows] = table.departures(rows, mean)
            table.analysis_spread[rows] = spread

    def _check_background(
        self,
        rows: np.ndarray,
        network: ObservingNetwork,
        noise_factor: np.ndarray | None,
        forecast: Forecast,
        step: Step,
    ) -> tuple[np.ndarray, Tensor | None]:
        """Compare each row with the forecast alone.

        Returns their values as the `network` gives them, and the centre of any directions.
        """
        table = self.table
        value = table.value[rows]
        paired = table.winds.paired[rows]
        offset = table.offset[rows] + table.winds.offsets(rows, value)
        mean, spread, centre = moments_at(network, forecast, step.comm)
        if noise_factor is not None:
            spread = np.hypot(spread, self._noise_between(rows, noise_factor))
        departure = value - offset - mean
        if network.has_directions:
            departure = np.where(paired, departure, table.departures(rows, mean + offset))
        table.innovation[rows] = departure
        table.background[rows] = value - departure
        table.spread[rows] = spread
        # A forecast past a limit agrees with a report at it.
        limited = rows[table.laws.limited(rows)]
        table.background[limited] = table.laws.as_reported(limited, table.background[limited])

        inside = np.isfinite(spread + mean) & network.frames[0].reaches
        table.fate[rows[~inside]] = Fate.OUTSIDE_DOMAIN
        where = network.locations.take(inside)
        self.background_check(
            rows[inside], network.error[inside], where, forecast.particles.state, step
        )
        if self.qc is not None:
            table.reject_impossible(rows)

        if limited.size:
            reported = self._reported(rows, network, forecast, step)
            table.background[limited] = reported.mean[table.laws.limited(rows)]
            table.spread[limited] = reported.spread[table.laws.limited(rows)]
        winds = rows[paired]  # they were judged as components, but are recorded as reported
        if winds.size:
            reported = moments_at(self._as_reported.network(winds, step.time), forecast, step.comm)
            table.background[winds] = reported.mean
            table.spread[winds] = reported.spread
        # A direction counts on the turn that lies nearest to the forecast.
        return np.where(network.turns > 0, mean + departure, value - offset), centre

    def _noise_between(self, rows: np.ndarray, noise_factor: np.ndarray) -> np.ndarray:
        """The standard deviation that the model's noise adds to the rows between its steps."""
        assert self._noise is not None
        share = np.where(self._between[rows], self.table.share[rows], 1)
        return np.sqrt(share * (1 - share) * (noise_factor**2).sum(1) * (1 + self._noise.curvature))

    def _cross_check(self, rows: np.ndarray, step: Step) -> np.ndarray:
        """Which of the observations that are like `rows` the others contradict."""
        check = self.background_check
        if check.threshold is None or len(rows) < FEWEST or step.comm.members < 2:
            return np.zeros(len(rows), bool)
        exempt = check.showery[self.table.variable[rows]] | self.table.laws.has_law[rows]
        covariance = Learner().covariance(step)
        threshold = _CROSS_SHARE * check.threshold
        return cross_check(step.departures, covariance, exempt, threshold, self.table.space)

    def _model_noise(self, rows: np.ndarray, before: Particles, step: Step) -> np.ndarray | None:
        """The rows' `ModelNoise.factor`, if any of them lies between the steps."""
        if self._noise is None or not self._between[rows].any():
            return None
        network = self._one_time.network(rows, step.time)
        same = self._noise_factor is not None and self._noise_factor[0] is network
        if self._noise_factor is None or not (same and self._noise.fixed and network.linear):
            self._noise_factor = network, self._noise.factor(network, before, step)
        return self._noise_factor[1] if self._noise_factor[1].any() else None

    def _with_errors(
        self,
        whole: ObservingNetwork,
        rows: np.ndarray,
        selection: Selection,
        noise_factor: np.ndarray | None,
        step: Step,
    ) -> ObservingNetwork:
        """The network of the selected rows, with their errors' factors and correlations."""
        kept = selection.kept
        means = selection.means
        last = self._passed
        if (
            last is not None
            and last.whole is whole
            and last.noise_factor is noise_factor
            and last.factors == step.learnt.factors
            and np.array_equal(last.kept, kept)
        ):
            return last.network

        everything = len(kept) == len(rows) and means is None
        network = replace(whole) if everything else whole.select(kept, means)
        like = rows[selection.representatives]
        network.error = (
            network.error * self.background_check.factors(step)[self.table.variable[like]]
        )
        noise = None
        if noise_factor is not None:
            noise = noise_factor[kept] if means is None else means @ noise_factor[kept]
        correlations = Correlations(self.table, like, network, noise, self._noise)
        network.decorrelation = correlations.inverse_root()
        self._passed = _Passed(network, whole, noise_factor, kept, step.learnt.factors)
        return network
