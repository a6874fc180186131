"""The cells of a table that hold each row's time."""

from typing import NoReturn

import numpy as np
import pandas as pd

from xda.observations._numbers import MISSING_WORDS
from xda.observations._table import Table

_PARTS = ("year", "month", "day")


def date_cells(table: Table) -> pd.Series | None:
    """One column with the date and the time of day, however the table divides them."""
    roles = table.roles

    def text(role: str) -> pd.Series:
        codes, unique = pd.factorize(roles[role], use_na_sentinel=False)
        return pd.Series(np.array([cell_text(cell) for cell in unique], object)[codes], roles.index)

    dated = "time" in roles  # beside a date column, it may hold just the time of day
    if dated and {"date", "year"} & set(roles):
        dated = text("time").str.contains(r"\d[-./_ ]\w+[-./_ ]\d{2}|\d{8}|\d,? \d{4}").any()
    if dated:
        day = roles["time"]
    elif "date" in roles:
        day = roles["date"]
    elif all(part in roles for part in _PARTS):
        day = text("year") + "-" + text("month") + "-" + text("day")
    else:
        return roles.get("time", roles.get("clock"))
    role = next((k for k in ("clock", *(() if dated else ("time",)), "hour") if k in roles), None)
    days = pd.Series(day.map(cell_text), dtype=object) if role else day
    if role is None or days.str.contains(r":|\d{10}").any():
        return day
    clock = text(role)
    if role == "hour" and "minute" in roles:
        clock = clock + ":" + text("minute").str.zfill(2)
    elif clock.str.fullmatch(r"\d*").all():  # 900 is 09:00, and so 30 is then 00:30
        longest = clock.str.len().max()
        clock = clock.str.zfill(longest + longest % 2).where(clock != "", "")
    return (days + " " + clock).where((days != "") & (clock != ""), "")


def cell_text(cell: object) -> str:
    """A cell of any type as plain text; empty if it is missing."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, pd.Timestamp) and cell.tz is None and cell == cell.normalize():
        return str(cell.date())
    text = " ".join(str(cell).split())
    return "" if text.lower() in MISSING_WORDS else text


def refuse_time(table: Table, cells: pd.Series, advice: str) -> NoReturn:
    """Raise for the first of some cells, which are indexed by their lines."""
    raise ValueError(f"{table.where(cells.index[0])}: the time {cells.iloc[0]!r} {advice}")
