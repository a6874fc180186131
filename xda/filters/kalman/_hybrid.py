"""The analysis's mean, from a blend of the members' covariance and a static one."""

import math

import numpy as np
import torch
from torch import Tensor

from xda.bridge import to_tensor
from xda.filters._step import Step
from xda.filters.kalman._update import by_tiles
from xda.filters.learning._groups import embedded
from xda.filters.learning._learner import Settings

_PAIRS = 10_000_000  # of a point and a report, whose taper is held at once


def with_hybrid_mean(analysis: Tensor, prior: Tensor, settings: Settings, step: Step) -> Tensor:
    """The `analysis` (member, size), moved so that its mean is x̄ + C Hᵀ (H C Hᵀ + R)⁻¹ d.

    C = λ² ρ ∘ ((1 − b) P + b B), where P is the covariance of the `prior` members. The spread stays
    that of the local analyses.
    """
    departures = step.departures
    workspace = step.workspace
    device = prior.device
    assert departures.static is not None and workspace.static is not None
    columns = workspace.localisation.columns
    patterns = workspace.static.patterns
    of_members = settings.inflation * math.sqrt(1 - settings.hybrid)
    of_static = settings.inflation * math.sqrt(settings.hybrid)
    seen = np.vstack(
        [of_members * departures.ensemble.values, of_static * departures.static.values]
    )
    roots = to_tensor(seen, device)
    reports = _placed(departures.where.points, departures.where.heights, settings, step)
    matrix = roots.T @ roots
    rows = max(_PAIRS // len(reports), 1)
    for start in range(0, len(reports), rows):
        matrix[start : start + rows] *= _taper(reports[start : start + rows], reports)
    matrix.diagonal().add_(1)
    solved = torch.linalg.solve_ex(matrix, to_tensor(departures.values, device))[0]
    weighted = (roots * solved).T
    tile = columns.tile(step.comm)
    patterns = patterns.unflatten(1, columns.shape)[:, :, tile]

    def update(both: Tensor) -> Tensor:
        before, after = both.unbind(1)
        mean = before.mean(0)
        change = torch.zeros_like(mean)
        for channels in columns.layers:
            places = _placed(
                columns.points[tile], columns.heights[channels[0], tile], settings, step
            )
            index = to_tensor(channels, device)
            for start in range(0, len(places), rows):
                part = slice(start, start + rows)
                weights = (_taper(places[part], reports) @ weighted).T[:, None].to(mean.dtype)
                anomalies = (before[:, :, part] - mean[:, part])[:, index]
                ensemble = (anomalies * weights[: len(before)]).sum(0) / math.sqrt(len(before) - 1)
                history = (patterns[:, :, part][:, index] * weights[len(before) :]).sum(0)
                scale = of_static * departures.static_scale
                change[index, part] = (of_members * ensemble + scale * history).to(mean.dtype)
        return (after + (mean + change - after.mean(0)))[:, None]

    return by_tiles(torch.stack([prior, analysis], 1), step, update)[:, 0]


def _placed(points: np.ndarray, heights: np.ndarray, settings: Settings, step: Step) -> Tensor:
    """Positions (point, axis) in units of the taper's lengths; NaN where unknown."""
    space = step.workspace.space
    reach = step.departures.reach
    heights = space.in_scale_heights(heights) if settings.given_vertical else heights
    horizontal = embedded(points, space) / (reach * settings.hybrid_radius)
    places = np.column_stack([horizontal, heights / (reach * settings.vertical)])
    return to_tensor(places, step.workspace.valid.device)


def _taper(first: Tensor, second: Tensor) -> Tensor:
    squares = first.new_zeros(len(first), len(second))
    for a, b in zip(first.T, second.T, strict=True):
        squares += (a[:, None] - b).square_().nan_to_num_()
    return squares.mul_(-0.5).clamp_(min=-50).exp_()
