"""`assimilate` and `forecast`: from the caller's arguments to a run, and from a run to a result."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda._checks import choose_seed, listing, whole
from xda._version import __version__
from xda._warnings import ObservationWarning, warn
from xda.bridge._device import choose_device, to_tensor
from xda.bridge._layout import Layout
from xda.bridge._settings import per_value
from xda.cf._axes import as_dataset
from xda.cf._space import Space
from xda.cf._time import PLAIN, parse_time, shifted, show, to_number
from xda.cycling._diagnostics import diagnostic
from xda.cycling._ensemble import Ensemble
from xda.cycling._feed import Feed
from xda.cycling._limits import absurd_gap, check_memory
from xda.cycling._loop import Run
from xda.cycling._record import RECORD_ATTRIBUTE, encode, record_rows, summarise
from xda.cycling._reports import Reports, as_observations
from xda.diffusion._noise import Noise
from xda.filters._base import Filter, Setting
from xda.filters._choice import named_filter
from xda.models._base import Model, Moment
from xda.models._dynamics import Dynamics
from xda.models._fitted import bundled_names, load_model
from xda.observations._quality import QualityControl


def assimilate(
    ds: xr.Dataset,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    method: str | Filter | None = None,
    error: Any = None,
    qc: bool | QualityControl = True,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    until: Any = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Update an ensemble with observations: draw members from p(state | observations so far).

    With a model, the filter cycles from one step after `ds` to the last observation. A Dataset that
    came from a bundled model names it in `attrs["xda_model"]`, and cycles with it. Any other ensemble
    without a model gets an analysis at each of its own times.

    Args:
        ds: a Dataset with a member dimension. Variables without one are static and pass through.
        obs: `Observations`, a list of them, or a Dataset or DataFrame together with `error`.
        model: a model, or the name or path of a saved one.
        method: a name or an object from `xda.filters`. By default FA-APF where the model has a
            denoiser, and else LETKF.
        error: standard deviations, as for `Observations`. They replace those of `obs`.
        qc: True, False or a `QualityControl`.
        bounds: `(low, high)` by variable, each a number, a string with units, or None.
        until: the time to cycle to, in place of the last observation's.
        seed: draws are keyed by seed, time and member. The result records the seed.
        device: by default CUDA if there is one.
        batch_size: members that go through the model at once; by default what fits in memory.
        progress: show a progress bar on a terminal or in a notebook.

    Returns:
        Equally weighted members with the caller's variables and labels, time and member first.
        Per-step diagnostics are coordinates along time, and the settings are in `attrs`.
    """
    ds = as_dataset(ds, "the ensemble")
    sets = as_observations(obs, ds, error)
    for item in [item for item in sets if item.error is None]:
        raise ValueError(f"the observed {listing(item.variables)} have no error: pass error=")
    if not isinstance(qc, bool | QualityControl | None):
        raise TypeError(f"qc must be True, False or an xda.QualityControl, not {qc!r}")
    control = QualityControl() if qc is True else qc or None
    start = _Start(ds, choose_model(model, ds), seed, device, batch_size, bounds)
    ensemble, model = start.ensemble, start.model
    method = named_filter(method, model)
    method._check(model, ensemble.count)
    reports = Reports(sets, ensemble.layout, ensemble.calendar, ensemble.last_time, start.device)
    if model is None:
        if until is not None or method._lag:
            raise ValueError("until= and lag= need a model to step in time: pass a model")
        moments, spacing = start.own_moments(), ensemble.spacing
    else:
        moments, spacing = start.moments(_steps(start, reports, until), method._lag), model._dt
    times = np.array([moment.number for moment in moments])
    reports.match(times, spacing)
    _check_matched(start, reports, moments, until)

    feed = Feed(reports, start.space, control, start.bounds, start.device)
    run = start.run(moments, method, feed)
    result = start.result(run, progress)
    table = reports.table()
    summarise(reports, table)
    result.attrs.update(xda_method=repr(method), xda_qc=repr(control or False))
    radii = np.sort([r for r in run.diagnostics.get("radius", ()) if not np.isnan(r)])
    if radii.size:
        result.attrs["xda_radius"] = f"{radii[len(radii) // 2]:g} {start.space.units or ''}".strip()
    result.attrs[RECORD_ATTRIBUTE] = encode(record_rows(feed, table, times))
    return result


