"""An ensemble against reports: the pairs for scores, and the table of departures."""

from __future__ import annotations

import copy
import json
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import DISBELIEVED, Fate, Observations, as_observations

if TYPE_CHECKING:  # these load torch, which scores against a truth do without
    from xda.bridge import LabelledEnsemble
    from xda.matching import ObsSet, ObsTable, ObsVariable

_REPORT = "report"


class NoReportsError(ValueError):
    """There is nothing to score an ensemble against."""


def _matched(ds: xr.Dataset, obs: Any, errors: bool = True) -> tuple[LabelledEnsemble, ObsTable]:
    from xda.bridge import LabelledEnsemble, choose_device
    from xda.matching import ObsTable, TimeSteps, observations_of

    ensemble = LabelledEnsemble(ds)
    sets, cpu = observations_of(obs, ds), choose_device("cpu")
    for k, own in enumerate(sets if not errors else ()):  # a report needs none to be scored
        sets[k] = copy.copy(own)
        sets[k].error = own.error and {
            k: e.fillna(1) if e.ndim else e for k, e in own.error.items()
        }
    table = ObsTable(sets, ensemble.described(), cpu)
    spacing = float(ds.attrs.get("xda_step", ensemble.spacing))
    table.match(TimeSteps(ensemble.numeric_times, spacing))
    return ensemble, table


