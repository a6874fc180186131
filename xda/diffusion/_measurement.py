"""Observations as guidance sees them: divided by their errors, and as functions of z."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from xda.diffusion._batched import norm
from xda.diffusion._covariance import Covariance
from xda.diffusion._solvers import cg, identity

DENSE_LIMIT = 1500  # observations up to which factorising their covariance beats iterating
_SMALL = 16  # the same, where each member has its own
_TOLERANCE = 0.01  # of conjugate gradients: a tenth of an observation's error at most
_CHUNK = 1_000_000  # values that are multiplied at once, which stay in the cache
_PRECISE = 300  # spread over error, beyond which S has a condition of 1e5 and float32 fails
_SINGLE_NORM = 3e4  # of S, up to which float32's rounding stays below 1% of the I in it


@dataclass(eq=False)
class SharedFactors:
    """Factorisations of the innovations' covariance S, which hold for as long as H and R do."""

    cholesky: dict[float, Tensor] = field(default_factory=dict)  # by noise level
    inverse_root: Tensor | None = None  # without noise


@dataclass(frozen=True, eq=False)
class Linearised:
    """The residual r = R^(-1/2) (y − h(z)), of shape (member, observation), and H = −∂r/∂z.

    If H is the same for every member, `forward` and `adjoint` take any number of rows, and
    `factors` keeps factorisations for as long as H holds.
    """

    residual: Tensor
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    factors: SharedFactors | None = None


Measurement = Callable[[Tensor, float], Linearised]  # about an estimate of z₀ from a noise level


class Innovations:
    """S = I + H C Hᵀ: the residual's covariance, where C is what σ leaves of the fitted Q."""

    def __init__(self, obs: Linearised, covariance: Covariance, sigma: float) -> None:
        self.obs, self.covariance, self.sigma = obs, covariance, sigma
        self.count = obs.residual.shape[1]
        self.factor: Tensor | None = None
        if obs.factors is not None and self.count <= DENSE_LIMIT:
            if sigma not in obs.factors.cholesky:
                obs.factors.cholesky[sigma] = self._shared_factor()
            self.factor = obs.factors.cholesky[sigma]
        elif self.count <= _SMALL:
            self.factor = self._member_factors()

    def gain(self, w: Tensor) -> Tensor:
        """C Hᵀ w."""
        return self.covariance.times(self.obs.adjoint(w), self.covariance.left(self.sigma))

    def solve(self, r: Tensor) -> Tensor:
        """S⁻¹ r."""
        if self.factor is None:
            tolerance = _TOLERANCE * norm(r).clamp(max=10)
            return cg(self._product, r, 1000, tolerance, identity)[0]
        if self.factor.ndim == 2:
            return torch.cholesky_solve(r.double().T, self.factor).T.to(r.dtype)
        return torch.cholesky_solve(r.double()[..., None], self.factor)[..., 0].to(r.dtype)

    def correction(self, r: Tensor) -> Tensor:
        """C Hᵀ S⁻¹ r; in double precision if precise observations could cancel one another."""
        precise = self.factor is not None and float(self.factor.max()) > _PRECISE
        return self.gain(self.solve(r.double() if precise else r)).to(r.dtype)

    def log_density(self) -> Tensor:
        """log N(r | 0, S) of each member, up to a constant.

        For many observations through a nonlinear operator, det S counts as constant too.
        """
        r = self.obs.residual
        density = -0.5 * (r.double() * self.solve(r).double()).sum(1)
        if self.factor is None:
            return density
        return density - self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def _product(self, w: Tensor) -> Tensor:
        return w + self.obs.forward(self.gain(w))

    def _shared_factor(self) -> Tensor:
        rows, device = max(_CHUNK // self.covariance.size, 1), self.obs.residual.device
        for dtype in (self.obs.residual.dtype, torch.float64):
            units = torch.eye(self.count, dtype=dtype, device=device)
            matrix = torch.cat([self._product(part) for part in units.split(rows)])
            # Single precision will do if its rounding is small beside the I in S.
            if dtype == torch.float64 or float(matrix.abs().sum(1).max()) < _SINGLE_NORM:
                break
        return _cholesky(matrix.double())

    def _member_factors(self) -> Tensor:
        r = self.obs.residual
        units = torch.eye(self.count, dtype=r.dtype, device=r.device)
        return _cholesky(torch.stack([self._product(u.expand_as(r)) for u in units], 1).double())


def _cholesky(matrix: Tensor) -> Tensor:
    """The factor of a matrix that is at least I, but for rounding."""
    matrix = (matrix + matrix.mT).nan_to_num() / 2
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    least = (1e-13 * values[..., -1:]).clamp(min=1)
    return torch.linalg.cholesky(vectors * values.maximum(least)[..., None, :] @ vectors.mT)
