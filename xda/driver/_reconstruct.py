"""`reconstruct`: draws from a prior, guided by each time's reports."""

import os
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import choose_device
from xda.driver._execution import Options, execute
from xda.driver._initial import InitialEnsemble
from xda.driver._planning import PlanRequest, carried_plan, choose_filter
from xda.driver._run import as_quality_control, configure, with_errors
from xda.emulators import SampledPrior, load_model
from xda.files import opened
from xda.filters import Learnt, Plan, Reconstruction
from xda.models import Given, Prior, as_forcings, template_like
from xda.observations import Observations, QualityControl
from xda.support import limited, listing, whole

# Measuring somebody else's prior takes thousands of its passes, so its last plan is kept.
_plans: WeakKeyDictionary[Prior, Plan] = WeakKeyDictionary()
_sampled: WeakKeyDictionary[Prior, dict[torch.device, Prior]] = WeakKeyDictionary()
_DEAR = 2_000_000  # weights, from which a few draws must do


def reconstruct(
    obs: Any,
    prior: Prior | str | os.PathLike[str],
    members: int = 32,
    *,
    like: xr.Dataset | xr.DataArray | None = None,
    given: Any = None,
    seed: int | None = None,
    times: Any = None,
    method: Reconstruction | Plan | None = None,
    error: Any = None,
    qc: bool | QualityControl = True,
    device: str | torch.device | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Draw fields that look like a prior's and agree with reports: members of p(field | reports).

    Each time is drawn on its own, so no forecast model is needed. The arguments that are not named
    here are as for `assimilate`.

    Args:
        obs: as for `assimilate`. With None, the members are draws from the prior itself.
        prior: from `fit_prior` or `xda.models.from_diffusers`, or the path of a saved one.
        members: independent draws at each time.
        like: anything on the grid of the result, which must have the prior's spacing. By default
            that is the grid of `given`, or else the prior's own.
        given: the variables that the prior was fitted with as given, at each time or without one.
            If they have members, each draw takes the next of those.
        times: those of the result, each of which takes the reports within its window. By default
            they are the reports' own, or else those of `given`.
        method: fixes settings of the guidance, or is the `Plan` of an earlier call, which spares
            another process measuring somebody else's prior again.

    Returns:
        The members, with time and member first, each report's fate, and the plan.

    Example:
        >>> archive = xda.systems.Lorenz96().simulate(500, seed=0)
        >>> prior = xda.fit_prior(archive, "time", kind="gaussian")
        >>> truth = archive.isel(time=[-1])
        >>> obs = xda.operators.Subsample(x=2).observe(truth, error=0.1, seed=0)
        >>> xda.reconstruct(obs, prior, seed=0).state.shape
        (1, 32, 40)
    """
    prior = _as_prior(prior)
    given = None if given is None else as_forcings(opened(given), "given")
    prior, state, given = _on_grid(prior, like, given)
    sets = [] if obs is None else with_errors(obs, state, error, may_lack=False)
    if sets and client is None:  # workers have devices of their own, and the plan measures there
        prior = _with_statistics(prior, choose_device(device))
    ds = _placeholder(state, prior, limited("members", whole("members", members)))
    ds = _at_times(ds, _times(times, sets, given), prior.period or _reported_period(sets))

    initial = InitialEnsemble(ds, None)
    config = configure(initial, seed, device, batch_size, None)
    config = replace(config, prior=prior, limits=initial.limits(None, stepped=True))
    if given is not None:
        config = replace(config, forcings=Given(given, prior.traits, initial.labels))
    request = PlanRequest(None)
    if sets:
        chosen, request = choose_filter(method or Reconstruction(), ds, config)
        if not isinstance(chosen, Reconstruction):
            raise TypeError(f"method must be an xda.filters.Reconstruction or its plan: {chosen!r}")
        chosen.check(prior, members)
        request = request._replace(earlier=request.earlier or _plans.get(prior))
        config = replace(
            config, method=chosen, observations=sets, qc=as_quality_control(qc), learn_errors=False
        )
    options = Options(
        seeded=seed is not None,
        store=None,
        overwrite=False,
        client=client,
        progress=progress,
        plan=request,
    )
    result = execute(config, initial, options)
    plan = carried_plan(result)
    if plan is not None and plan.measured is not None and plan.measured.draws:
        _plans[prior] = replace(plan, learnt=Learnt())
    return result


def _as_prior(prior: object) -> Prior:
    if isinstance(prior, str | os.PathLike):
        prior = load_model(prior)
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be from xda.fit_prior or xda.models.from_diffusers, not a "
            f"{type(prior).__name__}; a model of time steps goes to xda.assimilate"
        )
    return prior


def _with_statistics(prior: Prior, device: torch.device) -> Prior:
    """A large prior of somebody else's with the covariance of its draws; any other as it is."""
    if prior.foreign_weights < _DEAR or len(prior.traits.layout.grid_dims) != 2:
        return prior
    known = _sampled.setdefault(prior, {})
    if device not in known:
        known[device] = SampledPrior(prior, device)
    return known[device]


def _on_grid(
    prior: Prior, like: xr.Dataset | xr.DataArray | None, given: xr.Dataset | None
) -> tuple[Prior, xr.Dataset, xr.Dataset | None]:
    """The prior on the result's grid, one state as the result labels it, and all that is given."""
    layout = prior.traits.layout
    names = prior.traits.forcings
    if given is not None and not names:
        raise ValueError("this prior takes no given variables: fit it with given=, or pass none")
    if like is None and given is not None and layout.grid_dims and cf.find_grid(given).dims:
        like = given
    state = layout.template
    if like is not None:
        like = cf.as_dataset(opened(like), "like")
        prior = prior.on(like)
        state = template_like(layout, like, ())
        for name in layout.names:  # which brings the prior's mask
            masked = cf.conform(prior.template[name], state[name], "the prior")
            state[name] = state[name].copy(data=masked.transpose(*state[name].dims).values)
    if not names:
        return prior, state, None

    known = xr.Dataset() if given is None else given
    for source in (like, prior.template[list(prior.constant)]):
        lacking = [name for name in names if not cf.match_variable(name, known.data_vars)]
        if source is not None:
            known = known.assign({name: source[name] for name in lacking if name in source})
    lacking = [name for name in names if not cf.match_variable(name, known.data_vars)]
    if lacking:
        has = "" if given is None else f", which has only {listing(given.data_vars)}"
        raise ValueError(f"the prior needs {listing(lacking)}: pass that in given={has}")
    varying = set(names) - set(prior.constant)
    return prior, state.drop_vars(varying, errors="ignore"), known


def _placeholder(state: xr.Dataset, prior: Prior, members: int) -> xr.Dataset:
    """An ensemble with the result's labels and mask, which takes no memory."""
    names = prior.traits.layout.names
    return state.assign(
        {name: state[name].expand_dims(member=np.arange(members)) for name in names}
    )


def _times(times: Any, sets: list[Observations], given: xr.Dataset | None) -> np.ndarray | None:
    """Those of the result, in order; None if nothing has a time."""
    if times is not None:
        values = np.atleast_1d(times)
        if not values.size:
            raise ValueError("times is empty")
        try:
            return np.unique(values.astype("M8[ns]") if values.dtype.kind in "US" else values)
        except ValueError:
            raise ValueError(f"times must be such as '2024-06-01 12:00', not {times!r}") from None
    reported = _times_of([obs.values for obs in sets])
    return _times_of([given]) if reported is None and given is not None else reported


def _times_of(datasets: list[xr.Dataset]) -> np.ndarray | None:
    """All that they hold, in order. That of a period is its end."""
    stamps = []
    for ds in datasets:
        bounds = cf.time_bounds(ds)
        time = cf.time_variable(ds) if bounds is None else bounds.max(bounds.dims[-1:])
        if time is not None:
            stamps.append(time.values[time.notnull().values])
    return np.unique(np.concatenate(stamps)) if stamps else None


def _reported_period(sets: list[Observations]) -> float | None:
    """The shortest period that the reports state, which a prior that knows of none must have."""
    lengths = []
    for obs in sets:
        time = cf.time_variable(obs.values)
        if time is None or cf.calendar_of(time.values) == cf.PLAIN:
            continue
        bounds = cf.time_bounds(obs.values)
        if bounds is not None:
            lengths.append(np.ptp(cf.to_number(bounds.values), axis=-1).ravel())
        stated = (obs.period_lengths(name, True) for name in obs.variables)
        lengths += [period.values.ravel() for period in stated if period is not None]
    known = np.concatenate([[np.nan], *lengths])
    return float(known[known > 0].min()) if (known > 0).any() else None


def _at_times(ds: xr.Dataset, times: np.ndarray | None, period: float | None) -> xr.Dataset:
    """The ensemble at some times. Its sums and means are over the `period` that ends at each."""
    if times is None:
        return ds
    names = cf.state_names(ds)
    ds = ds.assign({name: ds[name].expand_dims(time=times) for name in names})
    summed = any(cf.statistic_of(ds[name]) not in (None, "point") for name in names)
    if period is None or not summed or cf.calendar_of(times) == cf.PLAIN:
        return ds
    ends = cf.to_number(times)
    starts = cf.shifted(times[0], ends - ends[0] - period)
    ds = ds.assign_coords(time_bnds=(("time", "bnds"), np.stack([starts, times], 1)))
    ds.variables["time"].attrs["bounds"] = "time_bnds"
    ds.variables["time"].encoding["units"] = "seconds since 1970-01-01"  # which the bounds share
    return ds
