"""Scores as tables."""

import pandas as pd
import xarray as xr

import xda
from xda.cf._time import time_dim

_SCORES = ["skill", "spread", "ssr", "crps"]


def score_table(ds: xr.Dataset, truth: xr.Dataset | xda.Observations) -> pd.DataFrame:
    """Skill, spread, SSR and CRPS by variable, level and time."""
    skill, ssr, crps = (getattr(ds.xda, name)(truth).compute() for name in ("skill", "ssr", "crps"))
    tables = []
    for name in skill.data_vars:
        columns = (skill[name], skill[name] * ssr[name], ssr[name], crps[name])
        scores = xr.Dataset(dict(zip(_SCORES, columns, strict=True))).reset_coords(drop=True)
        rows = scores.expand_dims(variable=[name]).to_dataframe().reset_index()
        tables.append(rows.assign(units=skill[name].attrs.get("units", "")))
    table = pd.concat(tables, ignore_index=True)
    last = ["units", *_SCORES]
    return table[[*table.columns.drop(last), *last]]


def score_summary(table: pd.DataFrame, ds: xr.Dataset) -> pd.DataFrame:
    """The table averaged over time, with SSR as the ratio of root mean squares."""
    labels = [name for name in table if name not in (*_SCORES, time_dim(ds))]
    squares = table.assign(error=table["skill"] ** 2, variance=table["spread"] ** 2)
    means = squares.groupby(labels, sort=False, dropna=False)[
        [*_SCORES, "error", "variance"]
    ].mean()
    return means.assign(ssr=(means["variance"] / means["error"]) ** 0.5)[_SCORES].reset_index()
