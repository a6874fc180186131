"""The caller's ensemble: its members, times and layout."""

from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge._layout import Layout


class LabelledEnsemble:
    """An ensemble's Dataset, with its member dimension, time axis and layout."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds = ds = plain_ensemble(ds)
        self.member, self.time = cf.member_dim(ds), cf.find_time(ds)
        self.count = ds.sizes[self.member]
        self.calendar = None if self.time is None else cf.calendar_of(self.time.values)
        self.numeric_times = (
            np.array([np.nan]) if self.time is None else cf.to_number(self.time.values)
        )
        if self.time is not None and np.isnan(self.numeric_times).any():
            raise ValueError(f"the ensemble's {self.time.name!r} has a missing value")
        self.layout = Layout.of(ds, what="the ensemble")

    @property
    def last_time(self) -> xr.DataArray | None:
        """The last time, as a scalar coordinate."""
        return xr.DataArray(self.time.values[-1], name=self.time.name) if self.time else None

    @property
    def origin(self) -> Any:
        """The latest time, which a model starts from."""
        return self.time and self.time.values[self.numeric_times.argmax()]

    @property
    def spacing(self) -> float:
        """The least gap between the ensemble's times."""
        return float(np.diff(np.sort(self.numeric_times)).min(initial=np.inf))


def plain_ensemble(ds: xr.Dataset) -> xr.Dataset:
    """`ds` without an earlier run's diagnostics, and with its units in attributes."""
    ds = cf.as_dataset(ds, "the ensemble")
    cf.member_dim(ds)
    return cf.dequantified(ds.drop_vars(cf.diagnostic_names(ds)))
