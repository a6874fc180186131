"""Scores as tables."""

from typing import Any

import pandas as pd
import xarray as xr

from xda.cf._time import find_time
from xda.verification._pairs import pairs

_SCORES = ["skill", "spread", "ssr", "crps"]


def score_table(ds: xr.Dataset, truth: Any, *, by_time: bool) -> pd.DataFrame:
    """Skill, spread, SSR and CRPS by variable and level: at each time, or over the whole run."""
    dim, time = None, find_time(ds)
    if time is not None and time.dim is not None and time.dim not in ds.coords:
        ds = ds.assign_coords({time.dim: time.values}) if time.labelled else ds
    if not by_time:
        dim = list({"time", *(d for _, pair in pairs(ds, truth) for d in pair.reduced(None))})
    skill, ssr, crps = (
        getattr(ds.xda, name)(truth, dim=dim).compute() for name in ("skill", "ssr", "crps")
    )
    tables = []
    for name in skill.data_vars:
        columns = (skill[name], skill[name] * ssr[name], ssr[name], crps[name])
        scores = xr.Dataset(dict(zip(_SCORES, columns, strict=True))).reset_coords(drop=True)
        rows = scores.expand_dims(variable=[name]).to_dataframe().reset_index()
        tables.append(rows.assign(units=skill[name].attrs.get("units", "")))
    table = pd.concat(tables, ignore_index=True)
    last = ["units", *_SCORES]
    return table[[*table.columns.drop(last), *last]]
