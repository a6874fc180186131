"""Checks of plain arguments, with one wording for their errors."""

import math
import secrets
from collections.abc import Collection, Hashable, Iterable
from importlib.util import find_spec
from numbers import Integral, Real
from typing import cast


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value`, which must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def within(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value`, which must be a finite number from `low` to `high`."""
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value`, which must be a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless `value` is among `choices`."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {listing(choices, 20)}, not {value!r}")


def require(package: str, extra: str, what: str) -> None:
    """Raise unless an optional package is installed."""
    if find_spec(package) is None:
        raise ValueError(
            f"{what} needs {package}: run `pip install {package}`, or install xda with the extra "
            f"[{extra}]"
        )


def choose_seed(seed: object) -> int:
    """The seed given, or a fresh one that owes nothing to any global random state."""
    return secrets.randbits(31) if seed is None else whole("seed", seed, 0)


def as_names(value: str | Iterable[Hashable]) -> list[str]:
    """One name or several, as a list."""
    return [value] if isinstance(value, str) else cast(list[str], list(value))


def counted(count: int, noun: str) -> str:
    """Such as "1 station" or "1,200 stations"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if len(shown) > most:
        return f"{', '.join(shown[:most])} and {len(shown) - most} more"
    return ", ".join(shown) or "none"