def observed_pairs(ds: xr.Dataset, obs: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The ensemble in observation space, and the reports laid out like one member of it."""
    from xda.matching import check_usable

    if len(as_observations(obs)) > 1:
        raise ValueError("score one set of observations at a time")
    ensemble, table = _matched(ds, obs, errors=False)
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
    dim, parts, truth = ensemble.time and ensemble.time.dim, [], {}
    observed = cache(lambda source: source.observe(ds))
    for variable in {own.target: own for own in obs_set.variables}.values():
        # Several of a provider's variables may observe one of the state's.
        alike = [own for own in obs_set.variables if own.target == variable.target]
        rows = np.concatenate([table.rows_of(own) for own in alike])
        rows, name, layout = rows[table.fate[rows] == Fate.USED], variable.target, variable.layout
        if layout is None or not (variable.source or rows.size):
            continue
        single = (
            len(alike) == 1
            or not pd.DataFrame([table.step[rows], table.output[rows]]).T.duplicated().any()
        )
        if single and (table.series[rows] < 0).all() and not table.reach(rows).any():
            values = np.full((len(ensemble.numeric_times), layout.size), np.nan)
            values[table.step[rows], table.output[rows]] = table.value[rows]
            truth[name] = (layout.variables(values, [dim]) if dim else layout.variables(values[0]))[
                name
            ]
            parts.append(observed(variable.source)[[name]])
        else:
            members, truth[name] = _in_cells(ensemble, table, variable, rows)
            parts.append(members)
    hx = xr.merge(parts, compat="override", join="outer", combine_attrs="override")
    for name in [name for name, values in truth.items() if _REPORT in values.dims]:
        truth[name] = truth[name].pad(
            {_REPORT: (0, hx.sizes[_REPORT] - truth[name].sizes[_REPORT])}
        )
    return hx, hx.isel({ensemble.member: 0}, drop=True).assign(truth)


def _in_cells(
    ensemble: LabelledEnsemble, table: ObsTable, variable: ObsVariable, rows: np.ndarray
) -> tuple[xr.Dataset, xr.Variable]:
    """The members' values and the reports, by time and place; several at one go along `report`."""
    from xda.matching import expected_values

    assert variable.layout is not None and ensemble.time is not None
    layout, name, time = variable.layout, variable.target, ensemble.time
    cells = pd.DataFrame({"step": table.step[rows], "output": table.output[rows]})
    order, wanted = np.zeros(len(table.step), int), np.zeros(len(table.step), bool)
    order[rows], wanted[rows] = cells.groupby(["step", "output"]).cumcount(), True
    shape = len(time.values), order.max() + 1
    values = np.full((*shape, ensemble.count + 1, layout.size), np.nan)
    for own, hx in expected_values(table, ensemble, wanted):
        values[table.step[own], order[own], :, table.output[own]] = np.vstack(
            [table.value[own], hx]
        ).T
    dim, member = time.dim or time.name, ensemble.member
    both = layout.variables(values, [dim, _REPORT, member])[name]
    both = both.isel({d: 0 for d in (_REPORT, dim) if both.sizes[d] == 1 and d != time.dim})
    coords = {k: v for k, v in ensemble.ds.coords.variables.items() if set(v.dims) <= {dim, member}}
    coords |= dict(layout.template[name].coords.variables)
    if _REPORT in both.dims:
        coords[_REPORT] = xr.Variable(_REPORT, np.arange(shape[1]))
    return xr.Dataset({name: both.isel({member: slice(1, None)})}, coords), both.isel({member: 0})


def departure_table(ds: xr.Dataset, obs: Any) -> pd.DataFrame:
    """See `ds.xda.departures`."""
    ensemble, table = _matched(ds, obs)
    frame = table.to_dataframe()
    fates, found = _recorded(ds, ensemble, table, frame.pop("key"))
    analysis, spread = _analysis(ensemble, table, np.isnan(found["analysis"]))
    units = np.array([variable.units or "" for variable in table.variables], object)[table.variable]
    steps = table.step
    if ensemble.time is not None:  # the run may have had one more state before
        lost = (steps < 0) & np.isin(found["time"], ensemble.numeric_times)
        steps = np.where(
            lost, cf.nearest(ensemble.numeric_times, np.nan_to_num(found["time"])), steps
        )
    if ensemble.time is not None:
        times = pd.Series(ensemble.time.values[steps])
        frame["analysis_time"] = times.where(steps >= 0)
    return frame.assign(
        value=table.value,
        error=np.where(np.isnan(table.error), frame["error"], table.error),
        units=np.where(units == "", frame["units"].to_numpy(), units),
        fate=fates,
        background_departure=found["departure"],
        background_spread=found["spread"],
        analysis_departure=np.where(np.isnan(found["analysis"]), analysis, found["analysis"]),
        analysis_spread=np.where(np.isnan(found["analysis"]), spread, found["analysis_spread"]),
    )


def sifted(ds: xr.Dataset, obs: Observations, *, rejected: bool) -> Observations:
    """`obs` with just the values that the run behind `ds` disbelieved, or just the others."""
    ensemble, table = _matched(ds, obs)
    fates = _recorded(ds, ensemble, table, table.to_dataframe()["key"])[0]
    other = np.isin(fates, [fate.label for fate in DISBELIEVED]) != rejected
    kept = copy.copy(obs)
    for number, variable in enumerate(table.variables):
        name, kind = variable.name, variable.set.obs.level_kind
        array, index = kept.values[name], obs.reported(name)
        if kind is not None:
            index = index[cf.pick(obs.values["level_kind"].variable, array, index) == kind]
        values = array.values.astype(np.result_type(array.dtype, np.float32), order="C")
        values.flat[index[other[table.variable == number]]] = np.nan
        kept.values = kept.values.assign({name: array.copy(data=values)})
    return kept


def _analysis(ensemble: LabelledEnsemble, table: ObsTable, wanted: np.ndarray) -> np.ndarray:
    """The departure of each row `wanted` from the members' mean, and their spread: (2, row)."""
    from xda.matching import expected_values

    out = np.full((2, len(table.fate)), np.nan)
    usable = np.isin(table.fate, [Fate.USED, Fate.NOT_NEAREST, Fate.DUPLICATE, Fate.BAD_ERROR])
    for rows, hx in expected_values(table, ensemble, wanted & usable):
        spread = hx.std(0, ddof=1) if len(hx) > 1 else np.nan
        out[0, rows], out[1, rows] = table.departures(rows, hx.mean(0)), spread
    return out


def desroziers(ds: xr.Dataset, obs: Any) -> pd.DataFrame:
    """See `ds.xda.desroziers`."""
    table = departure_table(ds, obs)
    table = table[table["fate"].isin([Fate.USED.label, Fate.AVERAGED.label])]
    if table.empty:
        raise ValueError("this run assimilated none of these reports, or has lost its attributes")
    background, by = table["background_departure"].astype(float), table["variable"]
    product = (background * table["analysis_departure"]).groupby(by, sort=False).mean()
    columns = {
        "count": background.groupby(by, sort=False).size(),
        "bias": background.groupby(by, sort=False).mean(),
        "assumed_error": (table["error"] ** 2).groupby(by, sort=False).mean() ** 0.5,
        "diagnosed_error": product.where(product >= 0) ** 0.5,
    }
    found = pd.DataFrame(columns)
    found.update(
        pd.Series(
            json.loads(ds.attrs.get(cf.ERRORS_ATTRIBUTE, "{}")), name="assumed_error", dtype=float
        )
    )
    return found


def _recorded(
    ds: xr.Dataset, ensemble: LabelledEnsemble, table: ObsTable, keys: pd.Series
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each report's fate, and the other fields of its record."""
    from xda.matching import decode_record

    record = pd.DataFrame(decode_record(ds.attrs.get(cf.RECORD_ATTRIBUTE))).drop_duplicates("key")
    found = record.set_index("key").reindex(keys)
    # A result that was cut to some of its times still has the record of the others.
    # And the run may have been given other errors than the reports' own.
    elsewhere = np.isin(table.fate, (Fate.OUTSIDE_WINDOW, Fate.BAD_ERROR))
    elsewhere &= found["fate"].notna().to_numpy()
    fate, candidate = table.fate.copy(), (table.fate == Fate.USED) | elsewhere
    fate[candidate] = found["fate"].fillna(int(Fate.NOT_ASSIMILATED)).to_numpy()[candidate]
    # Attributes, and so the record, do not follow a DataArray or the later runs of a concatenation.
    analysed = ds["n_obs"].values.ravel() > 0 if "n_obs" in ds.coords else False
    lost = analysed & ~np.isin(np.nan_to_num(ensemble.numeric_times), record["time"].fillna(0))
    labels = np.array([own.label for own in Fate])[fate]
    labels = np.where(candidate & ~elsewhere & lost[table.step], "not recorded", labels)
    return labels, {str(k): np.where(candidate, column, np.nan) for k, column in found.items()}
