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
_HABIT = 4  # rows that show how many decimals a column always has


def delimited(
    rows: Lines, separator: str, width: int, needed: list[int], source: str
) -> pd.DataFrame:
    """The `needed` columns of rows that a mark separates, indexed by line number."""
    sizes = {k: count_cells(line, separator) for k, line in rows.items()}
    for number in [k for k, size in sizes.items() if size != width]:
        line = rows[number]
        if sizes[number] < width and line.count(separator) + 1 == width:  # two stray quotes
            rows[number], sizes[number] = join_cells(line.split(separator), separator), width
        elif sizes[number] > width and any(split_cells(line, separator)[width:]):
            raise ValueError(
                f"{source}, line {number}: {sizes[number]} cells under {width} column names. Is "
                f"{separator!r} also a decimal mark or inside text without quotes, or have two "
                "lines run together?"
            )
    short = [k for k, size in sizes.items() if size <= max(needed, default=0)]
    if short:
        whole = [line for k, line in rows.items() if sizes[k] >= width][:_SAMPLE]
        shifted = _shifted({k: rows[k] for k in short}, whole, separator, width)
        leave_out(shifted, source, "with too few cells, which seem to stand in the wrong columns")
        rows = {k: line for k, line in rows.items() if k not in shifted}
        if short := [k for k in short if k not in shifted]:
            warn(
                f"{source}: rows end early, first on line {short[0]}; the last cells count as "
                f"missing in {counted(len(short), 'row')}",
                ObservationWarning,
            )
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


def _shifted(short: Lines, whole: list[str], separator: str, width: int) -> set[int]:
    """The short rows whose last number suits the last column, and not the one that it is in."""

    def number(cell: str) -> float:
        return float(cell.replace(",", ".")) if re.fullmatch(r"-?\d+[.,]?\d*", cell) else np.nan

    table = pd.DataFrame([map(number, split_cells(line, separator)[:width]) for line in whole])
    usual, found = table.median().to_numpy(), set()
    reach = 2 * (table.max() - table.min()).to_numpy()
    for line, text in short.items() if whole else ():
        cells = split_cells(text, separator)
        gaps, at = np.abs(number(cells[-1]) - usual), len(cells) - 1
        if gaps[at] > reach[at] and (gaps[at + 1 :] < gaps[at] / 2).any():
            found.add(line)
    return found


def without_cut_row(rows: Lines, separator: str, source: str) -> Lines:
    """The rows of a file without a last line end, less the last if it stops before the others."""
    *others, (number, line) = list(rows.items())[-_SAMPLE:]
    cells = split_cells(line, separator)
    above = [split_cells(text, separator) for _, text in others]
    alike = [row[-1] for row in above if len(row) == len(cells)]
    unclosed = cells[-1].startswith('"') and len(cells[-1]) > 1
    if (above and not alike and len(cells) < max(map(len, above))) or (
        unclosed or lacks_decimals(cells[-1], alike, _HABIT) or lacks_digits(cells[-1], alike)
    ):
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
    if (placed := _right_aligned(joined, header, width)) is not None:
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
