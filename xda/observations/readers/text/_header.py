"""The rows above a text table's data: column names and units."""

from collections.abc import Mapping

from xda import cf
from xda.observations.readers._words import MISSING_WORDS, SPREADSHEET_ERROR, is_worded_value
from xda.observations.readers.columns._roles import ROLES
from xda.observations.readers.columns._titles import bracket, plain, with_factor
from xda.observations.readers.text._shape import Shape, is_date, is_datum, is_word

Rows = dict[int, list[str]]  # cells, by the numbers of their lines
_LABELS = {name for names in ROLES.values() for name in names if len(name) > 1}
# The shares of known units that let a row be one of units, and that make it one; by judgement.
_SOME_UNITS = 0.2
_MOSTLY_UNITS = 0.6


def find_headers(rows: Rows, shape: Shape, source: str) -> Rows:
    """The rows above the data that could name the columns, or give their units."""
    headers: Rows = {}
    start = _start(rows, shape)
    for line, row in rows.items():
        if line < start:
            continue
        named = any(map(_count_labels, headers.values()))
        is_row = SPREADSHEET_ERROR.fullmatch(row[0]) or (headers and shape.fits(row))
        commented = row[0].startswith("#") and not is_row
        worded = named and is_word(row[0]) and len(row) > 1 and all(map(is_worded_value, row[1:]))
        if (_holds_data(row, shape) or worded) and not commented:
            if not headers or len(row) <= shape.width / 2:
                continue
            if named or len(row) >= len(headers[max(headers)]) or shape.fits(row):
                return headers
        elif _may_name(row, shape) or (named and len(row) == shape.width and _count_words(row[1:])):
            headers[line] = [row[0].lstrip("# "), *row[1:]]
    raise _no_table(rows, headers, source)


def _no_table(rows: Rows, headers: Rows, source: str) -> ValueError:
    """The error for a text in which no data follow a header."""
    if not headers:
        first = rows[min(rows)]
        last = rows[max(rows)]
        advice = "pass names=, a name for each"
        if not any(map(is_date, first)) and is_date(last[0]):
            advice = (
                "if it has a column for each station, make a row of each report by pandas' melt"
            )
        return ValueError(f"{source} has no header row that names its columns: {advice}")
    if not any(map(_count_data, rows.values())):
        return ValueError(f"{source} has no rows of numbers")
    return ValueError(
        f"{source}: found no data below a header in the first {max(rows)} lines; pass separator="
    )


def _start(rows: Rows, shape: Shape) -> int:
    """The line on which the header starts: facts about the station may stand above it."""
    names = [k for k, row in rows.items() if _may_name(row, shape) and not _holds_data(row, shape)]
    labelled = {k for k in names if _count_labels(rows[k]) > 1 and len(rows[k]) >= shape.width}
    fitting = (k for k, row in rows.items() if shape.fits(row) and _count_labels(row) < 2)
    first = next((k for k in fitting if k + 1 not in labelled), 0)
    names = [line for line in names if line < first]
    full = [line for line in names if len(rows[line]) >= shape.width - 1]
    start = max((line for line in full if _count_labels(rows[line])), default=max(full, default=0))
    while start - 1 in names:
        start -= 1
    # Of files that were joined, the first may have no whole row.
    return min((line for line in names if rows[line] == rows.get(start)), default=start)


def _count_data(row: list[str]) -> int:
    """The cells that hold a number, a date or a mark for a missing value."""
    return sum(is_datum(cell) or (len(cell) > 1 and cell.lower() in MISSING_WORDS) for cell in row)


def _count_words(row: list[str]) -> int:
    return sum(map(bool, row)) - _count_data(row)


def _count_labels(row: list[str]) -> int:
    """The cells that hold a usual name of a label column, such as "time" or "lat"."""
    return sum(plain(cell) in _LABELS for cell in row)


def _holds_data(row: list[str], shape: Shape) -> bool:
    plenty = _count_data(row) >= max(len(shape.data) / 2, 1) or any(map(is_date, row))
    sparse = any(map(is_datum, row)) and not any(
        is_word(row[k]) for k in shape.data if k < len(row)
    )
    return (plenty or sparse) and _count_labels(row) < 2


def _may_name(row: list[str], shape: Shape) -> bool:
    return _count_words(row) >= min(max(shape.width / 3, 1), 2) and len(row) > shape.width / 2


def first_data_line(rows: Rows, names: list[str], source: str) -> int:
    """The line on which the data start, below any comments and any header that `names` replace."""
    for line, row in rows.items():
        commented = row[0].startswith("#") and (len(row) != len(names) or " " in row[0][:2])
        if not commented and any(map(is_datum, row)):
            if len(row) < len(names) or any(row[len(names) :]):
                count = f"{len(row)} cells, and names= has {len(names)}"
                raise ValueError(f"{source}, line {line} has {count}")
            return line
    raise ValueError(f"{source} has no rows of numbers")


def column_names(
    headers: list[list[str]], columns: Mapping[str, str]
) -> tuple[list[list[str]], list[str]]:
    """Each column's names, the main one first, and its units."""
    main = _row_of_names(headers, _LABELS | {plain(name) for name in columns})
    full = [row for row in headers if row is not main and len(row) >= len(main) - 1]
    others = [row + [""] * len(main) for row in full]
    unit_row = max(others, key=_share_of_units, default=None)
    if unit_row is not None and _share_of_units(unit_row) < _SOME_UNITS:
        unit_row = None
    names = []
    units = []
    for k, name in enumerate(main):
        stem, inside = bracket(name)
        known = cf.known(with_factor(inside)[1])
        spellings = [stem, name] if known else [name]
        names.append(spellings + [row[k] for row in others if row is not unit_row])
        listed = _unit(unit_row[k]) if unit_row else ""
        if listed in ("-", "--"):
            listed = ""
        units.append(inside if known else listed or _after_comma(stem))
    return names, units


def _row_of_names(headers: list[list[str]], wanted: set[str]) -> list[str]:
    """The row with the most `wanted` names, and else the fullest that is not one of units."""

    def merit(k: int) -> tuple[int, bool, int, int]:
        row = headers[k]
        share = _share_of_units(headers[k])
        if k and row[:3] == ["yr", "mo", "dy"]:  # the units of `YY MM DD`
            return 0, False, 0, k
        of_units = k > 0 and share >= max(_MOSTLY_UNITS, _share_of_units(headers[k - 1]))
        return sum(plain(cell) in wanted for cell in row), not of_units, sum(map(bool, row)), k

    return headers[max(range(len(headers)), key=merit)]


def _after_comma(title: str) -> str:
    """The units in a title such as "Temp, °C". A bare word there may be anything."""
    units = title.partition(", ")[2]
    return units if cf.known(units) and not units.isalnum() else ""


def _unit(cell: str) -> str:
    bracketed = cell[:1] + cell[-1:] in ("()", "[]") and "0 - 1" not in cell
    return cell[1:-1].strip() if bracketed else cell


def _share_of_units(row: list[str]) -> float:
    known = sum(cf.known(with_factor(_unit(cell))[1]) for cell in row)
    return known / max(sum(map(bool, row)), 1)
