"""What a table's rows look like, by which they are told from the text around them."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from xda.observations.readers._words import MISSING_WORDS, SPREADSHEET_ERROR
from xda.observations.readers.text._lines import Lines

_DATUM = re.compile(r"[-+−]?[.,]?\d[\d.,:/_ T+−-]*+([eE][-+]?\d+|Z|UTC)?")
_DATE = re.compile(r"\d{1,4}[-./_ ]\w{1,9}[-./_ ]\d{2,4}|\d{8}")
_DATED_WEIGHT = 3  # how much more a line with a date counts, in the search for the table


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return bool(_DATUM.fullmatch(cell) or is_date(cell))


def is_date(cell: str) -> bool:
    """Whether a cell starts as a date does."""
    return bool(_DATE.match(cell))


def is_word(cell: str) -> bool:
    """Whether a cell holds neither a datum nor a mark for a missing one."""
    return not (
        is_datum(cell) or cell.lower() in MISSING_WORDS or SPREADSHEET_ERROR.fullmatch(cell)
    )


def tokens(line: str) -> list[str]:
    """The pieces of a line between any of the usual separators."""
    return re.findall(r'[^\s,;|"]+', line)


def blocks(lines: Lines) -> list[list[int]]:
    """The numbers of the lines, in runs without a gap."""
    runs: list[list[int]] = []
    for number in lines:
        if not runs or number > runs[-1][-1] + 1:
            runs.append([])
        runs[-1].append(number)
    return runs


def densest_block(lines: Lines) -> list[int]:
    """The run of lines that holds the most data. A fact such as "Height: 35 m" counts for none."""

    def weight(number: int) -> int:
        data = list(filter(is_datum, tokens(lines[number])))
        if len(data) < 2 or lines[number].startswith("# "):
            return 0
        return len(data) * (_DATED_WEIGHT if any(map(is_date, data)) else 1)

    weights = {number: weight(number) for number in lines}
    if not any(weights.values()):
        return list(lines)
    return max(reversed(blocks(lines)), key=lambda block: sum(map(weights.__getitem__, block)))


@dataclass(frozen=True)
class Shape:
    """A usual row's number of cells, and the positions of its dates and of all its data."""

    width: int
    dates: list[int]
    data: list[int]

    @classmethod
    def of(cls, rows: list[list[str]]) -> Self:
        """The shape of most of the rows that hold data."""
        rows = [row for row in rows if any(map(is_datum, row))] or rows
        widths: Counter[int] = Counter()
        for row in reversed(rows):
            widths[len(row)] += max(sum(map(is_datum, row)), 1)
        width = widths.most_common(1)[0][0]
        rows = [row for row in rows if len(row) == width]
        columns = list(enumerate(zip(*rows[len(rows) // 2 :], strict=True)))

        def mostly(test: Callable[[str], bool]) -> list[int]:
            return [k for k, cells in columns if 2 * sum(map(test, cells)) >= len(cells)]

        return cls(width, dates=mostly(is_date), data=mostly(is_datum))

    def fits(self, row: list[str]) -> bool:
        """Whether a row is surely one of the table's."""
        if len(row) <= max(self.data, default=0) or any(row[self.width :]):
            return False
        dates = [k for k in self.data if is_date(row[k])]
        spoilt = any(is_word(row[k]) for k in self.data)
        return dates == self.dates and self._filled(row) > len(self.data) / 2 and not spoilt

    def may_fit(self, row: list[str]) -> bool:
        """Whether a row may be one of the table's, with cells missing or spoilt."""
        filled = self._filled(row)
        if self._is_dated(row) or filled > len(self.data) / 2:
            return True
        if len(row) != self.width:
            return filled > 1 and not any(map(is_word, row))
        values = [row[k] for k in self.data if k not in self.dates]
        if filled > 1 or any(map(is_datum, values)):
            return True
        # Without dates, one short word may be a trace or a slip, where a legend has prose.
        words = [cell for cell in values if is_word(cell) and not re.search(r"\d", cell)]
        return not self.dates and len(words) <= 1 and " " not in "".join(words)

    def _is_dated(self, row: list[str]) -> bool:
        return any(is_date(row[k]) for k in self.dates if k < len(row))

    def _filled(self, row: list[str]) -> int:
        return sum(is_datum(row[k]) for k in self.data if k < len(row))
