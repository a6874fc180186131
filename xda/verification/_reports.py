"""An ensemble against reports: the pairs for scores, and the table of departures."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xda.cycling._diagnostics import RECORD_ATTRIBUTE
from xda.cycling._ensemble import Ensemble
from xda.cycling._record import decode
from xda.cycling._reports import Reports
from xda.cycling._tie import observations_of
from xda.observations._fates import DISBELIEVED, Fate
from xda.observations._observations import Observations


def _matched(ds: xr.Dataset, obs: Any) -> tuple[Ensemble, Reports]:
    ensemble = Ensemble(ds, None)
    sets, cpu = observations_of(obs, ds), torch.device("cpu")
    reports = Reports(sets, ensemble.layout, ensemble.calendar, ensemble.last_time, cpu)
    reports.match(ensemble.numbers, float(ds.attrs.get("xda_step", ensemble.spacing)))
    return ensemble, reports


def observed_pairs(ds: xr.Dataset, obs: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The ensemble in observation space, and the reports laid out like one member of it."""
    ensemble, reports = _matched(ds, obs)
    if len(reports.sources) > 1:
        raise ValueError("score one set of observations at a time")
    source, used = reports.sources[0], reports.fate == Fate.USED
    if not used.any():
        raise ValueError("no report lies within the ensemble's domain and the window of its times")
    layout, dim = source.compiled.layout, ensemble.time and ensemble.time.dim
    values = np.full((len(ensemble.numbers), layout.size), np.nan)
    values[reports.step[used], reports.place[used]] = reports.value[used]
    names = [name for name in source.targets if name]
    seen = source.operator(ds)[names]
    truth = layout.variables(values, [dim]) if dim else layout.variables(values[0])
    return seen, seen.isel({ensemble.member: 0}, drop=True).assign({k: truth[k] for k in names})


def departures(ds: xr.Dataset, obs: Any) -> pd.DataFrame:
    """See `ds.xda.departures`."""
    ensemble, reports = _matched(ds, obs)
    table = reports.table()
    fates, departure, background_spread = _recorded(ds, ensemble, reports, table.pop("key"))
    mean, spread = _analysis(ensemble, reports)
    units = np.array([source.units(k) or "" for source, k in reports.variables], object)
    units = units[reports.variable]
    if ensemble.time is not None:
        times = pd.Series(ensemble.time.values[reports.step])
        table["analysis_time"] = times.where(reports.step >= 0)
    return table.assign(
        value=reports.value,
        error=np.where(reports.fate != Fate.NOT_IN_STATE, reports.error, table["error"]),
        units=np.where(units == "", table["units"].to_numpy(), units),
        fate=fates,
        background_departure=departure,
        background_spread=background_spread,
        analysis_departure=reports.value - mean,
        analysis_spread=spread,
    )


def sifted(ds: xr.Dataset, obs: Observations, *, rejected: bool) -> Observations:
    """`obs` with just the values that the run behind `ds` disbelieved, or just the others."""
    ensemble, reports = _matched(ds, obs)
    fates = _recorded(ds, ensemble, reports, reports.table()["key"])[0]
    other = np.isin(fates, [fate.label for fate in DISBELIEVED]) != rejected
    kept = copy.copy(obs)
    for number, (source, k) in enumerate(reports.variables):
        array = obs.values[source.names[k]]
        values = array.values.astype(np.result_type(array.dtype, np.float32), order="C")
        values.flat[obs._reported(source.names[k])[other[reports.variable == number]]] = np.nan
        kept.values = kept.values.assign({source.names[k]: array.copy(data=values)})
    return kept


def _analysis(ensemble: Ensemble, reports: Reports) -> np.ndarray:
    """The members' mean and spread at each report, of shape (2, report)."""
    out, member = np.full((2, len(reports.fate)), np.nan), ensemble.member
    lead = [ensemble.time.dim] if ensemble.time and ensemble.time.dim else []
    usable = np.isin(reports.fate, [Fate.USED, Fate.NOT_NEAREST, Fate.DUPLICATE])
    for number, source in enumerate(reports.sources):
        layout, rows = source.compiled.layout, np.flatnonzero(usable & (reports.source == number))
        seen = source.operator(ensemble.ds)[layout.names]
        for k, field in enumerate((seen.mean(member), seen.std(member, ddof=1))):
            values = layout.pack(field.compute(), lead, float).reshape(-1, layout.size)
            out[k, rows] = values[reports.step[rows], reports.place[rows]]
    return out


def _recorded(
    ds: xr.Dataset, ensemble: Ensemble, reports: Reports, keys: pd.Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each report's fate, and its departure from the background and that one's spread."""
    record = pd.DataFrame(decode(ds.attrs.get(RECORD_ATTRIBUTE))).drop_duplicates("key")
    found = record.set_index("key").reindex(keys)
    # A result that was cut to some of its times still has the record of the others.
    elsewhere = (reports.fate == Fate.OUTSIDE_WINDOW) & found["fate"].notna().to_numpy()
    fate, candidate = reports.fate.copy(), (reports.fate == Fate.USED) | elsewhere
    fate[candidate] = found["fate"].fillna(int(Fate.NOT_ASSIMILATED)).to_numpy()[candidate]
    # Attributes, and so the record, do not follow a DataArray or the later runs of a concatenation.
    analysed = ds["n_obs"].values.ravel() > 0 if "n_obs" in ds.coords else False
    lost = analysed & ~np.isin(np.nan_to_num(ensemble.numbers), record["time"].fillna(0))
    labels = np.array([own.label for own in Fate])[fate]
    labels = np.where(candidate & ~elsewhere & lost[reports.step], "not recorded", labels)
    departure, spread = (np.where(candidate, found[k], np.nan) for k in ("departure", "spread"))
    return labels, departure, spread
