"""The gain from the reports to a forecast, in two forms that agree for a Kalman filter.

From the analysis's members it is K = (ρ ∘ Xᶠ Yᵃᵀ) R⁻¹, and from the background's it is
K = (ρ ∘ Xᶠ Yᵇᵀ) (ρ ∘ Yᵇ Yᵇᵀ + R)⁻¹, where each covariance is divided by N − 1. The first
multiplies sampling noise by R⁻¹ d, which is large where reports are far better than the forecast.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, minres

from xda import cf
from xda.sensitivity._analyses import Analysis
from xda.sensitivity._places import Places, anomalies
from xda.sensitivity._taper import Taper

_KEPT = 40_000_000  # covariances between reports; any more are formed anew for each product
_TOLERANCE = 1e-9  # of the solver

Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # its rows, its columns and its values


class ReportCovariance:
    """ρ ∘ Y Yᵀ / (N − 1) among one analysis's reports, for anomalies `seen` (member, report)."""

    def __init__(self, seen: np.ndarray, where: cf.Locations, taper: Taper) -> None:
        self._seen = seen
        self._where = where
        self._taper = taper
        self._kept: list[Block] | None = []
        size = 0
        for block in self._blocks():
            size += block[2].size
            if size > _KEPT:
                self._kept = None
                break
            self._kept.append(block)

    def times(self, values: np.ndarray) -> np.ndarray:
        """Its product with a vector."""
        product = np.zeros(len(values))
        for rows, columns, block in self._kept or self._blocks():
            product[rows] += block @ values[columns]
        return product

    def solve(self, values: np.ndarray, analysis: Analysis) -> np.ndarray:
        """The inverse of its sum with R, times a vector."""
        whitening = analysis.whitening
        transposed = whitening.T.tocsr()
        matrix = LinearOperator(
            whitening.shape, lambda z: z + whitening @ self.times(transposed @ z), dtype=float
        )
        whitened = whitening @ values
        size = np.linalg.norm(whitened) or 1.0  # the solver's test of convergence depends on it
        return size * (transposed @ minres(matrix, whitened / size, rtol=_TOLERANCE)[0])

    def _blocks(self) -> Iterator[Block]:
        points = self._where.points
        heights = self._where.heights
        for rows, columns, horizontal in self._taper.blocks(points, points):
            vertical = self._taper.between_heights(heights[rows], heights[columns])
            covariance = self._seen[:, rows].T @ self._seen[:, columns]
            yield rows, columns, covariance * horizontal * vertical


class CrossCovariance:
    """ρ ∘ Y Xᵀ / (N − 1) between reports and one field. It is never held whole.

    The anomalies are `seen` (member, report) and `members` (member, layer, point).
    """

    def __init__(
        self,
        seen: np.ndarray,
        where: cf.Locations,
        members: np.ndarray,
        places: Places,
        taper: Taper,
    ) -> None:
        self._seen = seen
        self._where = where
        self._members = members
        self._places = places
        self._taper = taper

    def times(self, field: np.ndarray) -> np.ndarray:
        """Its product with a field (layer, point), as (report,)."""
        product = np.zeros(self._seen.shape[1])
        for layer, (reports, points, block) in self._blocks(field != 0):
            product[reports] += block @ field[layer, points]
        return product

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """The product of its transpose with values at the reports, as (layer, point)."""
        product = np.zeros(self._places.shape)
        for layer, (reports, points, block) in self._blocks(np.abs(self._members).max(0) > 0):
            product[layer, points] += values[reports] @ block
        return product

    def _blocks(self, wanted: np.ndarray) -> Iterator[tuple[int, Block]]:
        """Layer by layer, wherever any of the field is `wanted`."""
        counted = np.flatnonzero(wanted.any(0))
        blocks = self._taper.blocks(self._where.points, self._places.points[counted])
        for reports, columns, horizontal in blocks:
            points = counted[columns]
            seen = self._seen[:, reports].T
            for layer in np.flatnonzero(wanted[:, points].any(1)).tolist():
                heights = self._places.heights_at(layer, points)
                vertical = self._taper.between_heights(self._where.heights[reports], heights)
                if vertical.any():
                    covariance = seen @ self._members[:, layer, points]
                    yield layer, (reports, points, covariance * horizontal * vertical)


@dataclass(frozen=True, eq=False)
class Gain:
    """K = (ρ ∘ Xᶠ Yᵀ) A⁻¹, from the anomalies Y that are `seen`, and what `solve`s A."""

    seen: np.ndarray
    where: cf.Locations
    solve: Callable[[np.ndarray], np.ndarray]
    taper: Taper

    @classmethod
    def of_analysis(cls, analysis: Analysis, taper: Taper) -> Self:
        """In the first form."""
        return cls(analysis.anomalies, analysis.locations, analysis.precision_times, taper)

    @classmethod
    def of_background(
        cls, analysis: Analysis, members: xr.Dataset, inflation: float | None, taper: Taper
    ) -> Self:
        """In the second form, for a background whose `members` the filter has inflated."""
        inflation = inflation or 1.0
        seen = inflation * analysis.background(members)
        solve = partial(ReportCovariance(seen, analysis.locations, taper).solve, analysis=analysis)
        return cls(inflation * seen, analysis.locations, solve, taper)  # once more, for Xᶠ

    def transposed_times(
        self, field: np.ndarray, members: np.ndarray, places: Places
    ) -> np.ndarray:
        """Kᵀ times a field (layer, point) of the forecast, whose anomalies are `members`."""
        covariance = CrossCovariance(self.seen, self.where, members, places, self.taper)
        return self.solve(covariance.times(field))


def increments(
    analysis: Analysis, members: xr.Dataset, names: list[str], taper: Taper
) -> dict[str, xr.Variable]:
    """K d: how far an analysis has moved the mean of some variables, by its own `members`."""
    member = cf.member_dim(members)
    weights = analysis.precision_times(analysis.innovations)
    moved = {}
    for name in names:
        places = Places(members[name].isel({member: 0}, drop=True), taper.space)
        spread = anomalies(places.flat(members[name].variable, [member]))
        covariance = CrossCovariance(analysis.anomalies, analysis.locations, spread, places, taper)
        moved[name] = places.labelled(covariance.transposed_times(weights)).variable
    return moved


def sampling_noise(analysis: Analysis, taper: Taper) -> float:
    """The usual noise of K d by the analysis's members, as a share of the forecast's spread."""
    weights = analysis.precision_times(analysis.innovations)
    variances = weights**2 * (analysis.anomalies**2).sum(0)
    where = analysis.locations
    nearby = -variances  # a report's own part grows no faster than its signal does
    for rows, columns, horizontal in taper.blocks(where.points, where.points):
        vertical = taper.between_heights(where.heights[rows], where.heights[columns])
        nearby[rows] += (horizontal * vertical) ** 2 @ variances[columns]
    return float(np.sqrt(max(nearby.mean(), 0) / (len(analysis.anomalies) - 1)))
