"""Numbers as people write them: decimal marks, grouping and marks for missing values."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from xda.observations.readers._text_cells import as_text, decimals, mapped, to_numbers
from xda.observations.readers._words import MISSING_WORDS, SPREADSHEET_ERROR, worded_values
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import plain
from xda.support import ObservationWarning, counted, warn

# These count as missing only in a column that they plainly do not belong to.
_CODES = [s * (10.0**n - d) for s in (1, -1) for n in range(2, 7) for d in (1, 0.1, 0.01)]
_CODES = [code for code in _CODES if not 0 < code < 100] + [-32767.0, -32768.0, 32767.0]
_FILL = 1e19  # NetCDF's fill values, 1e20 and 9.97e36, lie beyond it
_MOST_WORDS = 0.05  # for each number; more are a code whose loss would bias them, by judgement
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:[%s]\d{3})+"
_WITH_FLAG = r"[-+]0\d{3},\d"
_RESPELLINGS = {
    "[−–]": "-",
    r"^=?\"(.*)\"$|^'": r"\1",  # a spreadsheet's guards
    r"(?<=\d)[\s'’](?=\d{3}(\D|$))": "",  # thousands set off by spaces or apostrophes
    r"^(.*\d)-$": r"-\1",
    r"^\(([\d.,]+)\)$": r"-\1",  # as accountants write it
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_HEMISPHERES = {
    "longitude": ({"w", "west"}, {"e", "east"}),
    "latitude": ({"s", "south"}, {"n", "north"}),
}
_log = logging.getLogger("xda")
Entry = TypeVar("Entry")


class NotNumericError(ValueError):
    """A column that holds mostly text."""


@dataclass(frozen=True)
class Numbers:
    """How to read numbers. `missing` adds words, and any numbers in it replace the usual codes.

    `marks` and `scale` are the same, and factors, for single columns by their names in the file.
    """

    decimal: str | None = None
    missing: tuple[object, ...] | None = None
    marks: Mapping[str, tuple[object, ...]] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)

    def values(
        self, cells: pd.Series, table: Table, *titles: str, name: str = "", units: str | None = None
    ) -> np.ndarray:
        """Observed values, with NaN for what is missing. `titles` are their names in the file.

        The variable's `name` and `units` help to tell what a word among them stands for.
        """
        rules, factor = self._for(titles)
        worded = partial(worded_values, names=[*titles, name], units=units)
        values = rules._parse(cells, table, titles[0], position=False, worded=worded)
        only_given = table.exact or rules.missing == () or len(rules._codes()) > 0
        marked = _among(values, rules._codes()) if only_given else _coded(values)
        marked |= np.isfinite(values) & (np.abs(values) >= _FILL)
        if marked.any():
            message = "%s: codes such as %g count as missing in %r, in %s"
            rows = counted(marked.sum(), "row")
            _log.info(message, table.source, values[marked][0], titles[0], rows)
        return scaled(np.where(marked, np.nan, values), factor)

    def positions(self, table: Table, role: str) -> np.ndarray:
        """Coordinates, whose hemisphere may be named in each cell or in the column's title."""
        cells = table.roles[role]
        title = table.titles[role]
        rules, factor = self._for([title])
        values = rules._parse(cells, table, title, position=role != "elevation")
        if rules is not self:
            values = np.where(_among(values, rules._codes()), np.nan, values)
        if role != "elevation" and table.units.get(role, "").startswith("rad"):
            values = np.degrees(values)
        values = scaled(values, factor)
        if not _counts_backward(f"{title} {table.units.get(role, '')}", role):
            return values
        return np.where(cells.astype(str).str.contains("[NSEW]"), values, -values)

    def _for(self, titles: Collection[str]) -> tuple["Numbers", float]:
        """The rules and the factor of one column."""
        marks = _entry(self.marks, titles)
        rules = self if marks is None else replace(self, missing=marks)
        return rules, _entry(self.scale, titles) or 1.0

    def _codes(self) -> pd.Series:
        """The numbers among the marks for a missing value."""
        return pd.to_numeric(pd.Series(self.missing or (), dtype=object), errors="coerce").dropna()

    def _parse(
        self,
        cells: pd.Series,
        table: Table,
        name: str,
        position: bool,
        worded: Callable[[Iterable[str]], Mapping[str, float]] | None = None,
    ) -> np.ndarray:
        """The cells as numbers. `worded` gives the values of words such as "calm"."""
        if cells.dtype.kind in "fiu":
            return cells.to_numpy(float, na_value=np.nan)
        text = as_text(cells)
        marks = {str(mark).lower() for mark in self.missing or ()}
        numbers = decimals(text)
        if marks:
            numbers[text.str.lower().isin(marks).to_numpy(bool)] = np.nan

        # Each distinct one of the other cells is judged once, and `codes` leads back to the rows.
        rows = np.isnan(numbers)
        codes, rest = _distinct(text.array[rows])
        blank = rest.str.lower().isin(MISSING_WORDS | marks)
        values = to_numbers(rest.mask(blank, "nan"))
        numbers[rows] = values.to_numpy()[codes]
        others = rest[values.isna() & ~blank & ~rest.str.fullmatch(r"[-+\d.,e]+\d")].tolist()
        failed = rest.isin([cell for cell in others if SPREADSHEET_ERROR.fullmatch(cell)])
        words = worded(others) if worded and others else {}
        settled = blank | failed | rest.isin(words)

        may_be_grouped = self.decimal == "," or (table.separator == ";" and not position)
        if may_be_grouped or (values.isna() & ~settled).any():  # then even 1.234 is in doubt
            all_codes, spellings = _distinct(text.array)
            spellings = spellings.mask(spellings.isin(rest[settled]), "nan")
            standard = self._standard(spellings, table, name, position)
            numbers = to_numbers(standard).to_numpy()[all_codes]
        if words:
            meanings = rest.astype(object).map(words).to_numpy(float)[codes]
            numbers[rows] = np.where(np.isnan(meanings), numbers[rows], meanings)

        unread = np.isnan(numbers)
        unread[rows] &= ~settled.to_numpy(bool)[codes]
        if unread.any():
            _check_unread(cells[unread], int(np.isfinite(numbers).sum()), table, name)
            _warn_missing(cells[unread], "words", table, name)
        if failed.any():
            errors = cells[rows][failed.to_numpy(bool)[codes]]
            _warn_missing(errors, "a spreadsheet's errors", table, name)
        return numbers

    def _standard(self, text: pd.Series, table: Table, name: str, position: bool) -> pd.Series:
        """The cells with a decimal point and no grouping. What cannot be mended is left."""
        unusual = ~text.str.fullmatch(r"[-+]?[0-9]+[.,]?[0-9]*")
        text = text.mask(unusual, mapped(text[unusual], partial(_respelt, position=position)))
        if position:
            return text.str.replace(",", ".")
        coded = text.str.fullmatch(_WITH_FLAG)
        if coded.any() and not self.decimal:
            raise ValueError(
                f"{table.source}: {text[coded].iloc[0]!r} in {name!r} looks like ISD's tenths with "
                "their flag: pass format='isd' with its own column names, or else decimal=','"
            )
        mark = self.decimal or _evidence(text) or _evidence(pd.Series(table.sample, dtype=object))
        doubtful = text.str.fullmatch(_GROUPED % (".," if table.separator == ";" else ","))
        if mark is None and doubtful.any():
            raise ValueError(
                f"{table.source}: {text[doubtful].iloc[0]!r} in {name!r} may have a decimal "
                "mark or a thousands mark: pass decimal=',' or decimal='.'"
            )
        mark = mark or "."
        group = "." if mark == "," else ","
        grouped = text.str.fullmatch(_GROUPED % group + rf"(?:[{mark}]\d*)?")
        text = text.mask(grouped, text.str.replace(group, ""))
        if self.decimal:  # the other mark has no meaning left
            text = text.mask(text.str.contains(group, regex=False), "?")
        return text.str.replace(",", ".")


