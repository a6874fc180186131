"""A text's lines by their numbers, and the account of those that give no reports."""

import re
from collections.abc import Collection, Iterable

from xda.support import ObservationWarning, counted, warn

Lines = dict[int, str]  # by their numbers, from 1
CUT_SHORT = "where the file seems cut short"
_LIKE = 0.05  # the share by which numbers that are alike may differ, by judgement


def numbered_lines(text: str) -> Lines:
    """The lines that are not blank."""
    return {k: line for k, line in enumerate(text.split("\n"), 1) if line and not line.isspace()}


def is_open_ended(text: str) -> bool:
    """Whether nothing follows the last cell, so that the file may have been cut within it."""
    return not text[-1:].isspace()


def lacks_decimals(cell: str, others: Iterable[str], least: int) -> bool:
    """Whether a number has fewer decimals than all the `others`, of which `least` are needed."""
    usual = [places for places in map(_decimals, others) if places is not None]
    places = _decimals(cell)
    return places is not None and len(usual) >= least and places < min(usual, default=1)


def lacks_digits(cell: str, others: Iterable[str]) -> bool:
    """Whether a whole number looks like the start of one of the `others`, as 101 does of 1013.2."""
    numbers = [text for text in map(str.strip, others) if re.fullmatch(r"[-+]?\d+([.,]\d*)?", text)]
    if not numbers or not re.fullmatch(r"[-+]?[1-9]\d{0,15}", cell.strip()):
        return False
    size = abs(int(cell))
    sign = -1 if int(cell) < 0 else 1
    sizes = [sign * float(text.replace(",", ".")) for text in numbers]
    sizes = [other for other in sizes if other > -99]  # codes for a missing value aside
    low = min(sizes, default=0)
    high = max(sizes, default=0)
    if low <= 2 * size or (low < 100 and not all(map(_decimals, numbers))):
        return False
    slack = max(high - low, _LIKE * low)
    return any(
        size * 10**lost <= high + slack and (size + 1) * 10**lost > low - slack
        for lost in range(1, 9)
    )


def _decimals(cell: str) -> int | None:
    match = re.fullmatch(r"[-+]?\d+(?:[.,](\d*))?|[-+]", cell.strip())
    return len(match[1] or "") if match else None


def leave_out(numbers: Collection[int], source: object, why: str, unit: str = "line") -> None:
    """Name the lines, if there are any, that look like reports and are not read."""
    if len(numbers):
        what = counted(len(numbers), "row")
        warn(f"{source}: left out {what} {why}, from {unit} {min(numbers)}", ObservationWarning)
