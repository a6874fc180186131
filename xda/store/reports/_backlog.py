"""The reports that a store may need again: those of its last steps, and of steps still to come."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from xda.bridge import to_numpy, to_tensor
from xda.files import read_file, write_file
from xda.matching import ObsSet, ObsTable, report_names
from xda.observations import Observations
from xda.store.reports._batch import IDENTITY, Batch

_ROUNDING = 1e-10  # of a sum in double precision, with room to spare


@dataclass(frozen=True)
class KnownOperator:
    """Code cannot be stored, so an operator is told by sums over what it makes of a fixed state."""

    title: str
    outputs: int
    total: float
    size: float

    @staticmethod
    def of(obs_set: ObsSet, device: torch.device) -> "KnownOperator | None":
        """That of a set; None if the reports' own labels say all."""
        obs = obs_set.obs
        if obs.operator is None and obs.regressions is None:
            return None
        outputs = [] if obs.regressions is None else [obs.regressions.bias.ravel()]
        if obs.operator is not None:
            layout = obs_set.layout
            cells = np.arange(layout.size)
            state = layout.pack(layout.template, dtype=float)
            state = state * (1 + 0.01 * np.sin(cells)) + np.cos(cells)  # no two cells are alike
            with torch.no_grad():
                x = to_tensor(state[None], device)
                outputs += [to_numpy(source.compiled.function(x))[0] for source in obs_set.sources]
        values = np.nan_to_num(np.concatenate(outputs))
        total = float(values @ np.cos(np.arange(len(values))))
        title = "a calibration" if obs.operator is None else type(obs.operator).__name__
        return KnownOperator(title, len(values), total, float(np.abs(values).sum()))

    def is_like(self, other: "KnownOperator") -> bool:
        """Whether they differ by no more than rounding."""
        close = abs(self.total - other.total) <= _ROUNDING * self.size
        return close and (self.title, self.outputs) == (other.title, other.outputs)


class Backlog:
    """A store's own reports, together with those of a call.

    Attributes:
        batches: all of them.
        operators: those that the store has seen. A batch's number counts them from 1.
        changed: whether the file lacks something.
    """

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.operators: list[KnownOperator] = []
        self.changed = False
        self._lenders: dict[int, Observations] = {}  # the call's sets, by their operators' numbers

    def load(self, path: Path) -> None:
        """Read what `save` wrote."""
        description, arrays = read_file(path, "backlog")
        self.operators = [KnownOperator(**known) for known in description["operators"]]
        for k, batch in enumerate(description["batches"]):
            prefix = f"{k}/"
            parts = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
            self.batches.append(Batch.decode(batch, parts))

    def add(self, table: ObsTable) -> None:
        """Take a call's reports, before they are matched. Each replaces any of the same name."""
        numbers = [self._number(obs_set, table.device) for obs_set in table.sets]
        identities = np.empty(len(table.value), IDENTITY)
        identities["name"] = report_names(table, numbers)
        identities["key"] = table.keys
        identities["time"] = table.end
        given = [
            Batch.of(obs_set.obs, identities[table.set == k], numbers[k])
            for k, obs_set in enumerate(table.sets)
        ]
        for stored in self.batches:
            rest = stored.keeping(~np.isin(stored.identities["name"], identities["name"]))
            if rest is not None:
                _join(rest, given)
        self.batches = sorted(given, key=lambda batch: batch.operator)
        self.changed = True

    def usable(self) -> tuple[list[Observations], np.ndarray]:
        """The sets whose operators are at hand, and their identities as a table will order them."""
        sets = []
        identities = [np.empty(0, IDENTITY)]
        for batch in self.batches:
            if self._has_operator(batch):
                sets.append(batch.observations(self._lenders.get(batch.operator)))
                identities.append(batch.in_order(sets[-1].variables))
        return sets, np.concatenate(identities)

    def without_operators(self) -> list[tuple[str, np.ndarray]]:
        """For each of the other sets, the title of its operator and its identities."""
        lacking = [batch for batch in self.batches if not self._has_operator(batch)]
        return [(self.operators[batch.operator - 1].title, batch.identities) for batch in lacking]

    def forget_before(self, time: float) -> None:
        """Drop the reports before a time, and any without one."""
        batches = []
        for batch in self.batches:
            recent = batch.identities["time"] >= time
            self.changed |= not recent.all()
            batches.append(batch.keeping(recent))
        self.batches = [batch for batch in batches if batch is not None]

    def save(self, path: Path) -> None:
        """Replace the file."""
        descriptions = []
        arrays: dict[str, np.ndarray] = {}
        for k, batch in enumerate(self.batches):
            description, parts = batch.encode()
            descriptions.append(description)
            arrays |= {f"{k}/{name}": array for name, array in parts.items()}
        content = {"batches": descriptions, "operators": [vars(known) for known in self.operators]}
        write_file(path, content, arrays, "backlog", overwrite=True)
        self.changed = False

    def _has_operator(self, batch: Batch) -> bool:
        return not batch.operator or batch.operator in self._lenders

    def _number(self, obs_set: ObsSet, device: torch.device) -> int:
        operator = KnownOperator.of(obs_set, device)
        if operator is None:
            return 0
        if not any(map(operator.is_like, self.operators)):
            self.operators.append(operator)
        number = 1 + [operator.is_like(known) for known in self.operators].index(True)
        self._lenders[number] = obs_set.obs
        return number


def _join(stored: Batch, given: list[Batch]) -> None:
    """Put stored reports into the first of the `given` sets that is of their kind, or after all."""
    for k, batch in enumerate(given):
        joined = stored.followed_by(batch)
        if joined is not None:
            given[k] = joined
            return
    given.append(stored)
