"""What a calibration has learnt, as arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial import cKDTree

from xda import cf

_APART = 10  # tolerances between stations that differ in a label, so that they never match


@dataclass(frozen=True, eq=False)
class Regressions:
    """One regression for each `series`: a variable at a station and at one slot of the step.

    A report is `bias · cycle_terms(t) + now · x + before · x₋₁`, with an error whose correlations
    are those of the `residuals`. Slot j lies j/`slots` of a step before the step's end. One more
    slot, the last, is the step's end again, for where there is no x₋₁.

    Attributes:
        template: one state of the history. Its variables `names` make up x, as `Layout` packs them.
        series: the columns `variable`, `units`, `station`, `level`, `slot`, `count` and `error`,
            and the `hours` of the day that its steps ended at, as `hour_bits` has them.
        points: (series, axis): positions, as `cf.Space` has them.
        residuals: (series, time): cross-validated, in any scale, and 0 where there is none.
        origin: a time of the history, counted like `step` as by `cf.to_number`.
        tolerance: how far a station may move and still be itself, as a search tree measures it.
        reach: the length over which the errors' correlations are tapered.
        shrinkage: the share by which they are shrunk toward none.
    """

    template: xr.Dataset
    names: list[str]
    series: pd.DataFrame
    points: np.ndarray
    now: sparse.csr_array
    before: sparse.csr_array
    bias: np.ndarray
    residuals: np.ndarray
    calendar: str
    origin: float
    step: float
    slots: int
    tolerance: float
    reach: float
    shrinkage: float

    def find(self, name: str, places: pd.DataFrame, points: np.ndarray) -> np.ndarray:
        """The series of one variable at some places, as (place, slot); -1 where there is none."""
        matches = np.full((len(places), self.slots + 1), -1)
        known = cf.match_variable(name, set(self.series["variable"]))
        rows = np.flatnonzero(self.series["variable"] == known)
        if not rows.size:
            return matches
        both = pd.concat([self.series.iloc[rows], places])
        # Ids count only if both sides have them.
        named = all((side["station"] != "").any() for side in (self.series, places))
        labels = [both["level"].round(4)]
        if named:
            labels.append(both["station"].str.lstrip("0"))
        codes = _APART * np.column_stack([pd.factorize(label)[0] for label in labels])
        where = np.nan_to_num(np.concatenate([self.points[rows], points])) / self.tolerance
        theirs, ours = np.split(np.column_stack([where, codes]), [len(rows)])
        for slot in range(self.slots + 1):
            at = np.flatnonzero(self.series["slot"].to_numpy()[rows] == slot)
            index = cKDTree(theirs[at]).query(ours, distance_upper_bound=1)[1]
            matches[:, slot] = np.append(rows[at], -1)[index]
        return matches


def hour_bits(times: np.ndarray, calendar: str | None) -> np.ndarray:
    """One bit for each time's hour of the day. Plain numbers all have the same."""
    hours = np.round(times % cf.DAY / 3600).astype(int) % 24
    return np.ones_like(hours) if calendar == cf.PLAIN else 1 << hours


def slot_of(times: np.ndarray, origin: float, step: float, slots: int) -> tuple[np.ndarray, ...]:
    """The step after `origin` that each time belongs to, its slot, and its gap from that slot."""
    ticks = np.round((times - origin) / step * slots)
    steps = np.ceil(ticks / slots)
    gaps = np.abs(times - origin - ticks * step / slots)
    return steps.astype(int), (steps * slots - ticks).astype(int), gaps
