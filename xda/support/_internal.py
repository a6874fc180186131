"""The mark on what a public class offers only to xda's other rooms."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def internal(*names: str) -> Callable[[Class], Class]:
    """Leave these members of a class and its subclasses out of the reference: they may change."""

    def mark(cls: Class) -> Class:
        cls.__internal__ = internal_names(cls) | set(names)  # type: ignore[attr-defined]
        return cls

    return mark


def internal_names(cls: object) -> set[str]:
    """Those that `internal` has marked."""
    return getattr(cls, "__internal__", set())
