"""What became of each report in a run: the table of departures, and what follows from it."""

from __future__ import annotations

import copy
import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations import DISBELIEVED, Fate, Observations
from xda.verification._reports import matched

if TYPE_CHECKING:  # these load torch, which scores against a truth do without
    from xda.bridge import LabelledEnsemble
    from xda.matching import ObsTable


def departure_table(ds: xr.Dataset, obs: object) -> pd.DataFrame:
    """See `ds.xda.departures`."""
    return departure_frame(ds, *matched(ds, obs))


def departure_frame(ds: xr.Dataset, ensemble: LabelledEnsemble, table: ObsTable) -> pd.DataFrame:
    """The table of departures, in the order of the rows of a table that is matched to `ds`."""
    frame = table.to_dataframe()
    fates, record = _recorded(ds, ensemble, table, frame.pop("key"))
    unrecorded = np.isnan(record["analysis"])
    analysis, spread = _analysis(ensemble, table, unrecorded)
    if ensemble.time is not None:
        times = ensemble.numeric_times
        # The run had one more state before the first, and so could match some more reports.
        earlier = (table.step < 0) & np.isin(record["time"], times)
        steps = np.where(earlier, cf.nearest(times, np.nan_to_num(record["time"])), table.step)
        frame["analysis_time"] = pd.Series(ensemble.time.values[steps]).where(steps >= 0)
    units = np.array([variable.units or "" for variable in table.variables], object)[table.variable]
    return frame.assign(
        value=table.value,
        error=np.where(np.isnan(table.error), frame["error"], table.error),
        units=np.where(units == "", frame["units"].to_numpy(), units),
        fate=fates,
        background_departure=record["departure"],
        background_spread=record["spread"],
        analysis_departure=np.where(unrecorded, analysis, record["analysis"]),
        analysis_spread=np.where(unrecorded, spread, record["analysis_spread"]),
    )


def sifted(ds: xr.Dataset, obs: Observations, *, rejected: bool) -> Observations:
    """`obs` with just the values that the run behind `ds` disbelieved, or just the others."""
    ensemble, table = matched(ds, obs)
    fates, _ = _recorded(ds, ensemble, table, table.to_dataframe()["key"])
    unwanted = np.isin(fates, [fate.label for fate in DISBELIEVED]) != rejected
    kept = copy.copy(obs)
    for number, variable in enumerate(table.variables):
        array = kept.values[variable.name]
        index = obs.reported(variable.name)
        kind = variable.set.obs.level_kind
        if kind is not None:
            index = index[cf.pick(obs.values["level_kind"].variable, array, index) == kind]
        values = array.values.astype(np.result_type(array.dtype, np.float32), order="C")
        values.flat[index[unwanted[table.variable == number]]] = np.nan
        kept.values = kept.values.assign({variable.name: array.copy(data=values)})
    return kept


def desroziers(ds: xr.Dataset, obs: object) -> pd.DataFrame:
    """See `ds.xda.desroziers`."""
    table = departure_table(ds, obs)
    table = table[table["fate"].isin([Fate.USED.label, Fate.AVERAGED.label])]
    if table.empty:
        raise ValueError("this run assimilated none of these reports, or has lost its attributes")

    def mean(values: pd.Series) -> pd.Series:
        return values.groupby(table["variable"], sort=False).mean()

    background = table["background_departure"].astype(float)
    product = mean(background * table["analysis_departure"])
    columns = {
        "count": table.groupby("variable", sort=False).size(),
        "bias": mean(background),
        "assumed_error": mean(table["error"] ** 2) ** 0.5,
        "diagnosed_error": product.where(product >= 0) ** 0.5,
    }
    summary = pd.DataFrame(columns)
    # The run may have been given other errors than the reports' own.
    assumed = json.loads(ds.attrs.get(cf.ERRORS_ATTRIBUTE, "{}"))
    summary.update(pd.Series(assumed, name="assumed_error", dtype=float))
    # The diagnosis holds for Gaussian errors alone.
    with_laws = {name for name, error in assumed.items() if np.isnan(error)}
    if SHAPE_ATTRIBUTE in table:
        with_laws |= set(table["variable"][table[SHAPE_ATTRIBUTE] != ""]) - set(assumed)
    summary.loc[summary.index.isin(with_laws), ["assumed_error", "diagnosed_error"]] = np.nan
    return summary


def _analysis(ensemble: LabelledEnsemble, table: ObsTable, wanted: np.ndarray) -> np.ndarray:
    """The departure of each row `wanted` from the members' mean, and their spread: (2, row)."""
    from xda.matching import expected_values

    out = np.full((2, len(table.fate)), np.nan)
    usable = np.isin(table.fate, [Fate.USED, Fate.NOT_NEAREST, Fate.DUPLICATE, Fate.BAD_ERROR])
    for rows, hx in expected_values(table, ensemble, wanted & usable):
        out[0, rows] = table.departures(rows, hx.mean(0))
        if len(hx) > 1:
            out[1, rows] = hx.std(0, ddof=1)
    return out


def _recorded(
    ds: xr.Dataset, ensemble: LabelledEnsemble, table: ObsTable, keys: pd.Series
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each report's fate, and the other fields of its record.

    The reports have just been matched again, which settles the fates that need no forecast. One
    that passed takes its fate from the run's record. If that lacks it, it was "not assimilated",
    or else "not recorded" if the record has lost its whole analysis.
    """
    from xda.store import whole_record

    record = pd.DataFrame(whole_record(ds)).drop_duplicates("key")
    entries = record.set_index("key").reindex(keys)
    # A result that was cut to some of its times still has the record of the others.
    # The run may have been given other errors than the reports' own. And it had a state before the
    # first, so it could use reports of the first step that now seem to be rivals.
    elsewhere = np.isin(table.fate, (Fate.OUTSIDE_WINDOW, Fate.BAD_ERROR, Fate.NOT_NEAREST))
    elsewhere &= entries["fate"].notna().to_numpy()
    candidate = (table.fate == Fate.USED) | elsewhere
    fates = table.fate.copy()
    fates[candidate] = entries["fate"].fillna(int(Fate.NOT_ASSIMILATED)).to_numpy()[candidate]
    # Attributes, and so the record, do not follow a DataArray or the later runs of a concatenation.
    analysed = ds["n_obs"].values.ravel() > 0 if "n_obs" in ds.coords else False
    lost = analysed & ~np.isin(np.nan_to_num(ensemble.numeric_times), record["time"].fillna(0))
    labels = np.array([fate.label for fate in Fate])[fates]
    labels = np.where(candidate & ~elsewhere & lost[table.step], "not recorded", labels)
    return labels, {str(k): np.where(candidate, column, np.nan) for k, column in entries.items()}
