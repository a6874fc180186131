"""A model's step in time: of a fixed length, or a number of calendar months."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xda.cf._calendar import DAY, PLAIN, as_duration, calendar_of, duration, shifted, to_number
from xda.cf._forms import Date, Numeric, days_in_month, month_after

_MONTH = 365.2425 * DAY / 12
_IN_MONTHS = re.compile(r"(\d*) *(?:(months?|mon|M[SE]?)|years?|Y[SE]?)")
_UNEVEN = 3.5 * DAY  # by which some months, or runs of them, differ from others


class _Place(NamedTuple):
    """How far into its month a date lies, and the month's length, in seconds."""

    offset: float
    length: float


# How far into a month of some length its label lies, given the place of one example.
_ANCHORS: dict[str, Callable[[Numeric, _Place], Numeric]] = {
    "end": lambda length, example: length - min(example.length - example.offset, DAY),
    "day": lambda length, example: np.minimum(example.offset, length - DAY + example.offset % DAY),
    "middle": lambda length, example: length / 2,
    "middle day": lambda length, example: length // (2 * DAY) * DAY,
}


@dataclass(frozen=True)
class TimeStep:
    """`length` is in seconds if the step is `dated`; for some `months`, it is their mean length.

    `anchor` says where in its month a monthly label usually lies.
    """

    length: float
    dated: bool
    months: int = 0
    anchor: str | None = None

    @classmethod
    def parse(cls, value: object, what: str) -> "TimeStep":
        """A length of time as for `duration`, or such as "1 month" or "1 year"."""
        if isinstance(value, TimeStep):
            return value
        text = str(value).strip() if isinstance(value, str | np.timedelta64) else ""
        match = _IN_MONTHS.fullmatch(text)
        if match is None:
            return cls(*duration(value, what))
        months = int(match[1] or 1) * (1 if match[2] else 12)
        return cls(months * _MONTH, True, months)

    @classmethod
    def usual(cls, times: np.ndarray) -> "TimeStep":
        """The usual spacing of two or more different times."""
        gaps = np.diff(np.sort(to_number(times)))
        dated = calendar_of(times) != PLAIN
        typical = np.sort(gaps)[(len(gaps) - 1) // 2]
        months = round(typical / _MONTH) if dated else 0
        near = gaps[np.abs(gaps - months * _MONTH) < _UNEVEN]
        if months and typical in near and np.ptp(near):
            return cls(months * _MONTH, True, months).like(times)
        return cls(float(f"{gaps[np.isclose(gaps, typical, rtol=1e-2)].mean():.6g}"), dated)

    def like(self, times: np.ndarray) -> "TimeStep":
        """The same step, anchored as these times are."""
        if not self.months or calendar_of(times) == PLAIN:
            return self
        dates = _dates(times)
        places, lengths = np.array([_place(date) for date in dates]).T
        latest = _place(dates[places.argmax()])
        fits = {
            name: np.abs(place(lengths, latest) - places).max() < 1
            for name, place in _ANCHORS.items()
        }
        # Alone, noon on the 16th is likelier the middle of a month than one of all the 16ths.
        likely = "middle" if len(dates) == 1 and places[0] >= 14.5 * DAY else None
        order = (self.anchor, likely, *_ANCHORS)
        return replace(self, anchor=next((name for name in order if fits.get(name or "")), "day"))

    @property
    def text(self) -> float | str:
        """The inverse of `parse`, in a form that JSON can hold."""
        if self.months:
            return "1 month" if self.months == 1 else f"{self.months} months"
        return as_duration(self.length, self.dated)

    def after(self, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The times that many steps after the latest of `times`, in the same form."""
        origin = times[to_number(times).argmax()]
        if not self.months:
            return shifted(origin, self.length * counts)
        (date,) = _dates(origin)
        anchor = _ANCHORS[self.like(times).anchor or "day"]
        offsets = []
        for count in counts:
            moved = month_after(date, int(count) * self.months)
            place = _place(moved)
            month_start = (moved - date).total_seconds() - place.offset
            offsets.append(month_start + anchor(place.length, _place(date)))
        return shifted(origin, np.array(offsets, float))

    def count(self, times: np.ndarray, end: float) -> float:
        """The steps from the latest of `times` to an `end` that is counted as by `to_number`."""
        rough = (end - to_number(times).max()) / self.length
        if not self.months:
            return float(rough)
        counts = np.floor(rough) + np.arange(-1, 3)
        return float(np.interp(end, to_number(self.after(times, counts)), counts))

    def clock(self, times: ArrayLike, calendar: str | None = None) -> np.ndarray:
        """Times as numbers that lie `length` apart: for months, the middles of equal months."""
        if not self.months or calendar_of(times) == PLAIN:
            return to_number(times, calendar)
        return np.array([12 * (d.year - 1970) + d.month - 0.5 for d in _dates(times)]) * _MONTH


def _dates(times: ArrayLike) -> list[Date]:
    return [
        t if isinstance(t, cftime.datetime) else pd.Timestamp(t) for t in np.asarray(times).ravel()
    ]


def _place(date: Date) -> _Place:
    offset = (date.day - 1) * DAY + 3600 * date.hour + 60 * date.minute + date.second
    return _Place(offset, days_in_month(date) * DAY)


def from_number(number: float, calendar: str) -> Any:
    """The inverse of `to_number`, for one time."""
    if calendar == PLAIN:
        return np.asarray(int(number) if number % 1 == 0 else number)[()]
    if calendar == "standard":
        return shifted(np.datetime64(0, "s"), np.array([number]))[0]
    return cftime.datetime(1970, 1, 1, calendar=calendar) + datetime.timedelta(seconds=number)
