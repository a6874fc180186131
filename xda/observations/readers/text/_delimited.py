"""Delimited and fixed-width text, as a table."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from xda.observations.readers._words import unguarded
from xda.observations.readers.columns._guesses import guess_roles
from xda.observations.readers.columns._roles import (
    assign_columns,
    companion_columns,
    status_columns,
)
from xda.observations.readers.columns._table import Table
from xda.observations.readers.text._body import Body, resembles_report
from xda.observations.readers.text._cells import guess_separator, records, split_cells
from xda.observations.readers.text._header import Rows, column_names, find_headers, first_data_line
from xda.observations.readers.text._lines import Lines, is_open_ended, leave_out
from xda.observations.readers.text._notes import stated_times, stated_zone
from xda.observations.readers.text._numbered import MARK, MARKS, NumberedLines
from xda.observations.readers.text._shape import Shape, densest_block, is_datum, tokens
from xda.observations.readers.text._split import aligned, delimited, without_cut_row

SAMPLE = 300  # lines that the layout is told from
_RULE = re.compile(r"[-=_+|;,\s\"]*+|```\w*\s*")
_DATE_ROLES = {"time", "date", "year", "month", "day", "dayofyear", "clock", "hour"}


def read_text(
    text: bytes,
    source: str,
    columns: Mapping[str, str],
    separator: str | None,
    given: list[str] | None = None,
) -> Table:
    """The cells of the columns that are needed, from UTF-8. `given` names replace a header."""
    lines, separator, shape = _layout(text, separator, source)
    first_lines = lines[:SAMPLE].to_dict()
    sample = {k: split_cells(line, separator) for k, line in first_lines.items()}
    if given is None:
        headers = find_headers(sample, shape, source)
    else:
        headers = {first_data_line(sample, given, source) - 1: given}
    names, units = column_names(list(headers.values()), columns)
    names = [list(map(unguarded, spellings)) for spellings in names]
    titles = [spellings[0] for spellings in names]
    roles, variables = assign_columns(names, columns, source)

    notes = _notes_above(first_lines, headers, titles, source)
    body = Body(lines[lines.position(max(headers) + 1) :], separator, shape, source)
    body.sort(list(headers.values()), titles, id_column=roles.get("station", roles.get("name")))
    rows = body.rows
    if is_open_ended(text[-4:].decode(errors="ignore")) and lines.numbers[-1] in rows.numbers[-1:]:
        rows = without_cut_row(rows, separator, source)
    if not rows:
        raise ValueError(f"{source} has no rows of numbers")

    top = [split_cells(line, separator) for line in rows[:SAMPLE].to_dict().values()]
    samples = [[row[k] for row in top if len(row) > k] for k in range(len(titles))]
    guesses = guess_roles(titles, samples, roles, variables, columns)
    if separator == " ":
        header = next((first_lines.get(k, "") for k, row in headers.items() if row == titles), "")
        cells = aligned(rows.to_dict(), header, len(titles), source)
    else:
        needed = {*roles.values(), *variables.values(), *status_columns(titles, roles)}
        needed |= companion_columns(titles, roles, variables)
        cells = delimited(rows, separator, len(titles), sorted(needed), source)
    stated = {key: units[k] for key, k in (roles | variables).items() if units[k]}
    table = Table.of(source, titles, cells, roles, variables, units=stated, guesses=guesses)
    if not _DATE_ROLES & set(roles):
        _add_stated_times(table, stated_times(notes | body.notes))
    first_cells = [cell for row in top[:60] for cell in row]
    zone = stated_zone(notes, separator)
    return replace(table, separator=separator, sample=first_cells, zone=zone)


def _notes_above(lines: Lines, headers: Rows, titles: list[str], source: str) -> Lines:
    """The lines above the data, but for the row of titles. It warns of any that hold reports."""
    header_end = max(headers)
    above = [number for number in lines if number <= header_end]
    notes = {k: lines[k] for k in above if not set(titles) <= set(headers.get(k, ()))}
    lost = [k for k, line in notes.items() if line[0] != "#" and resembles_report(line, dated=True)]
    if len(lost) > 1:  # a single one is rather a title
        leave_out(lost, source, "above the table's header")
    return notes


def _layout(text: bytes, separator: str | None, source: str) -> tuple[NumberedLines, str, Shape]:
    """The lines that say anything, their separator, and the shape of the table among them."""
    lines = NumberedLines.of(text)
    wordless = lines.starting(MARK).matching(f"^(?:{MARKS}$|```)")
    lines = lines.without([k for k, line in wordless.items() if _RULE.fullmatch(line)])
    hint = re.fullmatch(r'"?sep=(.)"?', lines[:1].to_dict().get(1, ""))  # as Excel writes it
    if hint:
        lines = lines[1:]
        separator = separator or hint[1]
    if not lines:
        raise ValueError(f"{source} is empty")
    top = lines[:SAMPLE].to_dict()
    block = densest_block(top)
    separator = separator or _separator([top[k] for k in block])
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    lines = records(lines, separator)
    top = lines[:SAMPLE].to_dict()
    rows = [top[k] for k in block if k in top] or [lines.line(0)]
    rows = [line for line in rows if not line.startswith(("# ", "##"))] or rows
    return lines, separator, Shape.of([split_cells(line, separator) for line in rows])


def _separator(lines: list[str]) -> str:
    """That of the lines, or of those among them that are mostly data if prose outnumbers them."""
    separator = guess_separator(lines)
    dense = [line for line in lines if 2 * sum(map(is_datum, tokens(line))) > len(tokens(line))]
    return guess_separator(dense) if separator == " " and dense else separator


def _add_stated_times(table: Table, times: Lines) -> None:
    """Give each row the time of the last heading above it, or else of the only one."""
    if times:
        stated = pd.Series(times, dtype=object).sort_index()
        cells = stated.reindex(table.roles.index, method="ffill")
        table.roles["time"] = cells.fillna(stated.iloc[0] if stated.nunique() == 1 else "")
        table.titles["time"] = "heading"
