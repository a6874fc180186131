"""The limits on a job's size. They lie far above real use, so past them a number is mistyped."""

from xda.support._checks import whole
from xda.support._memory import available_memory

LIMITS = {"members": 10_000_000, "steps": 1_000_000, "simulated steps": 10_000_000}


class TooLargeError(ValueError, MemoryError):
    """A job is past a limit, or would not fit in memory, and is refused before any work."""


def limited(name: str, value: object, least: int = 1) -> int:
    """Return `value`, which must be a whole number from `least` to the limit of that name."""
    count = whole(name.split()[-1], value, least)
    if count > LIMITS[name]:
        raise TooLargeError(f"{count:,} {name} are past xda's limit of {LIMITS[name]:,}: use fewer")
    return count


def check_room(nbytes: float, what: str, advice: str) -> None:
    """Raise unless memory has room for `what`, which needs so many bytes."""
    free = available_memory()
    if nbytes > free:
        raise TooLargeError(
            f"{what} would need about {nbytes / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"is free: {advice}"
        )
