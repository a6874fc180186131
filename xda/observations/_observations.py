"""Observed values, with their operator and error."""

import copy
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import GAUSSIAN, SHAPE_ATTRIBUTE, Shape, shape_of
from xda.observations import _ancillary as ancillary
from xda.observations._errors import by_variable, with_shape
from xda.observations._labels import (
    LEVEL_KINDS,
    kind_of_level,
    kinds_in,
    with_labels,
    with_own_times,
)
from xda.observations._periods import lengths_of, periods_by_variable
from xda.observations._regressions import Regressions
from xda.observations._selection import chosen_by
from xda.support import as_html, counted, internal, listing, one_of, positive

_LONGEST_WINDOW = 5400.0  # seconds

_TABULATED = 200_000  # values, up to which a notebook is shown some at no noticeable cost


@internal(
    "periods",
    "regressions",
    "error_replaced",
    "level_kind",
    "truth_labels",
    "column_titles",
    "with_error",
    "error_shape",
    "by_level_kind",
    "with_coords",
    "period_lengths",
    "window_for",
    "reported",
    "flagged",
    "table_attrs",
    "table_of",
)
class Observations:
    """Values y = operator(x) + error · ε, with ε standard normal.

    The coordinate `elevation` gives a station's height above the sea. The coordinate `period`, or
    time bounds, make a value a sum or a mean over the period that ends at its time. The coordinate
    `level_kind` says of each `level` whether it is a "pressure" in Pa, a "height" or "depth" in
    metres, or the "surface". Flags and standard errors count if `ancillary_variables` names them.

    Args:
        values: a Dataset, in which NaN means not observed.
        operator: what maps a state to the values. Without one, values with longitude and latitude
            along one dimension are stations, and others observe the state at their own labels.
        error: a standard deviation, one for all or a mapping by variable: a number in the values'
            units, a string or quantity with units, or a DataArray. A law from `xda.errors` takes
            its place if ε is not Gaussian. None leaves it to `assimilate`.
        window: how far from a model time a report may lie, such as "30 min". By default it is half
            a step, and at most 90 minutes.
        timing: "nearest" takes each station's report nearest to a step. "exact" takes every report
            since the last step, and compares it with the state at its own time: linear between the
            step's ends, with the error that the model's noise adds there.
        correlation: the length L, such as "100 km", with which the errors of one variable at one
            time correlate as exp(−d² / 2L²). By default they are independent.
        period: that of sums or means, such as "6h", for all variables or by variable.

    Attributes:
        values: the Dataset.
        operator: the operator, or None.
        error: a DataArray of standard deviations for each variable, or None. Under a law it holds
            the scale or the floor, and the attribute `error_law` says the rest.

    Example:
        >>> places = {"lon": ("station", [2.3, 13.4]), "lat": ("station", [48.8, 52.5])}
        >>> values = xr.Dataset({"t2m": ("station", [4.5, 1.0], {"units": "degC"})}, places)
        >>> xda.Observations(values, error="0.5 K").to_dataframe().error.tolist()
        [0.5, 0.5]
    """

    def __init__(
        self,
        values: cf.Labelled,
        operator: Any = None,
        *,
        error: object,
        window: object = None,
        timing: str = "nearest",
        correlation: object = None,
        period: object = None,
    ) -> None:
        if operator is not None and not hasattr(operator, "observe"):
            raise TypeError("operator must come from xda.operators; wrap a function in Transform")
        one_of("timing", timing, ("nearest", "exact"))
        if correlation is not None:
            positive("correlation", cf.split(correlation, "correlation")[0])
        if window is not None and not cf.duration(window, "window")[0] >= 0:
            raise ValueError(f"window cannot be negative: {window!r}")
        self.values, stated_errors = _prepared(values, as_reports=operator is None)
        self.operator = operator
        self.window = window
        self.timing = timing
        self.correlation = correlation
        self.periods = periods_by_variable(period, self.variables)
        self.error = None if error is None else by_variable(error, self.values, self.variables)
        if error is None and stated_errors:
            self.error = self._stated_errors(stated_errors)

        self.error_replaced = False  # by that of a call
        self.regressions: Regressions | None = None  # of a calibration
        self.level_kind: str | None = None  # of all levels, in a part from `by_level_kind`
        self.truth_labels: dict[Hashable, xr.DataArray] = {}  # of the truth that was observed
        self.column_titles: dict[str, str] = {}  # the columns that labels were read from

    @property
    def variables(self) -> list[str]:
        """Names of the observed variables."""
        return cf.value_names(self.values)

    def sel(self, indexers: Mapping[str, Any] | None = None, **labels: Any) -> Self:
        """The reports at some labels, such as `station=["07149"]` or `time=slice(a, b)`.

        A mask over that coordinate of `values` serves too.

        Example:
            >>> obs = xda.tutorial.load("lorenz63", steps=4).obs
            >>> obs.sel(time=slice(1, 1.5)).values.time.values
            array([1. , 1.5])
        """
        return self._subset({**(indexers or {}), **labels}, keep=True)

    def drop_sel(self, indexers: Mapping[str, Any] | None = None, **labels: Any) -> Self:
        """All reports but those at some labels, such as stations kept back for scoring.

        Example:
            >>> obs = xda.tutorial.load("lorenz63", steps=1).obs
            >>> obs.drop_sel(component="z").to_dataframe().component.tolist()
            ['x']
        """
        return self._subset({**(indexers or {}), **labels}, keep=False)

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each value: its labels, `variable`, `value`, `error` and `units`.

        Where the provider has flagged some values as bad, the column `flagged` says which. Errors
        that are not Gaussian have their `error_law`, such as "StudentT(error, dof=4.0)".

        Example:
            >>> table = xda.tutorial.load("lorenz63", steps=1).obs.to_dataframe()
            >>> table[["time", "component", "error"]].values.tolist()
            [[0.5, 'x', 0.25], [0.5, 'z', 0.25]]
        """
        with_flags = ancillary.has_verdicts(self.values)
        coords = dict(self.values.coords.variables)
        tables = [self._table_of(name, coords, with_flags) for name in self.variables]
        table = pd.concat(tables, ignore_index=True)
        laws = {name: self.error_shape(name).label for name in self.variables}
        if any(laws.values()):
            table[SHAPE_ATTRIBUTE] = table["variable"].map(laws)
        table.attrs = self.table_attrs()
        return table

    def _repr_html_(self) -> str:
        few = sum(self.values[name].size for name in self.variables) <= _TABULATED
        first = self.to_dataframe().head(10) if few else None
        return as_html(repr(self), first, "The first reports")

    def __repr__(self) -> str:
        how = "" if self.operator is None else f" through {self.operator!r}"
        counts = {name: int(self.values[name].count()) for name in self.variables}
        lines = [f"<xda.Observations: {counted(sum(counts.values()), 'value')}{how}>"]
        time = cf.find_time_name(self.values)
        times = self.values[time].values.ravel() if time else np.empty(0)
        times = times[pd.notna(times)]
        if times.size:
            ends = dict.fromkeys([cf.show(times.min()), cf.show(times.max())])
            lines.append(f"time: {' to '.join(ends)}")
        if "station" in self.values.coords:
            lines.append(f"stations: {pd.unique(self.values['station'].values.ravel()).size:,}")
        lines += [self._describe(name, count) for name, count in counts.items()]
        if self.timing != "nearest":
            lines.append(f"timing: {self.timing}")
        if self.correlation is not None:
            lines.append(f"correlation: {self.correlation}")
        if self.regressions is not None:
            lines.append("calibrated")
        if self.column_titles:
            roles = [f"{title!r} as {role}" for role, title in self.column_titles.items()]
            lines.append(f"columns: {', '.join(roles)}")
        return "\n  ".join(lines)

    def _describe(self, name: str, count: int) -> str:
        """One variable's line of the repr."""
        error = "not set"
        if self.error is not None:
            size = "varying" if self.error[name].ndim else f"{float(self.error[name]):g}"
            error = f"{size} {cf.units_of(self.error[name]) or ''}".strip()
            error = self.error_shape(name).text(error)
        units = cf.units_of(self.values[name])
        title = f"{name} [{units}]" if units else name
        flagged = int(self.flagged(name).sum())
        note = f" ({flagged:,} flagged)" if flagged else ""
        return f"{title}: {counted(count, 'value')}{note}, error {error}"

    def error_shape(self, name: str) -> Shape:
        """That of one variable's law of errors."""
        return shape_of(self.error[name]) if self.error and name in self.error else GAUSSIAN

    def with_error(self, error: object, needed: list[str]) -> Self:
        """The same reports with another error, which must cover the `needed` variables."""
        other = copy.copy(self)
        unknown = dict.fromkeys(self.variables, xr.DataArray(np.nan))
        given = error.keys() if isinstance(error, Mapping | pd.Series) else self.variables
        spare = [name for name in self.variables if name in given and name not in needed]
        other.error = unknown | by_variable(error, self.values, needed)
        other.error_replaced = True
        for name in spare:  # such a variable may not suit an error that was meant for the others
            with suppress(ValueError):
                other.error |= by_variable(error, self.values, [name])
        return other

    def _stated_errors(self, errors: Mapping[str, xr.Variable]) -> dict[str, xr.DataArray]:
        """Errors that came with the reports. Those that are none become NaN, a "bad error"."""
        arrays = dict.fromkeys(self.variables, xr.DataArray(np.nan))
        for name in set(errors) & set(arrays):
            sound = errors[name].where((errors[name] > 0) & (errors[name] < np.inf))
            attrs = cf.units_attr(cf.units_of(self.values[name]))
            size = xr.DataArray(sound.values, dims=sound.dims, attrs=attrs)
            arrays[name] = with_shape(size, shape_of(self.values.variables[name]))
        return arrays

    def by_level_kind(self) -> list[Self]:
        """A part for each kind of level, in which `level` has that kind's attributes."""
        kinds = kinds_in(self.values)
        parts = []
        if self.level_kind is not None or not kinds or "level" not in self.values.coords:
            return [self]
        for kind in kinds:
            one_of("level_kind", kind, [*LEVEL_KINDS, ""])
            several = len(kinds) > 1
            part = self._subset({"level_kind": kind}, keep=True) if several else copy.copy(self)
            level = part.values["level"].variable.copy(deep=False)
            level.attrs = LEVEL_KINDS.get(kind, {}) | ({} if several else level.attrs)
            part.values = part.values.assign_coords(level=level)
            part.level_kind = kind
            parts.append(part)
        return parts

    def with_coords(self, names: list[str]) -> Self:
        """The same reports, with some of the variables as labels of the others."""
        other = copy.copy(self)
        other.values = self.values.set_coords(names)
        return other

    def period_lengths(self, name: str, dated: bool) -> xr.Variable | None:
        """The length of one variable's periods, as time is counted, unless time bounds give it."""
        if self.periods.get(name) is not None:
            return lengths_of(xr.Variable((), np.array(self.periods[name], object)), dated)
        coord = self.values[name].coords.get("period")
        return None if coord is None else lengths_of(coord.variable, dated)

    def window_for(self, spacing: float, dated: bool) -> float:
        """How far from a step a report may lie, when steps are `spacing` apart."""
        if self.window is None and dated:
            return min(spacing / 2, _LONGEST_WINDOW)
        if self.window is None:
            return spacing / 2 if np.isfinite(spacing) else 0.0
        window, in_seconds = cf.duration(self.window, "window")
        if dated and window and not in_seconds:
            raise ValueError(f"window = {self.window!r} needs units, such as '30 min'")
        return window

    def reported(self, name: str) -> np.ndarray:
        """Flat indices of the values of one variable that are not NaN."""
        return np.flatnonzero(~np.isnan(self.values.variables[name].values))

    def flagged(self, name: str) -> np.ndarray:
        """Which of the `reported` values of one variable their provider calls bad."""
        verdict = ancillary.verdict_of(self.values, name)
        index = self.reported(name)
        if verdict is None:
            return np.zeros(len(index), bool)
        return cf.pick(verdict, self.values.variables[name], index)

    def table_attrs(self) -> dict[Hashable, Any]:
        """What a table's columns do not say, and `write_observations` needs."""
        kept = ("standard_name", "cell_methods")
        by_name = {k: self.values.variables[k].attrs for k in self.variables}
        attrs: dict[Hashable, Any] = {
            "variables": {
                k: {a: given[a] for a in kept if a in given} for k, given in by_name.items()
            }
        }
        level = cf.find(self.values, "vertical")
        kinds = kinds_in(self.values)
        labelled = "level" in self.values.coords and cf.units_of(self.values["level"])
        if kinds and not (len(kinds) == 1 and LEVEL_KINDS.get(kinds[0]) and labelled):  # kinds tell
            return attrs
        if level is not None and level != "elevation":
            coord = self.values[level]
            attrs["level"] = level, kind_of_level(coord), cf.vertical_units(coord)
        return attrs

    def table_of(self, name: str) -> pd.DataFrame:
        """The rows of `to_dataframe` for one variable."""
        coords = self.values.coords.variables
        return self._table_of(name, coords, ancillary.has_verdicts(self.values))

    def _table_of(
        self, name: str, coords: Mapping[Hashable, xr.Variable], with_flags: bool
    ) -> pd.DataFrame:
        """It makes no DataArray, which would cost a pass over all the other variables."""
        variable = self.values.variables[name]
        index = self.reported(name)
        labels = {k: coord for k, coord in coords.items() if set(coord.dims) <= set(variable.dims)}
        for dim, size in variable.sizes.items():
            labels.setdefault(dim, xr.Variable([dim], np.arange(size)))
        columns: dict[str, object] = {
            str(k): cf.pick(label, variable, index) for k, label in labels.items()
        }
        columns["variable"] = name
        columns["value"] = variable.values.ravel()[index]
        columns["error"] = np.nan
        if self.error is not None:
            columns["error"] = cf.pick(self.error[name].variable, variable, index)
        columns["units"] = cf.units_of(variable) or ""
        if with_flags:
            columns["flagged"] = self.flagged(name)
        return pd.DataFrame(columns)

    def _subset(self, labels: dict[str, Any], keep: bool) -> Self:
        other = copy.copy(self)
        for name, label in labels.items():
            if name not in other.values.coords or other.values[name].ndim != 1:
                along = [k for k, v in other.values.coords.items() if v.ndim == 1]
                hint = ""
                if self.column_titles:
                    hint = f": name its column, as in columns={{'NAME': {name!r}}}"
                raise KeyError(f"cannot select by {name!r}, only by {listing(along)}{hint}")
            chosen = chosen_by(other.values[name], label)
            where = {other.values[name].dims[0]: np.flatnonzero(chosen == keep)}
            other.values = other.values.isel(where)
            if other.error is not None:
                other.error = {
                    k: e.isel(where, missing_dims="ignore") for k, e in other.error.items()
                }
        return other


