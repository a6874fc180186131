"""What makes two calls the same run, so that a store is never continued by another."""

import dataclasses
import hashlib
import platform
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from xda import cf
from xda.bridge import Layout, to_numpy, to_tensor
from xda.cycling import Chunk, Cycle, Executor, Initial, RunConfig
from xda.diffusion import Sampler, evenly
from xda.filters import Filter
from xda.matching import ObsTable, decode_record

_DIGITS = 16  # of a digest
_ONCE_IMPLIED = {"inflation=1", "inflation=1.0", "vertical=1", "vertical=1.0", "rotate=False"}
_ONCE_IMPLIED |= {"ancestors='resample'", "outer_loops=0", "hybrid=0", "radius=inf"}
_SAMPLE = 512  # values of a model's step that are compared
_OF_CHANGE, _OF_VALUE = 1e-4, 1e-6  # how far single precision rounds a network's step, and a state
_MAGNIFIED, _MOST_OF_CHANGE = (100, 3), 0.2  # the same, in units of a coarser rounding of products
_NEARBY = 15  # values of the sample, mostly of one variable, that show the size of a change
_STRAY = 0.1  # of the values, that may differ more on another machine: chaos magnifies some
_SUM_ROUNDING = 1e-10  # of a sum in double precision, with room to spare


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update((array.astype("U") if array.dtype == object else array).tobytes())
    return digest.hexdigest()[:_DIGITS]


def _described(setting: Any) -> str:
    """A filter or other settings, without defaults: a later version may have more fields."""
    if getattr(setting, "ndim", 0):
        return _digest(np.asarray(setting))
    if dataclasses.is_dataclass(setting):
        each = {f: getattr(setting, f.name) for f in dataclasses.fields(setting)}
        own = {f.name: v for f, v in each.items() if getattr(v, "ndim", 0) or v != f.default}
    elif isinstance(setting, Filter | Sampler):
        own = vars(setting)
    else:
        return re.sub(r" at 0x\w+", "", repr(setting))
    arguments = ", ".join(f"{k}={_described(v)}" for k, v in sorted(own.items()))
    return f"{type(setting).__name__}({arguments})"


def with_released_method(stored: str, ours: str) -> str:
    """The description of a filter in a store that has learnt nothing, as `ours` if they agree.

    Such a store left out the settings that were then the defaults.
    """
    name, _, settings = ours.removesuffix(")").partition("(")
    kept = [own for own in settings.split(", ") if own in stored or own not in _ONCE_IMPLIED]
    return ours if f"{name}({', '.join(kept)})" == stored else stored


def run_settings(config: RunConfig, initial: Initial) -> dict[str, Any]:
    """Everything but the model and the observations, by the names that a message gives them."""
    layout, values = config.layout, hashlib.sha256()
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
    }


def model_fingerprint(config: RunConfig, start: Chunk, executor: Executor) -> dict[str, Any]:
    """What a store knows of its model.

    Code cannot be compared, and weights are seldom all of a model, so models are told by their
    `behaviour`: some values of one member, `start`, before and after one step with fixed noise.
    Where the same machine goes on, sums over `blocks` also show a change in any other value.
    """
    if (model := config.model) is None:
        return {"behaviour": [[], []], "bundled": None}
    sample = evenly(np.flatnonzero(config.layout.valid), _SAMPLE)
    after, rounding = executor.trial_step(start)
    behaviour = [np.nan_to_num(x[sample]).tolist() for x in (start.history[0, -1], after[0])]
    known = {"bundled": model.traits.name, "weights": model.weights_checksum()}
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


