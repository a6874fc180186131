"""A run's account of its finished steps: diagnostics, the reports' fates, and warnings."""

from typing import Any

import numpy as np
import pandas as pd

from xda._warnings import EnsembleWarning, ObservationWarning, XdaWarning, warn
from xda.cf._calendar import show
from xda.cycling._diagnostics import RECORD_ATTRIBUTE
from xda.cycling._job import Job, Outcome
from xda.cycling._record import decode, encode, record_rows
from xda.cycling._reports import Reports
from xda.cycling._summary import summarise
from xda.observations._fates import FIRST_REJECTION, Fate


class Log:
    """Collects each step's outcome. An `entry` is one step's share, as JSON can hold it."""

    def __init__(self, job: Job, reports: Reports | None) -> None:
        self.job, self.reports = job, reports
        self.table = pd.DataFrame({"key": []}) if reports is None else reports.table()
        self.keys = self.table["key"].to_numpy()
        self.steps: list[dict[str, float]] = []
        self.records: list[np.ndarray] = []
        self._warned: set[str] = set()

    def add(self, outcome: Outcome) -> None:
        """Take note of the next step."""
        k, reports = len(self.steps), self.reports
        self.steps.append({name: float(value) for name, value in outcome.diagnostics.items()})
        if reports is not None:
            rows, fate = reports.rows(k), outcome.verdicts[0]
            reports.fate[rows], reports.background[rows], reports.spread[rows] = outcome.verdicts
            self.records.append(record_rows(reports, rows, self.keys, self.job.instants[k].number))
            self.steps[k]["n_obs"] = int((fate <= Fate.AVERAGED).sum())
            self.steps[k]["n_rejected"] = int((fate >= FIRST_REJECTION).sum())
        for message in outcome.ensemble_warnings:
            self._warn(message, message, EnsembleWarning)
        for topic, message in outcome.report_warnings.items():
            self._warn(topic, message, ObservationWarning)

    def entry(self) -> dict[str, Any]:
        """The last step."""
        record = encode(self.records[-1]) if self.records else ""
        return {"diagnostics": self.steps[-1], "record": record}

    def restore(self, entry: dict[str, Any]) -> None:
        """Take note of the next step, which an earlier call finished."""
        if self.reports is not None:
            record, rows = decode(entry["record"]), self.reports.rows(len(self.steps))
            rows = rows[self.reports.fate[rows] == Fate.USED]
            fates = dict(zip(record["key"].tolist(), record["fate"].tolist(), strict=True))
            self.reports.fate[rows] = [fates.get(k, Fate.USED) for k in self.keys[rows].tolist()]
            self.records.append(record)
        self.steps.append(entry["diagnostics"])

    def diagnostics(self) -> dict[str, np.ndarray]:
        """One value for each step of the run; those of idle steps where a step has none."""
        method, idle = self.job.method, {"n_replaced": 0.0}
        if method is not None:
            idle = {"n_obs": 0, "n_rejected": 0, **idle, "ess": self.job.members}
            idle |= method._diagnostics
        idle = idle | {name: np.nan for step in self.steps for name in step if name not in idle}
        steps = self.steps + [{}] * (len(self.job.instants) - len(self.steps))
        return {k: np.array([step.get(k, idle[k]) for step in steps], float) for k in idle}

    def attributes(self, units: str | None) -> dict[str, str]:
        """The settings, the median radius in `units`, and the record of the reports."""
        if self.reports is None:
            return {}
        attrs = {"xda_method": repr(self.job.method), "xda_qc": repr(self.job.qc or False)}
        radii = sorted(step["radius"] for step in self.steps if "radius" in step)
        if radii:
            attrs["xda_radius"] = f"{radii[len(radii) // 2]:g} {units or ''}".strip()
        return attrs | {RECORD_ATTRIBUTE: encode(np.concatenate([decode(None), *self.records]))}

    def close(self) -> None:
        """Log the summary, and warn of what went wrong along the way."""
        if self.reports is not None:
            summarise(self.reports, self.table, len(self.job.instants))
        diagnostics = self.diagnostics()
        replaced = diagnostics["n_replaced"]
        if replaced.any():
            warn(
                f"{replaced.sum():.0f} members became NaN or infinite, first in the step to "
                f"{self._first(replaced > 0)}, "
                "and were replaced by copies of others (see n_replaced)",
                EnsembleWarning,
            )
        collapsed = diagnostics.get("ess", np.empty(0)) < 1.25
        if collapsed.any() and self.job.members > 3:
            warn(
                f"the weights collapsed onto one member in {collapsed.sum()} of {len(collapsed)} "
                f"steps, first at {self._first(collapsed)}: use more members, a larger error, or "
                "another method",
                EnsembleWarning,
            )

    def _first(self, steps: np.ndarray) -> str:
        time = self.job.instants[int(steps.argmax())].time
        return "the start" if time is None else show(time)

    def _warn(self, topic: str, message: str, category: type[XdaWarning]) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message, category)
