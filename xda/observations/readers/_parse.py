"""From the cells of tables to one Dataset of reports."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._ancillary import Flag, among, combined, with_verdict
from xda.observations._labels import LEVEL_KINDS
from xda.observations._observations import lengths_of
from xda.observations.readers._columns import Table, plain, target_role, with_factor
from xda.observations.readers._numbers import NotNumericError, Numbers, scaled
from xda.observations.readers._positions import POSITIONS, in_metres, station_ids
from xda.observations.readers.times._cells import cell_text
from xda.support import ObservationWarning, listing, warn

Names = Mapping[str, str]
_log = logging.getLogger("xda")


class Part:
    """One table, parsed: `labels`, and `values` with their `units` and `errors`, row by row."""

    def __init__(
        self, table: Table, columns: Names, units: Names, numbers: Numbers, times: np.ndarray | None
    ) -> None:
        self.table, self.numbers = table, numbers
        _report_guesses(table)
        self.chosen = {k: v for k, v in columns.items() if not target_role(v)}
        self.values: dict[str, np.ndarray] = {}
        self.units, self.errors = dict(table.units), dict(table.errors)
        self.attrs = dict(table.attrs)
        self.kept = np.ones(len(table.roles), bool)  # the rows that have a time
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
        for name, own in self.units.items():
            factor, self.units[name] = with_factor(own)
            if factor != 1 and name in self.values and name not in units and not numbers.scale:
                self.values[name] = scaled(self.values[name], factor)
        if {"level_kind", "level_units"} & set(table.roles) and "level" in self.labels:
            self._level_kinds()
        if "error" in self.labels:
            self.errors = dict.fromkeys(self.values, self.labels.pop("error").to_numpy())
        if times is not None:
            self._drop_undated(pd.isna(times))
        if plain(table.titles.get("level")) == "seawaterpressure":
            self.units.setdefault("level", "dbar")
        if "elevation" in self.labels:
            stated = units.get("elevation") or self.units.get("elevation")
            self.labels["elevation"] = in_metres(self.labels["elevation"], stated)
        renamed = {plain(old): new for old, new in columns.items()}
        for name, given in units.items():  # by the variable's name, or by its column's
            self.units[name if name in self.values else renamed.get(plain(name), name)] = given

    def flagged(self, name: str, accepted: Any) -> np.ndarray | None:
        """Which of a variable's values are flagged, if it has flags."""
        table, roles = self.table, self.table.roles
        flags = [*table.flags.get(name, ()), *table.flags.get(None, ())]
        if "flag" in roles:
            if accepted is None:
                raise ValueError(
                    f"{table.source}: which of the flags in {table.titles['flag']!r} are good? "
                    "Pass those to accept, as in flags=[1], or else flags=False"
                )
            flags = [Flag(table.titles["flag"], roles["flag"].to_numpy(object))]
        if "flagged" in roles:
            bad = among(roles["flagged"].to_numpy(object), ["True", "true", "TRUE", 1])
            flags.append(Flag("flagged", bad, bad))
        reported = np.zeros(len(self.kept), bool)
        reported[self.kept] = ~np.isnan(self.values[name])
        if accepted is None and all(flag.bad is None for flag in flags):
            if self.chosen and name not in table.flags:  # a row's flag may judge other columns
                for flag in flags:
                    _log.info("%s: %r is not used without flags=", table.source, flag.title)
            else:
                combined(flags, None, reported, table.source)  # which warns of them
            return None
        return combined(flags, accepted, reported, table.source)[self.kept] if flags else None

    def _text(self, role: str) -> np.ndarray:
        """The cells of a role as text; empty for a role that the table lacks."""
        if role not in self.table.roles:
            return np.full(len(self.kept), "", object)
        codes, unique = pd.factorize(self.table.roles[role])
        return np.array([*(str(cell).strip() for cell in unique), ""], object)[codes]

    def _level_kinds(self) -> None:
        """Levels in their common units, or else each in those of its kind."""
        kinds, units = self._text("level_kind"), self._text("level_units")
        pairs = pd.DataFrame({"kind": kinds, "units": units})
        distinct, level = pairs.drop_duplicates(), self.labels["level"].to_numpy(copy=True)
        what = f"the level in {self.table.source}"
        for kind, own in distinct.itertuples(index=False):
            if kind and kind not in LEVEL_KINDS:
                raise ValueError(
                    f"{self.table.source}: {kind!r} is none of the kinds of level, "
                    f"{listing(LEVEL_KINDS)}"
                )
            attrs = LEVEL_KINDS.get(kind, {})
            if len(distinct) == 1:
                self.attrs["level"] = {k: v for k, v in attrs.items() if k != "units"}
                if own or "units" in attrs:
                    self.units["level"] = own or attrs["units"]
            else:
                rows = (kinds == kind) & (units == own)
                level[rows] = cf.convert(level[rows], own, attrs.get("units"), what)
        self.labels["level"] = level
        if "level_kind" in self.table.roles:
            self.labels["level_kind"] = pd.Series(kinds, dtype=object)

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
        self.labels, self.kept = self.labels[~undated], ~undated
        self.errors = {name: errors[~undated] for name, errors in self.errors.items()}
        self.values = {name: values[~undated] for name, values in self.values.items()}

    def _wide(self, given: Names) -> None:
        for name, cells in self.table.variables.items():
            try:
                if cells.dtype.kind not in "Mmb":
                    self.values[str(name)] = self.numbers.values(
                        cells, self.table, self.table.originals.get(str(name), str(name))
                    )
            except NotNumericError:
                if self.chosen:
                    raise
                if self.table.separator is None:  # a DataFrame's text may label the state
                    self.labels[name] = cells.to_numpy(object)
                _log.info("%s: the text column %r is no variable", self.table.source, name)
        if "units" in self.table.roles and len(self.values) == 1:
            self._listed_units(next(iter(self.values)), self.kept, self._text("units"))
        elif "units" in self.table.roles and (bare := set(self.values) - {*self.units, *given}):
            warn(
                f"{self.table.source} has one column of units for several variables, so it is not "
                f"used for {listing(sorted(bare))}: pass units=",
                ObservationWarning,
            )

    def _long(self) -> None:
        roles = self.table.roles
        codes, found = pd.factorize(self._text("variable"))
        said = {k: self._text(k) for k in ("standard_name", "cell_methods") if k in roles}
        listed = self._text("units")
        targets = {plain(k): v for k, v in self.chosen.items()}
        for code, name in enumerate(found):
            target = self.chosen.get(name, targets.get(plain(name))) if self.chosen else name
            if target:
                rows = codes == code
                values = self.values.setdefault(target, np.full(len(codes), np.nan))
                values[rows] = self.numbers.values(
                    roles["value"][rows], self.table, name, self.table.titles["value"]
                )
                first = rows.argmax()
                self.attrs[target] = {k: cells[first] for k, cells in said.items() if cells[first]}
                if "value" in self.units:
                    self.units[target] = self.units["value"]
                if "units" in roles:
                    self._listed_units(target, rows, listed)

    def _listed_units(self, name: str, rows: np.ndarray, listed: np.ndarray) -> None:
        """Take a variable's units from a column, converting rows that have others."""
        for own in filter(None, pd.unique(listed[rows & ~np.isnan(self.values[name])])):
            if self.units.setdefault(name, own) == own:
                continue
            scale, offset = cf.conversion(own, self.units[name], f"{name!r} in {self.table.source}")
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
    parts: list[Part], labels: pd.DataFrame, columns: Names, units: Names, flags: Any
) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """All parts along `report`, in the first's units, and the errors that they hold."""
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
    for name in [k for k in ("station", "level_kind") if k in labels]:
        codes, unique = pd.factorize(labels[name])
        coords[name] = xr.Variable("report", np.array([*unique, ""], str)[codes])
    if "level_kind" in labels and labels["level_kind"].nunique(dropna=False) > 1:
        coords["level"] = xr.Variable("report", np.concatenate(list(map(_in_si, parts))))
    elif "level" in labels:
        coords["level"] = _joined("level", parts, [part.labels for part in parts])
    errors = {
        name: _joined(name, parts, [part.errors for part in parts], difference=True)
        for name in found
        if any(name in part.errors for part in parts)
    }
    ds = xr.Dataset(data, coords)
    return ds if flags is False else _with_flags(ds, parts, flags), errors


