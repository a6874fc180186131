"""Numbers and dates, which come in the forms of several libraries."""

from typing import Any, TypeAlias

import cftime
import pandas as pd

# A number, or an array of NumPy, pandas, xarray or torch. They share arithmetic, but no type.
Numeric: TypeAlias = Any
Date: TypeAlias = pd.Timestamp | cftime.datetime


def days_in_month(date: Date) -> int:
    """The length of a date's month, in its own calendar."""
    return date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth


def month_after(date: Date, months: int) -> Date:
    """The first day of the month that many later, at the same time of day."""
    years, month = divmod(date.month - 1 + months, 12)
    return date.replace(year=date.year + years, month=month + 1, day=1)
