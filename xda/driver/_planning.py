"""A run's plan: from the filter, a measurement of the model, and what earlier calls have learnt."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xda import cf
from xda.cycling import Executor, Initial, RunConfig
from xda.filters import Filter, Plan

_MEASURED_MEMBERS = 8  # whose states the model is measured at


def given_plan(
    method: str | Filter | Plan | None, ds: xr.Dataset
) -> tuple[str | Filter | None, Plan | None]:
    """The filter that `method` means, and the plan to go on from: that, or that of `ds`."""
    if isinstance(method, Plan):
        if method.method is None:
            raise ValueError(
                f"this plan is for {method.title}, which is defined by code that no file holds: "
                "pass dataclasses.replace(plan, method=that_filter)"
            )
        return method.method, method
    if cf.PLAN_ATTRIBUTE not in ds.attrs:
        return method, None
    try:
        return method, Plan.from_json(ds.attrs[cf.PLAN_ATTRIBUTE])
    except ValueError as error:
        raise ValueError(f"attrs[{cf.PLAN_ATTRIBUTE!r}]: {error}. Drop it to start anew") from None


def check_state(plan: Plan, config: RunConfig) -> None:
    """Raise unless a plan was made for such a state."""
    if plan.state != _state(config):
        raise ValueError(f"this plan is for the state {plan.state}, not {_state(config)}")


def make_plan(
    config: RunConfig, executor: Executor, initial: Initial, earlier: Plan | None
) -> Plan | None:
    """Measure the model, unless an `earlier` plan has, and let the filter explain itself."""
    method = config.method
    if method is None:
        return earlier  # a forecast hands it on
    if earlier is not None and earlier.state != _state(config):
        earlier = None
    measured = None
    if config.model is not None and config.model.sampler is not None:
        members = initial(slice(0, min(config.members, _MEASURED_MEMBERS)))
        measured = executor.measure(members, earlier.measured if earlier else None)
    situation = config.situation(measured)
    parts: Filter = getattr(method, "parts", lambda _: method)(situation)
    plan = Plan(
        title=type(method).__name__,
        method=method,
        parts=parts,
        choices=tuple(method.explain(situation)),
        measured=measured,
        members=config.members,
        state=_state(config),
        units=config.state.space.units or "",
    )
    # What suits one filter's members need not suit another's.
    same = earlier is not None and earlier.title == plan.title
    return replace(plan, learnt=earlier.learnt) if earlier is not None and same else plan


def _state(config: RunConfig) -> str:
    fields = sorted(config.layout.fields.items())
    return ", ".join(f"{name}[{np.prod(field.shape, dtype=int)}]" for name, field in fields)
