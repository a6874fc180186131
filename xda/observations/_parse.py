"""From the cells of tables to one Dataset of reports."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listing
from xda._warnings import ObservationWarning, warn
from xda.cf._units import conversion
from xda.observations._dates import Dates
from xda.observations._numbers import NotNumericError, Numbers
from xda.observations._positions import POSITIONS, station_ids
from xda.observations._table import Table, plain, target_role

_log = logging.getLogger("xda")
_ATTRIBUTES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}
_NUMERIC_LABELS = (*POSITIONS, "level", "elevation")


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
        self.chosen = {k: v for k, v in columns.items() if not target_role(v)}
        self.values: dict[str, np.ndarray] = {}
        self.units = dict(table.units)
        self.labels = pd.DataFrame(index=range(len(table.roles)))
        times, ids = dates.times(table, order), station_ids(table)
        if times is not None:
            self.labels["time"] = times
        if ids is not None:
            self.labels["station"] = pd.Series(ids, dtype=object)
        for role in [k for k in (*_NUMERIC_LABELS, "error") if k in table.roles]:
            read = numbers.values if role in ("level", "error") else numbers.positions
            self.labels[role] = read(table.roles[role], table, table.titles[role])
        if "variable" in table.roles:
            self._long()
        else:
            self._wide()
        if times is not None:
            self._drop_undated(pd.isna(times))
        renamed = {plain(old): new for old, new in columns.items()}
        self.units |= {
            k if k in self.values else renamed.get(plain(k), k): v for k, v in units.items()
        }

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


def as_reports(
    parts: list[Part], labels: pd.DataFrame, columns: Mapping[str, str], units: Mapping[str, str]
) -> tuple[xr.Dataset, xr.DataArray | None]:
    """All parts along `report`, in the first's units, and the errors if a column holds them."""
    wanted = {v: k for k, v in columns.items() if not target_role(v)}
    found = list(dict.fromkeys(name for part in parts for name in part.values))
    for part in parts:
        table = part.table
        absent = [
            k
            for k, v in columns.items()
            if v not in found
            and target_role(v) in (None, "time", "level")
            and target_role(v) not in table.roles
        ]
        if absent or not part.values:
            lacking = (
                f"no column or variable {listing(absent or wanted.values())}"
                if (columns and wanted) or absent
                else "no column of numbers"
            )
            raise ValueError(f"{table.source} has {lacking}; it has {listing(table.header, 40)}")
        if ("time" in labels) != ("time" in part.labels):
            raise ValueError(f"{table.source} has no time column, though other files do")
    unknown = set(units) - {*found, *columns, "level", "elevation"}
    if unknown:
        raise ValueError(
            f"units= names {listing(unknown)}, but the variables are {listing(found, 40)}"
        )

    def joined(name: str, pieces: list[np.ndarray]) -> tuple[str, np.ndarray, dict[str, Any]]:
        own = next((part.units[name] for part in parts if name in part.units), None)
        changes = [conversion(part.units.get(name), own, repr(name)) for part in parts]
        values = np.concatenate(
            [piece * a + b for piece, (a, b) in zip(pieces, changes, strict=True)]
        )
        return (
            "report",
            values,
            parts[0].table.attrs.get(name, {}) | ({"units": own} if own else {}),
        )

    def piece(part: Part, own: Any, name: str) -> np.ndarray:
        return np.asarray(own[name]) if name in own else np.full(len(part.labels), np.nan)

    data = {name: joined(name, [piece(p, p.values, name) for p in parts]) for name in found}
    coords: dict[str, Any] = {
        str(k): ("report", v.to_numpy(), _ATTRIBUTES.get(str(k))) for k, v in labels.items()
    }
    if "station" in labels:
        coords["station"] = ("report", labels["station"].fillna("").to_numpy(str))
    if "level" in labels:
        coords["level"] = joined("level", [piece(p, p.labels, "level") for p in parts])
    errors = xr.DataArray(coords.pop("error")[1], dims="report") if "error" in coords else None
    return xr.Dataset(data, coords), errors
