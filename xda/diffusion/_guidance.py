"""Guidance: denoisers for E[z₀ | z, y], built on a model's denoiser for E[z₀ | z]."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from xda.diffusion._batched import dot, norm, per_member, ratio
from xda.diffusion._measurement import Innovations, Linearised, Measurement
from xda.diffusion._noise import Noise
from xda.diffusion._solvers import SOLVERS, identity
from xda.diffusion._transition import Denoiser, Transition

FEW_OBSERVATIONS = 4  # for which H V Hᵀ is found exactly, at the cost of as many products
_ITERATIONS = 16  # at most, where no fitted covariance preconditions the solve
_TOLERANCE = 0.02  # of the solve, in observation errors: too little for a score to show
# The weights in `MMPS._cap`, which are loose enough that only a solve that blew up is cut.
_CAP_PLAIN = 3
_CAP_SPREAD = 4
_EDM_SIGMA_MAX = 80  # the highest noise level for data of unit spread (Karras et al. 2022)
_SECANT = 0.05  # of the noise level: the size of a difference that stands for a derivative
_NEGATIVE = -0.1  # an eigenvalue of H V Hᵀ that rounding cannot explain

Spread = Callable[[Tensor], Tensor]


class CovarianceGuidance(Denoiser):
    """D + C Hᵀ (I + H C Hᵀ)⁻¹ r, with the fitted C for Var[z₀ | z]. It needs no backward pass."""

    def __init__(self, transition: Transition, measure: Measurement) -> None:
        super().__init__(transition)
        self.measure = measure

    def __call__(self, z: Tensor, sigma: float) -> Tensor:
        return self._guide(z, sigma, None)

    def draw(self, z: Tensor, sigma: float, noise: Noise) -> Tensor:
        """Scatter D as without observations, then correct it toward perturbed ones."""
        return self._guide(z, sigma, noise)

    def _guide(self, z: Tensor, sigma: float, noise: Noise | None) -> Tensor:
        clean, obs, residual = self._observe(z, super().__call__(z, sigma), sigma, noise)
        assert self.transition.covariance is not None
        fitted = Innovations(obs, self.transition.covariance, sigma)
        return clean + fitted.correction(residual)

    def _observe(
        self, z: Tensor, clean: Tensor, sigma: float, noise: Noise | None
    ) -> tuple[Tensor, Linearised, Tensor]:
        """D, the observations linearised about it, and r. With noise, D and r are perturbed."""
        obs = self.measure(clean, sigma)
        if noise is None:
            return clean, obs, obs.residual
        scatter = self._scatter(z, clean, sigma, noise)
        error = noise.at("error").like(obs.residual)
        return clean + scatter, obs, obs.residual + error - obs.forward(scatter)


class _JacobianGuidance(CovarianceGuidance):
    """Guidance with V = σ² Cov(ε) Jᵀ, where J is the denoiser's Jacobian (Tweedie's formula)."""

    def _guide(self, z: Tensor, sigma: float, noise: Noise | None) -> Tensor:
        if math.isinf(sigma):
            return super()._guide(z, sigma, noise)
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            denoised = Denoiser.__call__(self, z, sigma)
        if not denoised.requires_grad:
            raise ValueError(
                "guidance needs the denoiser's gradient, but its result does not depend on `noisy` "
                "through torch: look for torch.no_grad(), .detach() or NumPy calls in it"
            )
        clean, obs, residual = self._observe(z.detach(), denoised.detach(), sigma, noise)

        def spread(w: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(denoised, z, obs.adjoint(w), retain_graph=True)
            return sigma**2 * self.transition.law.times(pulled)

        return clean + self._correction(obs, residual, spread, sigma)

    def _correction(self, obs: Linearised, r: Tensor, spread: Spread, sigma: float) -> Tensor:
        """The change of D, given `spread`, which is w ↦ V Hᵀ w."""
        raise NotImplementedError


class DPS(_JacobianGuidance):
    """D + ζ V Hᵀ r: the likelihood's gradient at D, as if z₀ were known.

    ζ is 1 unless that would overshoot the observations; it then stops at the least misfit.
    """

    def _correction(self, obs: Linearised, r: Tensor, spread: Spread, sigma: float) -> Tensor:
        step = spread(r)
        return step * per_member(_best_multiple(obs.forward(step), r).clamp(0, 1), step)


@dataclass(frozen=True)
class Solve:
    """How MMPS solves its linear system."""

    solver: str = "gmres"
    iterations: int | None = None
    shrinkage: float = 0.0
    safeguard: bool = True
    differences: bool = False  # of the denoiser, in the place of backward passes


class MMPS(_JacobianGuidance):
    """D + V Hᵀ (I + H V Hᵀ)⁻¹ r, at one backward pass for each product with V.

    A fitted covariance C serves three times: V is shrunk toward it, it preconditions the solve, and
    it explains whatever part of r the iterations left.

    V = σ² ∂D/∂z is the covariance of z₀ given z. Without a backward pass, V Hᵀ w ≈ D(z + σ² Hᵀ w) −
    D(z), which is how far an exact denoiser's mean moves when the density is multiplied by exp(wᵀ H
    z₀). A learnt denoiser is less exact, so differences cost accuracy where reports are dense.
    """

    def __init__(self, transition: Transition, measure: Measurement, solve: Solve) -> None:
        super().__init__(transition, measure)
        self.solve = solve

    def _guide(self, z: Tensor, sigma: float, noise: Noise | None) -> Tensor:
        if math.isinf(sigma) or not self.solve.differences:
            return super()._guide(z, sigma, noise)
        denoised = Denoiser.__call__(self, z, sigma)
        clean, obs, residual = self._observe(z, denoised, sigma, noise)

        def spread(w: Tensor) -> Tensor:
            """A factor exp(wᵀ H z₀) on the density moves its mean to D(z + σ² Cov(ε) Hᵀ w)."""
            shift = sigma**2 * self.transition.law.times(obs.adjoint(w))
            if self.transition.covariance is None:
                size = _SECANT * sigma * shift[0].numel() ** 0.5
                length = ratio(torch.full_like(norm(residual), size), norm(shift.flatten(1)))
            else:  # the preconditioned w is the solution for a unit residual, so go all the way
                length = ratio(norm(residual), norm(w).clamp(min=1))
            length = per_member(length[:, 0], z)
            return ratio(Denoiser.__call__(self, z + length * shift, sigma) - denoised, length)

        return clean + self._correction(obs, residual, spread, sigma)

    def _correction(self, obs: Linearised, r: Tensor, spread: Spread, sigma: float) -> Tensor:
        covariance = self.transition.covariance
        fitted = None if covariance is None else Innovations(obs, covariance, sigma)
        product = _RecordedProduct(obs, spread, fitted, self.solve.shrinkage)
        count = r.shape[1]
        iterations = self._iterations(count)
        # In units of the errors, so that precise observations cannot hide the misfit of others.
        tolerance = norm(r).clamp(max=1) * (1e-5 if self.solve.iterations else _TOLERANCE)
        precondition = fitted.solve if fitted else identity
        solver = SOLVERS[self.solve.solver]
        w, coefficients = solver(product, r, iterations, tolerance, precondition)
        solved = w if self.solve.solver == "gmres" and iterations == count else None

        guarded = self.solve.safeguard and not self.transition.gaussian
        if guarded:
            directions = torch.stack(product.directions, 1)
            w, coefficients = _mend_curvature(directions, product.images, r, w, coefficients)
        change = product.combine(coefficients)
        if fitted and (fitted.precise or w is not solved):
            change = change + fitted.correction(r - w - obs.forward(change))
        if guarded:
            change = self._cap(change, product.plain_change(r), sigma)
        return change

    def _iterations(self, count: int) -> int:
        """The most iterations to spend on `count` observations."""
        if self.solve.iterations:
            return min(self.solve.iterations, count)
        if count <= FEW_OBSERVATIONS:
            return count
        return min(_ITERATIONS, count) if self.transition.covariance is None else 1

    def _cap(self, change: Tensor, plain: Tensor, sigma: float) -> Tensor:
        """Keep the largest change within some times a `plain` one, plus some of the noise."""
        spread = 1.0
        if self.transition.covariance is None:
            spread = max(self.transition.sigma_range[1] / _EDM_SIGMA_MAX, 1.0)
        size = change.flatten(1).abs().amax(1)
        plain_size = plain.flatten(1).abs().amax(1)
        limit = _CAP_PLAIN * plain_size + _CAP_SPREAD * sigma * spread / math.hypot(sigma, spread)
        return change * per_member((limit / size).clamp(max=1), change)


class _RecordedProduct:
    """w ↦ (I + H V Hᵀ) w. It keeps each V Hᵀ w, so that the solution's needs no further product."""

    def __init__(
        self, obs: Linearised, spread: Spread, fitted: Innovations | None, shrinkage: float
    ) -> None:
        self.obs = obs
        self.spread = spread
        self.fitted = fitted
        self.shrinkage = shrinkage
        self.directions: list[Tensor] = []  # each w
        self.steps: list[Tensor] = []  # V Hᵀ w
        self.images: list[Tensor] = []  # H V Hᵀ w
        self.first_gain: Tensor | None = None  # C Hᵀ w of the first w, if shrinkage needed it

    def __call__(self, w: Tensor) -> Tensor:
        step = self.spread(w)
        if self.fitted and self.shrinkage:
            gain = self.fitted.gain(w)
            if self.first_gain is None:
                self.first_gain = gain
            step = step.lerp(gain, self.shrinkage)
        self.directions.append(w)
        self.steps.append(step)
        self.images.append(self.obs.forward(step))
        return w + self.images[-1]

    def combine(self, coefficients: Tensor) -> Tensor:
        """V Hᵀ w, for the w that has these coefficients (member, direction)."""
        change = per_member(coefficients[:, 0], self.steps[0]) * self.steps[0]
        for coefficient, step in zip(coefficients.T[1:], self.steps[1:], strict=True):
            change.addcmul_(per_member(coefficient, step), step)
        return change

    def plain_change(self, r: Tensor) -> Tensor:
        """A change of D that does not rely on the Jacobian, and so cannot blow up."""
        if self.fitted:  # the first direction lies along S⁻¹ r, so this needs no more solves
            first = self.directions[0]
            slope = self.fitted.gain(first) if self.first_gain is None else self.first_gain
            image = first + self.obs.forward(slope)
        else:  # the residual in z's units
            slope = self.obs.adjoint(r)
            image = self.obs.forward(slope)
        return slope * per_member(_best_multiple(image, r), slope)


