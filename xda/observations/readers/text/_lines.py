"""A text's lines by their numbers, and the account of those that give no reports."""

import re
from collections.abc import Collection, Iterable

from xda.support import ObservationWarning, counted, warn

Lines = dict[int, str]  # by their numbers, from 1
CUT_SHORT = "where the file seems cut short"


def numbered_lines(text: str) -> Lines:
    """The lines that are not blank."""
    return {k: line for k, line in enumerate(text.split("\n"), 1) if line and not line.isspace()}


def is_open_ended(text: str) -> bool:
    """Whether nothing follows the last cell, so that the file may have been cut within it."""
    return not text[-1:].isspace()


def lacks_decimals(cell: str, others: Iterable[str], least: int) -> bool:
    """Whether a number has fewer decimals than all the `others`, of which `least` are needed."""
    found = [places for places in map(_decimals, others) if places is not None]
    places = _decimals(cell)
    return places is not None and len(found) >= least and places < min(found, default=1)


def _decimals(cell: str) -> int | None:
    match = re.fullmatch(r"[-+]?\d+(?:[.,](\d*))?|[-+]", cell.strip())
    return len(match[1] or "") if match else None


def leave_out(numbers: Collection[int], source: object, why: str, unit: str = "line") -> None:
    """Name the lines, if there are any, that look like reports and are not read."""
    if len(numbers):
        what = counted(len(numbers), "row")
        warn(f"{source}: left out {what} {why}, from {unit} {min(numbers)}", ObservationWarning)
