"""What makes two calls the same run, so that a store is never continued by another."""

import dataclasses
import hashlib
import platform
import re
from typing import Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from xda import cf
from xda.bridge import Layout
from xda.cycling import Chunk, Cycle, Executor, Initial, RunConfig
from xda.diffusion import Sampler, evenly
from xda.filters import Filter
from xda.models import NumericalModel

_DIGITS = 16  # of a digest
_DIGESTS = ("bounds", "grid", "first ensemble")  # settings whose values would tell a reader nothing
_SAMPLE = 512  # values of a model's step that are compared
_OF_CHANGE = 1e-4  # how far single precision rounds a network's step
_OF_VALUE = 1e-6  # and a state
_MAGNIFIED = 100, 3  # the same two, in units of a coarser rounding of products
_MOST_OF_CHANGE = 0.2  # by which any rounding is taken to alter a step
_ROUGHLY = 0.7  # of a step's root mean square, by which one more random draw may alter it
_NEARBY = 15  # values of the sample, mostly of one variable, that show the size of a change
_STRAY = 0.1  # of the values, that may differ more on another machine: chaos magnifies some


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update((array.astype("U") if array.dtype == object else array).tobytes())
    return digest.hexdigest()[:_DIGITS]


def _described(setting: object) -> str:
    """A filter or other settings, without defaults: a later version may have more fields."""
    if getattr(setting, "ndim", 0):
        return _digest(np.asarray(setting))
    if dataclasses.is_dataclass(setting):
        values = {f: getattr(setting, f.name) for f in dataclasses.fields(setting)}
        given = {f.name: v for f, v in values.items() if getattr(v, "ndim", 0) or v != f.default}
    elif isinstance(setting, Filter | Sampler):
        given = vars(setting)
    else:
        return re.sub(r" at 0x\w+", "", repr(setting))
    arguments = ", ".join(f"{k}={_described(v)}" for k, v in sorted(given.items()))
    return f"{type(setting).__name__}({arguments})"


def run_settings(config: RunConfig, initial: Initial) -> dict[str, Any]:
    """Everything but the model and the observations, by the names that a message gives them."""
    layout = config.layout
    values = hashlib.sha256()
    for step in range(1 if config.model else len(config.steps)):
        for members in config.chunks(slice(0, config.members)):
            chunk = initial(members, step)
            for part in (chunk.history, *chunk.hidden.values()):
                values.update(np.nan_to_num(part).tobytes())
    labels = (layout.template[dim].values for dim in sorted(map(str, layout.template.dims)))
    first = config.steps[0]
    return {
        "method": _described(config.method),
        "seed": config.seed,
        "qc": _described(config.qc) + ("" if config.learn_errors else ", with fixed errors"),
        "bounds": config.bounds and _digest(*config.bounds),
        "number of members": config.members,
        "variables": [[name, *map(str, field.dims)] for name, field in layout.fields.items()],
        "grid": _digest(*labels),
        "start time": None if first.end is None else cf.show(first.start),
        "model step": config.model and config.model.traits.dt,
        "first ensemble": values.hexdigest()[:16],
        "parameters": _described(config.parameters) if config.parameters else None,
        "biases": _described(config.biases) if config.biases else None,
    }


def model_fingerprint(config: RunConfig, start: Chunk, executor: Executor) -> dict[str, Any]:
    """What a store knows of its model.

    Code cannot be compared, and weights are seldom all of a model, so models are told by their
    `behaviour`: some values of one member, `start`, before and after one step with fixed noise.
    Where the same machine goes on, sums over `blocks` also show a change in any other value.
    """
    model = config.model
    if model is None:
        return {"behaviour": [[], []], "drawn": False}
    sample = evenly(np.flatnonzero(config.layout.valid), _SAMPLE)
    after, rounding = executor.trial_step(start)
    behaviour = [np.nan_to_num(x[sample]).tolist() for x in (start.history[0, -1], after[0])]
    drawn = model.sampler is not None and not isinstance(model, NumericalModel)
    known = {"weights": model.weights_checksum(), "drawn": drawn}
    known["failed"] = not np.isfinite(after).any()
    blocks = _block_sums(config.layout, start.history[0, -1], after[0])
    exact = {"blocks": blocks, "machine": _machine(executor)}
    return {"behaviour": behaviour, "rounding": rounding, **known, **exact}


