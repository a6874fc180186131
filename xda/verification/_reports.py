"""An ensemble against reports: the pairs for scores, and the table of departures."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations import DISBELIEVED, Fate, Observations

if TYPE_CHECKING:  # these load torch, which scores against a truth do without
    from xda.bridge import LabelledEnsemble
    from xda.matching import ObsTable


def _matched(ds: xr.Dataset, obs: Any) -> tuple[LabelledEnsemble, ObsTable]:
    from xda.bridge import LabelledEnsemble, choose_device
    from xda.matching import ObsTable, observations_of

    ensemble = LabelledEnsemble(ds)
    sets, cpu = observations_of(obs, ds), choose_device("cpu")
    table = ObsTable(sets, ensemble.layout, ensemble.calendar, ensemble.last_time, cpu)
    table.match(ensemble.numeric_times, float(ds.attrs.get("xda_step", ensemble.spacing)))
    return ensemble, table


def observed_pairs(ds: xr.Dataset, obs: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The ensemble in observation space, and the reports laid out like one member of it."""
    ensemble, table = _matched(ds, obs)
    if len(table.sets) > 1:
        raise ValueError("score one set of observations at a time")
    obs_set, used = table.sets[0], table.fate == Fate.USED
    if not used.any():
        raise ValueError("no report lies within the ensemble's domain and the window of its times")
    layout, dim = obs_set.compiled.layout, ensemble.time and ensemble.time.dim
    values = np.full((len(ensemble.numeric_times), layout.size), np.nan)
    values[table.step[used], table.output[used]] = table.value[used]
    names = [name for name in obs_set.targets if name]
    hx = obs_set.operator(ds)[names]
    truth = layout.variables(values, [dim]) if dim else layout.variables(values[0])
    return hx, hx.isel({ensemble.member: 0}, drop=True).assign({k: truth[k] for k in names})


def departures(ds: xr.Dataset, obs: Any) -> pd.DataFrame:
    """See `ds.xda.departures`."""
    ensemble, table = _matched(ds, obs)
    frame = table.to_dataframe()
    fates, departure, background_spread = _recorded(ds, ensemble, table, frame.pop("key"))
    mean, spread = _analysis(ensemble, table)
    units = np.array([obs_set.units(k) or "" for obs_set, k in table.variables], object)
    units = units[table.variable]
    if ensemble.time is not None:
        times = pd.Series(ensemble.time.values[table.step])
        frame["analysis_time"] = times.where(table.step >= 0)
    return frame.assign(
        value=table.value,
        error=np.where(table.fate != Fate.NOT_IN_STATE, table.error, frame["error"]),
        units=np.where(units == "", frame["units"].to_numpy(), units),
        fate=fates,
        background_departure=departure,
        background_spread=background_spread,
        analysis_departure=table.value - mean,
        analysis_spread=spread,
    )


def sifted(ds: xr.Dataset, obs: Observations, *, rejected: bool) -> Observations:
    """`obs` with just the values that the run behind `ds` disbelieved, or just the others."""
    ensemble, table = _matched(ds, obs)
    fates = _recorded(ds, ensemble, table, table.to_dataframe()["key"])[0]
    other = np.isin(fates, [fate.label for fate in DISBELIEVED]) != rejected
    kept = copy.copy(obs)
    for number, (obs_set, k) in enumerate(table.variables):
        array = obs.values[obs_set.names[k]]
        values = array.values.astype(np.result_type(array.dtype, np.float32), order="C")
        values.flat[obs._reported(obs_set.names[k])[other[table.variable == number]]] = np.nan
        kept.values = kept.values.assign({obs_set.names[k]: array.copy(data=values)})
    return kept


def _analysis(ensemble: LabelledEnsemble, table: ObsTable) -> np.ndarray:
    """The members' mean and spread at each report, of shape (2, report)."""
    out, member = np.full((2, len(table.fate)), np.nan), ensemble.member
    lead = [ensemble.time.dim] if ensemble.time and ensemble.time.dim else []
    usable = np.isin(table.fate, [Fate.USED, Fate.NOT_NEAREST, Fate.DUPLICATE])
    for number, obs_set in enumerate(table.sets):
        layout, rows = obs_set.compiled.layout, np.flatnonzero(usable & (table.set == number))
        hx = obs_set.operator(ensemble.ds)[layout.names]
        for k, field in enumerate((hx.mean(member), hx.std(member, ddof=1))):
            values = layout.pack(field.compute(), lead, float).reshape(-1, layout.size)
            out[k, rows] = values[table.step[rows], table.output[rows]]
    return out


def _recorded(
    ds: xr.Dataset, ensemble: LabelledEnsemble, table: ObsTable, keys: pd.Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each report's fate, and its departure from the background and that one's spread."""
    from xda.matching import decode_record

    record = pd.DataFrame(decode_record(ds.attrs.get(cf.RECORD_ATTRIBUTE))).drop_duplicates("key")
    found = record.set_index("key").reindex(keys)
    # A result that was cut to some of its times still has the record of the others.
    elsewhere = (table.fate == Fate.OUTSIDE_WINDOW) & found["fate"].notna().to_numpy()
    fate, candidate = table.fate.copy(), (table.fate == Fate.USED) | elsewhere
    fate[candidate] = found["fate"].fillna(int(Fate.NOT_ASSIMILATED)).to_numpy()[candidate]
    # Attributes, and so the record, do not follow a DataArray or the later runs of a concatenation.
    analysed = ds["n_obs"].values.ravel() > 0 if "n_obs" in ds.coords else False
    lost = analysed & ~np.isin(np.nan_to_num(ensemble.numeric_times), record["time"].fillna(0))
    labels = np.array([own.label for own in Fate])[fate]
    labels = np.where(candidate & ~elsewhere & lost[table.step], "not recorded", labels)
    departure, spread = (np.where(candidate, found[k], np.nan) for k in ("departure", "spread"))
    return labels, departure, spread
