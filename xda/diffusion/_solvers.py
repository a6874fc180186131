"""Matrix-free Krylov solvers for one system A x = b in each row of a batch.

Each returns x, and its coefficients on the vectors that it passed to `product`, in their order. A
caller that kept more than A p for each p can so combine those too, with no further product. A row
stops changing once its residual is below its `tolerance`, whatever the other rows do.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from xda.diffusion._batched import dot, norm, ratio

Product = Callable[[Tensor], Tensor]
Solver = Callable[[Product, Tensor, int, Tensor, Product], tuple[Tensor, Tensor]]


def identity(v: Tensor) -> Tensor:
    """No preconditioning."""
    return v


def cg(
    product: Product,
    b: Tensor,
    iterations: int,
    tolerance: Tensor,
    precondition: Product,
    size: Product = norm,
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients, for symmetric positive definite A. One product an iteration.

    It ends when the `size` of the residual is within the tolerance.
    """
    x = torch.zeros_like(b)
    residual = b
    steps = []
    direction = precondition(b)
    energy = dot(b, direction)
    active = norm(b) > 0
    while True:
        image = product(direction)
        steps.append(torch.where(active, ratio(energy, dot(direction, image)), 0))
        x = x + steps[-1] * direction
        residual = residual - steps[-1] * image
        active = active & (size(residual) > tolerance)
        if len(steps) == iterations or not active.any():
            return x, torch.cat(steps, 1)
        preconditioned = precondition(residual)
        previous_energy = energy
        energy = dot(residual, preconditioned)
        direction = (preconditioned + ratio(energy, previous_energy) * direction) * active


def bicgstab(
    product: Product, b: Tensor, iterations: int, tolerance: Tensor, precondition: Product
) -> tuple[Tensor, Tensor]:
    """Stabilised biconjugate gradients. Two products an iteration."""
    x = torch.zeros_like(b)
    residual = b
    direction = b
    steps = []
    rho = dot(b, b)
    active = norm(b) > 0
    for _ in range(iterations):
        first = precondition(direction)
        image = product(first)
        alpha = torch.where(active, ratio(rho, dot(b, image)), 0)
        x = x + alpha * first
        residual = residual - alpha * image
        steps.append(alpha)
        active = active & (norm(residual) > tolerance)
        if not active.any():
            break
        second = precondition(residual)
        second_image = product(second)
        omega = torch.where(
            active, ratio(dot(second_image, residual), dot(second_image, second_image)), 0
        )
        x = x + omega * second
        residual = residual - omega * second_image
        steps.append(omega)
        active = active & (norm(residual) > tolerance)
        if not active.any():
            break
        previous_rho = rho
        rho = dot(b, residual)
        beta = ratio(rho * alpha, previous_rho * omega)
        direction = residual + beta * (direction - omega * image)
    return x, torch.cat(steps, 1)


def gmres(
    product: Product, b: Tensor, iterations: int, tolerance: Tensor, precondition: Product
) -> tuple[Tensor, Tensor]:
    """The least residual over the Krylov space, preconditioned on the right. One product each."""
    residual = b
    active = norm(b) > 0
    krylov = [ratio(b, norm(b))]
    directions: list[Tensor] = []
    images: list[Tensor] = []  # orthonormal: the QR factors of the products
    triangle = b.new_zeros(len(b), iterations, iterations)
    targets = []
    for k in range(iterations):
        directions.append(precondition(krylov[-1]))
        image = product(directions[-1])
        rest, overlaps = _orthogonalise(image, images)
        length = norm(rest)
        active = active & (length > 1e-6 * norm(image))
        images.append(torch.where(active, rest / length, 0))
        triangle[:, : k + 1, k] = torch.cat([*overlaps, torch.where(active, length, 1)], 1)
        targets.append(dot(images[-1], residual))
        residual = residual - targets[-1] * images[-1]
        active = active & (norm(residual) > tolerance)
        if k + 1 == iterations or not active.any():
            break
        new = _orthogonalise(image, krylov)[0]
        krylov.append(ratio(new, norm(new)) * active)
    triangle = triangle[:, : len(directions), : len(directions)]
    steps = torch.linalg.solve_triangular(triangle, torch.stack(targets, 1), upper=True)
    return (steps * torch.stack(directions, 1)).sum(1), steps[..., 0]


def root_times(product: Product, b: Tensor, iterations: int) -> Tensor:
    """√A b by Lanczos's method, for a symmetric A. Negative eigenvalues count as zero."""
    return function_times(lambda values: values.clamp(min=0).sqrt(), product, b, iterations)


def function_times(f: Product, product: Product, b: Tensor, iterations: int) -> Tensor:
    """f(A) b by Lanczos's method, for a symmetric A and a function of its eigenvalues."""
    count = min(iterations, b.shape[1])
    basis = [ratio(b, norm(b))]
    images = []
    for _ in range(count):
        images.append(product(basis[-1]))
        rest, _ = _orthogonalise(images[-1], basis)
        rest, _ = _orthogonalise(rest, basis)  # a second pass removes the rounding of the first
        independent = norm(rest) > 1e-3 * norm(images[-1])
        basis.append(torch.where(independent, ratio(rest, norm(rest)), 0))
    rows = torch.stack(basis[:count], 1)
    projected = (rows @ torch.stack(images, 1).mT).nan_to_num().float()
    values, vectors = torch.linalg.eigh((projected + projected.mT) / 2)
    amounts = (vectors[:, :1] * f(values)[:, None]) @ vectors.mT
    return norm(b) * (amounts.to(b.dtype) @ rows)[:, 0]


def _orthogonalise(v: Tensor, basis: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """What is left of v beside an orthonormal basis, and its overlap with each of the vectors."""
    overlaps = []
    for unit in basis:
        overlaps.append(dot(unit, v))
        v = v - overlaps[-1] * unit
    return v, overlaps


SOLVERS: dict[str, Solver] = {"gmres": gmres, "cg": cg, "bicgstab": bicgstab}
