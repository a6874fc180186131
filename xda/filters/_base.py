"""The base classes of filters."""

from typing import ClassVar

from xda.filters._step import Particles, Step
from xda.models._base import Model
from xda.operators._likelihood import Likelihood


class Filter:
    """Base class of filters. A filter is one step: the time loop is not its business."""

    _diagnostics: ClassVar[dict[str, float]] = {}  # its own, with their values at idle steps

    def __repr__(self) -> str:
        """The settings, but for those of None, which are chosen to suit each run."""
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None or getattr(type(self), name, None) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _lag(self) -> int:
        return int(getattr(self, "lag", 0))

    def _check(self, model: Model | None, members: int) -> None:
        """Raise if this filter cannot run `model`."""
        if members < 2:
            raise ValueError(f"{type(self).__name__} needs at least 2 members, not {members}")

    def _step(self, particles: Particles, step: Step) -> Particles:
        """From the last analysis to the next, at a step that has reports."""
        raise NotImplementedError


class AnalysisFilter(Filter):
    """A filter that first forecasts and then analyses, and so also works without a model."""

    def _step(self, particles: Particles, step: Step) -> Particles:
        prior = step.forecast(particles)
        assert step.screen is not None
        likelihood = step.screen(prior.newest, prior.newest)
        return prior if likelihood is None else self._analyse(prior, likelihood, step)

    def _analyse(self, prior: Particles, likelihood: Likelihood, step: Step) -> Particles:
        raise NotImplementedError
