"""A run's plan: from the filter, a measurement of the model, and what earlier calls have learnt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda import cf
from xda.cycling import Executor, Initial, RunConfig
from xda.filters import Filter, Plan, named_filter, plan_of

_MEASURED_MEMBERS = 8  # whose states the model is measured at


class PlanRequest(NamedTuple):
    """The `earlier` plan that a run goes on from, and whether the caller has `given` a filter."""

    earlier: Plan | None
    given: bool = False
    stored: Plan | None = None  # that of the run's store, whose measurement comes first


def carried_plan(ds: xr.Dataset) -> Plan | None:
    """That of the run which made an ensemble, if any."""
    try:
        return plan_of(ds)
    except ValueError as error:
        raise ValueError(f"attrs[{cf.PLAN_ATTRIBUTE!r}]: {error}. Drop it to start anew") from None


def choose_filter(
    method: str | Filter | Plan | None, ds: xr.Dataset, config: RunConfig
) -> tuple[Filter, PlanRequest]:
    """The filter that `method` means, and the plan to go on from: that, or that of `ds`."""
    if not isinstance(method, Plan):
        earlier = carried_plan(ds)
        if method is None and earlier is not None:
            method = _given_before(earlier, ds, config)
        return named_filter(method, config.model), PlanRequest(earlier, method is not None)
    if method.state != _state(config):
        raise ValueError(f"this plan is for the state {method.state}, not {_state(config)}")
    if method.method is None:
        raise ValueError(
            f"this plan is for {method.title}, which is defined by code that no file holds: "
            "pass dataclasses.replace(plan, method=that_filter)"
        )
    return method.method, PlanRequest(method, method.given)


def _given_before(earlier: Plan, ds: xr.Dataset, config: RunConfig) -> Filter | None:
    """The filter that the caller chose for the run which this one continues, if it can go on."""
    cycled = "xda_step" in ds.attrs
    if not earlier.given or earlier.method is None or cycled != (config.model is not None):
        return None
    try:
        earlier.method.check(config.model, config.members)
    except ValueError:  # it cannot run this model
        return None
    return earlier.method if earlier.state == _state(config) else None


def make_plan(
    config: RunConfig, executor: Executor, initial: Initial, request: PlanRequest
) -> Plan | None:
    """Measure the model, unless an earlier plan has, and let the filter explain itself."""
    method = config.method
    earlier = request.earlier
    if method is None:
        return earlier  # a forecast hands it on
    if earlier is not None and earlier.state != _state(config):
        earlier = None
    measured = None
    if config.source is not None and config.source.sampler is not None:
        members = initial(slice(0, min(config.members, _MEASURED_MEMBERS)))
        known = request.stored or earlier
        measured = executor.measure(members, known.measured if known else None)
    situation = config.situation(measured)
    plan = Plan(
        title=type(method).__name__,
        method=method,
        parts=method.parts(situation),
        choices=tuple(method.explain(situation)),
        measured=measured,
        members=config.members,
        state=_state(config),
        units=config.state.space.units or "",
        given=request.given,
    )
    # What suits one filter's members need not suit another's.
    same = earlier is not None and earlier.title == plan.title
    return replace(plan, learnt=earlier.learnt) if earlier is not None and same else plan


def _state(config: RunConfig) -> str:
    fields = sorted(config.layout.fields.items())
    return ", ".join(f"{name}[{np.prod(field.shape, dtype=int)}]" for name, field in fields)
