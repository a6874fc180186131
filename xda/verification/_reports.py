"""An ensemble against reports: the pairs for scores, and the table of departures."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xda.cf._units import units_of
from xda.cycling._ensemble import Ensemble
from xda.cycling._record import RECORD_ATTRIBUTE, decode
from xda.cycling._reports import Reports, as_observations
from xda.observations._fates import Fate


def _matched(ds: xr.Dataset, obs: Any) -> tuple[Ensemble, Reports]:
    ensemble = Ensemble(ds, None)
    reports = Reports(
        as_observations(obs, ds),
        ensemble.layout,
        ensemble.calendar,
        ensemble.last_time,
        torch.device("cpu"),
    )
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
    table, dim = reports.table(), ensemble.time and ensemble.time.dim
    analysis, spread = np.full((2, len(table)), np.nan)
    usable = np.isin(reports.fate, [Fate.USED, Fate.NOT_NEAREST, Fate.DUPLICATE])
    for number, source in enumerate(reports.sources):
        layout, seen = (
            source.compiled.layout,
            source.operator(ensemble.ds)[source.compiled.layout.names],
        )
        rows = np.flatnonzero(usable & (reports.source == number))
        for out, field in ((analysis, seen.mean), (spread, lambda d, s=seen: s.std(d, ddof=1))):
            values = layout.pack(field(ensemble.member).compute(), [dim] if dim else [], float)
            out[rows] = values.reshape(-1, layout.size)[reports.step[rows], reports.place[rows]]

    record = (
        pd.DataFrame(decode(ds.attrs.get(RECORD_ATTRIBUTE))).drop_duplicates("key").set_index("key")
    )
    found = record.reindex(table.pop("key"))
    fate, candidate = reports.fate.copy(), reports.fate == Fate.USED
    fate[candidate] = found["fate"].fillna(int(Fate.NOT_ASSIMILATED)).to_numpy()[candidate]
    # Attributes, and so the record, do not follow a DataArray or the later runs of a concatenation.
    analysed = ds["n_obs"].values.ravel() > 0 if "n_obs" in ds.coords else False
    lost = analysed & ~np.isin(np.nan_to_num(ensemble.numbers), record["time"].fillna(0))
    labels = np.where(
        candidate & lost[reports.step], "not recorded", np.array([f.label for f in Fate])[fate]
    )
    background = np.where(candidate, found["departure"], np.nan)
    units = [
        units_of(s.compiled.layout.template[s.targets[k]]) if s.targets[k] else None
        for s, k in reports.variables
    ]
    given = table["units"].to_numpy()
    converted = np.array([u or "" for u in units], object)[reports.variable]
    known = reports.fate != Fate.NOT_IN_STATE
    if ensemble.time is not None:
        table["analysis_time"] = pd.Series(ensemble.time.values[reports.step]).where(
            reports.step >= 0
        )
    return table.assign(
        value=reports.value,
        error=np.where(known, reports.error, table["error"]),
        units=np.where(converted == "", given, converted),
        fate=labels,
        background_departure=background,
        background_spread=np.where(candidate, found["spread"], np.nan),
        analysis_departure=reports.value - analysis,
        analysis_spread=spread,
    )