def _best_multiple(image: Tensor, r: Tensor) -> Tensor:
    """The factor that brings each member's `image` nearest to its r."""
    return ratio(dot(image, r), dot(image, image))[:, 0]


def _mend_curvature(
    directions: Tensor, images: list[Tensor], r: Tensor, w: Tensor, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve again for members whose H V Hᵀ is negative somewhere in the Krylov space.

    A learned Jacobian is no covariance, so I + H V Hᵀ can be near singular. The symmetric part is
    projected on the space, and its eigenvalues are replaced by their absolute values.
    """
    lengths = norm(directions.double())
    unit = ratio(directions.double(), lengths).nan_to_num()
    moved = ratio(torch.stack(images, 1).double(), lengths).nan_to_num()
    sizes, mixes = _eigh(unit @ unit.mT)
    mixes = mixes * torch.where(sizes > 1e-8, sizes.rsqrt(), 0)[:, None]  # to an orthonormal basis
    projected = mixes.mT @ (unit @ moved.mT) @ mixes
    values, vectors = _eigh((projected + projected.mT) / 2)
    broken = values[:, :1] < _NEGATIVE
    if r.device.type == "cpu" and not broken.any():  # to ask a GPU would cost more than it saves
        return w, coefficients
    modes = mixes @ vectors
    values = values[..., None]
    amounts = modes.mT @ (unit @ r.double()[..., None]) / (1 + values.abs())
    mended = (modes @ amounts * unit).sum(1).to(w.dtype)
    flipped = ratio(modes @ (amounts * values.sign()), lengths)[..., 0].to(w.dtype)
    return torch.where(broken, mended, w), torch.where(broken, flipped, coefficients)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 1:
        return matrix[..., 0], torch.ones_like(matrix)
    return torch.linalg.eigh(matrix)  # type: ignore[no-any-return]
