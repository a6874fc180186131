"""The caller's ensemble: its members, times and layout."""

from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listing
from xda._warnings import EnsembleWarning, warn
from xda.bridge._layout import Layout
from xda.bridge._translation import model_places
from xda.cf._axes import as_dataset, member_dim, vertical_dims
from xda.cf._calendar import PLAIN, calendar_of, to_number
from xda.cf._labels import match_along, match_dim, match_variable
from xda.cf._time import find_time
from xda.cf._units import dequantified
from xda.cycling._diagnostics import diagnostic_names
from xda.models._base import Model


class Ensemble:
    """An ensemble's member dimension, time axis and layout, cut down to what `model` predicts."""

    def __init__(self, ds: xr.Dataset, model: Model | None) -> None:
        ds = as_dataset(ds, "the ensemble")
        self.member = member_dim(ds)
        self.given = ds
        ds = dequantified(ds.drop_vars(diagnostic_names(ds)))
        self.time = find_time(ds)
        if model is not None:
            if self.time is None and not model._dated:
                ds = ds.assign_coords(time=0.0)
                self.time = find_time(ds)
            self._check_time(model)
            ds = _predicted(ds, model, self.member)
        self.ds, self.count = ds, ds.sizes[self.member]
        self.calendar = None if self.time is None else calendar_of(self.time.values)
        self.numbers = np.array([np.nan]) if self.time is None else to_number(self.time.values)
        if self.time is not None and np.isnan(self.numbers).any():
            raise ValueError(f"the ensemble's {self.time.name!r} has a missing value")
        self.layout = Layout.of(ds, what="the ensemble")

    @property
    def last_time(self) -> xr.DataArray | None:
        """The last time, as a scalar coordinate."""
        return xr.DataArray(self.time.values[-1], name=self.time.name) if self.time else None

    @property
    def origin(self) -> Any:
        """The latest time, which a model starts from."""
        return self.time and self.time.values[self.numbers.argmax()]

    @property
    def spacing(self) -> float:
        """The least gap between the ensemble's times."""
        return float(np.diff(np.sort(self.numbers)).min(initial=np.inf))

    def _check_time(self, model: Model) -> None:
        if self.time is None:
            raise ValueError(
                "the ensemble needs a time: use ds.assign_coords(time=np.datetime64(...))"
            )
        dated = calendar_of(self.time.values) != PLAIN or self.time.values.dtype.kind == "m"
        if dated != model._dated:
            kind = "dates" if dated else "plain numbers"
            raise ValueError(f"the ensemble's times are {kind}, but the model's step is {model.dt}")


def _predicted(ds: xr.Dataset, model: Model, member: str) -> xr.Dataset:
    """`ds` without the variables and levels that `model` does not predict."""
    ds = model._complete(ds, member)
    state = Layout.of(ds, what="the ensemble")
    own = model._for(state)._layout
    model_places(state, own)  # names whatever is missing
    wanted = {str(match_variable(name, ds.data_vars)): name for name in own.names}
    spare = [name for name in state.names if name not in wanted]
    surface = ["z"] if "geopotential" in wanted else []  # ERA5's name for the orography too
    fixed = [name for name in spare if match_variable(name, own.static) or name in surface]
    ds = ds.assign({name: ds[name].isel({member: 0}, drop=True) for name in fixed})
    lost = [repr(name) for name in spare if name not in fixed]
    ds = ds.drop_vars(set(spare) - set(fixed))
    for name in set(wanted) & set(state.names):
        like = own.template[wanted[name]]
        for dim in vertical_dims(like):
            here = match_dim(dim, like, ds[name])
            if here is not None and ds.sizes[here] > like.sizes[dim]:
                kept = np.sort(match_along(ds[name], here, like, dim))
                lost.append(f"{here} = {listing(np.delete(ds[here].values, kept))}")
                ds = ds.isel({here: kept})
    if lost:
        warn(
            f"the model does not predict {', '.join(lost)}: left out of the result", EnsembleWarning
        )
    return ds
