"""One set of observations that a store holds, and the joining of such sets."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE, shape_of
from xda.files import decode_dataset, encode_dataset
from xda.observations import Observations

# What is known of each report without its operator: see `xda.matching`.
IDENTITY = np.dtype([("name", "<u8"), ("key", "<u8"), ("time", "<f8")])
# Beside a variable, its errors if they vary, and each value's place among the identities.
_ERROR = "xda_error_"
_ROW = "xda_row_"
_CALENDAR = "xda_calendar"  # marks times of a model's own calendar, which are kept as numbers

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Batch:
    """Reports as xarray can cut and join them.

    Attributes:
        ds: the values, and beside them all else that differs from report to report.
        identities: the reports', in any order.
        errors: by variable, the size, the units and any law of its one error; None if it varies.
        options: the other arguments of `Observations`, as JSON can hold them.
        operator: the store's number for its operator and calibration, or 0 if it has neither.
    """

    ds: xr.Dataset
    identities: np.ndarray
    errors: dict[str, list[Any] | None]
    options: dict[str, Any]
    operator: int

    @staticmethod
    def of(obs: Observations, identities: np.ndarray, operator: int) -> "Batch":
        """From a set, with the `identities` of its values in the order of a table's rows."""
        beside = {}
        errors: dict[str, list[Any] | None] = {}
        start = 0
        for name in obs.variables:
            variable = obs.values.variables[name]
            reported = obs.reported(name)
            rows = np.full(variable.shape, np.nan)
            rows.flat[reported] = start + np.arange(len(reported))
            start += len(reported)
            beside[_ROW + name] = xr.Variable(variable.dims, rows)
            error = xr.Variable((), np.nan) if obs.error is None else obs.error[name].variable
            law = [error.attrs[SHAPE_ATTRIBUTE]] if SHAPE_ATTRIBUTE in error.attrs else []
            errors[name] = None if error.ndim else [repr(float(error)), cf.units_of(error), *law]
            if error.ndim:
                beside[_ERROR + name] = error.set_dims(dict(variable.sizes))
        return Batch(obs.values.assign(beside), identities, errors, _options(obs), operator)

    def observations(self, like: Observations | None) -> Observations:
        """The set again. One `like` it lends its operator and calibration, if it has any."""
        values = self.ds.drop_vars([k for k in self.ds if str(k).startswith((_ROW, _ERROR))])
        obs = Observations(values, error=None) if like is None else copy.copy(like)
        obs.values = values
        obs.error = {}
        for name, stated in self.errors.items():
            if stated is None:
                varying = self.ds.variables[_ERROR + name]
                obs.error[name] = xr.DataArray(
                    varying.values, dims=varying.dims, attrs=varying.attrs
                )
            else:
                size, units, *law = stated
                attrs = cf.units_attr(units) | ({SHAPE_ATTRIBUTE: law[0]} if law else {})
                obs.error[name] = xr.DataArray(float(size), attrs=attrs)
        for name, value in self.options.items():
            setattr(obs, name, value)
        return obs

    def in_order(self, variables: list[str]) -> np.ndarray:
        """The identities of the values that it holds, in the order of a table's rows."""
        rows = np.concatenate([self.ds[_ROW + name].values.ravel() for name in variables])
        return self.identities[rows[~np.isnan(rows)].astype(int)]

    def keeping(self, wanted: np.ndarray) -> "Batch | None":
        """The reports that a mask over the `identities` marks; None if there are none."""
        changed = {}
        left = xr.Variable((), False)
        renumbered = np.append(np.where(wanted, np.cumsum(wanted) - 1, np.nan), np.nan)
        for name in self.errors:
            rows = self.ds.variables[_ROW + name]
            rows = rows.copy(data=renumbered[np.nan_to_num(rows.values, nan=-1).astype(int)])
            changed[_ROW + name] = rows
            variable = self.ds.variables[name]
            changed[name] = variable.copy(data=variable.where(rows.notnull()).values)
            left = left | rows.notnull()
        if not left.any():
            return None
        ds = self.ds.assign(changed)
        along = _time_dim(ds)
        if along in left.dims:
            ds = ds.isel({along: left.any([dim for dim in left.dims if dim != along]).values})
        return replace(self, ds=ds, identities=self.identities[wanted])

    def followed_by(self, later: "Batch") -> "Batch | None":
        """One set with the reports of both; None if they are not of one kind."""
        shared = self.errors.keys() & later.errors.keys()
        if (
            not shared
            or self.operator != later.operator
            or self._kind(shared) != later._kind(shared)
        ):
            return None
        moved = {
            k: v.variable + len(self.identities) for k, v in later.ds.items() if _ROW in str(k)
        }
        parts = [_along_time(self.ds), _along_time(later.ds.assign(moved))]
        along = _time_dim(parts[0])
        if along is None or along != _time_dim(parts[1]):
            return None
        try:
            ds = xr.concat(
                parts,
                along,
                data_vars="minimal",
                coords="minimal",
                compat="no_conflicts",
                join="outer",
                combine_attrs="drop_conflicts",
            )
        except (ValueError, TypeError):  # their labels differ
            return None
        # A provider's flag is false where just one of the two has any.
        flags = {k for part in parts for k, v in part.data_vars.items() if v.dtype == bool}
        ds = ds.assign({name: ds[name].fillna(False).astype(bool) for name in flags})
        options = later.options | {"periods": self.options["periods"] | later.options["periods"]}
        identities = np.concatenate([self.identities, later.identities])
        return Batch(ds, identities, self.errors | later.errors, options, self.operator)

    def _kind(self, variables: set[str]) -> list[object]:
        """All that must agree, for reports of these variables to stand in one set."""
        described = {}
        for name in [*variables, *self.ds.coords]:
            variable = self.ds.variables[name]
            text = variable.dtype.kind in "OUT"
            described[name] = text, cf.units_of(variable), variable.attrs.get("cell_methods")
        periods = {name: self.options["periods"].get(name) for name in variables}
        errors = {k: self.errors[k] or shape_of(self.ds.variables[_ERROR + k]) for k in variables}
        return [described, errors, self.options | {"periods": periods}]

    def encode(self) -> tuple[dict[str, Any], Arrays]:
        """As JSON and arrays of numbers."""
        ds = self.ds.copy()
        for name, variable in self.ds.variables.items():
            if variable.size and isinstance(variable.values.flat[0], cftime.datetime):
                attrs = variable.attrs | {_CALENDAR: cf.calendar_of(variable.values)}
                ds[name] = variable.dims, cf.to_number(variable.values), attrs
        dataset, arrays = encode_dataset(ds)
        arrays |= {field: self.identities[field] for field in IDENTITY.names or ()}
        settings = {"errors": self.errors, "options": self.options, "operator": self.operator}
        return {"dataset": dataset, **settings}, arrays

    @staticmethod
    def decode(description: dict[str, Any], arrays: Arrays) -> "Batch":
        """The inverse of `encode`."""
        ds = decode_dataset(description["dataset"], arrays)
        for name, variable in list(ds.variables.items()):
            if calendar := variable.attrs.pop(_CALENDAR, None):
                times = np.vectorize(cf.from_number, [object])(variable.values, calendar)
                ds[name] = variable.dims, times, variable.attrs
        identities = np.empty(len(arrays["name"]), IDENTITY)
        for field in IDENTITY.names or ():
            identities[field] = arrays[field]
        errors = description["errors"]
        return Batch(ds, identities, errors, description["options"], description["operator"])


def _options(obs: Observations) -> dict[str, Any]:
    def length_of_time(value: object) -> float | str | None:
        return None if value is None else cf.as_duration(*cf.duration(value, "a length of time"))

    correlation = None
    if obs.correlation is not None:
        size, units = cf.split(obs.correlation, "correlation")
        correlation = f"{float(size)!r} {units}" if units else float(size)
    return {
        "window": length_of_time(obs.window),
        "timing": obs.timing,
        "correlation": correlation,
        "periods": {name: length_of_time(period) for name, period in obs.periods.items()},
        "level_kind": obs.level_kind,
        "error_replaced": obs.error_replaced,
    }


def _time_dim(ds: xr.Dataset) -> str | None:
    """The one dimension along which the reports' times run, if there is one."""
    name = cf.find_time_name(ds)
    return str(ds[name].dims[0]) if name is not None and ds[name].ndim == 1 else None


def _along_time(ds: xr.Dataset) -> xr.Dataset:
    """Reports of one time, with that as a dimension."""
    name = cf.find_time_name(ds)
    return ds.expand_dims(name) if name is not None and not ds[name].ndim else ds
