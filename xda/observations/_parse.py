"""From a table's cells to its labels and values."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd

from xda._checks import listing
from xda._warnings import ObservationWarning, warn
from xda.cf._units import conversion
from xda.observations._columns import plain, target_role
from xda.observations._dates import Dates
from xda.observations._numbers import NotNumericError, Numbers
from xda.observations._positions import POSITIONS, station_ids
from xda.observations._table import Table

_log = logging.getLogger("xda")


class Part:
    """One table, parsed: `labels`, and `values` with their `units`, row by row."""

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, str],
        units: Mapping[str, str],
        numbers: Numbers,
        dates: Dates,
        order: bool | None,
    ) -> None:
        self.table, self.numbers = table, numbers
        _report_guesses(table)
        self.chosen = {k: v for k, v in columns.items() if not target_role(v)}
        self.values: dict[str, np.ndarray] = {}
        self.units = dict(table.units)
        self.labels = pd.DataFrame(index=range(len(table.roles)))
        times, ids = dates.times(table, order), station_ids(table)
        if times is not None:
            self.labels["time"] = times
        if ids is not None:
            self.labels["station"] = pd.Series(ids, dtype=object)
        for role in [k for k in (*POSITIONS, "level", "elevation", "error") if k in table.roles]:
            if role in ("level", "error"):
                self.labels[role] = numbers.values(table.roles[role], table, table.titles[role])
            else:
                self.labels[role] = numbers.positions(table, role)
        if "variable" in table.roles:
            self._long()
        else:
            self._wide()
        if times is not None:
            self._drop_undated(pd.isna(times))
        renamed = {plain(old): new for old, new in columns.items()}
        for name, given in units.items():  # by the variable's name, or by its column's
            self.units[name if name in self.values else renamed.get(plain(name), name)] = given

    def _drop_undated(self, undated: np.ndarray) -> None:
        lost = undated & ~np.isnan([*self.values.values(), np.full(len(undated), np.nan)]).all(0)
        if lost.any():
            first = self.table.where(self.table.roles.index[lost.argmax()])
            warn(
                f"{lost.sum():,} rows have no time and were left out, first {first}",
                ObservationWarning,
            )
        self.labels = self.labels[~undated]
        self.values = {name: values[~undated] for name, values in self.values.items()}

    def _wide(self) -> None:
        for name, cells in self.table.variables.items():
            try:
                if cells.dtype.kind not in "Mmb":
                    self.values[str(name)] = self.numbers.values(cells, self.table, str(name))
            except NotNumericError:
                if self.chosen:
                    raise
                if self.table.separator is None:  # a DataFrame's text may label the state
                    self.labels[name] = cells.to_numpy(object)
                _log.info(
                    "%s: the column %r holds text, and is no variable", self.table.source, name
                )
        if "units" in self.table.roles and len(self.values) == 1:
            self._listed_units(next(iter(self.values)), np.ones(len(self.labels), bool))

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
            scale, offset = conversion(own, self.units.setdefault(name, own), repr(name))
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
