"""Fitting a Gaussian field to scores, in the form that held-out snapshots prefer."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from xda.diffusion import Covariance, batches, evenly, fit_covariance
from xda.emulators.networks._linear import gaussian_denoiser
from xda.emulators.priors._field import GaussianField, predictors
from xda.emulators.priors._hidden import impute, uncensored
from xda.emulators.priors._stationary import Kernels, fit_kernels, lags_of, variograms

HOMOGENEOUS = "homogeneous"
_LOCAL = "local mean and covariance"
_FORMS = HOMOGENEOUS, "local mean", _LOCAL  # each more particular than the last
_CLEAR = 0.05  # the share by which a more particular form must lower the held-out error
_LEVELS = 0.1, 0.3, 1.0, 3.0, 10.0, 100.0  # of noise, at which that error is measured
_JUDGED = 500_000  # values on which it is
_MARGIN = 3  # cells beside a gap, on which it is not
_MOST_LEFT_OUT = 0.9  # of all cells, for the sake of gaps
_ROUNDS = 3  # of drawing the hidden values and fitting again
_AT_ONCE = 1_000_000  # values that are drawn together
_NUMBERS = 2_000_000  # in a local covariance
_CHANCE = 10  # samples that a point's variance weighs as much as the channel's
_RIDGE = 1e-4  # of the regression on the given variables


@dataclass(frozen=True, eq=False)
class Snapshots:
    """An archive as scores (snapshot, channel, *grid), with NaN in its gaps.

    Attributes:
        given: those of the given variables, with 0 in their gaps.
        limits: see `Scores.limits`.
        periodic: whether each axis of the grid wraps round.
        regular: whether the grid is one along which a field may be stationary.
    """

    values: Tensor
    given: Tensor
    limits: Tensor
    periodic: tuple[bool, ...]
    regular: bool

    def take(self, index: np.ndarray) -> "Snapshots":
        """Some of them."""
        return replace(self, values=self.values[index], given=self.given[index])

    def at_most(self, values: int) -> "Snapshots":
        """Evenly spaced ones that hold about that many values."""
        count = max(values // self.values[0].numel(), 2)
        return self.take(evenly(np.arange(len(self.values)), count))

    @property
    def hidden(self) -> Tensor:
        """True in the gaps, and where a value lies at a bound."""
        return ~((self.limits[0] < self.values) & (self.values < self.limits[1]))

    def errors(self, field: GaussianField) -> Tensor:
        """The z of a field."""
        return (self.values - field.mean(self.given)) / field.scale

    def covariance(self, field: GaussianField) -> Covariance:
        """That of a field on their grid."""
        return field.covariance(self.values.shape[2:], self.periodic)

    def completed(self, field: GaussianField, generator: torch.Generator) -> Tensor:
        """The values, with the hidden ones drawn from a field."""
        parts = []
        size = max(_AT_ONCE // self.values[0].numel(), 1)
        for index in batches(np.arange(len(self.values)), size):
            u = self.values[index]
            low = torch.where(u > self.limits[0], u.minimum(self.limits[1]), -math.inf)
            high = torch.where(u < self.limits[1], u.maximum(self.limits[0]), math.inf)
            mean = field.mean(self.given[index])
            low, high = ((end - mean) / field.scale for end in (low, high))
            z = impute(low, high, self.covariance(field), generator)
            parts.append(mean + field.scale * z)
        return torch.cat(parts)


def choose_form(training: Snapshots, held_out: Snapshots, homogeneous: bool | None) -> str:
    """The simplest of the `_FORMS` that no later one clearly beats."""
    if homogeneous:
        return HOMOGENEOUS
    if not training.regular:
        return _LOCAL
    forms = _FORMS if homogeneous is None else _FORMS[1:]
    judged = held_out.at_most(_JUDGED)
    errors = [_error(_fitted(training, form, isotropic=False), judged) for form in forms]
    return next(
        form for form, error in zip(forms, errors, strict=True) if error < min(errors) + _CLEAR
    )


def _error(field: GaussianField, data: Snapshots) -> float:
    """The mean logarithm of the squared error with which a field removes noise."""
    z = data.errors(field)
    noise = torch.randn(z.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    # A gap is taken as the mean, which would mislead the field around it.
    near = _widened(z.isnan())
    judged = z.masked_fill(near, math.nan) if near.float().mean() < _MOST_LEFT_OUT else z
    logs = []
    for sigma in torch.tensor(_LEVELS, device="cpu"):
        noisy = z.nan_to_num() + sigma * noise / field.scale.clamp(min=0.1)
        estimate = gaussian_denoiser(data.covariance(field), noisy, sigma / field.scale.mean())
        logs.append(math.log(((estimate - judged) * field.scale).square().nanmean()))
    return float(np.mean(logs))


def _widened(gaps: Tensor) -> Tensor:
    """Gaps (snapshot, channel, *grid), and the cells within `_MARGIN` of them."""
    pool = F.max_pool2d if gaps.ndim == 4 else F.max_pool1d
    return pool(gaps.float(), 2 * _MARGIN + 1, 1, _MARGIN) > 0


def fit_field(data: Snapshots, form: str, isotropic: bool) -> GaussianField:
    """The field of that form. It is fitted in turn to hidden values that are drawn from it."""
    fit = partial(_fitted, form=form, isotropic=isotropic)
    gaps = data.values.isnan()
    censored = bool((data.hidden & ~gaps).any())
    if form == HOMOGENEOUS and data.values.shape[1] == 1 and not data.given.shape[1]:
        return _alone(data, isotropic) if censored else fit(data)
    field = fit(data)
    if not censored and (form != _LOCAL or (gaps == gaps[0]).all()):
        return field
    generator = torch.Generator().manual_seed(0)
    for _ in range(_ROUNDS):
        values = data.completed(field, generator).masked_fill(gaps.all(0), math.nan)
        field = fit(replace(data, values=values))
    return field


def _alone(data: Snapshots, isotropic: bool) -> GaussianField:
    """That of one bounded channel, whose variogram tells that of its normal scores."""
    lags = lags_of(data.values.shape[2:])
    halves = variograms(data.values.clamp(*data.limits).numpy(), lags)
    halves = uncensored(halves, *data.limits.flatten().tolist())
    zero = torch.zeros_like(data.limits[0])
    kernels = fit_kernels(halves, lags, np.ones(1), isotropic)
    return GaussianField(zero, zero + 1, zero.new_zeros(1, 0), kernels)


def _fitted(data: Snapshots, form: str, isotropic: bool) -> GaussianField:
    """The field of the values as they are."""
    values = data.values
    axes = [0, *range(2, values.ndim)] if form == HOMOGENEOUS else [0]
    inputs = predictors(data.given)
    usual = inputs.mean(axes, keepdim=True)
    anomalies = values - values.nanmean(axes, keepdim=True)
    slopes = _slopes(inputs - usual, anomalies)
    residuals = values - torch.einsum("cp,np...->nc...", slopes, inputs)
    centre = residuals.nanmean(axes, keepdim=True).nan_to_num()
    residuals = residuals - centre
    scale = _scale(residuals, axes)
    z = residuals / scale
    if form != _LOCAL:
        return GaussianField(centre[0], scale[0], slopes, kernels_of(z.numpy(), isotropic))
    periodic = [axis for axis, closed in enumerate(data.periodic, 2) if closed]
    masked = int(z.isnan().all(0).sum())
    covariance = fit_covariance(z.nan_to_num(), periodic, _NUMBERS, masked)
    return GaussianField(centre[0], scale[0], slopes, covariance)


def _slopes(inputs: Tensor, targets: Tensor) -> Tensor:
    """(target, input), by least squares over all samples and points."""
    x = inputs.movedim(1, 0).flatten(1).double()
    slopes = []
    for target in targets.movedim(1, 0).flatten(1).double():
        known = x[:, target.isfinite()]
        ridge = _RIDGE * max(known.shape[1], 1) * torch.eye(len(x), device="cpu")
        slopes.append(torch.linalg.solve(known @ known.T + ridge, x @ target.nan_to_num()))
    return torch.stack(slopes).float()


def _scale(residuals: Tensor, axes: list[int]) -> Tensor:
    """Their standard deviation. That of a single point is drawn toward its channel's."""
    squares = residuals.square()
    everywhere = squares.nanmean([0, *range(2, squares.ndim)], keepdim=True).nan_to_num(1.0)
    counts = squares.isfinite().sum(axes, keepdim=True)
    variance = (squares.nansum(axes, keepdim=True) + _CHANCE * everywhere) / (counts + _CHANCE - 1)
    return variance.sqrt().clamp(min=1e-4)


def kernels_of(z: np.ndarray, isotropic: bool) -> Kernels:
    """Those of the channels' principal components."""
    rows = np.moveaxis(z, 1, 0).reshape(z.shape[1], -1)
    known = np.isfinite(rows).astype(np.float32)
    rows = np.nan_to_num(rows).astype(float)
    variances, rotation = np.linalg.eigh(rows @ rows.T / (known @ known.T).clip(1))
    components = np.einsum("cm,nc...->nm...", rotation.astype(np.float32), np.nan_to_num(z))
    # Where one channel is missing, the others would leak into every component.
    gaps = np.isnan(z).any(1, keepdims=True)
    if gaps.mean() > _MOST_LEFT_OUT:
        gaps = np.isnan(z).all(1, keepdims=True)
    components = np.where(gaps, np.nan, components)
    lags = lags_of(z.shape[2:])
    kernels = fit_kernels(variograms(components, lags), lags, variances.clip(1e-6), isotropic)
    return replace(kernels, rotation=rotation)
