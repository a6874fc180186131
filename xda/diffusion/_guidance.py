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
_CAP_PLAIN, _CAP_SPREAD = 3, 4  # loose enough that only a solve that blew up is cut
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
        covariance, count = self.transition.covariance, r.shape[1]
        fitted = None if covariance is None else Innovations(obs, covariance, sigma)
        directions, steps, images = [], [], []
        first_gain: Tensor | None = None

        def product(w: Tensor) -> Tensor:
            nonlocal first_gain
            step = spread(w)
            if fitted and self.solve.shrinkage:
                gain = fitted.gain(w)
                first_gain = gain if first_gain is None else first_gain
                step = step.lerp(gain, self.solve.shrinkage)
            directions.append(w)
            steps.append(step)
            images.append(obs.forward(step))
            return w + images[-1]

        usual = count if count <= FEW_OBSERVATIONS else 1 if fitted else _ITERATIONS
        iterations = min(self.solve.iterations or usual, count)
        # In units of the errors, so that precise observations cannot hide the misfit of others.
        tolerance = norm(r).clamp(max=1) * (1e-5 if self.solve.iterations else _TOLERANCE)
        solver, precondition = SOLVERS[self.solve.solver], fitted.solve if fitted else identity
        w, shares = solver(product, r, iterations, tolerance, precondition)
        exact = w if self.solve.solver == "gmres" and iterations == count else None
        guarded = self.solve.safeguard and not self.transition.gaussian
        if guarded:
            w, shares = _mend_curvature(torch.stack(directions, 1), images, r, w, shares)
        change = per_member(shares[:, 0], steps[0]) * steps[0]
        for share, step in zip(shares.T[1:], steps[1:], strict=True):
            change.addcmul_(per_member(share, step), step)
        if fitted and (fitted.precise or w is not exact):
            change = change + fitted.correction(r - w - obs.forward(change))
        if not guarded:
            return change
        if fitted:  # the first direction lies along S⁻¹ r, so its correction needs no more solves
            slope = fitted.gain(directions[0]) if first_gain is None else first_gain
            image = directions[0] + obs.forward(slope)
        else:  # the residual in z's units
            slope = obs.adjoint(r)
            image = obs.forward(slope)
        return self._cap(change, slope * per_member(_best_multiple(image, r), slope), sigma)

    def _cap(self, change: Tensor, plain: Tensor, sigma: float) -> Tensor:
        """Keep the largest change within some times a `plain` one, plus some of the noise."""
        spread = 1.0
        if self.transition.covariance is None:
            spread = max(self.transition.sigma_range[1] / _EDM_SIGMA_MAX, 1.0)
        size, plain_size = (v.flatten(1).abs().amax(1) for v in (change, plain))
        limit = _CAP_PLAIN * plain_size + _CAP_SPREAD * sigma * spread / math.hypot(sigma, spread)
        return change * per_member((limit / size).clamp(max=1), change)


def _best_multiple(image: Tensor, r: Tensor) -> Tensor:
    """The factor that brings each member's `image` nearest to its r."""
    return ratio(dot(image, r), dot(image, image))[:, 0]


def _mend_curvature(
    directions: Tensor, images: list[Tensor], r: Tensor, w: Tensor, shares: Tensor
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
        return w, shares
    modes, values = mixes @ vectors, values[..., None]
    amounts = modes.mT @ (unit @ r.double()[..., None]) / (1 + values.abs())
    mended = (modes @ amounts * unit).sum(1).to(w.dtype)
    flipped = ratio(modes @ (amounts * values.sign()), lengths)[..., 0].to(w.dtype)
    return torch.where(broken, mended, w), torch.where(broken, flipped, shares)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 1:
        return matrix[..., 0], torch.ones_like(matrix)
    return torch.linalg.eigh(matrix)  # type: ignore[no-any-return]