def _block_sums(layout: Layout, before: np.ndarray, after: np.ndarray) -> list[list[float]]:
    """Weighted sums over runs of values that cover the state, and how far rounding moves each."""
    before, after = (np.where(np.isfinite(x), x, 0).astype(float) for x in (before, after))
    firsts = [field.span.start for field in layout.fields.values()]
    starts = np.union1d(firsts, evenly(np.arange(layout.size), _SAMPLE))
    weights = 1.5 + np.sin(np.arange(layout.size) ** 2.0)  # so that a shifted field differs
    slack = _OF_CHANGE * np.abs(after - before) + _OF_VALUE * np.abs(after)
    sums = np.add.reduceat(weights * after, starts)
    return [sums.tolist(), np.sqrt(np.add.reduceat((weights * slack) ** 2, starts)).tolist()]


def _machine(executor: Executor) -> str | None:
    """What decides how a step rounds; None on a GPU or a cluster, where that is not known."""
    if not isinstance(executor, Cycle) or executor.device.type != "cpu":
        return None
    processor = f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
    return f"{processor} {torch.get_num_threads()} {torch.__version__} {np.__version__}"


def differences(ours: dict[str, Any], theirs: dict[str, Any], layout: Layout) -> list[str]:
    """In words, how the header of a store differs from that of a call."""
    causes = []
    for name, value in ours["settings"].items():
        stored = theirs["settings"].get(name)
        if stored != value:
            shown = "" if name in _DIGESTS else f" ({stored}, not {value})"
            causes.append(f"it differs in its {name}{shown}")
    if not (causes or _same_model(ours, theirs, layout)):
        causes.append("it was made with another model, or other forcings")
    return causes


def _same_model(ours: dict[str, Any], theirs: dict[str, Any], layout: Layout) -> bool:
    """Whether two fingerprints differ by no more than the rounding of either device would."""
    if ours.get("weights") and theirs.get("weights"):
        return bool(ours["weights"] == theirs["weights"])
    if ours.get("failed") or theirs.get("failed"):  # a program's crash tells nothing of it
        return True
    if np.shape(ours["behaviour"]) != np.shape(theirs["behaviour"]):
        return False
    start, a = np.array(ours["behaviour"])
    _, b = np.array(theirs["behaviour"])
    if theirs.get("roughly"):
        return bool(np.linalg.norm(a - b) <= _ROUGHLY * np.linalg.norm(a - start))
    rounding = max(ours.get("rounding", 0), theirs.get("rounding", 0))
    of_change = np.clip(_MAGNIFIED[0] * rounding, _OF_CHANGE, _MOST_OF_CHANGE)
    change = np.abs(a - start)
    # A device that rounds values by as much as a step changes them could not run the model.
    most = _MOST_OF_CHANGE * uniform_filter1d(change, _NEARBY) if change.size else 0
    coarse = np.minimum(_MAGNIFIED[1] * rounding * np.abs(a), most)
    differing = np.abs(a - b) > of_change * change + np.maximum(coarse, _OF_VALUE * np.abs(a))
    if not differing.size:
        return True
    if ours["machine"] and all(ours[k] == theirs.get(k) for k in ("machine", "rounding")):
        sums, slack = np.array(ours["blocks"])
        others, _ = np.array(theirs["blocks"])
        return not (differing.any() or (np.abs(sums - others) > slack).any())
    places = evenly(np.flatnonzero(layout.valid), _SAMPLE)
    stops = [field.span.stop for field in layout.fields.values()]
    variables = np.searchsorted(stops, places, "right")
    most_of_one = np.bincount(variables, differing) > np.bincount(variables) / 2
    return bool(differing.mean() <= _STRAY and not most_of_one.any())


def forcing_digests(config: RunConfig) -> list[str]:
    """For each step, one of its forcings; empty if there are none."""
    forcings = config.forcings
    return [_digest(*forcings.at(step.start).values()) if forcings else "" for step in config.steps]
