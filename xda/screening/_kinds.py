"""Kinds of report: a variable with one stated error. Each kind has its own learnt factor."""

import re

import numpy as np

from xda import cf
from xda.matching import ObsTable, ObsVariable


class Kinds:
    """Those of a table. They depend neither on its order nor on which days it holds.

    Attributes:
        names: such as any file can hold. A variable's further kinds are numbered.
        descriptions: by name, the variable and its error.
        of_variable: for each of the table's variables, its index among the names.
    """

    def __init__(self, table: ObsTable) -> None:
        kinds = [(str(v.target or v.name), _stated_error(v)) for v in table.variables]
        names: dict[tuple[str, str], str] = {}
        for kind in dict.fromkeys(kinds):
            stem = re.sub(r"\W", "_", kind[0])
            name = stem
            number = 1
            while name in names.values():
                number += 1
                name = f"{stem}_{number}"
            names[kind] = name
        self.names = sorted(names.values())
        self.descriptions = {name: " ".join(kind) for kind, name in names.items()}
        self.of_variable = np.array([self.names.index(names[kind]) for kind in kinds], int)

    def name_of(self, variable: int) -> str:
        """That of one of the table's variables."""
        return self.names[self.of_variable[variable]]

    def among(self, variables: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The names that occur among the variables of some rows, and each row's index into them."""
        present, index = np.unique(self.of_variable[variables], return_inverse=True)
        return [self.names[kind] for kind in present], index


def _stated_error(variable: ObsVariable) -> str:
    """To one digit, so that sets with much the same error share a kind."""
    obs = variable.set.obs
    if obs.error is None or obs.regressions is not None:
        return "calibrated"
    error = obs.error[variable.name]
    stated = error.values[np.isfinite(error.values)]
    if not stated.size or np.ptp(stated):
        return variable.error_shape.text("varying")
    return variable.error_shape.text(f"{stated[0]:.1g} {cf.units_of(error) or ''}".strip())
