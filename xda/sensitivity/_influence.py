"""How strongly an analysis follows each of its reports."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.sensitivity._analyses import Analyses, Analysis
from xda.verification import departure_table


def influence_table(ds: xr.Dataset, obs: object) -> pd.DataFrame:
    """See `ds.xda.influence`."""
    analyses = Analyses(ds, obs)
    table = departure_table(ds, obs)
    values = blank_column(table, analyses)
    for analysis in analyses:
        values[analysis.rows] = influence(analysis)
    return table.assign(influence=values)


def influence(analysis: Analysis) -> np.ndarray:
    """The diagonal of Yᵃ Yᵃᵀ R⁻¹ / (N − 1), as far as the localisation lets a report act."""
    products = analysis.anomalies * analysis.precision_times(analysis.anomalies)
    return analysis.own_taper * products.sum(0)


def blank_column(table: pd.DataFrame, analyses: Analyses) -> np.ndarray:
    """0 for the reports that the run did not use, and NaN for those that it may have."""
    return np.where(analyses.used | (table["fate"] == "not recorded"), np.nan, 0.0)
