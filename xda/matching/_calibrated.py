"""A calibration's regressions, as an operator on one state."""

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import Layout, SparseMap, model_places
from xda.matching._timing import TimeSteps, Timing
from xda.matching.sets._set import ObsSet, ObsVariable
from xda.observations import hour_bits, slot_of
from xda.operators import CompiledOperator

_SAME_STEP = 1e-4  # of a step: the rounding of plain times in single precision


class CalibratedOperator:
    """Outputs 2 j and 2 j + 1 are the parts of series j that follow from a step's end and start."""

    start = 0
    varies_in_time = False

    def __init__(self, obs_set: ObsSet) -> None:
        assert obs_set.obs.regressions is not None
        self.learnt = obs_set.obs.regressions
        self.set = obs_set
        learnt = self.learnt
        count = len(learnt.series)
        to_history, shift = _to_history(obs_set.layout, Layout(learnt.template, learnt.names))

        # From the units of the past reports to those that the present ones are compared in.
        self._scale = np.ones(count)
        self._shift = (learnt.now + learnt.before) @ shift
        for variable in obs_set.variables:
            name = cf.match_variable(variable.name, set(learnt.series["variable"]))
            if name is None or variable.layout is None:
                continue
            series = (learnt.series["variable"] == name).to_numpy()
            units = learnt.series["units"].to_numpy()[series][0] or None
            factor, offset = cf.conversion(units, variable.units, f"the calibrated {name!r}")
            self._scale[series] = factor
            self._shift[series] = factor * self._shift[series] + offset

        interleaved = np.arange(2 * count).reshape(2, -1).T.ravel()
        weights = sparse.vstack([learnt.now, learnt.before], "csr")[interleaved]
        matrix = sparse.csr_array(sparse.diags_array(self._scale.repeat(2)) @ weights @ to_history)
        layout = Layout(xr.Dataset({"part": ("series", np.zeros(2 * count))}), ["part"])
        self.matrix = matrix
        self.compiled = CompiledOperator(layout, lambda x: SparseMap(matrix, x.device)(x), matrix)

    def at(self, time: object) -> CompiledOperator:
        """The operator, which is the same at any time."""
        return self.compiled

    def match(self, variable: ObsVariable, outputs: np.ndarray, timing: Timing) -> np.ndarray:
        """The series of each of a variable's rows, or -1. Their `timing` becomes the slots'."""
        learnt = self.learnt
        axis = timing.axis
        by_slot = learnt.find(variable.name, *variable.places())  # (place, slot)
        by_slot = by_slot[outputs - int(variable.output.min())]
        if not self.set.timed or np.isnan(axis.times[0]):
            raise ValueError("calibrated reports need times, and so does the ensemble")
        self._check_hours(axis)
        same_step = np.isclose(axis.spacing, learnt.step, rtol=_SAME_STEP)
        stepped = bool(same_step and (np.diff(axis.frames) > 0).all())
        slots = self._slots(timing, stepped)
        instant = ~(timing.period > 0)
        known = np.isfinite(timing.time) & instant
        frame, slot, gap, spanned = self._locate(
            np.where(known, timing.time, 0), axis.frames, slots
        )

        # Only a model's members go on from one step to the next, as a regression on both needs.
        at_start = (frame < timing.first) & (slot == 0) & axis.start
        alone = at_start | ((slot == 0) & (not (stepped and timing.first)))
        series = by_slot[np.arange(len(slot)), np.where(alone, learnt.slots, slot)]
        window = self.set.obs.window_for(learnt.step / slots, timing.dated) + timing.slack
        known &= spanned & (series >= 0) & ((frame >= timing.first) | at_start) & (gap <= window)
        # A regression says nothing of an hour at which its station never reported.
        hours = learnt.series["hours"].to_numpy()[series]
        covered = (hours & hour_bits(axis.frames[frame], learnt.calendar)) > 0
        known &= covered

        timing.step[known] = (frame[known] - timing.first).clip(0)
        timing.gap[known] = gap[known]
        timing.at_start[known] = at_start[known]
        timing.share[known] = 1 - slot[known] / slots
        timing.calibrated = known
        timing.known_station = (by_slot >= 0).any(1) & (covered | (series < 0))
        if learnt.slots > 1:
            # At a station that is known at every slot, a report between them is not needed.
            timing.step[~known & covered & instant & (by_slot >= 0).all(1)] = -1
        return np.where(known, series, -1)

    def _slots(self, timing: Timing, stepped: bool) -> int:
        """How many times within a step have regressions of their own."""
        learnt = self.learnt
        if self.set.obs.timing != "exact":
            return 1
        if stepped:
            return learnt.slots
        if learnt.slots > 1 and len(timing.axis.frames) > 1:
            theirs = cf.show_duration(learnt.step, timing.dated)
            ours = cf.show_duration(timing.axis.spacing, timing.dated)
            raise ValueError(
                f"the calibration is for steps of {theirs}, not {ours}: use timing='nearest'"
            )
        return 1

    def _locate(self, time: np.ndarray, frames: np.ndarray, slots: int) -> tuple[np.ndarray, ...]:
        """Each time's frame, its slot and its gap to that, and whether the run has such a step."""
        if slots == 1:
            frame = cf.nearest(frames, time)
            gap = np.abs(time - frames[frame])
            return frame, np.zeros(len(time), int), gap, np.ones(len(time), bool)
        step = self.learnt.step
        later, slot, gap = slot_of(time, frames[0], step, slots)
        end = frames[0] + later * step
        frame = cf.nearest(frames, end)
        has_end = np.abs(frames[frame] - end) <= _SAME_STEP * step
        has_start = np.isclose(np.diff(frames, prepend=np.nan)[frame], step, rtol=_SAME_STEP)
        return frame, slot, gap, has_end & ((slot == 0) | has_start)

    def _check_hours(self, axis: TimeSteps) -> None:
        learnt = self.learnt
        if (learnt.calendar == cf.PLAIN) != (self.set.calendar == cf.PLAIN):
            raise ValueError(f"the calibration has {learnt.calendar} time, unlike the ensemble")
        phase = cf.wrapped(axis.times - learnt.origin, min(learnt.step, cf.DAY))
        if learnt.calendar != cf.PLAIN and np.abs(phase).max() > 1:
            gap = cf.show_duration(np.abs(phase).max(), dated=True)
            raise ValueError(
                f"the calibration holds for other times of day than the ensemble's, {gap} away: "
                "calibrate with a history at the same hours"
            )

    def error_and_bias(
        self, series: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The error and the bias of some series at some times, in the units of the comparison."""
        unique, index = np.unique(times, return_inverse=True)
        terms = cf.cycle_terms(unique, str(self.set.calendar))
        bias = sum(self.learnt.bias[series, k] * terms[index, k] for k in range(terms.shape[1]))
        scale = self._scale[series]
        error = self.learnt.series["error"].to_numpy()[series]
        return scale * error, scale * bias + self._shift[series]


def _to_history(state: Layout, history: Layout) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix and shift that give a state the places and units of a calibration's history."""
    places = model_places(state, history, "the calibration")
    factors = {}
    offsets = {}
    for name in history.names:
        ours = state.template[cf.match_variable(name, state.names)]
        units = cf.units_of(history.template[name])
        factors[name], offsets[name] = cf.conversion(cf.units_of(ours), units, name)
    entries = history.broadcast(factors, 0), (np.arange(history.size), places)
    return sparse.csr_array(entries, (history.size, state.size)), history.broadcast(offsets, 0)