def _with_flags(ds: xr.Dataset, parts: list[Part], accepted: Any) -> xr.Dataset:
    found = False
    for name in map(str, list(ds.data_vars)):
        each = [part.flagged(name, accepted) if name in part.values else None for part in parts]
        if any(own is not None for own in each):
            sizes = [len(part.labels) for part in parts]
            pieces = [
                np.zeros(n, bool) if own is None else own
                for own, n in zip(each, sizes, strict=True)
            ]
            ds, found = with_verdict(ds, name, np.concatenate(pieces)), True
    if accepted is not None and not found:
        raise ValueError(
            f"flags= is given, but {parts[0].table.source} has no flags: name their column, as in "
            "columns={'NAME': 'flag'}"
        )
    return ds


def _in_si(part: Part) -> np.ndarray:
    """A part's levels in the units of their kinds."""
    if "level" not in part.labels:
        return np.full(len(part.labels), np.nan)
    if "level_kind" not in part.labels:
        raise ValueError(f"{part.table.source} does not say its kind of level: read it on its own")
    usual = LEVEL_KINDS.get(next(iter(part.labels["level_kind"]), ""), {}).get("units")
    return cf.convert(part.labels["level"].to_numpy(), part.units.get("level"), usual, "the level")


def _check_part(part: Part, columns: Names, found: list[str], timed: bool) -> None:
    """Raise if a part lacks what was asked for. A variable need only be `found` in some part."""
    table = part.table
    lacked = {None, "time", "level", "flag"} - set(table.roles)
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


def _joined(
    name: str, parts: list[Part], holders: list[Any], difference: bool = False
) -> xr.Variable:
    """One column of all parts, each of which has it in its `holders` or else lacks it."""
    units = next((part.units[name] for part in parts if name in part.units), None)
    pieces = [np.full(len(part.labels), np.nan) for part in parts]
    for k, (part, own) in enumerate(zip(parts, holders, strict=True)):
        if name in own:
            pieces[k] = cf.convert(
                np.asarray(own[name]),
                part.units.get(name),
                units,
                repr(name),
                difference=difference,
            )
    attrs = next((part.attrs[name] for part in parts if name in part.attrs), {}) | cf.units_attr(
        units
    )
    return xr.Variable("report", np.concatenate(pieces), attrs)
