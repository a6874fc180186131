"""A table of reports as it was found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd


@dataclass(eq=False)
class Table:
    """Columns by their part: `roles` for labels, `variables` for what was observed.

    The index holds line numbers. `titles` are the roles' own column names, and `units` are by role
    or variable.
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

    @classmethod
    def of(
        cls,
        source: str,
        header: list[str],
        cells: pd.DataFrame,
        roles: Mapping[str, int],
        variables: Mapping[str, int],
        **more: Any,
    ) -> Self:
        """The table of `cells`, whose columns are labelled by their positions in `header`."""
        labels, values = (
            pd.DataFrame({name: cells[k] for name, k in chosen.items()}, cells.index)
            for chosen in (roles, variables)
        )
        titles = {role: header[k] for role, k in roles.items()}
        return cls(source, header, labels, values, titles, **more)

    def where(self, line: Any) -> str:
        """A row, for a message."""
        return f"{self.source}, {'line' if self.separator else 'row'} {line}"
