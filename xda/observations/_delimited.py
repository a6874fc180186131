"""Delimited and fixed-width text: finding the separator, the header and the rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from xda._warnings import ObservationWarning, warn
from xda.cf._units import known
from xda.observations._numbers import MISSING_WORDS
from xda.observations._table import ROLES, Table, assign_columns, bracket, plain

_SAMPLE = 300  # lines that the layout is told from
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d.,:/_ T+−-]*([eE][-+]?\d+|Z|UTC)?")
_DATE = re.compile(r"\d{1,4}[-./_ ]\w{1,9}[-./_ ]\d{2,4}|\d{8}")
_RULE = re.compile(r"[-=_+|;,\s\"]*")
_LABELS = {name for names in ROLES.values() for name in names if len(name) > 1}


def read_text(text: str, source: str, columns: Mapping[str, str], separator: str | None) -> Table:
    """The cells of the columns that are needed, as text."""
    lines = text.split("\n")
    hint = re.fullmatch(r'"?sep=(.)"?', lines[0])  # as Excel writes it
    sample = [(k, line) for k, line in enumerate(lines[:_SAMPLE]) if not _RULE.fullmatch(line)]
    sample = sample[bool(hint) :]
    if not sample:
        raise ValueError(f"{source} is empty")
    separator = separator or (hint[1] if hint else _separator([line for _, line in sample]))
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    rows = [(k, _cells(line, separator)) for k, line in _records(sample)]
    first, headers = _headers(rows, source, len(lines))
    names, units = _names(headers, columns)
    roles, variables = assign_columns(names, columns, source)
    needed = sorted({*roles.values(), *variables.values()})
    cells = _body(lines, first, separator, headers, len(names), needed, source)

    parts = []
    for chosen in (roles, variables):
        parts.append(pd.DataFrame({key: cells[k] for key, k in chosen.items()}, cells.index))
    found = {key: units[k] for key, k in (roles | variables).items() if units[k]}
    titles = {role: names[k][0] for role, k in roles.items()}
    seen = [cell for k, row in rows[:60] if k >= first for cell in row]
    return Table(
        source,
        [own[0] for own in names],
        parts[0],
        parts[1],
        titles,
        found,
        separator=separator,
        sample=seen,
    )


def _records(sample: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines, joined where a quoted cell runs over a line break."""
    records: list[tuple[int, str]] = []
    for k, line in sample:
        if (
            records
            and records[-1][1].count('"') % 2
            and re.search(r'(^|[,;|\t]\s*)"[^"]*$', records[-1][1])
        ):
            records[-1] = (records[-1][0], f"{records[-1][1]} {line}")
        else:
            records.append((k, line))
    return records


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line.lstrip("# "))]
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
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
        scores[mark] = (widths.total() + max(widths.values(), default=0)) * (
            0.7 if mark == "," else 1
        )
    best = max(scores, key=scores.__getitem__)
    split = sum(best in line for line in lines)
    return best if scores[best] and split >= len(lines) / (2 if best == "," else 4) else " "


def _headers(
    rows: list[tuple[int, list[str]]], source: str, end: int
) -> tuple[int, list[list[str]]]:
    """The line on which the data start, and the rows above it that could name the columns."""

    def data(row: list[str]) -> int:
        return sum(
            bool(_DATUM.fullmatch(c)) or (len(c) > 1 and c.lower() in MISSING_WORDS) for c in row
        )

    def words(row: list[str]) -> int:
        return sum(bool(cell) for cell in row) - data(row)

    usual = float(np.median([data(row) for _, row in rows[len(rows) // 2 :]]))
    width = Counter(len(row) for _, row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    headers: list[list[str]] = []
    for line, row in rows:
        labelled = sum(plain(cell) in _LABELS for cell in row)
        dated = any(_DATE.search(cell) and cell[:1].isdigit() for cell in row)
        named = any(
            sum(plain(cell) in _LABELS for cell in h) and len(h) > width / 2 for h in headers
        )
        comment = row[0].startswith("#")
        is_data = (data(row) >= max(usual / 2, 1) or dated) and labelled < 2 and not comment
        if is_data and headers and (named or len(row) >= len(headers[-1])) and len(row) > width / 2:
            return line, headers
        if not is_data and words(row) >= min(max(width / 3, 1), 2) and len(row) > width / 2:
            headers.append([row[0].lstrip("# "), *row[1:]])
    if not headers:
        raise ValueError(f"{source} has no header row that names its columns")
    if not any(data(row) for _, row in rows):
        raise ValueError(f"{source} has no rows of numbers")
    raise ValueError(
        f"{source}: found no data below a header in the first {min(end, _SAMPLE)} lines; "
        "pass separator="
    )


def _names(
    headers: list[list[str]], columns: Mapping[str, str]
) -> tuple[list[list[str]], list[str]]:
    """Each column's names, the main one first, and its units."""
    wanted = _LABELS | {plain(name) for name in columns}
    main = max(
        reversed(headers),
        key=lambda row: (sum(plain(cell) in wanted for cell in row), sum(map(bool, row))),
    )
    others = [
        row + [""] * len(main) for row in headers if row is not main and len(row) >= len(main) - 1
    ]

    def unit(cell: str) -> str:
        return (
            cell[1:-1].strip()
            if cell[:1] + cell[-1:] in ("()", "[]") and "0 - 1" not in cell
            else cell
        )

    def share(row: list[str]) -> float:
        return sum(known(unit(cell)) for cell in row) / max(sum(map(bool, row)), 1)

    unit_row = max(others, key=share, default=None)
    if unit_row is not None and share(unit_row) < 0.2:
        unit_row = None
    names, units = [], []
    for k, name in enumerate(main):
        stem, inside = bracket(name)
        own = [stem, name] if known(inside) else [name]
        names.append(own + [row[k] for row in others if row is not unit_row])
        listed = unit(unit_row[k]) if unit_row else ""
        units.append(inside if known(inside) else "" if listed in ("-", "--") else listed)
    return names, units


def _body(
    lines: list[str],
    first: int,
    separator: str,
    headers: list[list[str]],
    width: int,
    needed: list[int],
    source: str,
) -> pd.DataFrame:
    """The cells below the header, indexed by line number."""
    # Where files were joined, the header comes again.
    repeats = {line for line in lines[:first] if _cells(line or " ", separator) in headers}
    body = ["" if line[:1] == "#" or line in repeats else line for line in lines[first:]]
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
    # The space in "2020-01-13 06:00" separates two columns only if the header has two names for
    # them.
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
