"""Splitting lines into cells, whatever their quotes do."""

import csv
import io
import re
from collections import Counter
from functools import cache

from xda.observations.readers.text._numbered import NumberedLines, literal

_QUOTED = r' *+"(?:[^"]++|"")*+" *+'
_NUMERIC = re.compile(r"[-+]?\d[\d.:/T +-]*+(,\d+)?")
_LONGEST_CELL = 100  # lines that one quoted cell may span
_COMMA_WEIGHT = 0.7  # so that a semicolon beats the decimal commas between; by judgement


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line. A quote that opens no whole cell is a character like any other."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line.lstrip("# "))] or [""]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    cells = _patterns(separator)[0].findall(line.replace("\n", " ") + separator)
    return [(quoted.strip()[1:-1].replace('""', '"') or bare).strip() for quoted, bare in cells]


def count_cells(record: str, separator: str) -> int:
    """The number of cells in one of the `records`."""
    if '"' not in record:
        return record.count(separator) + 1
    return len(_patterns(separator)[0].findall(record + separator))


def join_cells(cells: list[str], separator: str) -> str:
    """A line that any reader of CSV splits into these cells."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerow(cells)
    return text.getvalue()[:-1]


def is_well_quoted(line: str, separator: str) -> bool:
    """Whether each quote that opens a cell also closes it."""
    return '"' not in line or bool(_patterns(separator)[1].fullmatch(line + separator))


@cache
def _patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Of one cell with the separator after it, and of a line of well quoted ones."""
    mark = re.escape(separator)
    cell = f"(?:({_QUOTED})|([^{mark}]*+)){mark}"
    return re.compile(cell), re.compile(f'(?:(?:{_QUOTED}|(?! *")[^{mark}]*+){mark})*+')


def records(lines: NumberedLines, separator: str) -> NumberedLines:
    """The lines as sound CSV: joined where a quoted cell spans several, with stray quotes escaped.

    A stray quote, such as a ditto mark, thus never swallows the rows below it.
    """
    if separator == " " or not lines.has_quotes:
        return lines
    mark = literal(separator)
    cell = f' *(?:"(?:[^"]|"")*" *|[^{mark}" ][^{mark}]*)?'
    mended = {}
    swallowed: set[int] = set()
    for number, record in lines.matching(rf"^{cell}(?:{mark}{cell})*\n?$", wanted=False).items():
        if number in swallowed:
            continue
        if not is_well_quoted(record, separator):
            first = lines.position(number)
            following = lines[first : first + _LONGEST_CELL].to_dict()
            texts = list(following.values())
            span = _span(texts, separator)
            swallowed.update(list(following)[1:span])
            record = "\n".join(texts[:span])
            if span == 1:
                record = join_cells(split_cells(record, separator), separator)
        mended[number] = record
    return lines.replaced(mended).without(swallowed)


def without_indents(record: str, separator: str) -> str:
    """One of the `records` without spaces before its cells, which would hide an opening quote."""
    cells = _patterns(separator)[0].finditer(record + separator)
    return "".join(cell[0].lstrip(" ") for cell in cells)[:-1]


def first_cells(record: str, separator: str, count: int) -> str:
    """One of the `records`, up to the end of so many cells."""
    if '"' not in record:
        return separator.join(record.split(separator)[:count])
    cells = _patterns(separator)[0].findall(record + separator)
    return separator.join(quoted or bare for quoted, bare in cells[:count])


def _span(lines: list[str], separator: str) -> int:
    """How many lines belong to a record whose first leaves a quote open."""
    end = next((k for k, line in enumerate(lines[1:], 2) if line.count('"') % 2), 1)
    joined = "\n".join(lines[:end])
    if not is_well_quoted(joined, separator):
        return 1
    width = count_cells(joined, separator)
    whole = [
        line
        for line in lines[:end]
        if line.count(separator) + 1 >= width and re.search(r"\d", line)
    ]
    return 1 if len(whole) > 1 else end


def guess_separator(lines: list[str]) -> str:
    """The mark that splits most lines alike. A comma comes last, as it may be a decimal mark."""
    lines = [line for line in lines if not line.startswith(("# ", "##"))] or lines
    lines = lines[len(lines) // 3 :] if len(lines) > 30 else lines  # past any title
    scores = {}
    for mark in "\t;|,":
        widths = Counter(count_cells(line, mark) for line in lines if mark in line)
        del widths[1]
        weight = _COMMA_WEIGHT if mark == "," else 1
        cells = (cell for line in lines for cell in split_cells(line, mark))
        if not any(map(_NUMERIC.fullmatch, cells)):  # the mark only stands within text
            weight /= 10
        scores[mark] = weight * (widths.total() + max(widths.values(), default=0))
    best = max(scores, key=scores.__getitem__)
    split = sum(best in line for line in lines)
    return best if scores[best] and split >= len(lines) / (2 if best == "," else 4) else " "
