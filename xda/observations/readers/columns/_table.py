"""A table of cells, in which each column has its part."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from xda.observations._ancillary import Flag, by_status
from xda.observations.readers.columns._roles import (
    Parts,
    flag_columns,
    status_columns,
    unit_columns,
)
from xda.observations.readers.columns._titles import plain, suffix_units


def _are_numbers(cells: pd.Series) -> bool:
    return any(str(cell)[-1:].isdigit() for cell in cells.iloc[:1]) or cells.dtype.kind in "fiu"


@dataclass(eq=False)
class Table:
    """Columns by their part: `roles` for labels, `variables` for what was observed.

    The index holds line numbers. `titles` are the roles' own column names, and `units` are by role
    or variable. `originals` are the variables' own column names. `flags` are by variable, or under
    None for whole rows. `zone` is what the lines above the header say of the times.
    """

    source: str
    header: list[str]
    roles: pd.DataFrame
    variables: pd.DataFrame
    titles: dict[str, str]
    units: dict[str, str] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    guesses: dict[str, list[str]] = field(default_factory=dict)  # see `guess_roles`
    separator: str | None = None
    sample: list[str] = field(default_factory=list)  # cells of any column, to tell the decimal mark
    originals: dict[str, str] = field(default_factory=dict)
    flags: dict[str | None, list[Flag]] = field(default_factory=dict)
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    unit_cells: dict[str, pd.Series] = field(default_factory=dict)  # see `unit_columns`
    zone: str = ""
    exact: bool = False  # see `Reader`

    @classmethod
    def of(
        cls,
        source: str,
        header: list[str],
        cells: pd.DataFrame,
        roles: Parts,
        variables: Parts,
        **more: Any,
    ) -> Self:
        """The table of `cells`, whose columns are labelled by their positions in `header`."""
        labels = pd.DataFrame({role: cells[k] for role, k in roles.items()}, cells.index)
        values = pd.DataFrame({name: cells[k] for name, k in variables.items()}, cells.index)
        titles = {role: header[k] for role, k in roles.items()}
        table = cls(source, header, labels, values, titles, **more)
        table.originals = {name: header[k] for name, k in variables.items()}
        table._add_flags(cells, roles, variables)
        table._add_units(cells, roles, variables)
        return table

    def _add_flags(self, cells: pd.DataFrame, roles: Parts, variables: Parts) -> None:
        # What a flag may judge, by its position: a variable, or else (None) the whole row.
        subjects: dict[int | None, str | None] = {k: name for name, k in variables.items()}
        subjects |= {None: None, roles.get("value"): None}
        for k, judged in flag_columns(self.header, roles, variables).items():
            if judged in subjects and k in cells:
                flag = Flag(self.header[k], cells[k].to_numpy(object))
                self.flags.setdefault(subjects[judged], []).append(flag)
        for k, judged in status_columns(self.header, roles).items():
            if judged not in subjects or k not in cells:
                continue
            if k in subjects and _are_numbers(cells[k]):
                continue
            affirms = not plain(self.header[k]).endswith("status")
            bad = by_status(cells[k].to_numpy(object), affirms)
            if bad is not None:
                self.flags.setdefault(subjects[judged], []).append(Flag(self.header[k], bad, bad))

    def _add_units(self, cells: pd.DataFrame, roles: Parts, variables: Parts) -> None:
        names = {k: name for name, k in variables.items()}
        for k, described in unit_columns(self.header, roles, variables).items():
            if described in names and k in cells:
                self.unit_cells[names[described]] = cells[k]
        if "units" in roles:
            return
        for name, title in self.originals.items():
            units = suffix_units(title)
            if units and name not in self.unit_cells:
                self.units.setdefault(name, units)

    def where(self, line: object) -> str:
        """A row, for a message."""
        return f"{self.source}, {'line' if self.separator else 'row'} {line}"
