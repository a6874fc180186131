"""From a table's rows to its columns of cells."""

import io
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from xda.observations.readers._text_cells import TEXT
from xda.observations.readers.text._cells import (
    count_cells,
    first_cells,
    join_cells,
    split_cells,
    without_indents,
)
from xda.observations.readers.text._lines import (
    CUT_SHORT,
    Lines,
    lacks_decimals,
    lacks_digits,
    leave_out,
)
from xda.observations.readers.text._numbered import NumberedLines, literal
from xda.support import ObservationWarning, counted, warn

_SAMPLE = 300  # rows that show what a column usually holds
_HABIT = 4  # rows that show a writer's habit, such as its number of decimals
_BLOCK = 1 << 20  # bytes that are split at a time
_STAND_IN = "\x1f"  # for a separator beyond ASCII; no text keeps this control character


def delimited(
    rows: NumberedLines, separator: str, width: int, needed: list[int], source: str
) -> pd.DataFrame:
    """The `needed` columns of rows that a mark separates, indexed by line number."""
    if rows.has_quotes:
        indented = rows.matching(f'(?:^|{literal(separator)}) +"')
        rows = rows.replaced({k: without_indents(line, separator) for k, line in indented.items()})
    with suppress(pa.ArrowInvalid):  # it takes only rows that have a cell for each column
        return _columns(rows, separator, width, needed)
    rows = _evened(rows, separator, width, max(needed, default=0), source)
    try:
        return _columns(rows, separator, width, needed)
    except pa.ArrowInvalid as error:
        raise ValueError(f"{source} is not valid delimited text: {error}") from None


def _columns(rows: NumberedLines, separator: str, width: int, needed: list[int]) -> pd.DataFrame:
    if not rows:
        return pd.DataFrame(index=rows.numbers, columns=needed, dtype=TEXT)
    delimiter = separator if separator.isascii() else _STAND_IN
    if delimiter != separator:
        rows = replace(rows, texts=pc.replace_substring(rows.texts, separator, delimiter))
    names = [str(k) for k in needed or [0]]
    longest = pc.max(pc.binary_length(rows.texts)).as_py()
    table = csv.read_csv(
        rows.joined(),
        csv.ReadOptions(
            use_threads=False,
            block_size=_BLOCK + longest,
            column_names=[str(k) for k in range(width)],
        ),
        csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=rows.has_quotes, ignore_empty_lines=False
        ),
        csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.large_string()),
            include_columns=names,
        ),
    )
    columns = {}
    for name, cells in zip(names, table.columns, strict=True):
        if delimiter != separator:
            cells = pc.replace_substring(cells, delimiter, separator)
        if pc.any(pc.starts_with(cells, " ")).as_py():
            cells = pc.ascii_ltrim(cells, " ")
        columns[int(name)] = pd.array(cells, TEXT)
    return pd.DataFrame(columns, rows.numbers)


def _evened(
    rows: NumberedLines, separator: str, width: int, last_needed: int, source: str
) -> NumberedLines:
    """The rows with just `width` cells each, less those whose cells may be in the wrong columns."""
    sizes = pc.count_substring(rows.texts, separator).to_numpy() + 1
    if rows.has_quotes:
        quoted = rows.matching('"')
        counts = [count_cells(line, separator) for line in quoted.values()]
        sizes[np.isin(rows.numbers, list(quoted))] = counts
    evened = {}
    short = {}
    for position in np.flatnonzero(sizes != width).tolist():
        number = int(rows.numbers[position])
        line = rows.line(position)
        size = sizes[position]
        if size > width:
            if any(split_cells(line, separator)[width:]):
                raise ValueError(
                    f"{source}, line {number}: {size} cells under {width} column names. Is "
                    f"{separator!r} also a decimal mark or inside text without quotes, or have two "
                    "lines run together?"
                )
            evened[number] = first_cells(line, separator, width)
        elif line.count(separator) + 1 == width:  # two stray quotes
            evened[number] = join_cells(line.split(separator), separator)
            sizes[position] = width
        else:
            evened[number] = line + separator * (width - size)
            if size <= last_needed:
                short[number] = line
    rows = rows.replaced(evened)
    if not short:
        return rows
    whole = [rows.line(position) for position in np.flatnonzero(sizes >= width)[:_SAMPLE]]
    doubtful = _doubtful(short, whole, separator, width)
    leave_out(doubtful, source, "with too few cells, which may stand in the wrong columns")
    _warn_of_short_rows([k for k in short if k not in doubtful], source)
    return rows.without(doubtful)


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


def without_cut_row(rows: NumberedLines, separator: str, source: str) -> NumberedLines:
    """The rows of a file without a last line end, less the last if it stops before the others."""
    *others, (number, line) = rows[-_SAMPLE:].to_dict().items()
    cells = split_cells(line, separator)
    above = [split_cells(text, separator) for _, text in others]
    alike = [row[-1] for row in above if len(row) == len(cells)]
    unclosed = cells[-1].startswith('"') and len(cells[-1]) > 1
    lacks_cells = not alike and any(len(cells) < len(row) for row in above)
    ends_in_number = lacks_decimals(cells[-1], alike, _HABIT) or lacks_digits(cells[-1], alike)
    if unclosed or lacks_cells or ends_in_number:
        leave_out([number], source, CUT_SHORT)
        return rows[:-1]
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
