"""What the providers' formats share: the CF Dataset that each of their readers returns."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda import cf
from xda.observations._ancillary import code_text
from xda.observations.readers.text._lines import numbered_lines
from xda.observations.readers.times._cells import YEARS

Rule = Callable[[str], bool]  # whether a flag, as text, means bad
_ATTRS = cf.POSITION_ATTRS | {"elevation": {"units": "m"}}


class Reports:
    """Collects variables along `report`, each with its units, standard name, flags and error."""

    def __init__(self, **labels: ArrayLike | None) -> None:
        given = {k: v for k, v in labels.items() if v is not None}
        self.coords = {
            k: xr.Variable("report", np.asarray(v), _ATTRS.get(k)) for k, v in given.items()
        }
        self.variables: dict[str, xr.Variable] = {}

    def add(
        self,
        name: str,
        values: ArrayLike,
        units: str | None,
        quantity: str | None,
        *flags: tuple[ArrayLike, Rule],
        error: ArrayLike | None = None,
        **attrs: str,
    ) -> None:
        """Add a variable. Each of `flags` pairs its codes with the rule of their format."""
        stem = f"{len(self.variables)}/"  # which no variable in a file can start with
        ancillary = {f"{stem}flag{k}": _flag(*flag) for k, flag in enumerate(flags)}
        if error is not None:
            described = {"standard_name": f"{quantity or ''} standard_error"}
            ancillary[f"{stem}error"] = xr.Variable("report", np.asarray(error, float), described)
        attrs |= cf.units_attr(units)
        if quantity:
            attrs["standard_name"] = quantity
        if ancillary:
            attrs["ancillary_variables"] = " ".join(ancillary)
        self.variables[name] = xr.Variable("report", np.asarray(values, float), attrs)
        self.variables |= ancillary

    def dataset(self) -> xr.Dataset:
        """All that was added."""
        return xr.Dataset(self.variables, self.coords)


def _flag(codes: ArrayLike, is_bad: Rule) -> xr.Variable:
    codes = np.asarray(codes)
    values = sorted({code_text(code) for code in pd.unique(codes)} - {""}) or ["0"]
    meanings = " ".join("bad" if is_bad(value) else "good" for value in values)
    return xr.Variable("report", codes, {"flag_values": values, "flag_meanings": meanings})


def above_three(code: str) -> bool:
    """NCEP's rule, which DART follows by default, as do most configurations of JEDI."""
    return float(code) > 3


def numbers(cells: pd.Series, source: object, what: str) -> np.ndarray:
    """Cells, indexed by their lines, that must be numbers or blank."""
    codes, unique = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    text = pd.Series([code_text(cell) for cell in unique], dtype=object)
    values = pd.to_numeric(text, errors="coerce").to_numpy(float)
    refuse_rows((~np.isfinite(values) & (text != "").to_numpy())[codes], cells, source, what)
    return values[codes]


def dates(cells: pd.Series, pattern: str, source: object) -> np.ndarray:
    """Cells, indexed by their lines, that must be times of one pattern."""
    times = pd.to_datetime(cells, format=pattern, errors="coerce", utc=True).dt.tz_convert(None)
    refuse_rows(~times.dt.year.between(*YEARS).to_numpy(), cells, source, "time")
    return times.to_numpy("datetime64[ns]")


def refuse_rows(bad: np.ndarray, cells: pd.Series, source: object, what: str) -> None:
    """Raise for the first cell that is `bad`."""
    if bad.any():
        line = cells.index[bad.argmax()]
        cell = str(cells.iloc[bad.argmax()])[:40]
        raise ValueError(f"{source}, line {line}: {cell!r} is no {what}; is the file damaged?")


def line_series(text: str) -> pd.Series:
    """The lines that are not blank, by their numbers."""
    return pd.Series(numbered_lines(text), dtype=object)