def _distinct(text: pd.api.extensions.ExtensionArray) -> tuple[np.ndarray, pd.Series]:
    """Each cell's place among the distinct ones, and those without the spaces round them."""
    codes, unique = pd.factorize(text)
    return codes, pd.Series(unique).str.strip()


def _check_unread(unread: pd.Series, numbers: int, table: Table, name: str) -> None:
    """Raise unless the cells that are no numbers are a few words among so many `numbers`.

    A cell without letters, such as "1,2.3", rather shows that the whole column is misread.
    """
    is_text = len(unread) > numbers
    if not is_text and len(unread) <= max(1, _MOST_WORDS * numbers):
        unread = unread[[not re.search(r"[^\W\d_]", str(cell)) for cell in unread]]
    if len(unread):
        fault = NotNumericError if is_text else ValueError
        raise fault(
            f"{table.where(unread.index[0])}: {str(unread.iloc[0])[:60]!r} in {name!r} "
            "is not a number. If it marks a missing value, pass it in missing="
        )


def _warn_missing(cells: pd.Series, what: str, table: Table, name: str) -> None:
    warn(
        f"{table.where(cells.index[0])}: {what}, such as {str(cells.iloc[0])[:60]!r}, count as "
        f"missing in {counted(len(cells), 'cell')} of {name!r}",
        ObservationWarning,
    )


