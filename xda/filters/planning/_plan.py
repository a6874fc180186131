"""A run's plan: its filter, the reason for each setting, and what has been learnt."""

import os
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

import xarray as xr

from xda import cf
from xda.filters._base import Filter
from xda.filters.learning._learnt import MODEL, Learnt
from xda.filters.planning import _file
from xda.filters.planning._measure import Measured
from xda.filters.planning._situation import Choice
from xda.support import as_html, counted, safe_write

_WIDTH = 100  # characters of a printed plan


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How a run filters, and why. Pass it as the `method` to go on from it.

    Attributes:
        method: the filter, with the settings that were given. None if it was read from a file and
            is not one of xda's own.
        parts: the same, as the parts that it chose. For most filters that is the `method` itself.
        choices: the rows of its table. `plan["radius"]` is the value in one.
        measured: what was found of the model's error.
        learnt: what the reports have taught so far.
        state: the variables and sizes of the state that all this holds for.
        units: those of the radius.
        given: whether the caller chose the `method`. A run that continues then keeps it.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=3)
        >>> plan = xda.plan(ds, obs)
        >>> plan["look-ahead"], plan["guidance"]
        ('weights', 'mmps')
        >>> xda.assimilate(ds, obs, method=plan, seed=0).xda.plan.learnt.analyses
        3
    """

    title: str
    method: Filter | None
    parts: Filter | None
    choices: tuple[Choice, ...]
    measured: Measured | None
    members: int
    state: str
    units: str
    given: bool = False
    learnt: Learnt = field(default_factory=Learnt)

    def __getitem__(self, name: str) -> str | float:
        return {choice.name: choice.value for choice in self.rows}[name]

    @property
    def rows(self) -> list[Choice]:
        """The `choices`, with the values that have been learnt."""
        learnt = self.learnt
        rows = []
        errors = {name: factor for name, factor in learnt.factors.items() if name != MODEL}
        reached: dict[str, str | float | None] = {
            "radius": learnt.radius and f"{learnt.radius:g} {self.units}".strip(),
            "vertical": learnt.vertical,
            "inflation": round(learnt.inflation, 3),
            "hybrid": learnt.hybrid,
            "tempering": round(learnt.tempering, 2),
            "model error": learnt.factor(MODEL),
            "error factors": ", ".join(f"{k} {v:g}" for k, v in errors.items()) or 1,
            "outer loops": learnt.outer_loops,
        }
        for choice in self.choices:
            value = (
                reached.get(choice.name) if choice.value == "learnt" and learnt.analyses else None
            )
            reason = f"learnt: {choice.reason}"
            if choice.name == "outer loops" and learnt.nonlinearity is not None:
                reason = f"the step bends by {learnt.nonlinearity:.0%} of the analysis's spread"
                if not learnt.repeatable:
                    reason += ", and has noise of its own"
            rows.append(choice if value is None else Choice(choice.name, value, reason))
        return rows

    @property
    def model_calls(self) -> float:
        """The runs of the model for each member and step, besides any calls of its denoiser."""
        rows = {choice.name: choice.value for choice in self.rows}
        if "model runs" not in rows:
            return 0
        loops = rows.get("outer loops")
        return max(float(rows["model runs"]), 1 + (loops if isinstance(loops, int | float) else 0))

    def to_json(self) -> str:
        """The text that `save` writes, and a result holds."""
        return _file.encode(vars(self))

    @classmethod
    def from_json(cls, text: str | bytes) -> "Plan":
        """The inverse of `to_json`."""
        return cls(**_file.decode(text))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it for `xda.load_plan`, as JSON. Another file is replaced only with `overwrite`."""
        with safe_write(path, overwrite=overwrite) as scratch:
            scratch.write_text(self.to_json(), "utf-8")

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def __repr__(self) -> str:
        done = self.learnt.analyses
        after = f", after {done} {'analysis' if done == 1 else 'analyses'}" if done else ""
        lines = [f"<xda plan: {self.title}, {counted(self.members, 'member')}{after}>"]
        cells = [(row.name, str(row.value), row.reason) for row in self.rows]
        names, values = (max((len(row[k]) for row in cells), default=0) for k in (0, 1))
        for name, value, reason in cells:
            start = f"  {name:{names}}  {value:{values}}  "
            width = max(_WIDTH, len(start) + 30)
            lines += textwrap.wrap(
                reason, width, initial_indent=start, subsequent_indent=" " * len(start)
            )
        return "\n".join(lines)


def plan_of(result: xr.Dataset | xr.DataArray) -> Plan | None:
    """That of the run which made a result; None if it carries none."""
    text = result.attrs.get(cf.PLAN_ATTRIBUTE)
    return None if text is None else Plan.from_json(text)


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a plan that `Plan.save` wrote. The file holds numbers and names, and never code.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=3)
        >>> xda.assimilate(ds, obs, seed=0).xda.plan.save("plan.json")
        >>> xda.load_plan("plan.json").learnt.analyses
        3
    """
    path = Path(path).expanduser()
    if path.stat().st_size > _file.LARGEST:
        raise ValueError(f"{path} is no plan: it is larger than {_file.LARGEST:,} bytes")
    try:
        return Plan.from_json(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
