"""Delimited and fixed-width text: splitting it into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.observations.readers._columns import Table, assign_columns, flag_columns
from xda.observations.readers._guesses import guess_roles
from xda.observations.readers.text._header import (
    column_names,
    find_headers,
    first_data_line,
    stated_zone,
)
from xda.support import ObservationWarning, warn

SAMPLE = 300  # lines that the layout is told from
_RULE = re.compile(r"[-=_+|;,\s\"]*")
_COMMA_WEIGHT = 0.7  # so that a semicolon beats the decimal commas between; by judgement


def read_text(
    text: str,
    source: str,
    columns: Mapping[str, str],
    separator: str | None,
    given: list[str] | None = None,
) -> Table:
    """The cells of the columns that are needed, as text. `given` names replace a header."""
    lines = text.split("\n")
    hint = re.fullmatch(r'"?sep=(.)"?', lines[0])  # as Excel writes it
    sample = [(k, line) for k, line in enumerate(lines[:SAMPLE]) if not _RULE.fullmatch(line)]
    sample = sample[bool(hint) :]
    if not sample:
        raise ValueError(f"{source} is empty")
    separator = separator or (hint[1] if hint else _separator([line for _, line in sample]))
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    rows = [(k, _cells(line, separator)) for k, line in _records(sample)]
    if given is None:
        first, headers = find_headers(rows, source, min(len(lines), SAMPLE))
    else:
        first, headers = first_data_line(rows, given, source), [given]
    names, units = column_names(headers, columns)
    roles, variables = assign_columns(names, columns, source)
    titles, top = [own[0] for own in names], [row for k, row in rows if k >= first]
    samples = [[row[k] for row in top if len(row) > k] for k in range(len(titles))]
    guesses = guess_roles(titles, samples, roles, variables, columns)
    needed = sorted({*roles.values(), *variables.values(), *flag_columns(titles, roles, variables)})
    # Where files were joined, the header comes again.
    repeats = {line for line in lines[:first] if _cells(line or " ", separator) in headers}
    body = ["" if line[:1] == "#" or line in repeats else line for line in lines[first:]]
    cells = _split(body, first, separator, len(names), needed, source)
    own = {key: units[k] for key, k in (roles | variables).items() if units[k]}
    table = Table.of(source, titles, cells, roles, variables, units=own, guesses=guesses)
    some = [cell for k, row in rows[:60] if k >= first for cell in row]
    notes = [
        line
        for line in lines[:first]
        if not set(titles) <= set(_cells(line.lstrip("# "), separator))
    ]
    return replace(table, separator=separator, sample=some, zone=stated_zone(notes))


def _records(sample: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines, joined where a quoted cell runs over a line break."""
    records: list[tuple[int, str]] = []
    for k, line in sample:
        start, last = records[-1] if records else (k, "")
        if last.count('"') % 2 and re.search(r'(^|[,;|\t]\s*)"[^"]*$', last):
            records[-1] = (start, f"{last} {line}")
        else:
            records.append((k, line))
    return records


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line.lstrip("# "))]
    try:
        (row,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in row]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """The mark that splits most lines alike. A comma comes last, as it may be a decimal mark."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    lines = lines[len(lines) // 3 :] if len(lines) > 30 else lines  # past any title
    scores = {}
    for mark in "\t;|,":
        widths = Counter(len(_cells(line, mark)) for line in lines if mark in line)
        del widths[1]
        weight = _COMMA_WEIGHT if mark == "," else 1
        scores[mark] = weight * (widths.total() + max(widths.values(), default=0))
    best = max(scores, key=scores.__getitem__)
    split = sum(best in line for line in lines)
    return best if scores[best] and split >= len(lines) / (2 if best == "," else 4) else " "


def _split(
    body: list[str], first: int, separator: str, width: int, needed: list[int], source: str
) -> pd.DataFrame:
    """The cells below the header, indexed by line number."""
    if separator == " ":
        return _aligned(body, first, width, source)
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    starts, sizes, before, widest = [], [], 0, width
    try:
        for row in reader:
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                raise ValueError(
                    f"{source}, line {first + before + 1}: "
                    f"{len(row)} cells under {width} column names. "
                    f"Is {separator!r} also a decimal mark, or inside text without quotes?"
                )
            starts.append(first + before + 1)
            # An empty row, or a note in the first cell alone, holds no report.
            sizes.append(len(row) if "".join(row[width > 1 :]).strip() else 0)
            before, widest = reader.line_num, max(widest, len(row))
        cells = pd.read_csv(
            io.StringIO(separator * (widest - 1) + "\n" + "\n".join(body) + "\n"),
            sep=separator,
            header=None,
            usecols=needed,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(
            f"{source} is not valid delimited text; is a quote left open? ({error})"
        ) from None
    cells.index = pd.Index(starts)
    short = cells.index[(np.array(sizes) > 1) & (np.array(sizes) <= max(needed, default=0))]
    if len(short):
        warn(
            f"{source}: {len(short)} rows end early, first on line {short[0]}; "
            "their last cells count as missing",
            ObservationWarning,
        )
    return cells[np.array(sizes) > 0].fillna("")


def _aligned(body: list[str], first: int, width: int, source: str) -> pd.DataFrame:
    """Columns that spaces separate, or that stand at fixed places."""
    kept = {first + k + 1: line for k, line in enumerate(body) if not _RULE.fullmatch(line)}
    # The space in "2020-01-13 06:00" separates columns only if the header has a name for each.
    joined = [re.sub(r"(?<=[-./]\d\d) (?=\d\d?:\d\d)", "T", line) for line in kept.values()]
    for lines in (kept.values(), joined):
        rows = [_cells(line, " ") for line in lines]
        if all(len(row) == width for row in rows):
            return pd.DataFrame(rows, list(kept), dtype=object)
    for lines in (kept.values(), joined):
        text = io.StringIO("\n".join(lines))
        cells = pd.read_fwf(text, header=None, dtype=object, na_filter=False, infer_nrows=len(kept))
        if cells.shape[1] == width:
            return cells.set_axis(list(kept))
    line = next(k for k, row in zip(kept, rows, strict=True) if len(row) != width)
    raise ValueError(
        f"{source}, line {line}: its cells do not match the {width} column names; pass separator="
    )