def forecast(
    ds: xr.Dataset,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    seed: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run each member forward `steps` steps, with no observations. See `assimilate` for the rest."""
    model = choose_model(model, ds)
    if model is None:
        raise ValueError("a forecast needs a model: pass one")
    start = _Start(ds, model, seed, device, batch_size, bounds)
    return start.result(start.run(start.moments(whole("steps", steps), 0)), progress)


def choose_model(model: Any, ds: Any) -> Model | None:
    """The model given, or the bundled one that `ds` names."""
    if model is None:
        model = getattr(ds, "attrs", {}).get("xda_model")
        if model is not None and str(model) not in bundled_names():
            raise ValueError(
                f"attrs['xda_model'] is {model!r}, but may only name a bundled model "
                f"({listing(bundled_names())}): pass the model itself, or delete the attribute"
            )
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    if model is not None and not isinstance(model, Model):
        raise TypeError(
            f"model must be an xda model, not {type(model).__name__}: see xda.fit, "
            "xda.models.from_function and xda.models.from_denoiser"
        )
    return model


class _Start:
    """An ensemble and a model, checked against each other and read."""

    def __init__(
        self,
        ds: xr.Dataset,
        model: Model | None,
        seed: Any,
        device: Any,
        batch: int | None,
        bounds: Any,
    ) -> None:
        self.model, self.seed, self.device = model, choose_seed(seed), choose_device(device)
        self.ensemble = ensemble = Ensemble(ds, model)
        self.bytes = ensemble.layout.size * ensemble.layout.dtype.itemsize
        self.dynamics = None
        if model is None:
            check_memory(2 * len(ensemble.numbers), ensemble.count, self.bytes, 1)
            self.values = ensemble.read(list(range(len(ensemble.numbers))))
        else:
            check_memory(1, ensemble.count, self.bytes, model.frames)
            self.origin, self.values = ensemble.start(model)
            batch = None if batch is None else whole("batch_size", batch)
            self.dynamics = Dynamics(model, ensemble.layout, self.device, batch)
        self.space = Space(ensemble.layout.template, ensemble.layout.grid)
        self.bounds = _bounds(bounds, ensemble.layout) if bounds else None

    def moments(self, steps: int, lag: int) -> list[Moment]:
        assert self.model is not None and self.ensemble.calendar is not None
        check_memory(
            steps, self.ensemble.count, self.bytes, max(self.model.frames, min(lag, steps) + 1)
        )
        times = shifted(self.origin, self.model._dt * np.arange(steps + 1))
        numbers, calendar = to_number(times), self.ensemble.calendar
        return [Moment(times[k], times[k - 1], numbers[k], calendar) for k in range(1, steps + 1)]

    def own_moments(self) -> list[Moment]:
        ensemble = self.ensemble
        if np.unique(ensemble.numbers).size < ensemble.numbers.size:
            raise ValueError("the ensemble holds one time twice: use drop_duplicates first")
        times = [None] if ensemble.time is None else ensemble.time.values
        calendar = ensemble.calendar or PLAIN
        return [Moment(t, t, n, calendar) for t, n in zip(times, ensemble.numbers, strict=True)]

    def run(
        self, moments: list[Moment], method: Filter | None = None, feed: Feed | None = None
    ) -> Run:
        ensemble, layout = self.ensemble, self.ensemble.layout
        low, high = (
            to_tensor(b.astype(layout.dtype), self.device)
            for b in self.bounds or (np.empty(0),) * 2
        )
        valid = to_tensor(layout.valid, self.device)
        setting = Setting(layout, self.space, self.dynamics, valid, self.bounds and (low, high))
        noise = Noise.seeded(
            self.seed, "assimilate" if method else "forecast", ensemble.count, self.device
        )
        return Run(setting, moments, ensemble.time and ensemble.time.name, noise, method, feed)

    def result(self, run: Run, progress: bool) -> xr.Dataset:
        ensemble, model = self.ensemble, self.model
        values = np.empty(
            (len(run.moments), ensemble.count, ensemble.layout.size), self.values.dtype
        )
        for k, members in run.states(self.values, progress):
            values[k] = members
        if model is None:
            result, dim = ensemble.analysed(values)
        else:
            result, dim = ensemble.advanced(values, np.array([m.time for m in run.moments]))
        for name, column in run.diagnostics.items():
            label = f"xda_{name}" if name in result.variables or name in result.dims else name
            result.coords[label] = diagnostic(
                name, [dim] if dim else [], column if dim else column[0]
            )
        if run.method is not None and run.last is not None:
            result.coords.update(ensemble.past_frames(run.last[:, :-1], run.moments[-1].number))
        result.attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith("xda_")}
        seed = self.seed if self.seed < 2**63 else str(self.seed)
        result.attrs.update(xda_version=__version__, xda_seed=seed)
        if model is not None:
            result.attrs["xda_step"] = model._dt
            result.attrs.update({"xda_model": model._name} if model._name else {})
        return result


def _bounds(bounds: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(bounds, Mapping) or any(
        not isinstance(b, tuple | list) or len(b) != 2 for b in bounds.values()
    ):
        raise ValueError(f"bounds must map each variable to (low, high), not {bounds!r}")
    low, high = (
        per_value(
            layout, {k: b[side] for k, b in bounds.items()}, "a bound", fill, difference=False
        ).ravel()
        for side, fill in enumerate((-np.inf, np.inf))
    )
    if (low > high).any():
        raise ValueError(
            f"the bounds of {layout.name_at(int((low > high).argmax()))!r} are reversed"
        )
    return low, high


def _steps(start: _Start, reports: Reports, until: Any) -> int:
    """The number of steps to the last observation, or to `until`."""
    model, ensemble = start.model, start.ensemble
    assert model is not None and ensemble.calendar is not None
    if not all(source.timed for source in reports.sources):
        raise ValueError("cycling needs observations with a time coordinate")
    origin, times = ensemble.numbers.max(), reports.times()
    times = times[times > origin]
    slack = max(source.obs._window(model._dt, model._dated) for source in reports.sources)
    slack = min(slack, 0.499 * model._dt)
    if until is not None:
        end, slack = parse_time(until, ensemble.calendar, "until"), 0
        times = np.append(times[times < end], end)
    steps = math.floor((times[-1] + slack - origin) / model._dt + 1e-4) if times.size else 0
    if steps < 1:
        cause = "no observation lies" if until is None else f"until = {until!r} is not"
        raise ValueError(
            f"{cause} one step or more after the ensemble's time, {show(start.origin)}"
        )
    times = np.append(origin, times)
    late = absurd_gap(times, model._dt, model._dated, until is not None)
    if late is not None:
        before, after = (
            show(t) for t in shifted(start.origin, times[late - 1 : late + 1] - origin)
        )
        advice = (
            "If it is meant, pass until=" if until is None else "If it is meant, use xda.forecast"
        )
        raise ValueError(
            f"this run would take {steps:,} steps, with no observation between {before} and {after}: "
            f"is a year mistyped? {advice}"
        )
    return steps


def _check_matched(start: _Start, reports: Reports, moments: list[Moment], until: Any) -> None:
    """Raise if there are reports, but none within the window of any step."""
    if (reports.step >= 0).any() or not len(reports.step):
        return
    times = reports.times()
    span = "missing"
    if times.size:
        span = " to ".join(
            show(t) for t in shifted(moments[0].time, times[[0, -1]] - moments[0].number)
        )
    own = f"{show(moments[0].time)} to {show(moments[-1].time)}"
    message = f"no report lies within the window of any of the times {own}; theirs are {span}"
    if start.model is None:
        raise ValueError(f"{message}. To step the ensemble in time, pass a model")
    if until is None:
        raise ValueError(f"{message}. Check the time zone, or widen the observations' window=")
    warn(f"{message}, so this run is a forecast", ObservationWarning)
