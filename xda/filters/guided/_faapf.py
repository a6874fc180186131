"""The fully adapted auxiliary particle filter, and its choice of a look-ahead."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from xda.filters._base import Filter
from xda.filters.guided._adapted import AdaptedFilter
from xda.filters.guided._correction import SharedError
from xda.filters.guided._look_ahead import KalmanLookAhead, LookAhead
from xda.filters.guided._policy import GuidedFilter
from xda.filters.guided._weighted import ENOUGH, WeightedLookAhead
from xda.filters.learning._learner import Learner
from xda.filters.planning._situation import GIVEN, Choice, Situation
from xda.models import Model
from xda.support import one_of, whole, within

_OF_WEIGHTS = ["weights", "ess", "draws"]
_OF_KALMAN = ["radius", "vertical", "inflation", "tempering", "outer_loops"]
_FEWEST_FOR_KALMAN = 4  # members


@dataclass(frozen=True, kw_only=True, repr=False)
class FAAPF(GuidedFilter):
    """The fully adapted auxiliary particle filter of Savary, Rozet and Louppe (2026).

    Each step first conditions the members on the next observation y′, by resampling them with the
    weights p(y′ | x)^α. It then draws x′ from p(x′ | x, y′) by guiding the model's denoiser. A
    setting of None is measured of the model or learnt from the reports, and `xda.plan` says how.
    One that cannot apply is an error. `AdaptedFilter` has the step itself.

    Args:
        guidance: "mmps", "covariance" (the fitted one, with no backward pass) or "dps".
        sampler: an object from `xda.samplers`, or its name: "moment", "dpm2m", "ddim", "dpm2s",
            "adams-bashforth" or "interpolant".
        steps: the sampler's number of noise levels.
        weights: "gaussian" for N(y | h(μ), R + H Q Hᵀ), "dirac" for N(y | h(μ), R), or
            "monte-carlo" for the mean of N(y | h(x′), R) over `draws` forecasts of each member.
            The default is the first. For a fitted network without a grid and up to four
            observations, it takes each member's own Q from the denoiser's Jacobian.
        ess: the effective sample size that α keeps, in members, or as a share if below 1. By
            default it is a sixth of the ensemble and at most 50; 0 leaves the weights untempered.
        ancestors: "resample", or "kalman" to move the members by a localised ensemble Kalman update
            instead. By default they are moved wherever weights would collapse: see
            `WeightedLookAhead`.
        radius: of that update, as for `LETKF`.
        vertical: its vertical half-width, in the units of `LETKF`'s. `math.inf` does not localise.
        inflation: of the anomalies before that update.
        tempering: the power of the likelihood in that update, above 0 and at most 1. A lower one
            leaves more to the guided draw. Where the members' own draws stand in for Q, it divides
            only R.
        outer_loops: of that update, as for `LETKF`.
        hybrid: the variance of an error that all members share, as a multiple b of the fitted Q.
            Before the draw, every member's μ moves by b Q Hᵀ (R + (1 + b) H Q Hᵀ)⁻¹ times the mean
            innovation. It is skipped, with a warning, where reports may see a bounded variable.
        balanced: make the proposal's noise sum to zero over each eight members.
        lag: report each state only after this many later steps have updated it (a smoother).
        solver: for the linear system of MMPS: "gmres", "cg" or "bicgstab".
        iterations: of the solver.
        shrinkage: the share of the fitted covariance in that of MMPS.
        safeguard: mend negative curvature in MMPS, and cap its correction.
        covariance: let guidance and sampler use the model's fitted covariance, if it has one.
        jacobian: how MMPS takes products with the denoiser's Jacobian: by a "backward" pass, or by
            "differences" of two forward passes, which need no gradient and little memory.
        draws: see `weights`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> method = xda.filters.FAAPF(lag=1)
        >>> posterior = xda.assimilate(ds, obs, method=method, seed=0)
        >>> bool(posterior.xda.skill(truth, dim=...).state < 2)
        True
    """

    weights: str | None = None
    ess: float | None = None
    ancestors: str | None = None
    radius: Any = None
    vertical: float | None = None
    inflation: float | None = None
    tempering: float | None = None
    outer_loops: int | None = None
    hybrid: float = 0.0
    balanced: bool = True
    lag: int = 0
    draws: int = 16

    diagnostics: ClassVar[Mapping[str, float]] = AdaptedFilter.diagnostics

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("ancestors", self.ancestors, (None, "resample", "kalman"))
        within("hybrid", self.hybrid, 0)
        whole("lag", self.lag, 0)
        self._weighted(self._kalman())  # which check their settings
        if self.weights != "monte-carlo":
            self.refuse(["draws"], "only weights='monte-carlo' makes any")
        if self.ancestors == "kalman":
            self.refuse(_OF_WEIGHTS, "ancestors='kalman' has no weights")
        if self.ancestors == "resample":
            self.refuse(_OF_KALMAN, "ancestors='resample' makes no Kalman update")

    @classmethod
    def paper(cls, steps: int = 64, **changes: Any) -> Self:
        """The published recipe.

        DDIM, two GMRES iterations of plain MMPS, Dirac weights, and an effective sample size of 50
        in every 256 members. `changes` replace any of these.

        The weights and the sampler are those of the paper's text. The effective size, the
        systematic resampling and the number of iterations are from its authors' code. Their GenCast
        run is `FAAPF.paper(32, sampler="adams-bashforth", solver="bicgstab")`. The printed search
        for α does not end if the untempered weights already count enough members, so those are left
        as they are. MMPS includes the covariance of the noise, as the main text does and the
        appendix does not.
        """
        recipe: dict[str, Any] = {"guidance": "mmps", "sampler": "ddim", "iterations": 2}
        recipe |= {"weights": "dirac", "ess": 50 / 256, "ancestors": "resample"}
        recipe |= {"safeguard": False, "covariance": False, "balanced": False}
        return cls(steps=steps, **recipe | changes)

    def check(self, model: Model | None, members: int) -> None:
        super().check(model, members)
        if self.ancestors == "kalman":  # one member has no covariance
            Filter.check(self, model, members)

    def parts(self, situation: Situation) -> AdaptedFilter:
        return AdaptedFilter(
            look_ahead=self._look_ahead(situation)[0],
            proposal=self._proposal(situation, self.balanced),
            correction=SharedError(self.hybrid) if self.hybrid else None,
            lag=self.lag,
        )

    def explain(self, situation: Situation) -> list[Choice]:
        return [Choice("look-ahead", *self._look_ahead(situation)[1:]), *super().explain(situation)]

    @property
    def looks_back(self) -> bool:
        return self.ancestors != "resample" and self.outer_loops != 0

    @property
    def recovers(self) -> bool:
        return self.ancestors != "resample" and self.inflation is None

    def _look_ahead(self, situation: Situation) -> tuple[LookAhead, str, str]:
        """The part, its name, and the reason for it."""
        members = situation.members
        either = "weights, or Kalman"
        if self.ancestors == "kalman":
            return self._kalman(), "Kalman", GIVEN
        if self.ancestors == "resample":
            return self._weighted(), "weights", GIVEN
        unweighed = self.weights is None and self.ess is None
        if situation.parameters and members >= _FEWEST_FOR_KALMAN and unweighed:
            return self._kalman(), "Kalman", "resampling would leave the parameters few values"
        if situation.on_grid and members >= ENOUGH:
            reason = f"Kalman where weights would leave under {ENOUGH} effective members"
            return self._weighted(self._kalman()), either, reason
        if situation.on_grid and members >= _FEWEST_FOR_KALMAN:
            reason = f"on a grid, the weights of {members} members would collapse"
            self.refuse(_OF_WEIGHTS, f"{reason}. To use them, pass ancestors='resample'")
            return self._kalman(), "Kalman", reason
        reason = "the members are too few to move" if situation.on_grid else "there is no grid"
        self.refuse(_OF_KALMAN, f"{reason}, so they are weighed. Pass ancestors='kalman'")
        if _FEWEST_FOR_KALMAN <= members < ENOUGH and unweighed:
            reason = "Kalman where reports outnumber the members, or the model has little noise"
            return self._weighted(self._kalman()), either, reason
        return self._weighted(), "weights", reason

    def _kalman(self) -> KalmanLookAhead:
        learner = Learner(
            radius=self.radius, vertical=self.vertical, inflation=self.inflation, ahead=True
        )
        return KalmanLookAhead(
            learner=learner, tempering=self.tempering, outer_loops=self.outer_loops
        )

    def _weighted(self, fallback: LookAhead | None = None) -> WeightedLookAhead:
        return WeightedLookAhead(
            weights=self.weights, ess=self.ess, draws=self.draws, fallback=fallback
        )
