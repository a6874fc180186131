"""From the cells of one table to its labels and values."""

import logging
import unicodedata
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.errors import SHAPE_ATTRIBUTE
from xda.observations._errors import check_one_law
from xda.observations._labels import LEVEL_KINDS
from xda.observations._periods import lengths_of
from xda.observations.readers._numbers import NotNumericError, Numbers, scaled
from xda.observations.readers._positions import POSITIONS, in_metres, station_ids
from xda.observations.readers._text_cells import categories
from xda.observations.readers._words import is_compass_point, unguarded
from xda.observations.readers.columns._roles import target_role
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import bracket, plain, with_factor
from xda.observations.readers.text._lines import leave_out
from xda.observations.readers.times._cells import cell_text
from xda.support import ObservationWarning, counted, listing, warn

Names = Mapping[str, str]
_NEAR_MISS = 0.016  # of a value, of which the range allows five; by judgement
_DAY = 86400.0
_DESCRIPTIONS = ("standard_name", "cell_methods", SHAPE_ATTRIBUTE)  # of a long table's variables
_log = logging.getLogger("xda")


class Part:
    """One table, parsed: `labels`, and `values` with their `units` and `errors`, row by row."""

    def __init__(
        self, table: Table, columns: Names, units: Names, numbers: Numbers, times: np.ndarray | None
    ) -> None:
        _report_guesses(table)
        self.table = table
        self.numbers = numbers
        self.chosen = {k: v for k, v in columns.items() if not target_role(v)}
        self.values: dict[str, np.ndarray] = {}
        self.units = dict(table.units)
        self.errors = dict(table.errors)
        self.attrs = dict(table.attrs)
        self.kept = np.ones(len(table.roles), bool)  # the rows that have a time
        self.labels = self._labels(times)
        self._converted_errors: dict[str, np.ndarray] = {}  # of variables with mixed units
        self._row_errors = self.labels.pop("error").to_numpy() if "error" in self.labels else None

        if "period" in table.roles:
            self._period(units.get("period", self.units.get("period")))
        if "variable" in table.roles:
            self._long()
        else:
            self._wide(units)
        self._apply_factors(units)
        if {"level_kind", "level_units"} & set(table.roles) and "level" in self.labels:
            self._level_kinds()
        if self._row_errors is not None:
            self.errors = dict.fromkeys(self.values, self._row_errors) | self._converted_errors
        if times is not None:
            self._drop_undated(pd.isna(times))
        self._settle_units(columns, units)
        if not (table.exact or table.attrs):  # NetCDF declares its marks
            self._drop_impossible()

    def _labels(self, times: np.ndarray | None) -> pd.DataFrame:
        table = self.table
        labels = pd.DataFrame(index=range(len(table.roles)))
        if times is not None:
            labels["time"] = times
        ids = station_ids(table)
        if ids is not None:
            labels["station"] = ids
        for role in [k for k in (*POSITIONS, "level", "elevation", "error") if k in table.roles]:
            if role in ("level", "error"):
                labels[role] = self.numbers.values(table.roles[role], table, table.titles[role])
            else:
                labels[role] = self.numbers.positions(table, role)
        return labels

    def _apply_factors(self, given: Names) -> None:
        """Scale values in units such as "0.1 mm", unless the caller gives units or a scale."""
        for name, stated in self.units.items():
            factor, self.units[name] = with_factor(stated)
            if factor != 1 and name in self.values and name not in given and not self.numbers.scale:
                self.values[name] = scaled(self.values[name], factor)

    def _settle_units(self, columns: Names, given: Names) -> None:
        """Let the caller's units replace the file's, and put elevations in metres."""
        if plain(self.table.titles.get("level")) == "seawaterpressure":
            self.units.setdefault("level", "dbar")
        if "elevation" in self.labels:
            stated = given.get("elevation") or self.units.get("elevation")
            self.labels["elevation"] = in_metres(self.labels["elevation"], stated)
        renamed = {plain(old): new for old, new in columns.items()}
        for name, units in given.items():  # by the variable's name, or by its column's
            variable = name if name in self.values else renamed.get(plain(name), name)
            self.units[variable] = units

    def _text(self, role: str) -> pd.Categorical:
        """The cells of a role as text; empty for a role that the table lacks."""
        if role not in self.table.roles:
            return pd.Categorical.from_codes(np.zeros(len(self.kept), np.int8), [""])
        return _as_text(self.table.roles[role])

    def _level_kinds(self) -> None:
        """Levels in their common units, or else each in those of its kind."""
        kinds = self._text("level_kind")
        units = self._text("level_units")
        distinct = pd.DataFrame({"kind": kinds, "units": units}).drop_duplicates()
        level = self.labels["level"].to_numpy(copy=True)
        what = f"the level in {self.table.source}"
        for kind, stated in distinct.itertuples(index=False):
            if kind and kind not in LEVEL_KINDS:
                raise ValueError(
                    f"{self.table.source}: {kind!r} is none of the kinds of level, "
                    f"{listing(LEVEL_KINDS)}"
                )
            attrs = LEVEL_KINDS.get(kind, {})
            if len(distinct) == 1:
                self.attrs["level"] = {k: v for k, v in attrs.items() if k != "units"}
                if stated or "units" in attrs:
                    self.units["level"] = stated or attrs["units"]
            else:
                rows = (kinds == kind) & (units == stated)
                level[rows] = cf.convert(level[rows], stated, attrs.get("units"), what)
        self.labels["level"] = level
        if "level_kind" in self.table.roles:
            self.labels["level_kind"] = kinds

    def _period(self, units: str | None) -> None:
        """Durations; bare numbers stay as they are, since only the state knows if they suffice."""
        cells = self.table.roles["period"]
        if cells.dtype.kind != "m":
            try:
                numbers = self.numbers.values(cells, self.table, self.table.titles["period"])
            except NotNumericError:
                text = cells.map(cell_text).to_numpy(object)
                numbers = lengths_of(xr.Variable("report", text), dated=True).values
                units = "s"
            cells = pd.Series(numbers)
            if units:
                cells = pd.to_timedelta(cf.convert(cells, units.lower(), "s", "the period"), "s")
        self.labels["period"] = cells.to_numpy()

    def _drop_undated(self, undated: np.ndarray) -> None:
        if not undated.any():
            return
        lost = np.zeros_like(undated)
        for values in self.values.values():
            lost |= undated & ~np.isnan(values)
        if lost.any():
            first = self.table.where(self.table.roles.index[lost.argmax()])
            message = f"{lost.sum():,} rows have no time and were left out, first {first}"
            warn(message, ObservationWarning)
        self.labels = self.labels[~undated]
        self.kept = ~undated
        self.errors = {name: errors[~undated] for name, errors in self.errors.items()}
        self.values = {name: values[~undated] for name, values in self.values.items()}

    def _drop_impossible(self) -> None:
        """A number far beyond what its quantity can be is the provider's mark for a missing one.

        A near miss is a faulty reading. It stays, and a run gives it the fate "out of bounds".
        """
        for name, values in self.values.items():
            units = self.units.get(name)
            title = self.table.originals.get(name, name)
            attrs = self.attrs.get(name, {}) | cf.units_attr(units)
            variable = xr.Variable("report", values, attrs)
            known = name if cf.likely_quantity(name, variable) else bracket(title)[0]
            zero = cf.convert(0.0, "K", units, name) if cf.compatible(units, "K") else 0.0
            error = np.fmax(_NEAR_MISS * np.abs(values - zero), self.errors.get(name, 0))
            marked = cf.impossible(known, variable, self._longest_periods, error)
            if marked.any():
                message = "%s: %r cannot be %g, so it counts as missing in %s"
                rows = counted(marked.sum(), "row")
                _log.info(message, self.table.source, title, values[marked][0], rows)
                self.values[name] = np.where(marked, np.nan, values)

    @cached_property
    def _longest_periods(self) -> np.ndarray | float:
        """The seconds that each row may sum over: its period, or else from one time to the next.

        Hourly reports may well hold a whole day's sum.
        """
        if "period" in self.labels and self.labels["period"].dtype.kind == "m":
            return self.labels["period"].dt.total_seconds().to_numpy()
        if "time" not in self.labels or self.labels["time"].dtype.kind != "M":
            return np.nan
        ticks = np.sort(self.labels["time"].to_numpy("datetime64[ns]").view(np.int64))
        steps = np.diff(ticks) / 1e9
        steps = steps[steps > 0]
        return max(float(np.median(steps)), _DAY) if steps.size else np.nan

    def _numbers(self, name: str, cells: pd.Series, *titles: str) -> np.ndarray:
        """One variable's values. Points of the compass are in degrees."""
        values = self.numbers.values(
            cells, self.table, *titles, name=name, units=self.units.get(name)
        )
        first = cells.iloc[np.isfinite(values).argmax()] if np.isfinite(values).any() else None
        if isinstance(first, str) and is_compass_point(first):
            self.units.setdefault(name, "degree")
        return values

    def _wide(self, given: Names) -> None:
        for name, cells in self.table.variables.items():
            try:
                if cells.dtype.kind not in "Mmb":
                    title = self.table.originals.get(str(name), str(name))
                    self.values[str(name)] = self._numbers(str(name), cells, title)
            except NotNumericError:
                if self.chosen:
                    raise
                if self.table.separator is None:  # a DataFrame's text may label the state
                    self.labels[name] = cells.to_numpy(object)
                _log.info("%s: the text column %r is no variable", self.table.source, name)
        shared = self._text("units")
        for name in self.values:
            if name in self.table.unit_cells:
                self._listed_units(name, self.kept, _as_text(self.table.unit_cells[name]))
            elif "units" in self.table.roles and self._shares_units(name, shared, given):
                self._listed_units(name, self.kept, shared)

    def _shares_units(self, name: str, listed: pd.Categorical, given: Names) -> bool:
        """Whether a wide table's one column of units is meant for this variable."""
        names = name, self.table.originals.get(name, name)
        if name in self.units or set(names) & set(given):
            return len(self.values) == 1
        quantity = next(
            filter(None, (cf.likely_quantity(k, xr.Variable((), 0)) for k in names)), None
        )
        distinct = listed[~np.isnan(self.values[name])].unique()
        known = [units for units in distinct if cf.known(units)]
        return quantity is None or all(cf.convertible(units, quantity.units) for units in known)

    def _long(self) -> None:
        roles = self.table.roles
        variables = self._text("variable")
        codes = variables.codes
        descriptions = {k: self._text(k) for k in _DESCRIPTIONS if k in roles}
        listed = self._text("units")
        names = [unguarded(name) if self.table.separator else name for name in variables.categories]
        targets = {plain(k): v for k, v in self.chosen.items() if k not in names}
        for code, name in enumerate(names):
            if not name:
                valued = (codes == code) & (roles["value"].map(cell_text) != "")
                unit = "line" if self.table.separator else "row"
                leave_out(roles.index[valued], self.table.source, "without a variable", unit)
            target = self.chosen.get(name, targets.get(plain(name))) if self.chosen else name
            if target:
                rows = codes == code
                values = self.values.setdefault(target, np.full(len(codes), np.nan))
                values[rows] = self._numbers(
                    target, roles["value"][rows], name, self.table.titles["value"]
                )
                if SHAPE_ATTRIBUTE in descriptions:
                    check_one_law(target, descriptions[SHAPE_ATTRIBUTE][rows])
                first = rows.argmax()
                self.attrs[target] = {
                    k: cells[first] for k, cells in descriptions.items() if cells[first]
                }
                if "value" in self.units:
                    self.units[target] = self.units["value"]
                if "units" in roles:
                    self._listed_units(target, rows, listed)

    def _listed_units(self, name: str, rows: np.ndarray, listed: pd.Categorical) -> None:
        """Take a variable's units from a column, converting rows that have others."""
        for cell in filter(None, listed[rows & ~np.isnan(self.values[name])].unique()):
            units = cell if cf.known(cell) else unicodedata.normalize("NFKC", cell)
            usual = self.units.setdefault(name, units)
            if units == usual:
                continue
            scale, offset = cf.conversion(units, usual, f"{name!r} in {self.table.source}")
            part = rows & (listed == cell)
            values = self.values[name]
            self.values[name] = np.where(part, values * scale + offset, values)
            if self._row_errors is not None:
                self._converted_errors.setdefault(name, self._row_errors.copy())[part] *= scale


def _as_text(cells: pd.Series) -> pd.Categorical:
    return categories(cells, lambda cell: str(cell).strip())


def _report_guesses(table: Table) -> None:
    for role, titles in table.guesses.items():
        if len(titles) == 1:
            _log.info("%s: the column %r is taken as the %s", table.source, titles[0], role)
        else:
            raise ValueError(
                f"{table.source}: any of {listing(titles)} could be the {role}: "
                f"choose, as in columns={{{titles[0]!r}: {role!r}}}"
            )
