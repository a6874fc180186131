"""Forecasts from many analyses, as one cube over start and lead time."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.driver._run import forecast
from xda.emulators import choose_model
from xda.files import Paths, opened, write_result
from xda.models import Forcings, Model, as_forcings
from xda.store import Place, place_of
from xda.support import choose_seed, limited, progress_bar, whole

_LEAD = "lead_time"
_STARTS = ".starts"  # the ending of the folder in which each forecast waits


def hindcast(
    posterior: xr.Dataset | Paths,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    every: int = 1,
    seed: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    forcings: Any = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Run a forecast of `steps` steps from every `every`-th time of an ensemble.

    Each is what `forecast` gives with the same arguments. A model that needs several frames starts
    at the first time that has them.

    With a `store`, the cube is written there and is lazy. Each forecast is first kept in the folder
    beside it, whose name ends in ".starts", so that the same call resumes or extends the work.

    Returns:
        Members over `time` (the start) and `lead_time` (from one step on), with their `valid_time`.
        Its scores keep `lead_time`; see `ds.xda.by_lead` and `xda.plot.lead`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=4)
        >>> forecasts = xda.hindcast(xda.assimilate(ds, obs, seed=0), steps=3, every=2, seed=0)
        >>> forecasts.sizes["time"], forecasts.sizes["lead_time"]
        (2, 3)
    """
    given = opened(posterior)
    ds = cf.as_dataset(given, "the ensemble")
    model = choose_model(model, ds)
    steps = limited("steps", steps)
    if model is None:
        raise ValueError("a hindcast needs a model: pass one")
    starts = _starts(ds, model)[:: whole("every", every)]
    times = np.array([time for time, _ in starts])
    if forcings is not None:
        forcings = as_forcings(opened(forcings))
        _check_forcings(forcings, ds, model, starts, steps)
    place = None if store is None else _claim(place_of(store))
    options = {"bounds": bounds, "forcings": forcings, "device": device, "client": client}
    options |= {"steps": steps, "batch_size": batch_size, "progress": False}
    options["extrapolate"] = extrapolate
    if place is None:  # else a first forecast that is stored already lends its own
        seed = choose_seed(seed)
    runs = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for time, start in progress_bar(progress, "hindcast", len(starts), 0, iterable=starts):
            name = "".join(c if c.isalnum() else "-" for c in str(time))
            part = place.beside(f"{_STARTS}/{name}{place.path.suffix}") if place else None
            runs.append(forecast(start, model, seed=seed, store=part, **options))
            seed = int(runs[0].attrs["xda_seed"])
    for warning in {str(warning.message): warning for warning in caught}.values():
        warnings.warn(warning.message, stacklevel=2)
    cube = _cube(runs, times, model.traits.time_step)
    if place is not None:
        write_result(cube.drop_encoding(), place.path)
        place.keep(path for path in [place.path, *place.path.rglob("*")] if path.is_file())
        cube = cf.open_dataset(place.path).assign_coords({_LEAD: cube[_LEAD].variable})
    return cf.laid_out_like(cube, given)


def _starts(ds: xr.Dataset, model: Model) -> list[tuple[Any, xr.Dataset]]:
    """Each time that has the frames which the model needs, and the ensemble up to it."""
    time = cf.find_time(ds)
    step = model.traits.time_step
    if time is None:
        raise ValueError("a hindcast starts from an ensemble that has times")
    if time.dim is None:
        return [(time.values[0], ds)]
    clock = step.clock(time.values)
    order = np.argsort(cf.to_number(time.values))
    backs = step.length * np.arange(1 - model.frames, 0)
    starts = []
    for k in order:
        earlier = cf.match_times(clock, clock[k] + backs, cf.calendar_of(time.values))
        if (earlier >= 0).all():
            starts.append((time.values[k], ds.isel({time.dim: [*earlier, k]})))
    return starts or [(time.values[order[-1]], ds)]  # it may carry its own; or else, the error


def _check_forcings(
    given: xr.Dataset, ds: xr.Dataset, model: Model, starts: list[tuple[Any, Any]], steps: int
) -> None:
    """Raise before the first forecast if the forcings do not last until the last one's end."""
    model = model.with_forcings(given)
    step = model.traits.time_step
    members = ds[cf.member_dim(ds)]
    needed = [step.after(np.array([time]), np.arange(steps)) for time, _ in starts]
    forcings = Forcings(given, model.traits.layout.template, model.traits.forcings, step, members)
    forcings.check(np.unique(np.concatenate(needed)), model.traits.masked)


def _claim(place: Place) -> Place:
    store = place.path
    if store.suffix not in (".zarr", ".nc"):
        raise ValueError(f"a store's name must end in .zarr or .nc, unlike {store.name!r}")
    if place.holds(store) and not place.holds(store.with_name(store.name + _STARTS)):
        raise FileExistsError(
            f"{place.address} exists, and no hindcast is under way in it: choose another"
        )
    return place


def _cube(runs: list[xr.Dataset], starts: np.ndarray, step: cf.TimeStep) -> xr.Dataset:
    """Forecasts as one Dataset. What does not change with time stays as the first has it."""
    parts = []
    valid = []
    for run in runs:
        time = cf.find_time(run)
        bounds = cf.time_bounds(run)
        assert time is not None and time.dim is not None
        dated = [k for k, v in run.coords.items() if time.dim in v.dims or k in ("time", _LEAD)]
        spare = {*dated, *cf.diagnostic_names(run), *([] if bounds is None else [bounds.name])}
        part = run.drop_vars(spare | set(filter(None, [cf.find_lead(run)])))
        parts.append(part if time.dim == _LEAD else part.rename_dims({time.dim: _LEAD}))
        valid.append(time.values)
    moving = [name for name, array in parts[0].data_vars.items() if _LEAD in array.dims]
    cube = xr.concat(parts, "time", moving, "minimal", "override", join="override")
    counts = np.arange(1, len(valid[0]) + 1)
    attrs = {"standard_name": "forecast_period"}
    if step.months:
        leads = counts * step.months
        attrs = attrs | {"units": "months"}
    elif step.dated:
        leads = cf.shifted(np.timedelta64(0, "ns"), counts * step.length)
    else:
        leads = np.round(counts * step.length, 12)
    return cube.assign_coords(
        time=("time", starts, {"standard_name": "forecast_reference_time"}),
        lead_time=(_LEAD, leads, attrs),
        valid_time=(("time", _LEAD), np.array(valid), {"standard_name": "time"}),
    )
