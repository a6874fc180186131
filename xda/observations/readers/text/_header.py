"""The rows above a text table's data: titles, column names and units."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from xda import cf
from xda.observations.readers._columns import ROLES, bracket, plain, with_factor
from xda.observations.readers._numbers import MISSING_WORDS

_DATUM = re.compile(r"[-+−]?[.,]?\d[\d.,:/_ T+−-]*([eE][-+]?\d+|Z|UTC)?")
_DATE = re.compile(r"\d{1,4}[-./_ ]\w{1,9}[-./_ ]\d{2,4}|\d{8}")
_LABELS = {name for names in ROLES.values() for name in names if len(name) > 1}
_NAMED_ZONE = (
    r"(?:UTC|GMT)? ?[-+−] ?\d\d?(?::?\d\d)?(?![\d.])|[A-Z][a-z]+/[\w/]+|[A-Z]{1,3}[TZ]\b|UTC"
)
_ZONE = re.compile(
    rf"(?i:time[ _-]?zone|\btz|zeitzone|fuseau horaire|utc[ _]offset)"
    rf"(?: is)?[ \t:=,;]+({_NAMED_ZONE})"
    rf"|(?i:times?|dates?|timestamps?)"
    rf"(?:(?: are| is)?(?: \w+n| \w+ed)? in| are| is) (?!NOT)({_NAMED_ZONE})"
)
_LOCAL = (
    r"(?i:local (\w+ )?time|times? (are|is) local|ortszeit|heure locale|zone[ :=]+local)|\bLST\b"
)
_SOME_UNITS = 0.2  # the share of known units that makes a row one of units; by judgement


def find_headers(
    rows: list[tuple[int, list[str]]], source: str, end: int
) -> tuple[int, list[list[str]]]:
    """The line on which the data start, and the rows above it that could name the columns."""

    def data(row: list[str]) -> int:
        return sum(
            bool(_DATUM.fullmatch(c)) or (len(c) > 1 and c.lower() in MISSING_WORDS) for c in row
        )

    def labels(row: list[str]) -> int:
        return sum(plain(cell) in _LABELS for cell in row)

    def words(row: list[str]) -> int:
        return sum(bool(cell) for cell in row) - data(row)

    usual = float(np.median([data(row) for _, row in rows[len(rows) // 2 :]]))
    width = Counter(len(row) for _, row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    headers: list[list[str]] = []
    for line, row in rows:
        dated = any(_DATE.search(cell) and cell[:1].isdigit() for cell in row)
        named = any(labels(header) for header in headers)
        comment = row[0].startswith("#")
        is_data = (data(row) >= max(usual / 2, 1) or dated) and labels(row) < 2 and not comment
        if is_data and headers and (named or len(row) >= len(headers[-1])) and len(row) > width / 2:
            return line, headers
        if not is_data and words(row) >= min(max(width / 3, 1), 2) and len(row) > width / 2:
            headers.append([row[0].lstrip("# "), *row[1:]])
    if not headers:
        advice = "pass names=, a name for each"
        if (
            len(rows) > 1
            and not _DATE.search(" ".join(rows[0][1]))
            and _DATE.search(rows[-1][1][0])
        ):
            advice = (
                "if it has a column for each station, make a row of each report by pandas' melt"
            )
        raise ValueError(f"{source} has no header row that names its columns: {advice}")
    if not any(data(row) for _, row in rows):
        raise ValueError(f"{source} has no rows of numbers")
    raise ValueError(
        f"{source}: found no data below a header in the first {end} lines; pass separator="
    )


def first_data_line(rows: list[tuple[int, list[str]]], names: list[str], source: str) -> int:
    """The line on which the data start, below any comments and any header that `names` replace."""
    for line, row in rows:
        if not row[0].startswith("#") and any(map(_DATUM.fullmatch, row)):
            if len(row) < len(names) or any(row[len(names) :]):
                count = f"{len(row)} cells, and names= has {len(names)}"
                raise ValueError(f"{source}, line {line + 1} has {count}")
            return line
    raise ValueError(f"{source} has no rows of numbers")


def stated_zone(lines: list[str]) -> str:
    """The time zone that the lines above a table state; "local" if they say only that."""
    text = "\n".join(line.replace('"', "") for line in lines)
    said = [m[1] or m[2] for m in _ZONE.finditer(text)]
    if re.search(_LOCAL, text) and set(said) <= {"UTC", "GMT"}:
        return "local"
    return re.sub(r"\s", "", said[0].replace("−", "-")) if said else ""


def column_names(
    headers: list[list[str]], columns: Mapping[str, str]
) -> tuple[list[list[str]], list[str]]:
    """Each column's names, the main one first, and its units."""
    wanted = _LABELS | {plain(name) for name in columns}
    # Below `YY MM DD hh mm`, the row `yr mo dy hr mn` is one of units.
    named = [row for k, row in enumerate(headers) if not k or row[:3] != ["yr", "mo", "dy"]]
    main = max(
        reversed(named),
        key=lambda row: (sum(plain(cell) in wanted for cell in row), sum(map(bool, row))),
    )
    full = [row for row in headers if row is not main and len(row) >= len(main) - 1]
    others = [row + [""] * len(main) for row in full]

    def unit(cell: str) -> str:
        bracketed = cell[:1] + cell[-1:] in ("()", "[]") and "0 - 1" not in cell
        return cell[1:-1].strip() if bracketed else cell

    def share(row: list[str]) -> float:
        return sum(cf.known(with_factor(unit(cell))[1]) for cell in row) / max(
            sum(map(bool, row)), 1
        )

    unit_row = max(others, key=share, default=None)
    if unit_row is not None and share(unit_row) < _SOME_UNITS:
        unit_row = None
    names, units = [], []
    for k, name in enumerate(main):
        stem, inside = bracket(name)
        known = cf.known(with_factor(inside)[1])
        own = [stem, name] if known else [name]
        names.append(own + [row[k] for row in others if row is not unit_row])
        listed = unit(unit_row[k]) if unit_row else ""
        units.append(inside if known else "" if listed in ("-", "--") else listed)
    return names, units