def scaled(values: np.ndarray, factor: float) -> np.ndarray:
    """Times a factor. Tenths are divided by ten, so that 125 becomes just 12.5."""
    return values / round(1 / factor) if factor in (0.1, 0.01, 0.001) else values * factor


def _entry(by_column: Mapping[str, Entry], titles: Collection[str]) -> Entry | None:
    """The entry for a column: under its very name, or else under its plain spelling."""
    keys = set(map(plain, titles))
    exact = [entry for name, entry in by_column.items() if name in titles]
    alike = [entry for name, entry in by_column.items() if plain(name) in keys]
    return next(iter(exact + alike), None)


def _counts_backward(title: str, role: str) -> bool:
    """Whether a title, such as "Lon (°W)", says that positive numbers are west or south."""
    words = {re.sub("^deg(rees?)?", "", word) for word in re.findall("[a-z]+", title.lower())}
    backward, forward = _HEMISPHERES.get(role, (set(), set()))
    negated = re.search(r"neg|minus|<|(?<![a-z])-|-(?![a-z])", title.lower())
    return bool(words & backward) and not (words & forward or negated)


def _evidence(text: pd.Series) -> str | None:
    """The decimal mark, if just one mark stands in a place where it cannot group thousands."""
    marks = []
    for mark, other in (".,", ",."):
        fraction = text.str.fullmatch(rf"[-+]?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?")
        repeated = text.str.fullmatch(_GROUPED % other) & (text.str.count(f"[{other}]") > 1)
        if (fraction & ~text.str.fullmatch(_GROUPED % mark)).any() or repeated.any():
            marks.append(mark)
    return marks[0] if len(marks) == 1 else None


def _respelt(cell: str, position: bool) -> str:
    """With the usual digits and sign, and a position in decimal degrees."""
    cell = cell.translate(_FULL_WIDTH)
    for pattern, replacement in _RESPELLINGS.items():
        cell = re.sub(pattern, replacement, cell)
    return _degrees(cell.replace(",", ".")) if position else cell


def _degrees(cell: str) -> str:
    """Decimal degrees from forms such as "48.5N" and "2°20'W"."""
    number = r"(\d+\.?\d*)"
    match = re.fullmatch(
        rf"([-+NSEW]?)\s*{number}\s*(?:[°º]\s*(?:{number}\s*['′]\s*(?:{number}\s*[\"″])?)?)?\s*([NSEW]?)",
        cell,
    )
    if match is None:
        return cell
    size = sum(float(part or 0) / 60**k for k, part in enumerate(match.groups()[1:4]))
    return repr(-size if {match[1], match[5]} & {"-", "S", "W"} else size)


def _among(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(list(codes), np.float32))


def _coded(values: np.ndarray) -> np.ndarray:
    """Codes such as -999, if they have the wrong sign or twice the size of the other values."""
    coded = _among(values, _CODES)
    if not coded.any():
        return coded
    others = values[~coded & (np.abs(values) < _FILL)]
    if not others.size:
        return coded & ((values < 0) | _among(values, [9999]))
    # A few wild values must not make a code look natural.
    low, high = np.quantile(others, [0.01, 0.99])
    # -99 may be a real value in tenths, unless the others keep well away from zero.
    wrong_sign = (values < 0) & (low > high - low)
    far_below = (values <= -999) & (values < 2 * low)
    too_large = np.abs(values) > 2 * max(-low, high)
    return coded & (wrong_sign | far_below | too_large)
