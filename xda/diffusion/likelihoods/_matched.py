"""Guidance by reports whose errors are not Gaussian.

At each noise level, a member needs ∫ p(y | z₀) N(z₀ | D, V) dz₀. Expectation propagation finds the
Gaussian reports that have the same effect, and so the guidance's linear system keeps its form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from xda.diffusion._covariance import Covariance
from xda.diffusion._measurement import DENSE_LIMIT, Linearised, Measurement
from xda.diffusion._noise import Noise
from xda.diffusion._transition import Denoiser, Transition
from xda.diffusion.likelihoods._likelihood import Likelihood
from xda.diffusion.likelihoods._propagation import Neighbours, Substitutes, propagate
from xda.diffusion.likelihoods._tilted import Curve, Pieces

_ROUNDS = 4  # of expectation propagation
_APART = 0.02  # the sum of a report's squared correlations, below which it needs no round
_FEW = 64  # reports up to which each member's own covariance is exact
_PROBES = 128  # draws that tell a covariance that is not exact
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Reports:
    """One step's: their `law`, and the groups of `neighbours` in which they are matched together.

    It keeps their `covariances` by noise level, which serve all batches.
    """

    law: Likelihood
    neighbours: Neighbours
    covariances: dict[float, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Tangent:
    """The reports about one estimate of z₀, each as a function of one linear measure of z.

    Attributes:
        linear: gives those measures.
        curve: from their standard deviations (member, report), each report's h − y along its own.
        shared: the same maps for any number of rows, if they are alike for all members.
    """

    linear: Linearised
    curve: Callable[[Tensor], Curve]
    shared: Linearised | None


Tangents = Callable[[Tensor, float], Tangent]  # about an estimate of z₀ from a noise level


def straight(measure: Measurement) -> Tangents:
    """Those of reports that are taken as linear in z."""

    def tangent(z: Tensor, sigma: float) -> Tangent:
        linear = measure(z, sigma)
        gap = -linear.residual.double()
        shared = None if linear.factors is None else linear
        return Tangent(linear, lambda std: Curve.straight(gap, std), shared)

    return tangent


class MatchedMeasurement:
    """The `Measurement` of such `reports`.

    Before any noise level is seen, z has the `covariance` times `size`².
    """

    def __init__(
        self,
        reports: Reports,
        tangents: Tangents,
        transition: Transition,
        covariance: Covariance,
        size: float = 1.0,
    ) -> None:
        self.reports = reports
        self.tangents = tangents
        self.zero = Denoiser(transition).zero
        self.covariance = covariance
        self.size = size

    def __call__(self, z: Tensor, sigma: float) -> Linearised:
        tangent = self.tangents(z, sigma)
        sites, std = self._matched(tangent, self._covariance(tangent, sigma))
        linear = tangent.linear
        gain = torch.where(std > 0, sites.gain / std, 0).to(z.dtype)
        return Linearised(
            sites.residual.where(std > 0, 0).to(z.dtype),
            lambda v: gain * linear.forward(v),
            lambda w: linear.adjoint(gain * w),
            scaled=None if tangent.shared is None else (tangent.shared, gain),
        )

    def log_density(self, covariance: Tensor | None = None) -> Tensor:
        """log p(y | past), with the `covariance` of h (member, report, report) if it is known."""
        tangent = self.tangents(self.zero, math.inf)
        if covariance is None:
            blocks = self._covariance(tangent, math.inf)
        else:
            blocks = self._blocks(covariance)
        return self._matched(tangent, blocks)[0].log_evidence

    def _matched(self, tangent: Tangent, covariance: Tensor) -> tuple[Substitutes, Tensor]:
        neighbours = self.reports.neighbours
        std, correlation = neighbours.standardised(covariance)
        std = std.expand(len(self.zero), -1)
        pieces = Pieces(self.reports.law, tangent.curve(std))
        alike = tangent.shared is not None or correlation.shape[-1] == 1  # in every batch
        apart = alike and correlation.square().sum(-1).max() < 1 + _APART
        return propagate(pieces, correlation, neighbours, 0 if apart else _ROUNDS), std

    def _covariance(self, tangent: Tangent, sigma: float) -> Tensor:
        """That of the measures, as σ leaves it: (member or 1, group, slot, slot)."""
        count = tangent.linear.residual.shape[1]
        if tangent.shared is None:
            find = self._by_products if count <= _FEW else self._by_probes
            return find(tangent.linear, sigma, False)
        known = self.reports.covariances
        if sigma not in known:
            find = self._by_products if count <= DENSE_LIMIT else self._by_probes
            known[sigma] = find(tangent.shared, sigma, True)
        return known[sigma]

    def _by_products(self, linear: Linearised, sigma: float, shared: bool) -> Tensor:
        left = self.covariance.left(sigma / self.size)
        r = linear.residual
        units = torch.eye(r.shape[1], dtype=r.dtype, device=r.device)

        def product(w: Tensor) -> Tensor:
            return linear.forward(self.covariance.times(linear.adjoint(w), left))

        return self._blocks(self.size**2 * self._of_rows(product, units, shared).double())

    def _by_probes(self, linear: Linearised, sigma: float, shared: bool) -> Tensor:
        like = self.zero[:1].expand(_PROBES, *self.zero.shape[1:])
        probes = Noise.seeded(0, "probes", _PROBES, like.device).like(like)

        def seen(white: Tensor) -> Tensor:
            return linear.forward(self.covariance.root(white, sigma / self.size))

        roots = self.reports.neighbours.grouped(self._of_rows(seen, probes, shared).double())
        return self.size**2 / _PROBES * torch.einsum("mpgi,mpgj->mgij", roots, roots)

    def _of_rows(self, function: Callable[[Tensor], Tensor], rows: Tensor, shared: bool) -> Tensor:
        """(member or 1, row, report), from a `function` that may differ between the members."""
        if shared:
            at_once = max(_VALUES_AT_ONCE // self.zero[0].numel(), 1)
            return torch.cat([function(part) for part in rows.split(at_once)])[None]
        return torch.stack([function(row.expand(len(self.zero), *row.shape)) for row in rows], 1)

    def _blocks(self, covariance: Tensor) -> Tensor:
        index = self.reports.neighbours.index
        return covariance[:, index[:, :, None], index[:, None]]
