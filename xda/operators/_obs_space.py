"""The observations of one step, as tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xda import cf
from xda.bridge import SparseMap, to_tensor
from xda.diffusion import Linearised, Reports
from xda.support import internal


@dataclass(eq=False)
class FrameOperator:
    """One state's part in a step's reports: matrix · (x, f₁(x), f₂(x), …).

    `shares` is its weight in each report that is a direction, and 0 in the others.
    """

    matrix: sparse.csr_array
    functions: Sequence[Callable[[Tensor], Tensor]]
    shares: np.ndarray
    device: torch.device

    def __post_init__(self) -> None:
        self.reaches = np.diff(self.matrix.indptr) > 0  # whether a report sees any of the state

    @cached_property
    def map(self) -> SparseMap:
        """The whole matrix."""
        return SparseMap(self.matrix, self.device)

    @cached_property
    def _halves(self) -> Callable[[int], list[SparseMap]]:
        """For a state's size, the matrix's columns on the state and those on the functions."""
        # The function holds no reference to `self`, which would keep both alive.
        matrix = self.matrix
        device = self.device

        @cache
        def halves(size: int) -> list[SparseMap]:
            return [SparseMap(matrix[:, :size], device), SparseMap(matrix[:, size:], device)]

        return halves

    def __call__(self, x: Tensor) -> Tensor:
        if not self.functions:
            return self.map(x)
        direct, derived = self._halves(x.shape[1])  # so as not to copy the state
        return direct(x) + derived(torch.cat([function(x) for function in self.functions], 1))


@dataclass(eq=False)
class ObservingNetwork:
    """The H and R of a step. Steps that observe alike share one, and all that is derived from it.

    Attributes:
        frames: by how many steps back, each state's part in the reports.
        turns: a full turn for each report that is a direction, and else 0.
        error: of each observation, which is a report or else one of the `means` of reports.
        decorrelation: C^(-1/2), where the errors have the correlations C.
        gradient_checks: each raises if one of the observed variables has no gradient.
    """

    frames: dict[int, FrameOperator]
    turns: np.ndarray
    error: np.ndarray
    locations: cf.Locations
    means: sparse.csr_array | None = None
    decorrelation: sparse.csr_array | None = None
    gradient_checks: Sequence[Callable[[], None]] = ()

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self.frames[0].device

    @property
    def linear(self) -> bool:
        """Whether it is linear in the newest state."""
        return not self.frames[0].functions

    @cached_property
    def has_directions(self) -> bool:
        """Whether any report is a direction."""
        return bool(self.turns.any())

    def part(self, back: int, x: Tensor, centre: Tensor | None) -> Tensor:
        """One state's part in the reports. Directions lie within half a turn of their `centre`."""
        frame = self.frames[back]
        values = frame(x)
        if centre is None or not frame.shares.any():
            return values
        shares, turns = (to_tensor(a, x.device, x.dtype) for a in (frame.shares, self.turns))
        period = torch.where(shares != 0, shares * turns, torch.inf)
        whole = ((values - shares * centre) / period).round().detach().nan_to_num()
        return values - whole * shares * turns

    def earlier(self, history: Tensor, centre: Tensor | None) -> Tensor | None:
        """The sum of the parts of `history` (member, frame, size), which ends one step back."""
        parts = [self.part(back, history[:, -back], centre) for back in self.frames if back]
        return torch.stack(parts).sum(0) if parts else None

    def values(self, history: Tensor, centre: Tensor | None) -> Tensor:
        """h of the members' states (member, frame, size), as (member, report)."""
        now = self.part(0, history[:, -1], centre)
        earlier = self.earlier(history[:, :-1], centre) if len(self.frames) > 1 else None
        return now if earlier is None else now + earlier

    def select(self, kept: np.ndarray, means: sparse.csr_array | None) -> "ObservingNetwork":
        """The network of some reports, or of the `means` (observation, kept report) of those."""
        frames = {
            k: replace(f, matrix=f.matrix[kept], shares=f.shares[kept])
            for k, f in self.frames.items()
        }
        first = kept if means is None else kept[means.indices[means.indptr[:-1]]]
        error = self.error[kept] if means is None else means @ self.error[kept]
        where = self.locations.take(first)
        return ObservingNetwork(
            frames, self.turns[kept], error, where, means, gradient_checks=self.gradient_checks
        )

    @cached_property
    def _stages(self) -> list[SparseMap]:
        """The factors of R^(-1/2), in the order in which they are applied."""
        scale = sparse.diags_array(1 / self.error)
        if self.means is not None:
            scale = scale @ self.means
        stages = [SparseMap(sparse.csr_array(scale), self.device)]
        if self.decorrelation is not None:
            stages.append(SparseMap(self.decorrelation, self.device))
        return stages

    def whiten(self, values: Tensor) -> Tensor:
        """R^(-1/2) times (member, report), as (member, observation)."""
        for stage in self._stages:
            values = stage(values)
        return values

    def whiten_adjoint(self, values: Tensor) -> Tensor:
        """The transpose of `whiten`."""
        for stage in self._stages[::-1]:
            values = stage.transposed(values)
        return values


