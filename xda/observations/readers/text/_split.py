"""From a table's rows to its columns of cells."""

import io
import re

import numpy as np
import pandas as pd

from xda.observations.readers.text._cells import count_cells, join_cells, split_cells
from xda.observations.readers.text._lines import (
    CUT_SHORT,
    Lines,
    lacks_decimals,
    lacks_digits,
    leave_out,
)
from xda.support import ObservationWarning, counted, warn

_SAMPLE = 300  # rows that show what a column usually holds
_HABIT = 4  # rows that show a writer's habit, such as its number of decimals


def delimited(
    rows: Lines, separator: str, width: int, needed: list[int], source: str
) -> pd.DataFrame:
    """The `needed` columns of rows that a mark separates, indexed by line number."""
    sizes = {k: count_cells(line, separator) for k, line in rows.items()}
    for number in [k for k, size in sizes.items() if size != width]:
        line = rows[number]
        if sizes[number] < width and line.count(separator) + 1 == width:  # two stray quotes
            rows[number] = join_cells(line.split(separator), separator)
            sizes[number] = width
        elif sizes[number] > width and any(split_cells(line, separator)[width:]):
            raise ValueError(
                f"{source}, line {number}: {sizes[number]} cells under {width} column names. Is "
                f"{separator!r} also a decimal mark or inside text without quotes, or have two "
                "lines run together?"
            )
    last_needed = max(needed, default=0)
    short = {k: rows[k] for k, size in sizes.items() if size <= last_needed}
    if short:
        whole = [line for k, line in rows.items() if sizes[k] >= width][:_SAMPLE]
        doubtful = _doubtful(short, whole, separator, width)
        leave_out(doubtful, source, "with too few cells, which may stand in the wrong columns")
        rows = {k: line for k, line in rows.items() if k not in doubtful}
        _warn_of_short_rows([k for k in short if k not in doubtful], source)

    # pandas takes the number of columns from the first line, so that one is as wide as any.
    widest = max(width, max(sizes.values(), default=0))
    text = "\n".join([separator * (widest - 1) or "-", *rows.values(), ""])
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode("utf-8", "replace")),
            sep=separator,
            header=None,
            usecols=needed or [0],
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        return cells.iloc[1:].set_axis(list(rows)).fillna("")
    except ValueError as error:
        raise ValueError(f"{source} is not valid delimited text: {error}") from None


def _warn_of_short_rows(numbers: list[int], source: str) -> None:
    if numbers:
        warn(
            f"{source}: rows end early, first on line {numbers[0]}; the last cells count as "
            f"missing in {counted(len(numbers), 'row')}",
            ObservationWarning,
        )


def _doubtful(short: Lines, whole: list[str], separator: str, width: int) -> set[int]:
    """The short rows that may have lost a cell from their middle, or the end of a number.

    A stray one is trusted only if its last number suits its own column better than any later one.
    Many show a writer that omits empty cells at the end, and are trusted unless that number is far
    out of place. Without `whole` rows, the header merely names more columns than the table has.
    """
    if not whole:
        return set()
    table = pd.DataFrame([map(_number, split_cells(line, separator)[:width]) for line in whole])
    low = table.min().to_numpy()
    high = table.max().to_numpy()
    doubtful = set()
    for number, line in short.items():
        cells = split_cells(line, separator)
        last = len(cells) - 1
        value = _number(cells[last])
        outside = np.maximum(low - value, value - high).clip(min=0)  # of each column's range
        if len(short) >= _HABIT and outside[last] <= high[last] - low[last]:
            continue
        others = (split_cells(text, separator)[last] for text in whole)
        suits_later = (outside[last + 1 :] <= 2 * outside[last]).any()
        if suits_later or (outside[last] > 0 and lacks_digits(cells[last], others)):
            doubtful.add(number)
    return doubtful


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?\d+[.,]?\d*", cell) else np.nan


def without_cut_row(rows: Lines, separator: str, source: str) -> Lines:
    """The rows of a file without a last line end, less the last if it stops before the others."""
    *others, (number, line) = list(rows.items())[-_SAMPLE:]
    cells = split_cells(line, separator)
    above = [split_cells(text, separator) for _, text in others]
    alike = [row[-1] for row in above if len(row) == len(cells)]
    unclosed = cells[-1].startswith('"') and len(cells[-1]) > 1
    lacks_cells = not alike and any(len(cells) < len(row) for row in above)
    ends_in_number = lacks_decimals(cells[-1], alike, _HABIT) or lacks_digits(cells[-1], alike)
    if unclosed or lacks_cells or ends_in_number:
        leave_out([number], source, CUT_SHORT)
        return {k: text for k, text in rows.items() if k != number}
    return rows


def aligned(rows: Lines, header: str, width: int, source: str) -> pd.DataFrame:
    """Columns that spaces separate, or that stand at fixed places below the `header`."""
    # The space in "2020-01-13 06:00" separates columns only if the header has a name for each.
    joined = [re.sub(r"(?<=[-./]\d\d) (?=\d\d?:\d\d)", "T", line) for line in rows.values()]
    for lines in (rows.values(), joined):
        split = [_words(line) for line in lines]
        if all(len(row) == width for row in split):
            return pd.DataFrame(split, list(rows), range(width), dtype=object)
    placed = _right_aligned(joined, header, width)
    if placed is not None:
        return pd.DataFrame(placed, list(rows), range(width), dtype=object)
    for lines in (rows.values(), joined):
        text = io.StringIO("\n".join(lines))
        cells = pd.read_fwf(text, header=None, dtype=object, na_filter=False, infer_nrows=len(rows))
        if cells.shape == (len(rows), width):
            return cells.set_axis(list(rows))
    line = next(k for k, row in zip(rows, split, strict=True) if len(row) != width)
    raise ValueError(
        f"{source}, line {line}: its cells do not match the {width} column names; pass separator="
    )


def _words(line: str) -> list[str]:
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]


def _right_aligned(lines: list[str], header: str, width: int) -> list[list[str]] | None:
    """The cells, if each ends just below the end of a name. A column may then be all blank."""
    ends = [match.end() for match in re.finditer(r"[^\s#]+", header)]
    if len(ends) != width:
        return None
    placed = []
    for line in lines:
        cells = {match.end(): match[0] for match in re.finditer(r"\S+", line)}
        placed.append([cells.pop(end, "") for end in ends])
        if cells:
            return None
    return placed
