"""From the cells of tables to one Dataset of reports."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._observations import lengths_of
from xda.observations.readers._columns import Table, plain, target_role
from xda.observations.readers._numbers import NotNumericError, Numbers
from xda.observations.readers._positions import POSITIONS, in_metres, station_ids
from xda.observations.readers.times._cells import cell_text
from xda.support import ObservationWarning, listing, warn

Names = Mapping[str, str]
_log = logging.getLogger("xda")


class Part:
    """One table, parsed: `labels`, and `values` with their `units`, row by row."""

    def __init__(
        self, table: Table, columns: Names, units: Names, numbers: Numbers, times: np.ndarray | None
    ) -> None:
        self.table, self.numbers = table, numbers
        _report_guesses(table)
        self.chosen = {k: v for k, v in columns.items() if not target_role(v)}
        self.values: dict[str, np.ndarray] = {}
        self.units = dict(table.units)
        self.labels = pd.DataFrame(index=range(len(table.roles)))
        ids = station_ids(table)
        if times is not None:
            self.labels["time"] = times
        if ids is not None:
            self.labels["station"] = pd.Series(ids, dtype=object)
        for role in [k for k in (*POSITIONS, "level", "elevation", "error") if k in table.roles]:
            if role in ("level", "error"):
                self.labels[role] = numbers.values(table.roles[role], table, table.titles[role])
            else:
                self.labels[role] = numbers.positions(table, role)
        if "period" in table.roles:
            self._period(units.get("period", self.units.get("period")))
        if "variable" in table.roles:
            self._long()
        else:
            self._wide(units)
        if times is not None:
            self._drop_undated(pd.isna(times))
        if plain(table.titles.get("level")) == "seawaterpressure":
            self.units.setdefault("level", "dbar")
        if "elevation" in self.labels:
            own = units.get("elevation", self.units.get("elevation"))
            self.labels["elevation"] = in_metres(self.labels["elevation"], own)
        renamed = {plain(old): new for old, new in columns.items()}
        for name, given in units.items():  # by the variable's name, or by its column's
            self.units[name if name in self.values else renamed.get(plain(name), name)] = given

    def _period(self, units: str | None) -> None:
        """Durations; bare numbers stay as they are, since only the state knows if they suffice."""
        cells = self.table.roles["period"]
        if cells.dtype.kind != "m":
            try:
                numbers = self.numbers.values(cells, self.table, self.table.titles["period"])
            except NotNumericError:
                text = cells.map(cell_text).to_numpy(object)
                numbers, units = lengths_of(xr.Variable("report", text), dated=True).values, "s"
            seconds = cf.convert(numbers, units and units.lower(), "s", "the period")
            cells = pd.Series(pd.to_timedelta(seconds, "s") if units else numbers)
        self.labels["period"] = cells.to_numpy()

    def _drop_undated(self, undated: np.ndarray) -> None:
        lost = undated & ~np.isnan([*self.values.values(), np.full(len(undated), np.nan)]).all(0)
        if lost.any():
            first = self.table.where(self.table.roles.index[lost.argmax()])
            message = f"{lost.sum():,} rows have no time and were left out, first {first}"
            warn(message, ObservationWarning)
        self.labels = self.labels[~undated]
        self.values = {name: values[~undated] for name, values in self.values.items()}

    def _wide(self, given: Names) -> None:
        for name, cells in self.table.variables.items():
            try:
                if cells.dtype.kind not in "Mmb":
                    self.values[str(name)] = self.numbers.values(cells, self.table, str(name))
            except NotNumericError:
                if self.chosen:
                    raise
                if self.table.separator is None:  # a DataFrame's text may label the state
                    self.labels[name] = cells.to_numpy(object)
                _log.info("%s: the text column %r is no variable", self.table.source, name)
        if "units" in self.table.roles and len(self.values) == 1:
            self._listed_units(next(iter(self.values)), np.ones(len(self.labels), bool))
        elif "units" in self.table.roles and (bare := set(self.values) - {*self.units, *given}):
            warn(
                f"{self.table.source} has one column of units for several variables, so it is not "
                f"used for {listing(sorted(bare))}: pass units=",
                ObservationWarning,
            )

    def _long(self) -> None:
        roles = self.table.roles
        codes, found = pd.factorize(roles["variable"].astype(str).str.strip())
        targets = {plain(k): v for k, v in self.chosen.items()}
        for code, name in enumerate(found):
            target = self.chosen.get(name, targets.get(plain(name))) if self.chosen else name
            if target:
                rows = codes == code
                values = self.values.setdefault(target, np.full(len(codes), np.nan))
                values[rows] = self.numbers.values(roles["value"][rows], self.table, name)
                if "value" in self.units:
                    self.units[target] = self.units["value"]
                if "units" in roles:
                    self._listed_units(target, rows)

    def _listed_units(self, name: str, rows: np.ndarray) -> None:
        """Take a variable's units from a column, converting rows that have others."""
        listed = self.table.roles["units"].fillna("").astype(str).str.strip().to_numpy()
        for own in filter(None, pd.unique(listed[rows & ~np.isnan(self.values[name])])):
            scale, offset = cf.conversion(own, self.units.setdefault(name, own), repr(name))
            part = rows & (listed == own)
            self.values[name][part] = self.values[name][part] * scale + offset
            if "error" in self.labels:
                self.labels.loc[part, "error"] *= scale


