"""Real weather: French stations' pressure, and ERA-Interim over Europe."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations import Observations, read_observations
from xda.support import whole
from xda.tutorial._download import fetch

KLAUS = np.datetime64("2009-01-24T12")  # the storm then lay over the south of France
WITHHELD = [7027, 7130, 7181, 7240, 7314, 7481, 7577, 7630, 7690]
_START = "2009-01-01T12"
_MOST_DAYS = 729


def winter(steps: int, seed: int) -> tuple[xr.Dataset, Observations]:
    """The reanalysis from the start on, and the reports to assimilate. Nothing is random."""
    truth, obs = _days(steps)
    return truth, obs.drop_sel(station=WITHHELD)


def withheld(steps: int = 89) -> Observations:
    """The pressure at nine further stations, which `load("europe")` keeps back for scoring.

    Example:
        >>> xda.tutorial.withheld(steps=3).to_dataframe().station.nunique()
        9
    """
    return _days(whole("steps", steps))[1].sel(station=WITHHELD)


def _days(steps: int) -> tuple[xr.Dataset, Observations]:
    """The reanalysis, and the noon reports of the stations on its grid after the first day."""
    if steps > _MOST_DAYS:
        raise ValueError(f"the Europe case ends with 2010, after {_MOST_DAYS} steps, not {steps}")
    times = pd.date_range(_START, periods=steps + 1, freq="D")
    months = [f"synop.{month}.csv.gz" for month in times.strftime("%Y%m").unique()]
    paths = fetch("*_ei.nc", "postesSynop.csv", *months)
    with xr.open_mfdataset(paths[:3]) as history:
        truth = history.sel(time=times).load()
    obs = read_observations(
        paths[4:], stations=paths[3], columns={"pmer": "msl"}, units={"msl": "Pa"}, error="60 Pa"
    )
    table = obs.to_dataframe()
    for axis in ("longitude", "latitude"):
        table = table[table[axis].between(*np.sort(truth[axis].values)[[0, -1]])]
    obs = obs.sel(station=table.station.unique())
    return truth, obs.sel(time=obs.values.time.isin(times[1:].values))
