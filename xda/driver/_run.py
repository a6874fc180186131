"""`assimilate` and `forecast`: from the caller's arguments, through the time loop, to a result."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
import xarray as xr

from xda import cf
from xda.bridge import bounds_of, choose_device
from xda.cycling import Cycle, RunConfig
from xda.driver._assimilated import assimilated_record
from xda.driver._execution import Options, execute
from xda.driver._initial import InitialEnsemble
from xda.driver._parameters import with_bounds
from xda.driver._planning import PlanRequest, carried_plan, choose_filter, make_plan
from xda.driver._schedule import kept_time, step_times
from xda.driver.members._static import carried_patterns
from xda.emulators import choose_model
from xda.files import Paths, opened
from xda.filters import Communicator, Filter, Plan
from xda.matching import (
    observations_of,
)
from xda.models import Model, Parameter
from xda.observations import Observations, QualityControl
from xda.screening import Bias, check_biases
from xda.support import choose_seed, listing, whole

_KEPT_STEPS = 10


def assimilate(
    ds: xr.Dataset | Paths,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    method: str | Filter | Plan | None = None,
    error: Any = None,
    learn_errors: bool = True,
    qc: bool | QualityControl = True,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    forcings: Any = None,
    parameters: Mapping[str, Parameter] | None = None,
    biases: Mapping[str, Bias] | None = None,
    until: Any = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    keep: Any = None,
    overwrite: bool = False,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Update an ensemble with observations: draw members from p(state | observations so far).

    With a model, the filter cycles from one step after `ds` to the last observation. A Dataset that
    came from a bundled model names it in `attrs["xda_model"]`, and cycles with it. Any other
    ensemble without a model gets an analysis at each of its own times.

    Args:
        ds: a Dataset with a member dimension, or paths for `open_ensemble`. Variables without
            members are static and pass through.
        obs: `Observations`, a list of them, or a Dataset or DataFrame together with `error`.
        model: a model, or the name or path of a saved one.
        method: a name or an object from `xda.filters`. By default FA-APF where the model has a
            denoiser, and else LETKF. A `Plan` goes on with what an earlier run has learnt, as does
            a `ds` that is such a run's result.
        error: standard deviations, as for `Observations`. They replace those of `obs`.
        learn_errors: scale each variable's errors, once many steps have shown them to be wrong.
        qc: True, False or a `QualityControl`.
        bounds: `(low, high)` by variable, each a number, a string with units, or None. They
            replace those that a variable has by its quantity, such as 0 for rain; `{}` lifts all.
        forcings: a Dataset, or paths, with the variables that the model is given rather than
            predicts, at the start of every step. One without a time is held fixed.
        parameters: variables of `ds` that the model reads and does not step, each with what is
            known of it. They get members, and are estimated. A result hands them on to a run
            or a forecast that continues from it.
        biases: observed variables whose reports have biases, which are then learnt. See
            `.xda.biases`.
        until: the time to cycle to, in place of the last observation's.
        seed: draws are keyed by seed, time and member. The result records the seed.
        device: by default CUDA if there is one.
        store: a path or a URL that ends in .zarr or .nc. Each step goes there, and the result is
            lazy. The same call resumes an interrupted run, goes on with new reports, and goes back
            for late or corrected ones. Reports that it has had need not be given again.
        keep: how far before its last step a store may go back: a length of time such as "2D", or
            a whole number of steps; by default ten. Older reports get the fate "too late".
        overwrite: start the store afresh, and delete the run that it holds.
        client: a `dask.distributed` client, over whose workers the members are spread.
        batch_size: members that go through the model at once; by default what fits in memory.
        progress: show a progress bar on a terminal or in a notebook.
        extrapolate: run a fitted model even from a state that lies far outside its history.

    Returns:
        Equally weighted members with the caller's variables and labels, time and member first.
        Per-step diagnostics are coordinates along time, and `.xda.plan` has the settings.

    Raises:
        DivergenceError: if the ensemble has lost the truth for good.

    Note:
        A store refuses a call with another method, seed, quality control, bounds, first ensemble,
        model or forcings, or with other values for most of its reports. A call without a seed takes
        the store's. A fitted model is told by its weights, and any other by the first step of one
        member, so a change that this step does not show goes unnoticed. The device and the
        precision may change, and later steps then differ as with another seed.

        After going back, the result is that of a run which had the report from the start. A store
        holds no code, so such a call must include a set of reports, even an empty one, with each
        operator of your own or calibration that those steps had. Forcings must reach back to the
        start of the run in every call.

        One run writes a store at a time, and the steps of "run.nc" wait in the folder "run.nc.part"
        until the end. Checksums show damage, and the error names it. A Zarr chunk is checked again
        only if its time of modification has changed, or at a URL its size.

        A URL may be any that fsspec knows, but only memory:// and file:// have been tried. Each
        step passes through the temporary folder, which needs room for the steps that a Zarr store
        keeps, or for the whole of any other. A URL has no lock: of two runs, the earlier stops at
        its next step.

    Example:
        One report, as uncertain as the ensemble, draws its mean halfway:

        >>> ds = xr.Dataset({"t": ("member", [279.0, 280.0, 281.0], {"units": "K"})})
        >>> posterior = xda.assimilate(ds, xr.Dataset({"t": 282.0}), error="1 K")
        >>> round(float(posterior.t.mean()), 2)
        281.0

        With a model, which the tutorial's ensembles name themselves, it cycles:

        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=3)
        >>> xda.assimilate(ds, obs, seed=0).time.values
        array([0.5, 1. , 1.5])
    """
    given = opened(ds)
    ds = cf.as_dataset(given, "the ensemble")
    initial = InitialEnsemble(ds, choose_model(model, ds), forcings, extrapolate, parameters)
    config = configure(initial, seed, device, batch_size, bounds)
    config, request = _with_method(config, ds, method, qc)
    if config.model is None and (until is not None or config.lag):
        raise ValueError("until= and lag= need a model to step in time: pass a model")
    if keep is not None and store is None:
        raise ValueError("keep= says how far a store may go back: pass store= too")
    dated = initial.calendar not in (None, cf.PLAIN)
    config = replace(
        config,
        observations=with_errors(obs, ds, error, may_lack=until is not None or store is not None),
        learn_errors=learn_errors,
        biases=check_biases(biases),
        assimilated=assimilated_record(ds, initial, config, carried_plan(ds)),
        keep=kept_time(_KEPT_STEPS if keep is None else keep, config.spacing, dated),
    )
    options = Options(
        until=until,
        seeded=seed is not None,
        store=store,
        overwrite=overwrite,
        client=client,
        progress=progress,
        plan=request,
    )
    return cf.laid_out_like(execute(config, initial, options), given)