def _prepared(given: cf.Labelled, as_reports: bool) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """The values in memory with their labels as coordinates, and any errors that they state."""
    if isinstance(given, pd.DataFrame):
        raise TypeError("a DataFrame becomes Observations by xda.read_observations(frame, error=)")
    values = with_labels(cf.as_dataset(given, "the observed values"))
    values = cf.dequantified(values).compute()
    errors: dict[str, xr.Variable] = {}
    if as_reports:
        values, errors = _with_verdicts(with_own_times(values))
    time = cf.find_time(values)
    if time is not None and "Times" in values.data_vars:  # WRF's text
        values = values.assign_coords({time.name: cf.time_variable(values)})
    member = cf.find_member(values)
    if member and values.sizes[member] > 1:
        raise ValueError(f"observations cannot have members: select one along {member!r}")
    if member:
        values = values.isel({member: 0}, drop=True)
    if not cf.value_names(values):  # they may be answers of yes or no
        values = values.assign({k: v.astype(float) for k, v in values.items() if v.dtype == bool})
    if not cf.value_names(values):
        raise ValueError(f"the observations hold no numbers, only {listing(values.variables)}")
    return values, errors


def _with_verdicts(values: xr.Dataset) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """The reports with their flags as true or false, and apart from them their errors."""
    spare = ancillary.ancillary_names(values)
    if not spare:
        return values, {}
    reports = values.drop_vars(spare)
    errors = {}
    verdicts = {}
    for name in cf.value_names(reports):
        flags = ancillary.flags_of(values, name)
        if flags:
            reported = values[name].notnull().values
            verdicts[name] = ancillary.combined(flags, None, reported, "the reports")
        error = ancillary.error_of(values, name)
        if error is not None:
            errors[name] = error
    return ancillary.with_verdicts(reports, verdicts), errors
