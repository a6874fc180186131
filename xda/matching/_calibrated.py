"""A calibration's regressions, as an operator on one state."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import Layout, SparseMap, model_places
from xda.matching._set import ObsSet, ObsVariable
from xda.matching._timing import TimeSteps, Timing
from xda.observations import cycle_terms, hour_bits, slot_of
from xda.operators import CompiledOperator

_SAME_STEP = 1e-4  # of a step: the rounding of plain times in single precision


class CalibratedOperator:
    """Outputs 2 j and 2 j + 1 are the parts of series j that follow from a step's end and start."""

    start, varies_in_time = 0, False

    def __init__(self, obs_set: ObsSet) -> None:
        assert obs_set.obs.regressions is not None
        self.learnt, self.set, state = obs_set.obs.regressions, obs_set, obs_set.layout
        learnt, history = self.learnt, Layout(self.learnt.template, self.learnt.names)
        places = model_places(state, history, "the calibration")
        pairs = {
            k: (state.template[cf.match_variable(k, state.names)], history.template[k])
            for k in history.names
        }
        each = {k: cf.conversion(cf.units_of(a), cf.units_of(b), k) for k, (a, b) in pairs.items()}
        scale, shift = (history.broadcast({k: c[j] for k, c in each.items()}, 0) for j in (0, 1))
        to_history = sparse.csr_array(
            (scale, (np.arange(history.size), places)), (history.size, state.size)
        )

        # From the units of the past reports to those that the present ones are compared in.
        self._scale, self._shift = np.ones(len(learnt.series)), (learnt.now + learnt.before) @ shift
        for variable in obs_set.variables:
            name = cf.match_variable(variable.name, set(learnt.series["variable"]))
            if name is not None and variable.layout is not None:
                own = (learnt.series["variable"] == name).to_numpy()
                units = learnt.series["units"].to_numpy()[own][0] or None
                factor, offset = cf.conversion(units, variable.units, f"the calibrated {name!r}")
                self._scale[own], self._shift[own] = factor, factor * self._shift[own] + offset
        count = len(learnt.series)
        both = sparse.vstack([learnt.now, learnt.before], "csr")[
            np.arange(2 * count).reshape(2, -1).T.ravel()
        ]
        self.matrix = matrix = sparse.csr_array(
            sparse.diags_array(self._scale.repeat(2)) @ both @ to_history
        )
        layout = Layout(xr.Dataset({"part": ("series", np.zeros(2 * count))}), ["part"])
        self.compiled = CompiledOperator(layout, lambda x: SparseMap(matrix, x.device)(x), matrix)

    def at(self, time: Any) -> CompiledOperator:
        """The operator, which is the same at any time."""
        return self.compiled

    def match(self, variable: ObsVariable, outputs: np.ndarray, timing: Timing) -> np.ndarray:
        """The series of each of a variable's rows, or -1. Their `timing` becomes the slots'."""
        learnt, axis, obs = self.learnt, timing.axis, self.set.obs
        found = learnt.find(variable.name, *variable.places())[outputs - int(variable.output.min())]
        if not self.set.timed or np.isnan(axis.times[0]):
            raise ValueError("calibrated reports need times, and so does the ensemble")
        self._check_hours(axis)
        stepped = (
            np.isclose(axis.spacing, learnt.step, rtol=_SAME_STEP)
            and (np.diff(axis.frames) > 0).all()
        )
        if obs.timing == "exact" and learnt.slots > 1 and not stepped and len(axis.frames) > 1:
            lengths = (cf.show_duration(t, timing.dated) for t in (learnt.step, axis.spacing))
            raise ValueError(
                "the calibration is for steps of {}, not {}: use timing='nearest'".format(*lengths)
            )
        slots = learnt.slots if obs.timing == "exact" and stepped else 1
        known = np.isfinite(timing.time) & ~(timing.period > 0)
        time, frames = np.where(known, timing.time, 0), axis.frames
        if slots > 1:
            later, slot, gap = slot_of(time, frames[0], learnt.step, slots)
            end = frames[0] + later * learnt.step
            frame = cf.nearest(frames, end)
            known &= np.abs(frames[frame] - end) <= _SAME_STEP * learnt.step
            known &= (slot == 0) | np.isclose(
                np.diff(frames, prepend=np.nan)[frame], learnt.step, rtol=_SAME_STEP
            )
        else:
            frame, slot = cf.nearest(frames, time), np.zeros(len(time), int)
            gap = np.abs(time - frames[frame])
        # Only a model's members go on from one step to the next, as a regression on both needs.
        at_start = (frame < timing.first) & (slot == 0) & axis.start
        alone = at_start | ((slot == 0) & (not (stepped and timing.first)))
        series = found[np.arange(len(time)), np.where(alone, learnt.slots, slot)]
        window = obs.window_for(learnt.step / slots, timing.dated) + timing.slack
        known &= (series >= 0) & ((frame >= timing.first) | at_start) & (gap <= window)
        # A regression says nothing of an hour at which its station never reported.
        covered = (
            learnt.series["hours"].to_numpy()[series] & hour_bits(frames[frame], learnt.calendar)
            > 0
        )
        known &= covered
        timing.step[known], timing.gap[known] = (frame[known] - timing.first).clip(0), gap[known]
        timing.at_start[known] = at_start[known]
        timing.share[known], timing.calibrated = 1 - slot[known] / slots, known
        # At a station that is known at every slot, a report between them is not needed.
        timing.step[
            ~known & covered & ~(timing.period > 0) & (found >= 0).all(1) & (learnt.slots > 1)
        ] = -1
        timing.known_station = (found >= 0).any(1) & (covered | (series < 0))
        return np.where(known, series, -1)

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
        """Those of some series at some times."""
        unique, index = np.unique(times, return_inverse=True)
        terms = cycle_terms(unique, str(self.set.calendar))
        bias = sum(self.learnt.bias[series, k] * terms[index, k] for k in range(terms.shape[1]))
        scale = self._scale[series]
        return scale * self.learnt.series["error"].to_numpy()[series], scale * bias + self._shift[
            series
        ]
