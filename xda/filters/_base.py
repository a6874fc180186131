"""The base classes of filters."""

from collections.abc import Mapping
from typing import ClassVar

from xda.filters._particles import Forecast, Particles
from xda.filters._step import Step
from xda.filters.planning._situation import Choice, Situation
from xda.models import Model
from xda.operators import ObsSpace
from xda.support import internal


@internal("differentiates")
class Filter:
    """Base class of filters. At each step that has reports, a run calls two methods in turn.

    `forecast` gives the background, which quality control screens the reports against. `analyse`
    then takes those that passed. Most filters need only the simpler `AnalysisFilter`.

    A filter must not keep anything on itself from step to step, as a restart would lose it.

    Attributes:
        lag: a state is reported only after this many later steps, in which the filter may update
            it as an earlier frame of the particles' `history`.
        diagnostics: the value that each of its diagnostics has at steps without reports.

    Example:
        A filter that ignores the reports, and so gives the free forecast:

        >>> class Free(xda.filters.Filter):
        ...     def analyse(self, forecast, obs, step):
        ...         return forecast.particles
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> xda.assimilate(ds, obs, method=Free(), seed=0).attrs["xda_method"]
        'Free()'
    """

    lag: int = 0
    diagnostics: ClassVar[Mapping[str, float]] = {}

    def __repr__(self) -> str:
        """The settings, but for those of None, which are chosen to suit each run."""
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None or getattr(type(self), name, None) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def steers(self) -> bool:
        """Whether it guides the model's denoiser by its covariance, which the plan must measure."""
        return False

    @property
    def looks_back(self) -> bool:
        """Whether it may correct the last analysis and run on from there again."""
        return False

    @property
    def recovers(self) -> bool:
        """Whether it inflates an ensemble that has lost the truth. If that fails, the run stops."""
        return False

    @property
    def differentiates(self) -> bool:
        """Whether it takes backward passes through the model."""
        return False

    def check(self, model: Model | None, members: int) -> None:
        """Raise, before any work, if this filter cannot run `model` with that many members."""
        if members < 2:
            raise ValueError(
                f"{type(self).__name__} needs at least 2 members, not {members}: make more of one "
                "state with xda.ensemble(state, members, spread=) or its history="
            )

    def parts(self, situation: Situation) -> "Filter":
        """The filter that its settings amount to in a run. Most filters are their own."""
        return self

    def explain(self, situation: Situation) -> list[Choice]:
        """Its rows in the plan of a run. Raise here if one of its settings cannot apply."""
        return []

    def forecast(self, particles: Particles, step: Step) -> Forecast:
        """From the last analysis to the background; by default, one step of the model."""
        return Forecast(step.forecast(particles))

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        """The analysis. `obs` is None if quality control rejected every report."""
        raise NotImplementedError(f"{type(self).__name__} must override analyse")


class AnalysisFilter(Filter):
    """A filter that updates a plain forecast, and so also works without a model.

    Example:
        A filter that nudges each member a tenth of the way to a report of its only value:

        >>> class Nudging(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         return prior.with_state(prior.state + 0.1 * obs.residual(prior.state))
        >>> ds, obs = xr.Dataset({"t": ("member", [0.0, 2.0])}), xr.Dataset({"t": 3.0})
        >>> xda.assimilate(ds, obs, method=Nudging(), error=1).t.values.ravel().round(2)
        array([0.3, 2.1])
    """

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        return forecast.particles if obs is None else self.update(forecast.particles, obs, step)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        """The posterior members, usually as `prior.with_state(x)`."""
        raise NotImplementedError(f"{type(self).__name__} must override update")
