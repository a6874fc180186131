"""From what was measured of a model, and the settings that were given, to a filter's parts."""

from dataclasses import dataclass, fields, replace
from typing import Any

from xda import diffusion
from xda.diffusion import DPM2M, Moment, Sampler
from xda.filters._base import Filter
from xda.filters._particles import Forecast, Particles
from xda.filters._step import Step
from xda.filters.guided._adapted import AdaptedFilter, check_steerable
from xda.filters.guided._proposal import FITTED_STEPS, NONLINEAR_LEVELS, Proposal
from xda.filters.planning._measure import Measured
from xda.filters.planning._situation import GIVEN, Choice, Situation
from xda.models import Model
from xda.operators import ObsSpace
from xda.support import listing

# The nearer a model's errors are to Gaussian, the more its covariance can stand in for a noisy
# Jacobian. The share follows that measure between these limits.
_SHRINKAGE = 0.3, 0.6
_OF_SOLVER = ["solver", "iterations", "shrinkage", "jacobian"]
_ROWS = {"sampler": "sampler", "steps": "sampler", "guidance": "guidance", "shrinkage": "shrinkage"}


@dataclass(frozen=True, kw_only=True, repr=False)
class GuidedFilter(Filter):
    """A filter that chooses its `parts` for each model. See `FAAPF` for the settings."""

    guidance: str | None = None
    sampler: str | Sampler | None = None
    steps: int | None = None
    solver: str = "gmres"
    iterations: int | None = None
    shrinkage: float | None = None
    safeguard: bool = True
    covariance: bool = True
    jacobian: str | None = None

    def __post_init__(self) -> None:
        Proposal(**self._given_proposal)  # which checks them
        if self.guidance not in (None, "mmps"):
            self.refuse(_OF_SOLVER, f"guidance={self.guidance!r} solves no system")

    def parts(self, situation: Situation) -> AdaptedFilter:
        """The filter that these settings mean in a run."""
        raise NotImplementedError

    def check(self, model: Model | None, members: int) -> None:
        check_steerable(type(self).__name__, model)

    def explain(self, situation: Situation) -> list[Choice]:
        given = {row for name, row in _ROWS.items() if getattr(self, name) is not None}
        choices = self.parts(situation).explain(situation)
        return [replace(row, reason=GIVEN) if row.name in given else row for row in choices]

    def forecast(self, particles: Particles, step: Step) -> Forecast:
        return self.parts(step.situation).forecast(particles, step)

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        return self.parts(step.situation).analyse(forecast, obs, step)

    def refuse(self, names: list[str], cause: str) -> None:
        """Raise if any of these settings is not at its default, since it cannot apply."""
        given = [name for name in names if getattr(self, name) != getattr(type(self), name)]
        if given:
            raise ValueError(f"{type(self).__name__}'s {listing(given)} cannot apply: {cause}")

    @property
    def steers(self) -> bool:
        return self.covariance

    @property
    def differentiates(self) -> bool:
        return self.guidance != "covariance" and self.jacobian != "differences"

    @property
    def _given_proposal(self) -> dict[str, Any]:
        settings = {setting.name: getattr(self, setting.name) for setting in fields(GuidedFilter)}
        return {name: value for name, value in settings.items() if value is not None}

    def _proposal(self, situation: Situation, balanced: bool) -> Proposal:
        """What was given, and for the rest what suits the measurement."""
        model = situation.model
        measured = situation.measured or Measured()
        assert model is not None
        usable = measured.offered and self.covariance
        solves = any(getattr(self, k) != getattr(type(self), k) for k in _OF_SOLVER)
        guidance = "covariance" if usable and measured.exact and not solves else "mmps"
        shrinkage = 0.0
        if self.shrinkage and not usable:
            self.refuse(["shrinkage"], "no covariance of the model is in use")
        if usable and measured.fitted and situation.on_grid:
            shrinkage = round(min(max(measured.gaussianity or 0, _SHRINKAGE[0]), _SHRINKAGE[1]), 2)
        sampler, full_sampler = self._samplers(model, measured, usable)
        chosen: dict[str, Any] = {
            "guidance": guidance,
            "shrinkage": shrinkage,
            "iterations": model.traits.solver_iterations,
        }
        if usable and measured.iterations is not None:
            # Without a number, MMPS takes one iteration, or solves for a few reports exactly.
            iterations = measured.iterations if measured.iterations > 1 else None
            chosen |= {"shrinkage": measured.shrinkage, "iterations": iterations}
        settings: dict[str, Any] = {**chosen, **self._given_proposal, "sampler": sampler}
        return Proposal(**settings, full_sampler=full_sampler, balanced=balanced)

    def _samplers(
        self, model: Model, measured: Measured, usable: bool
    ) -> tuple[str | Sampler, str | Sampler | None]:
        """The one for linear reports, and the one that may gain levels for others."""
        if isinstance(self.sampler, Sampler):
            return self.sampler, None
        if self.sampler is not None:
            grows = self.sampler == "moment" and not (measured.exact and usable)
            return self.sampler, self.sampler if grows else None
        assert model.sampler is not None
        sampler = full = model.sampler
        if usable and measured.draws:
            short = measured.sampler or Moment()
            longer = Moment(inflation=short.inflation)
            return short, short if short.steps > NONLINEAR_LEVELS else longer
        # A fit may have left it as few levels as linear reports allow.
        brief = isinstance(sampler, Moment | DPM2M) and (sampler.steps or 0) <= FITTED_STEPS
        if measured.fitted and brief and isinstance(sampler, Sampler):
            full = type(sampler)()
        if usable:
            return sampler, full
        full = DPM2M() if isinstance(diffusion.as_sampler(full), Moment) else full
        return full, full