@dataclass(frozen=True, eq=False)
class ExactLikelihood:
    """That of a step's reports, if the errors of some are not Gaussian.

    Attributes:
        network: whitens the Gaussian ones, and leaves the others in their own units.
        values: the reports, or the limits that they lie beyond.
        reports: their likelihood, as a function of that network's h − y.
    """

    network: ObservingNetwork
    values: Tensor
    reports: Reports


@internal("network", "values", "centre", "exact", "after", "take", "substituted", "unmatched")
@dataclass(frozen=True, eq=False)
class ObsSpace:
    """One step's observations after quality control: the likelihood N(y | h(x), R).

    Everything in it is whitened, that is, multiplied by R^(-1/2). To a filter, R is the identity.
    Its methods take this process's members x (member, size) in the forecast's order, since a report
    may also depend on each member's earlier states, as a sum over two steps does.

    A report whose error is not Gaussian appears as the Gaussian one that has the same effect on the
    forecast's mean and variance. Only `log_likelihood` follows its own law.

    Example:
        The values come divided by their errors, here (3 − 1) / 2:

        >>> class Watch(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         step.diagnostics["misfit"] = float((obs.y - obs.hx(prior.state)).mean())
        ...         return prior
        >>> ds, obs = xr.Dataset({"t": ("member", [0.0, 2.0])}), xr.Dataset({"t": 3.0})
        >>> xda.assimilate(ds, obs, method=Watch(), error=2).misfit.item()
        1.0
    """

    network: ObservingNetwork
    values: Tensor
    centre: Tensor | None = None
    _earlier: Tensor | None = None
    exact: ExactLikelihood | None = None

    @cached_property
    def y(self) -> Tensor:
        """The whitened observations, of shape (observation,)."""
        return self.network.whiten(self.values[None])[0]

    @property
    def linear(self) -> bool:
        """Whether h is linear."""
        return self.network.linear

    def hx(self, x: Tensor) -> Tensor:
        """R^(-1/2) h(x), of shape (member, observation)."""
        return self.network.whiten(self._expected(x))

    def residual(self, x: Tensor) -> Tensor:
        """R^(-1/2) (y − h(x)), of shape (member, observation)."""
        return self.network.whiten(self.values - self._expected(x))

    def log_likelihood(self, x: Tensor) -> Tensor:
        """log p(y | x) of each member, up to a constant."""
        if self.exact is not None:
            return self.exact.reports.law(-self.unmatched().residual(x)).sum(1)
        return -0.5 * self.residual(x).double().square().sum(1)

    def linearise(self, x: Tensor) -> Linearised:
        """The `residual` at each member, and the products `forward(v)` = H v and `adjoint(w)`."""
        whiten = self.network.whiten
        unwhiten = self.network.whiten_adjoint
        if self.linear:
            matrix = self.network.frames[0].map
            return Linearised(
                self.residual(x),
                lambda v: whiten(matrix(v)),
                lambda w: matrix.transposed(unwhiten(w)),
            )
        for check in self.network.gradient_checks:
            check()
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            hx = self._expected(x)
            # Hᵀ w is linear in w, so its own gradient gives H v without running h again.
            probe = torch.zeros_like(hx, requires_grad=True)
            pulled = _gradient(hx, x, probe, create_graph=True)
        return Linearised(
            whiten((self.values - hx.detach()).nan_to_num()),
            lambda v: whiten(_gradient(pulled, probe, v.to(x.dtype)).to(v.dtype)),
            lambda w: _gradient(hx, x, unwhiten(w).to(x.dtype)).to(w.dtype),
        )

    def _expected(self, x: Tensor) -> Tensor:
        now = self.network.part(0, x, self.centre)
        if self._earlier is not None and len(x) != len(self._earlier):
            raise ValueError("these reports span several steps: pass this process's own members")
        return now if self._earlier is None else now + self._earlier

    def after(self, history: Tensor) -> "ObsSpace":
        """The same observations, for members with these states before the step."""
        return replace(self, _earlier=self.network.earlier(history, self.centre))

    def substituted(
        self, network: ObservingNetwork, values: Tensor, exact: ExactLikelihood | None
    ) -> "ObsSpace":
        """With other errors and values, which stand for an `exact` likelihood."""
        return replace(self, network=network, values=values, exact=exact)

    def unmatched(self) -> "ObsSpace":
        """The reports whose residuals the `exact` likelihood takes."""
        assert self.exact is not None
        return self.substituted(self.exact.network, self.exact.values, None)

    def take(self, members: slice) -> "ObsSpace":
        """The same observations, for some of those members."""
        return self if self._earlier is None else replace(self, _earlier=self._earlier[members])


def _gradient(output: Tensor, x: Tensor, cotangent: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:  # as the gradient of a function that is straight in pieces
        return torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(
        output,
        x,
        cotangent,
        retain_graph=True,
        create_graph=create_graph,
        allow_unused=True,
        materialize_grads=True,
    )
    return gradient if create_graph else gradient.nan_to_num(0, 0, 0)