def _report_guesses(table: Table) -> None:
    for role, titles in table.guesses.items():
        if len(titles) == 1:
            _log.info("%s: the column %r is taken as the %s", table.source, titles[0], role)
        else:
            warn(
                f"{table.source}: any of {listing(titles)} could be the {role}, so none is read as "
                f"that: choose, as in columns={{'NAME': {role!r}}}",
                ObservationWarning,
            )


def as_reports(
    parts: list[Part], labels: pd.DataFrame, columns: Names, units: Names
) -> tuple[xr.Dataset, xr.DataArray | None]:
    """All parts along `report`, in the first's units, and the errors if a column holds them."""
    found = list(dict.fromkeys(name for part in parts for name in part.values))
    for part in parts:
        _check_part(part, columns, found, "time" in labels)
    unknown = set(units) - {*found, *columns, "level", "elevation", "period"}
    if unknown:
        raise ValueError(f"units= names {listing(unknown)}; the variables are {listing(found, 40)}")
    data = {name: _joined(name, parts, [part.values for part in parts]) for name in found}
    coords = {
        str(name): xr.Variable("report", column.to_numpy(), cf.POSITION_ATTRS.get(str(name)))
        for name, column in labels.items()
    }
    if "station" in labels:
        coords["station"] = xr.Variable("report", labels["station"].fillna("").to_numpy(str))
    if "level" in labels:
        coords["level"] = _joined("level", parts, [part.labels for part in parts])
    errors = xr.DataArray(coords.pop("error")) if "error" in coords else None
    return xr.Dataset(data, coords), errors


def _check_part(part: Part, columns: Names, found: list[str], timed: bool) -> None:
    """Raise if a part lacks what was asked for. A variable need only be `found` in some part."""
    table = part.table
    lacked = {None, "time", "level"} - set(table.roles)
    absent = [k for k, name in columns.items() if name not in found and target_role(name) in lacked]
    if absent or not part.values:
        asked = absent or list(part.chosen)
        lacking = f"no column or variable {listing(asked)}" if asked else "no column of numbers"
        hint = ""
        if asked and "variable" not in table.roles:
            hint = ". In a long table, map two of them to 'variable' and 'value' in columns="
        raise ValueError(f"{table.source} has {lacking}; it has {listing(table.header, 40)}{hint}")
    if timed and "time" not in part.labels:
        raise ValueError(f"{table.source} has no time column, though other files do")


def _joined(name: str, parts: list[Part], holders: list[Any]) -> xr.Variable:
    """One column of all parts, each of which has it in its `holders` or else lacks it."""
    units = next((part.units[name] for part in parts if name in part.units), None)
    pieces = [np.full(len(part.labels), np.nan) for part in parts]
    for k, (part, own) in enumerate(zip(parts, holders, strict=True)):
        if name in own:
            pieces[k] = cf.convert(np.asarray(own[name]), part.units.get(name), units, repr(name))
    attrs = parts[0].table.attrs.get(name, {}) | cf.units_attr(units)
    return xr.Variable("report", np.concatenate(pieces), attrs)
