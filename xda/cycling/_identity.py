"""What makes two calls the same run, so that a store is never continued by another."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
import torch

from xda.bridge._device import choose_device, to_numpy, to_tensor
from xda.cf._calendar import show
from xda.cycling._job import Job
from xda.cycling._log import Log
from xda.cycling._prior import Prior, pieces
from xda.diffusion._batched import evenly
from xda.diffusion._noise import Noise
from xda.models._dynamics import Dynamics
from xda.observations._fates import Fate

_SAMPLE = 512  # values of a model's step that are compared


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update((array.astype("U") if array.dtype == object else array).tobytes())
    return digest.hexdigest()[:16]


def _described(setting: Any) -> str:
    """A filter or other settings, without defaults: a later version may have more fields."""
    if not dataclasses.is_dataclass(setting):
        return repr(setting)
    fields = dataclasses.fields(setting)
    own = {f.name: value for f in fields if (value := getattr(setting, f.name)) != f.default}
    arguments = ", ".join(f"{k}={_described(v)}" for k, v in sorted(own.items()))
    return f"{type(setting).__name__}({arguments})"


def settings(job: Job, prior: Prior) -> dict[str, Any]:
    """Everything but the model and the observations, by the names that a message gives them."""
    layout, values = job.layout, hashlib.sha256()
    for step in range(1 if job.model else len(job.instants)):
        for members in pieces(slice(0, job.members), job.frames * job.state_bytes):
            values.update(np.nan_to_num(prior.read(members, step)).tobytes())
    labels = (layout.template[dim].values for dim in sorted(map(str, layout.template.dims)))
    first = job.instants[0]
    return {
        "method": _described(job.method),
        "seed": job.seed,
        "qc": _described(job.qc),
        "bounds": job.bounds and _digest(*job.bounds),
        "number of members": job.members,
        "variables": [[name, *map(str, field.dims)] for name, field in layout.fields.items()],
        "grid": _digest(*labels),
        "start time": None if first.time is None else show(first.before),
        "model step": job.model and job.model._dt,
        "first ensemble": values.hexdigest()[:16],
    }


def behaviour(job: Job, start: np.ndarray) -> list[list[float]]:
    """Values of one member's history `start` before and after one step with fixed noise.

    Code cannot be compared, and weights are not all of a model, so models are told by what they do.
    """
    if job.model is None:
        return [[], []]
    where = choose_device(job.device)
    with torch.no_grad():
        noise = Noise.seeded(0, "identity", 1, where)
        dynamics = Dynamics(job.model, job.layout, where, 1)
        moved = dynamics.step(to_tensor(start, where), job.instants[0], noise)
    sample = evenly(np.flatnonzero(job.layout.valid), _SAMPLE)
    return [np.nan_to_num(values[sample]).tolist() for values in (start[0, -1], to_numpy(moved)[0])]


def same_behaviour(ours: list[list[float]], theirs: list[list[float]]) -> bool:
    """Whether two models' steps differ by no more than rounding on another machine would."""
    if np.shape(ours) != np.shape(theirs):
        return False
    (start, a), (_, b) = np.array(ours), np.array(theirs)
    differing = np.abs(a - b) > 1e-4 * np.abs(a - start) + 1e-6 * np.abs(a)
    return bool(differing.sum() <= 0.1 * differing.size)


def observed(job: Job, log: Log) -> list[list[Any]]:
    """For each step, a digest of its reports, and sums of what their operators see of a state."""
    reports = log.reports
    if reports is None:
        return [["", 0.0, 0.0]] * len(job.instants)
    seen, cells = np.zeros(len(reports.step)), np.arange(job.layout.size)
    state = job.layout.pack(job.layout.template, dtype=float)
    state = state * (1 + 0.01 * np.sin(cells)) + np.cos(cells)  # so that no two cells are alike
    for number, source in enumerate(reports.sources):
        rows = np.flatnonzero((reports.source == number) & (reports.fate == Fate.USED))
        with torch.no_grad():
            output = to_numpy(source.compiled.function(to_tensor(state[None], source.device)))[0]
        seen[rows] = np.nan_to_num(output[reports.place[rows]])
    steps = []
    for step in range(len(job.instants)):
        rows = reports.rows(step)
        rows = rows[reports.fate[rows] == Fate.USED]
        rows = rows[np.argsort(reports.value[rows], kind="stable")]
        total, size = seen[rows] @ np.cos(np.arange(len(rows))), np.abs(seen[rows]).sum()
        steps.append([_digest(reports.value[rows], reports.error[rows]), float(total), float(size)])
    return steps


def same_reports(ours: list[Any], theirs: list[Any]) -> bool:
    """Whether two steps have the same values and errors, observed in the same way."""
    return bool(ours[0] == theirs[0] and abs(ours[1] - theirs[1]) <= 1e-10 * ours[2])
