"""The lines below a table's header: which are its rows, and what the others are.

A line that looks like a report and cannot be read is never dropped in silence. One with more cells
than the header, or a second header with other columns, has the file refused. One without a time or
a variable, with totals, or that seems cut is left out with a warning. A line that starts with `#`
is a comment, unless it is a whole row, as for a station named `#2`.
"""

import logging
import re
from itertools import pairwise, zip_longest

import numpy as np

from xda.observations.readers._words import SPREADSHEET_ERROR
from xda.observations.readers.text._cells import split_cells
from xda.observations.readers.text._lines import Lines, leave_out
from xda.observations.readers.text._numbered import MARK, MARKS, NumberedLines, literal
from xda.observations.readers.text._shape import Shape, is_date, is_datum, is_word, tokens
from xda.support import counted

_SUMMARY = re.compile(
    r"(?i)\W*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|mittel(wert)?|moyenne"
    r"|median|min(imum)?|max(imum)?|count|std(ev)?)\W*"
)
_TELLING = 30  # letters and digits that tell a header from nearly any row
_log = logging.getLogger("xda")


class Body:
    """Sorts the lines below a header into `rows` and `notes`, and names any that are neither."""

    def __init__(self, lines: NumberedLines, separator: str, shape: Shape, source: str) -> None:
        self.rows = lines
        self.notes: Lines = {}
        self._separator = separator
        self._shape = shape
        self._source = source

    def sort(self, headers: list[list[str]], titles: list[str], id_column: int | None) -> None:
        """Take from `rows` all that is no row. `id_column` is the position of the stations' ids."""
        self._drop_repeats(headers)
        self._sort_comments(id_column)
        self._sort_notes(id_column)
        self._check_columns_stay(titles)

    def _drop_repeats(self, headers: list[list[str]]) -> None:
        """Drop the header where it comes again, as it does in files that were joined."""
        starts = tuple(header[0] for header in headers)
        spellings = [re.sub(MARK, "", "".join(header))[:_TELLING] for header in headers]
        pattern = "|".join(MARKS.join(spelling) or "$" for spelling in spellings)
        initials = "|".join([MARK, *(spelling[:1] for spelling in spellings)])
        repeats = []
        for number, line in self.rows.starting(initials).matching(f"^{MARKS}(?:{pattern})").items():
            bare = line.lstrip("# ")
            if bare.lstrip('" ').startswith(starts) and self._cells(bare) in headers:
                repeats.append(number)
        self.rows = self.rows.without(repeats)

    def _sort_comments(self, id_column: int | None) -> None:
        """A line that starts with # is a comment, unless it is a row whose first cell does."""
        marked = self.rows.starting("#").to_dict()
        ids = self._first_cells() if marked and id_column == 0 else set()
        doubtful = []
        for number, line in marked.items():
            cells = self._cells(line)
            start = line.split()[0] if self._separator == " " else cells[0]
            is_row = self._shape.may_fit(cells) and len(cells) > self._shape.width / 2
            is_text = id_column == 0 or 0 not in self._shape.data
            if is_row and SPREADSHEET_ERROR.fullmatch(start):
                continue
            if is_row and is_text and re.match(r"#[^#\s]", line) and start[1:] not in ids:
                continue
            if is_row and is_text:
                doubtful.append(number)
            self.notes[number] = line
        self.rows = self.rows.without(self.notes)
        leave_out(doubtful, self._source, "that a # marks as a comment")

    def _sort_notes(self, id_column: int | None) -> None:
        """Legends, titles and totals: lines that end a run of rows, or have one cell only."""
        rows = self.rows
        notes = {}
        summaries = {}
        starts = np.flatnonzero(np.diff(rows.numbers, prepend=-1) > 1).tolist()
        for start, stop in pairwise([*starts, len(rows)]):
            for position in reversed(range(start, stop)):
                line = rows.line(position)
                cells = self._cells(line)
                first = next(filter(None, cells), "")
                is_summary = self._is_summary(first) and any(map(is_datum, cells))
                if is_summary and not self._is_dated(cells):
                    summaries[int(rows.numbers[position])] = line
                elif not self._shape.may_fit(cells) and any(map(is_word, cells)):
                    notes[int(rows.numbers[position])] = line
                else:
                    break
        notes |= {k: line for k, line in self._remarks(id_column).items() if k not in summaries}
        self.notes |= notes | summaries
        self.rows = rows.without(notes | summaries)
        leave_out(summaries, self._source, "of totals, with no time or place")
        lost = [k for k in notes if resembles_report(self.notes[k])]
        leave_out(lost, self._source, "that the table's columns do not fit")
        if self.notes:
            message = "%s: %s below the header count as notes, from line %d"
            _log.info(message, self._source, counted(len(self.notes), "line"), min(self.notes))

    def _check_columns_stay(self, titles: list[str]) -> None:
        """Raise if a line that was set aside is another header for the rows below it."""
        last = self.rows.numbers.max(initial=0)
        names = set(titles) - {""}
        for number, line in self.notes.items():
            cells = self._cells(line.lstrip("# "))
            if number < last and cells != titles and 2 * len(names & set(cells)) > len(cells) > 1:
                raise ValueError(
                    f"{self._source}, line {number} names other columns than the first header: "
                    "save each table as a file of its own"
                )

    def _cells(self, line: str) -> list[str]:
        return split_cells(line, self._separator)

    def _is_dated(self, cells: list[str]) -> bool:
        """Whether a row holds a date, and not just the sum of dates such as 20200228."""
        first_row = self._cells(self.rows.line(0))
        for cell, first in zip_longest(cells, first_row, fillvalue=""):
            is_sum = cell.isdecimal() and first.isdecimal() and float(cell) > 1.9 * float(first)
            if is_date(cell) and not is_sum:
                return True
        return False

    def _is_summary(self, title: str) -> bool:
        """Where no date sets rows apart, three capitals such as MIN are rather a station."""
        is_id = not self._shape.dates and len(title) == 3 and title.isupper()
        return bool(_SUMMARY.fullmatch(title)) and not is_id

    def _first_cells(self) -> set[str]:
        return {self._cells(line)[0] for line in self.rows.matching("^[^#]").values()}

    def _remarks(self, id_column: int | None) -> Lines:
        if self._separator == " " or self._shape.width == 1:
            return {}
        mark = literal(self._separator)
        lone = self.rows.matching(f'^(?: *"[^"]*")?[^{mark}]*(?:{mark}(?:{mark}|{MARKS})*)?$')
        return {k: line for k, line in lone.items() if self._is_remark(line, id_column)}

    def _is_remark(self, line: str, id_column: int | None) -> bool:
        """Whether a line has nothing but a first cell, and that is no value."""
        if self._separator in line.rstrip(f'{self._separator} "') and '"' not in line:
            return False
        if line.count('"') > 2:  # it has several quoted cells
            return False
        first, *others = self._cells(line)
        return not any(others) and (id_column == 0 or not is_datum(first))


def resembles_report(line: str, dated: bool = False) -> bool:
    """Whether a line that is no row of the table holds a date and numbers, or mostly numbers."""
    pieces = tokens(line)
    dates = sum(map(is_date, pieces))
    numbers = sum(is_datum(piece) and ":" not in piece for piece in pieces if not is_date(piece))
    words = sum(map(is_word, pieces))
    if dates:
        return numbers >= max(words, 1)
    return not dated and numbers > max(2 * words, 2)
