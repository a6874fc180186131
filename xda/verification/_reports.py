"""An ensemble against reports: the pairs that scores take."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations import Fate, Observations, as_observations

if TYPE_CHECKING:  # these load torch, which scores against a truth do without
    from xda.bridge import LabelledEnsemble
    from xda.matching import ObsSet, ObsTable, ObsVariable

_REPORT = "report"


class NoReportsError(ValueError):
    """There is nothing to score an ensemble against."""


def matched(ds: xr.Dataset, obs: object, errors: bool = True) -> tuple[LabelledEnsemble, ObsTable]:
    """The ensemble, and the reports matched to its times. Without `errors`, they need have none."""
    from xda.bridge import LabelledEnsemble, choose_device
    from xda.matching import ObsTable, TimeSteps, observations_of

    ensemble = LabelledEnsemble(ds)
    sets = observations_of(obs, ds)
    if not errors:
        sets = [_with_any_error(obs_set) for obs_set in sets]
    table = ObsTable(sets, ensemble.described(), choose_device("cpu"))
    spacing = float(ds.attrs.get("xda_step", ensemble.spacing))
    table.match(TimeSteps(ensemble.numeric_times, spacing))
    return ensemble, table


def _with_any_error(obs: Observations) -> Observations:
    """`obs`, in which no report is lost for lack of an error of its own."""
    obs = copy.copy(obs)
    if obs.error:
        obs.error = {k: error.fillna(1) if error.ndim else error for k, error in obs.error.items()}
    return obs


def observed_pairs(ds: xr.Dataset, obs: object) -> tuple[xr.Dataset, xr.Dataset]:
    """The ensemble in observation space, and the reports laid out like one member of it."""
    from xda.matching import check_usable

    if len(as_observations(obs)) > 1:
        raise ValueError("score one set of observations at a time")
    ensemble, table = matched(ds, obs, errors=False)
    table.reject_impossible()
    check_usable(table)
    if not (table.fate == Fate.USED).any():
        raise NoReportsError(
            "no report lies within the ensemble's domain and the window of its times"
        )
    used = [table.sets[k] for k in np.unique(table.set[table.fate == Fate.USED])]
    hx, truth = zip(*(_pairs_of(ds, ensemble, table, obs_set) for obs_set in used), strict=True)
    return (hx[0], truth[0]) if len(used) == 1 else (_end_to_end(hx), _end_to_end(truth))


def _end_to_end(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """The stations of several kinds of level along one dimension."""
    shared = set.intersection(*(set(part.coords) for part in parts))
    trimmed = [part.drop_vars(set(part.coords) - shared) for part in parts]
    return xr.concat(
        trimmed, "station", data_vars="all", coords="minimal", compat="override", join="outer"
    )


def _pairs_of(
    ds: xr.Dataset, ensemble: LabelledEnsemble, table: ObsTable, obs_set: ObsSet
) -> tuple[xr.Dataset, xr.Dataset]:
    """`observed_pairs` of one set."""
    dim = ensemble.time.dim if ensemble.time else None
    observed = cache(lambda source: source.observe(ds))
    # Several of a provider's variables may observe one of the state's.
    by_target: dict[str, list[ObsVariable]] = {}
    for variable in obs_set.variables:
        by_target.setdefault(variable.target, []).append(variable)
    parts = []
    truth = {}
    for name, variables in by_target.items():
        variable = variables[-1]
        layout = variable.layout
        rows = np.concatenate([table.rows_of(alike) for alike in variables])
        rows = rows[table.fate[rows] == Fate.USED]
        if layout is None or not (variable.source or rows.size):
            continue
        cells = pd.DataFrame({"step": table.step[rows], "output": table.output[rows]})
        crowded = len(variables) > 1 and cells.duplicated().any()
        if crowded or (table.series[rows] >= 0).any() or table.reach(rows).any():
            members, truth[name] = _in_cells(ensemble, table, variable, rows)
            parts.append(members)
            continue
        # Each report is one output of the operator, which a lazy ensemble gives lazily.
        values = np.full((len(ensemble.numeric_times), layout.size), np.nan)
        values[table.step[rows], table.output[rows]] = table.value[rows]
        labelled = layout.variables(values, [dim]) if dim else layout.variables(values[0])
        truth[name] = labelled[name]
        parts.append(_as_reported(observed(variable.source)[[name]], name, table, rows))
    hx = xr.merge(parts, compat="override", join="outer", combine_attrs="override")
    for name, reports in truth.items():
        if _REPORT in reports.dims:
            truth[name] = reports.pad({_REPORT: (0, hx.sizes[_REPORT] - reports.sizes[_REPORT])})
    return hx, hx.isel({ensemble.member: 0}, drop=True).assign(truth)


def _as_reported(hx: xr.Dataset, name: str, table: ObsTable, rows: np.ndarray) -> xr.Dataset:
    """The members' values within any limits of the `rows`, or as their answers of yes or no."""
    if not table.laws.limited(rows).any():
        return hx

    def reported(values: np.ndarray) -> np.ndarray:
        return table.laws.as_reported(rows[:1], values[..., None])[..., 0]

    limited = xr.apply_ufunc(reported, hx[name], dask="parallelized", keep_attrs=True)
    return hx.assign({name: limited})


def _in_cells(
    ensemble: LabelledEnsemble, table: ObsTable, variable: ObsVariable, rows: np.ndarray
) -> tuple[xr.Dataset, xr.Variable]:
    """The members' values and the reports, by time and place; several at one go along `report`."""
    from xda.matching import expected_values

    assert variable.layout is not None and ensemble.time is not None
    layout = variable.layout
    name = variable.target
    time = ensemble.time
    cells = pd.DataFrame({"step": table.step[rows], "output": table.output[rows]})
    order = np.zeros(len(table.step), int)
    wanted = np.zeros(len(table.step), bool)
    order[rows] = cells.groupby(["step", "output"]).cumcount()
    wanted[rows] = True
    shape = len(time.values), order.max() + 1
    values = np.full((*shape, ensemble.count + 1, layout.size), np.nan)
    for now, hx in expected_values(table, ensemble, wanted):
        stacked = np.vstack([table.value[now], hx])  # the report is as a member before the first
        values[table.step[now], order[now], :, table.output[now]] = stacked.T
    dim = time.dim or time.name
    member = ensemble.member
    both = layout.variables(values, [dim, _REPORT, member])[name]
    both = both.isel({d: 0 for d in (_REPORT, dim) if both.sizes[d] == 1 and d != time.dim})
    coords = {k: v for k, v in ensemble.ds.coords.variables.items() if set(v.dims) <= {dim, member}}
    coords |= dict(layout.template[name].coords.variables)
    if _REPORT in both.dims:
        coords[_REPORT] = xr.Variable(_REPORT, np.arange(shape[1]))
    return xr.Dataset({name: both.isel({member: slice(1, None)})}, coords), both.isel({member: 0})
