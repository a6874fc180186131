"""A run's account of its finished steps: diagnostics, the reports' fates, and warnings."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xda import cf
from xda.cycling._config import Restart, RunConfig, StepResult
from xda.cycling._window import START
from xda.filters import Learnt, Plan
from xda.matching import RECORD, ObsTable, encode_record, record_rows, summarise
from xda.observations import ASSIMILATED, REJECTIONS, Fate
from xda.support import EnsembleWarning, ObservationWarning, XdaWarning, counted, listing, warn

_COLLAPSED = 1.25  # the effective sample size when one member holds nine tenths of the weight
_LOST = 20  # analyses in a row that most reports lie far from


def _is_lost(learnt: dict[str, Any] | None) -> bool:
    return learnt is not None and learnt["lost"] >= _LOST


class RunLog:
    """Collects each step's result."""

    def __init__(self, config: RunConfig, table: ObsTable | None, plan: Plan | None) -> None:
        self.config = config
        self.table = table
        self.steps: list[dict[str, float]] = []  # the diagnostics of each
        self.hidden: list[str] = []  # the names of the model's hidden state
        self._plan = plan
        self._learnt: dict[str, Any] | None = None
        self._warned: set[str] = set()
        self.resume([], np.empty(0, RECORD), [], None)

    @property
    def plan(self) -> Plan | None:
        """The run's, with what it has learnt so far."""
        return self._plan and replace(self._plan, learnt=Learnt.from_json(self._learnt))

    def completed(self, restart: Restart) -> Restart:
        """With the plan's measurement, and with what it had learnt if the run has not begun."""
        measured = self._plan.measured if self._plan and self.config.method else None
        return replace(restart, learnt=restart.learnt or self._learnt, measured=measured)

    def stops_at(self, result: StepResult) -> bool:
        """Whether the ensemble has lost the truth, and the filter has tried in vain to find it."""
        method = self.config.method
        cycled = method is not None and self.config.model is not None and method.recovers
        return cycled and _is_lost(result.restart.learnt)

    def lost_message(self) -> str:
        """What has gone wrong, if the last steps have lost the truth."""
        time = self.config.steps[len(self.steps) - 1].end
        return (
            f"the ensemble has lost the truth: in the {_LOST} analyses up to "
            f"{'now' if time is None else cf.show(time)}, most reports lay over five standard "
            "deviations from it, or outside its whole range. Check their units, level and time, "
            "that the members differ from each other, and that the inflation is left to be learnt"
        )

    def add(self, result: StepResult) -> None:
        """Take note of the next step."""
        k = len(self.steps)
        table = self.table
        odd = [name for name, value in result.diagnostics.items() if getattr(value, "ndim", 0)]
        if odd:
            raise TypeError(f"the diagnostic {listing(odd)} must be one number")
        self.steps.append({name: float(value) for name, value in result.diagnostics.items()})
        if table is not None:
            rows = table.rows(k)
            fate = result.feedback[0]
            for column, values in zip(table.found, result.feedback, strict=True):
                column[rows] = values
            self.steps[k]["n_obs"] = int(np.count_nonzero(fate <= Fate.AVERAGED))
            self.steps[k]["n_rejected"] = int(np.count_nonzero(np.isin(fate, REJECTIONS)))
        self.hidden = result.hidden
        self._learnt = result.restart.learnt or self._learnt
        if _is_lost(result.restart.learnt) and not self.stops_at(result):
            self._warn("lost", self.lost_message(), EnsembleWarning)
        for message in result.ensemble_warnings:
            self._warn(message, message, EnsembleWarning)
        for topic, message in result.report_warnings.items():
            self._warn(topic, message, ObservationWarning)

    def resume(
        self,
        steps: list[dict[str, float]],
        record: np.ndarray,
        hidden: list[str],
        learnt: dict[str, Any] | None,
    ) -> None:
        """Begin after an earlier call's `steps`, with their `record` and what they left."""
        self.steps = list(steps)
        self._first_taken = len(steps)
        self._earlier_record = record
        self.hidden = [name for name in hidden if not name.startswith(START)]
        self._learnt = learnt or (None if self._plan is None else self._plan.learnt.to_json())

    def record(self, first: int) -> np.ndarray:
        """What became of the reports of the finished steps from `first` on."""
        if self.table is None:
            return np.empty(0, RECORD)
        return record_rows(self.table, self.table.rows(first, len(self.steps)))

    def diagnostics(self) -> dict[str, np.ndarray]:
        """One value for each step of the run. A step that has none gets a default."""
        method = self.config.method
        idle = {"n_replaced": 0.0}
        if method is not None:
            idle = {"n_obs": 0, "n_rejected": 0, **idle, "ess": np.nan}
            if any(np.isfinite(step.get("ess", np.nan)) for step in self.steps):
                idle["ess"] = self.config.members  # where it has weights, they are equal
            idle |= dict(method.diagnostics)
        idle = idle | {name: np.nan for step in self.steps for name in step if name not in idle}
        steps = self.steps + [{}] * (len(self.config.steps) - len(self.steps))
        return {k: np.array([step.get(k, idle[k]) for step in steps], float) for k in idle}

    def attributes(self, units: str | None) -> dict[str, str]:
        """The settings, the median radius in `units`, and the record of the reports."""
        config = self.config
        attrs = {} if self.plan is None else {cf.PLAN_ATTRIBUTE: self.plan.to_json()}
        if config.method is None:
            return attrs
        attrs |= {"xda_method": repr(config.method), "xda_qc": repr(config.qc or False)}
        radii = sorted(step["radius"] for step in self.steps if "radius" in step)
        if radii:
            attrs["xda_radius"] = f"{radii[len(radii) // 2]:g} {units or ''}".strip()
        if self.table is not None and any(obs.error_replaced for obs in config.observations):
            used = np.isin(self.table.fate, ASSIMILATED)
            names = np.array([variable.name for variable in self.table.variables])
            errors = np.where(self.table.laws.has_law, np.nan, self.table.error)
            squares = pd.Series(errors[used] ** 2).groupby(names[self.table.variable[used]])
            attrs[cf.ERRORS_ATTRIBUTE] = json.dumps((squares.mean() ** 0.5).to_dict())
        return attrs | {cf.RECORD_ATTRIBUTE: encode_record(self._whole_record())}

    def close(self) -> None:
        """Log the summary, and warn of what went wrong along the way."""
        if self.table is not None:
            summarise(self.table, len(self.config.steps))
            self._warn_of_repeats(self.table)
        diagnostics = self.diagnostics()
        replaced = diagnostics["n_replaced"]
        if replaced.any():
            warn(
                f"{replaced.sum():.0f} members became NaN or infinite, or blew up, first in the "
                f"step to {self._first(replaced > 0)}, and were replaced by copies of others "
                "(n_replaced)",
                EnsembleWarning,
            )
        collapsed = diagnostics.get("ess", np.empty(0)) < _COLLAPSED
        if collapsed.any() and self.config.members > 3:
            warn(
                f"the weights collapsed onto one member in {collapsed.sum()} of {len(collapsed)} "
                f"steps, first at {self._first(collapsed)}: use more members, a larger error, or "
                "another method",
                EnsembleWarning,
            )

    def _whole_record(self) -> np.ndarray:
        """With the earlier calls' steps, and with what the members had before another analysis."""
        record = np.concatenate([self._earlier_record, self.record(self._first_taken)])
        had = self.config.assimilated
        if self.config.model is not None or had is None:
            return record
        carried = had[np.isin(had["fate"], ASSIMILATED) & ~np.isin(had["key"], record["key"])]
        carried["fate"] = Fate.ALREADY_ASSIMILATED
        return np.concatenate([record, carried])

    def _warn_of_repeats(self, table: ObsTable) -> None:
        """A run that continues is often given its first time's reports again, but no other."""
        rows = table.rows(self._first_taken, len(self.steps))
        count = int(((table.fate[rows] == Fate.ALREADY_ASSIMILATED) & ~table.at_start[rows]).sum())
        if count:
            message = (
                f"left out {counted(count, 'report')} that this ensemble has assimilated already"
            )
            warn(message, ObservationWarning)

    def _first(self, steps: np.ndarray) -> str:
        time = self.config.steps[int(steps.argmax())].end
        return "the start" if time is None else cf.show(time)

    def _warn(self, topic: str, message: str, category: type[XdaWarning]) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message, category)
