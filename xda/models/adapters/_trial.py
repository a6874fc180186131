"""What a wrapped step's own results say of it: its units, and whether it mixes members.

States are arrays (member, size), in the order of a `Layout`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from xda import cf
from xda.bridge import Layout

_CONFUSED = ("K", "degC", "degF", "Pa", "hPa", "kg kg-1", "g kg-1", "m", "mm")
_CLEARLY = 10  # times nearer to the state before the step: such a reading is the right one
_PERSISTENT = 0.2  # of its size: a field that changes by less can show a factor in its units
_MIXED = 1e-4  # of a member's distance from the mean, by which the others may move it
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_CHANCE = 6  # times the difference between two equal calls, for a step that draws random numbers

Conversion = tuple[float, float]  # the scale and offset that convert to the template's


def _clearly_nearer(
    before: np.ndarray, near: np.ndarray, far: np.ndarray, shifted: bool
) -> np.ndarray:
    """For each member, whether only the reading `near` can have followed from `before`."""
    change = _size(near - before)
    telling = shifted | (change < _PERSISTENT * _size(before))
    return telling & (_CLEARLY * change < _size(far - before))


def _size(x: np.ndarray) -> np.ndarray:
    """The root mean square of each member, with 0 for what is not finite."""
    return np.sqrt(np.square(np.where(np.isfinite(x), x, 0), dtype=float).mean(-1))


def check_units(layout: Layout, before: np.ndarray, after: np.ndarray) -> None:
    """Raise if a step's numbers are plainly in other units than it says."""
    for name, part in layout.fields.items():
        wanted = cf.units_of(layout.template[name])
        old = before[:, part.span]
        new = after[:, part.span]
        for units in (units for units in _CONFUSED if cf.compatible(units, wanted)):
            scale, offset = cf.conversion(units, wanted, name)
            if _clearly_nearer(old, new * scale + offset, new, bool(offset)).all():
                raise ValueError(
                    f"the step takes {name!r} from about {np.nanmedian(old):.4g} to "
                    f"{np.nanmedian(new):.4g} {wanted}, so it seems to return {units}: label its "
                    f"result so, with assign_attrs(units={units!r}). If the change is meant, pass "
                    "check=False"
                )


@dataclass
class Trial:
    """What has been found out about one step, which all copies of its model share.

    Attributes:
        batched: whether it may be handed several members at once.
        passed: whether its units have been checked.
        tried: the variables that differed between members when it was tried for mixing them; None
            if it has not been. Equal members, as at the start of many runs, hide most mixing.
        stale: for a variable and a label of units on it, whether the numbers belied that label.
            It is None while the variable has been zero throughout, which shows no factor.
    """

    batched: bool
    passed: bool = False
    tried: set[str] | None = None
    stale: dict[tuple[str, str | None], bool | None] = field(default_factory=dict)

    def is_stale(
        self,
        name: str,
        stated: str | None,
        before: np.ndarray,
        after: np.ndarray,
        by_label: Conversion,
    ) -> bool:
        """Whether a variable is still in the template's units, though labelled with others.

        Arithmetic in xarray carries a label along. This is judged once, on all members together,
        since a single value of rain may well change by the very factor between two units.
        """
        verdict = self.stale.get((name, stated))
        if verdict is not None:
            return verdict
        scale, offset = by_label
        if not offset and not _size(before).any():
            self.stale[name, stated] = None
            return False
        after = after.ravel()
        verdict = bool(_clearly_nearer(before.ravel(), after, after * scale + offset, bool(offset)))
        if verdict and (name, stated) in self.stale:  # earlier steps were converted by the label
            raise ValueError(
                f"the step labels {name!r} as {stated}, but its numbers seem to be in the "
                "template's units: correct the label, or pass check=False to convert by it"
            )
        self.stale[name, stated] = verdict
        return verdict

    def member_to_try(self, layout: Layout, before: np.ndarray) -> int | None:
        """A member whose step alone would show something new, if there is one."""
        if len(before) < 2 or self.tried == set(layout.names):
            return None
        distances = {}
        for name in set(layout.names) - (self.tried or set()):
            values = before[:, layout.fields[name].span]
            if _size(values - values[0]).any():
                distance = _size(values - values.mean(0))
                distances[name] = distance / distance.max()
        if self.tried is not None and not distances:
            return None
        self.tried = {*(self.tried or ()), *distances}
        # One far from the mean, but not the furthest, which would hold the ensemble's extremes.
        total = sum((distances[name] for name in sorted(distances)), np.zeros(len(before)))
        return int(np.argsort(total, kind="stable")[2 * len(before) // 3])


def differing(
    layout: Layout, after: np.ndarray, member: int, other: np.ndarray, noise: np.ndarray | None
) -> list[str]:
    """The variables in which `other` is not the result `after` of one member.

    `noise` is the difference between the results of two equal calls, if that is known.
    """
    names = []
    for name, part in layout.fields.items():
        values = after[:, part.span]
        distance = _size(values - values.mean(0))[member]
        allowed = _MIXED * distance + _ROUNDING * _size(values[member])
        if noise is not None:
            allowed += _CHANCE * _size(noise[:, part.span].ravel())
        if _size(values[member] - other[part.span]) > allowed:
            names.append(name)
    return names


def mixed_variables(
    layout: Layout,
    step: Callable[[np.ndarray], np.ndarray],
    before: np.ndarray,
    after: np.ndarray,
    member: int,
) -> tuple[list[str], np.ndarray]:
    """The variables of one member that depend on the others, and the `noise` of the step.

    The batch keeps its size, so that neither rounding nor the member's place in it can differ.
    """
    copies = np.broadcast_to(before[member], before.shape)
    first = step(copies)
    noise = first - step(copies)
    return differing(layout, after, member, first[member], noise), noise