def same_model(ours: dict[str, Any], theirs: dict[str, Any], layout: Layout) -> bool:
    """Whether two fingerprints differ by no more than the rounding of either device would."""
    if ours.get("weights") and theirs.get("weights"):
        return bool(ours["weights"] == theirs["weights"])
    if np.shape(ours["behaviour"]) != np.shape(theirs["behaviour"]):
        return False
    (start, a), (_, b) = np.array(ours["behaviour"]), np.array(theirs["behaviour"])
    rounding = max(own.get("rounding", 0) for own in (ours, theirs))
    of_change = np.clip(_MAGNIFIED[0] * rounding, _OF_CHANGE, _MOST_OF_CHANGE)
    change = np.abs(a - start)
    # A device that rounds values by as much as a step changes them could not run the model.
    most = _MOST_OF_CHANGE * uniform_filter1d(change, _NEARBY) if change.size else 0
    coarse = np.minimum(_MAGNIFIED[1] * rounding * np.abs(a), most)
    differing = np.abs(a - b) > of_change * change + np.maximum(coarse, _OF_VALUE * np.abs(a))
    if not differing.size:
        return True
    if ours["machine"] and all(ours[k] == theirs.get(k) for k in ("machine", "rounding")):
        (sums, slack), (others, _) = np.array(ours["blocks"]), np.array(theirs["blocks"])
        return not (differing.any() or (np.abs(sums - others) > slack).any())
    places = evenly(np.flatnonzero(layout.valid), _SAMPLE)
    stops = [field.span.stop for field in layout.fields.values()]
    variables = np.searchsorted(stops, places, "right")
    most_of_one = np.bincount(variables, differing) > np.bincount(variables) / 2
    return bool(differing.mean() <= _STRAY and not most_of_one.any())


def report_fingerprints(config: RunConfig, table: ObsTable | None) -> list[list[Any]]:
    """For each step, a digest of its reports and forcings, and sums of what operators see."""
    forcings = config.forcings
    forced = [_digest(*forcings.at(s.start).values()) if forcings else "" for s in config.steps]
    if table is None:
        return [[own, 0.0, 0.0] for own in forced]
    cells = np.arange(config.layout.size)
    state = config.layout.pack(config.layout.template, dtype=float)
    state = state * (1 + 0.01 * np.sin(cells)) + np.cos(cells)  # so that no two cells are alike
    with torch.no_grad():
        x = to_tensor(state[None], table.device)
        outputs = np.concatenate([to_numpy(s.compiled.function(x))[0] for s in table.sources])
    # Sets that state no correlation add nothing, so that their stores go on from older releases.
    lengths = [s.obs.correlation for s in table.sets if s.obs.correlation is not None]
    stated = [np.array(repr(lengths))] if lengths else []
    steps = []
    for step in range(len(config.steps)):
        rows = table.usable(step)
        rows = rows[np.argsort(table.value[rows], kind="stable")]
        terms, known = table.terms(rows, as_reported=True).items(), np.nan_to_num(outputs)
        hx = sum((1 + back) * (term @ known) for back, term in terms)
        hx = hx + np.where(table.series[rows] < 0, 0, table.offset[rows])
        total, size = hx @ np.cos(np.arange(len(rows))), np.abs(hx).sum()
        digest = _digest(table.value[rows], table.error[rows], *stated) + forced[step]
        steps.append([digest, float(total), float(size)])
    return steps


def same_reports(ours: list[Any], theirs: list[Any]) -> bool:
    """Whether two steps have the same values and errors, observed in the same way."""
    return bool(ours[0] == theirs[0] and abs(ours[1] - theirs[1]) <= _SUM_ROUNDING * ours[2])


def same_earlier_reports(
    table: ObsTable, observed: Sequence[list[Any]], entries: Sequence[Mapping[str, Any]]
) -> list[bool]:
    """For each step that an earlier release took: whether its reports are here, but read anew.

    That release matched reports at the start, between steps, over periods and at unknown heights
    in other ways, so their fingerprints cannot agree. Its record knows them by labels and value.
    """
    labels = table.to_dataframe()
    read_anew = table.at_start | (table.share < 1) | (table.period > 0)
    if "elevation" in labels:
        read_anew |= labels["elevation"].notna().to_numpy() & np.isnan(table.rise)
    keys = set(labels["key"].tolist())
    return [
        "values" not in entry  # the seals, which came with today's ways
        and observed[step][0][_DIGITS:] == entry["observed"][0][_DIGITS:]  # the forcings
        and bool(read_anew[table.rows(step)].any())
        and keys.issuperset(decode_record(entry["record"])["key"].tolist())
        for step, entry in enumerate(entries)
    ]