def plan(
    ds: xr.Dataset | Paths,
    obs: Any,
    model: Model | str | os.PathLike[str] | None = None,
    method: str | Filter | Plan | None = None,
    *,
    error: Any = None,
    learn_errors: bool = True,
    forcings: Any = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    extrapolate: bool = False,
) -> Plan:
    """Measure the model, and say how `assimilate` would filter with these arguments, and why.

    The plan prints as a table. Pass it as the `method` of a run, which then measures nothing again.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> xda.plan(ds, obs)["sampler"]
        'DPM2M, 9 levels'
    """
    ds = cf.as_dataset(opened(ds), "the ensemble")
    initial = InitialEnsemble(ds, choose_model(model, ds), forcings, extrapolate)
    config = configure(initial, 0, device, batch_size, None)
    config, request = _with_method(replace(config, learn_errors=learn_errors), ds, method, False)
    replace(config, observations=with_errors(obs, ds, error, may_lack=False)).obs_table(
        choose_device("cpu")
    )
    config = replace(config, steps=step_times(initial, config.model, 1))
    made = make_plan(config, Cycle(config, Communicator(config.members)), initial.read, request)
    assert made is not None
    return made


def forecast(
    ds: xr.Dataset | Paths,
    model: Model | str | os.PathLike[str] | None = None,
    *,
    steps: int,
    seed: int | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    forcings: Any = None,
    device: str | torch.device | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Run each member forward `steps` steps. The other arguments are as for `assimilate`.

    Example:
        >>> state = xr.Dataset({"t": 8.0}, {"time": 0})
        >>> halving = xda.models.from_function(lambda ds: ds / 2, state, dt=1)
        >>> xda.forecast(xda.ensemble(state, 2), halving, steps=3).t.mean("member").values
        array([4., 2., 1.])
    """
    given = opened(ds)
    ds = cf.as_dataset(given, "the ensemble")
    model = choose_model(model, ds)
    if model is None:
        raise ValueError("a forecast needs a model: pass one")
    initial = InitialEnsemble(ds, model, forcings, extrapolate)
    config = configure(initial, seed, device, batch_size, bounds)
    options = Options(
        steps=whole("steps", steps),
        seeded=seed is not None,
        store=store,
        overwrite=overwrite,
        client=client,
        progress=progress,
        plan=PlanRequest(carried_plan(ds)),
    )
    return cf.laid_out_like(execute(config, initial, options), given)


def with_errors(obs: object, ds: xr.Dataset, error: object, may_lack: bool) -> list[Observations]:
    """The call's sets. A run that `may_lack` reports keeps an empty set only for its operator."""
    items = list(obs) if isinstance(obs, list | tuple) else [obs]
    if may_lack:
        items = [item for item in items if not _is_blank(item)]
        if not items:
            return []
    sets = observations_of(items, ds, error)
    for item in sets:
        if item.error is None and item.regressions is None:
            raise ValueError(f"the observed {listing(item.variables)} have no error: pass error=")
    return sets


def _is_blank(item: object) -> bool:
    if isinstance(item, Observations):
        if item.operator is not None or item.regressions is not None:
            return False
        item = item.values
    if isinstance(item, xr.Dataset):
        return 0 in item.sizes.values()
    return item is None or (isinstance(item, pd.DataFrame) and item.empty)


def _with_method(
    config: RunConfig, ds: xr.Dataset, method: str | Filter | Plan | None, qc: bool | QualityControl
) -> tuple[RunConfig, PlanRequest]:
    """The run with its filter and quality control, and any plan that it goes on from."""
    quality = as_quality_control(qc)
    chosen, request = choose_filter(method, ds, config)
    chosen.check(config.model, config.members)
    patterns = None if chosen.steers else carried_patterns(ds, config.layout)
    return replace(config, method=chosen, qc=quality, patterns=patterns), request


def as_quality_control(qc: bool | QualityControl | None) -> QualityControl | None:
    """What the argument `qc` means."""
    if not isinstance(qc, bool | QualityControl | None):
        raise TypeError(f"qc must be True, False or an xda.QualityControl, not {qc!r}")
    return QualityControl() if qc is True else qc or None


def configure(
    ensemble: InitialEnsemble, seed: Any, device: Any, batch: int | None, bounds: Any
) -> RunConfig:
    """A run of `ensemble` that has no method and no steps yet."""
    model = ensemble.model
    bounds = with_bounds(bounds, ensemble.parameters)
    return RunConfig(
        state=ensemble.described(),
        members=ensemble.count,
        categories=cf.categories(ensemble.ds),
        model=model,
        seed=choose_seed(seed),
        device=device,
        batch=None if batch is None else whole("batch_size", batch),
        bounds=bounds_of(ensemble.layout, bounds) if bounds else None,
        limits=ensemble.limits(bounds, stepped=model is not None),
        spacing=ensemble.spacing if model is None else model.traits.dt,
        labels=ensemble.labels,
        forcings=ensemble.forcings,
        parameters=ensemble.parameters,
    )
