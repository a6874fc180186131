"""Words in the cells of tables: marks for no value, spreadsheets' errors, and worded values."""

import re
from collections.abc import Collection, Iterable

import xarray as xr

from xda import cf

_WORDS = r"na n/a n.a. #n/a #nv nan nat <na> null none nil missing m mm mq ? . – — \n"
MISSING_WORDS = {"", *_WORDS.split(), *(mark * n for mark in "-/*" for n in range(1, 7))}
# Such as #DIV/0!, #NAME? and #WERT! in any language, a column too narrow, and LibreOffice's.
SPREADSHEET_ERROR = re.compile(r"#[^\s#]{1,20}[!?]|#N[/.]?[A-Z]\.?|###+|Err:\d{3}")
_FORMULA = r"'*(?:[\t\r]|\s*[-=+@])|'+\d"  # what a spreadsheet would compute, or take for a number

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * k for k, point in enumerate(_POINTS.split())}
_DIRECTIONS = _COMPASS | dict.fromkeys(["calm", "vrb", "var", "variable"], float("nan"))
_COARSEST_GAUGE = 0.3  # a bucket tips at 0.1, 0.2 or 0.254 mm
# By a pattern of a column's name, quantity or units. A trace is too little to measure.
_WORDED = {
    r"rain|precip|pr?cp|ppt|snow|nieder|pluie|^(rr|p\d\d)|^(mm|in|inch|inches)$": dict.fromkeys(
        ["t", "tr", "trace"], 0.0
    ),
    r"speed|spd|gust": {"calm": 0.0},
    r"dir|drct|richtung|^(wd|dd|wind|vent)$": _DIRECTIONS,
}


def guarded(text: str) -> str:
    """Text that no spreadsheet takes for a formula. `unguarded` gives it back."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a formula, or a number with leading zeros, as text."""
    return text[1:] if re.match(rf"'(?:{_FORMULA}|\d)", text) else text


def worded_values(
    cells: Iterable[str], names: Collection[str], units: str | None
) -> dict[str, float]:
    """The cells that stand for numbers in a column of these names: "SSW", "calm" or a trace."""
    variable = xr.Variable((), 0, cf.units_attr(units))
    quantities = [cf.likely_quantity(name, variable) for name in names]
    description = "\n".join(
        [*names, *(quantity.name for quantity in quantities if quantity), units or ""]
    )
    spellings = {cell: _abbreviated(cell) for cell in cells}
    meanings: dict[str, float] = {}
    for subject, words in _WORDED.items():
        if re.search(subject, description, re.IGNORECASE | re.MULTILINE):
            meanings |= words
    if any(len(word) == 3 and word in _COMPASS for word in spellings.values()):  # as in no other
        meanings |= _DIRECTIONS
    return {cell: meanings[word] for cell, word in spellings.items() if word in meanings}


def is_worded_value(cell: str) -> bool:
    """Whether a cell could stand for a number in some column."""
    return any(_abbreviated(cell) in words for words in _WORDED.values())


def is_compass_point(cell: str) -> bool:
    """Whether a cell is one such as "SSW" or "North"."""
    return _abbreviated(cell) in _COMPASS


def _abbreviated(cell: str) -> str:
    """In lower case, with "North-West" as "nw" and "<0.1" as "trace"."""
    limit = re.fullmatch(r"<\s*(0?[.,]\d+)", cell.strip())
    if limit and float(limit[1].replace(",", ".")) <= _COARSEST_GAUGE:
        return "trace"
    return re.sub(r"(?<=[ns])o[ru]th|(?<=e)ast|(?<=w)est|[-\s.]", "", cell.lower())
