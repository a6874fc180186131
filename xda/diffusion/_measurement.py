"""Observations as guidance sees them: divided by their errors, and as functions of z."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from xda.diffusion._batched import norm
from xda.diffusion._covariance import Covariance, LayeredCovariance
from xda.diffusion._solvers import cg, function_times, identity

DENSE_LIMIT = 1500  # observations up to which factorising their covariance beats iterating
_SMALL = 16  # the same, where each member has its own
_TOLERANCE = 0.01  # of conjugate gradients: a tenth of any observation's error at most
_TYPICAL = 0.2  # of that, for the root mean square of many observations
_LANCZOS = 8  # steps, which whiten within 3%
_MILD = 30  # the largest eigenvalue of S for which they do
_CHUNK = 1_000_000  # values that are multiplied at once, which stay in the cache
_PRECISE = 300  # spread over error, beyond which S has a condition of 1e5 and float32 fails
_SINGLE_NORM = 3e4  # of S, up to which float32's rounding stays below 1% of the I in it


@dataclass(eq=False)
class SharedFactors:
    """Factorisations of the innovations' covariance S, which hold for as long as H and R do."""

    cholesky: dict[float, tuple[Tensor, bool]] = field(default_factory=dict)  # by noise level
    inverse_root: Tensor | None = None  # without noise


@dataclass(frozen=True, eq=False)
class Linearised:
    """The residual r = R^(-1/2) (y − h(z)), of shape (member, observation), and H = −∂r/∂z.

    If H is the same for every member, `forward` and `adjoint` take any number of rows, and
    `factors` keeps factorisations for as long as H holds. If H differs between members only by a
    factor on each row, `scaled` has the H that they share, and those factors.
    """

    residual: Tensor
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    factors: SharedFactors | None = None
    scaled: "tuple[Linearised, Tensor] | None" = None


Measurement = Callable[[Tensor, float], Linearised]  # about an estimate of z₀ from a noise level


class Innovations:
    """S = I + H C Hᵀ: the residual's covariance, where C is what σ leaves of the fitted Q."""

    def __init__(self, obs: Linearised, covariance: Covariance, sigma: float) -> None:
        self.obs = obs
        self.covariance = covariance
        self._left = covariance.left(sigma)
        self.count = obs.residual.shape[1]
        self.factor: Tensor | None = None
        self.precise = False  # whether single precision would lose the I in S
        if obs.factors is not None and self.count <= DENSE_LIMIT:
            if sigma not in obs.factors.cholesky:
                obs.factors.cholesky[sigma] = _cholesky(self._shared_matrix())
            self.factor, self.precise = obs.factors.cholesky[sigma]
        elif self.count <= _SMALL:
            self.factor, self.precise = _cholesky(self._member_matrices())

    def gain(self, w: Tensor) -> Tensor:
        """C Hᵀ w."""
        return self.covariance.times(self.obs.adjoint(w), self._left)

    def solve(self, r: Tensor) -> Tensor:
        """S⁻¹ r."""
        if self.factor is None:
            tolerance = _TOLERANCE * _size(r).clamp(max=10)
            return cg(self._product, r, 1000, tolerance, identity, _size)[0]
        # cholesky_solve would make the host wait for a GPU.
        columns = r.double().T if self.factor.ndim == 2 else r.double()[..., None]
        columns = torch.linalg.solve_triangular(self.factor, columns, upper=False)
        columns = torch.linalg.solve_triangular(self.factor.mT, columns, upper=True)
        return columns.mT.reshape(r.shape).to(r.dtype)

    def whitened(self, r: Tensor) -> Tensor:
        """S^(-1/2) r by a few products; NaN where S is too ill-conditioned for that."""

        def inverse_root(values: Tensor) -> Tensor:
            return torch.where(values < _MILD, values.clamp(min=1).rsqrt(), torch.nan)

        return function_times(inverse_root, self._product, r, _LANCZOS)

    def correction(self, r: Tensor) -> Tensor:
        """C Hᵀ S⁻¹ r; in double precision if precise observations could cancel one another."""
        return self.gain(self.solve(r.double() if self.precise else r)).to(r.dtype)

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
        if self.obs.scaled is None or self.count > DENSE_LIMIT:
            return w + self.obs.forward(self._where_seen(self.obs.adjoint(w)))
        gains = self.obs.scaled[1].double()
        return w + (gains * ((gains * w) @ self._unscaled)).to(w.dtype)

    @cached_property
    def _unscaled(self) -> Tensor:
        """H C Hᵀ, for the H that the members share."""
        assert self.obs.scaled is not None
        shared = self.obs.scaled[0]
        r = self.obs.residual
        units = torch.eye(self.count, dtype=r.dtype, device=r.device)
        parts = units.split(max(_CHUNK // self.covariance.size, 1))
        matrix = torch.cat([shared.forward(self._where_seen(shared.adjoint(w))) for w in parts])
        return (matrix + matrix.T).double() / 2

    @cached_property
    def _where_seen(self) -> Callable[[Tensor], Tensor]:
        """v ↦ C v, which need only hold among the channels that H reads."""
        if not isinstance(self.covariance, LayeredCovariance):
            return partial(self.covariance.times, f=self._left)
        r = self.obs.residual
        # Weights that no combination of reports cancels by chance.
        uneven = 2 + torch.arange(1, self.count + 1, dtype=r.dtype, device=r.device).sin()
        sensitivity = self.obs.adjoint(uneven.expand_as(r))
        seen = sensitivity.flatten(2).any(2).any(0).nonzero()[:, 0]
        if not len(seen):
            return identity
        part = self.covariance.among(seen)
        left = self._left  # a closure on self would be a cycle, and keep its tensors alive
        return lambda v: v.index_copy(1, seen, part.times(v[:, seen], left))

    def _shared_matrix(self) -> Tensor:
        rows = max(_CHUNK // self.covariance.size, 1)
        device = self.obs.residual.device
        for dtype in (self.obs.residual.dtype, torch.float64):
            units = torch.eye(self.count, dtype=dtype, device=device)
            matrix = torch.cat([self._product(part) for part in units.split(rows)])
            # Single precision will do if its rounding is small beside the I in S.
            if dtype == torch.float64 or float(matrix.abs().sum(1).max()) < _SINGLE_NORM:
                break
        return matrix.double()

    def _member_matrices(self) -> Tensor:
        r = self.obs.residual
        units = torch.eye(self.count, dtype=r.dtype, device=r.device)
        return torch.stack([self._product(u.expand_as(r)) for u in units], 1).double()


def _size(r: Tensor) -> Tensor:
    """The norm of few residuals. Of many, a multiple of the typical one, or else the largest."""
    typical = norm(r) / max(_TYPICAL * math.sqrt(r.shape[1]), 1)
    return typical.maximum(r.abs().amax(1, keepdim=True))


def _cholesky(matrix: Tensor) -> tuple[Tensor, bool]:
    """The factor of a matrix that is at least I but for rounding, and whether it needs doubles."""
    matrix = (matrix + matrix.mT).nan_to_num() / 2
    factor, failed = torch.linalg.cholesky_ex(matrix)
    largest = float(torch.where(failed.any(), torch.inf, factor.max()))
    if largest < math.inf:
        return factor, largest > _PRECISE
    values, vectors = torch.linalg.eigh(matrix)
    least = (1e-13 * values[..., -1:]).clamp(min=1)
    return torch.linalg.cholesky(vectors * values.maximum(least)[..., None, :] @ vectors.mT), True
