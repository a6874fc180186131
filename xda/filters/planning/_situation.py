"""All that a filter's choices may depend on, and how it tells of them."""

from dataclasses import dataclass

from xda.filters.planning._measure import Measured
from xda.models import Model

_GAUSSIAN_ENOUGH = 0.5  # see `Measured.gaussianity`


@dataclass(frozen=True, eq=False)
class Situation:
    """What is known of a run before its first step.

    Attributes:
        model: the model, if there is one.
        members: the size of the ensemble.
        on_grid: whether the state has a horizontal grid.
        located: whether its values have positions, on a grid or along a line.
        layered: whether they lie at several heights.
        measured: what was found of the model's error, if it has a denoiser.
        history: whether the ensemble carries the covariance of a history.
        learn_errors: whether the reports' errors may be scaled.
        lag: the steps after which a state is final.
        parameters: the variables of the state that are a model's parameters.
        leans: whether the filter steers the model with the help of what was `measured`.

    Example:
        >>> class Told(xda.filters.EnKF):
        ...     def explain(self, situation):
        ...         return [xda.filters.Choice("members", situation.members, "as given")]
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", members=8, steps=1)
        >>> xda.plan(ds, obs, method=Told())["members"]
        8
    """

    model: Model | None
    members: int
    on_grid: bool
    located: bool
    layered: bool
    measured: Measured | None = None
    history: bool = False
    learn_errors: bool = True
    lag: int = 0
    parameters: tuple[str, ...] = ()
    leans: bool = False

    @property
    def steady_noise(self) -> bool:
        """Whether the model's noise is a stated one, and so the same in all weather."""
        return self.measured is not None and self.measured.fixed and not self.measured.fitted

    @property
    def learns_noise(self) -> bool:
        """Whether that noise was fitted to a history, and so may be off in other weather."""
        return self.measured is not None and self.measured.fixed and self.measured.fitted

    @property
    def sharpness(self) -> float:
        """How poorly a fitted covariance tells where a step errs: from 0, if well enough, to 1."""
        if self.measured is None or not self.learns_noise or self.measured.gaussianity is None:
            return 0.0
        return max(1 - self.measured.gaussianity / _GAUSSIAN_ENOUGH, 0)

    @property
    def takes_static(self) -> bool:
        """Whether a Kalman filter has a static covariance to blend into its members'."""
        return self.learns_noise or (self.history and not self.steady_noise)

    @property
    def made_of_history(self) -> bool:
        """Whether the members are a mere sample of that covariance."""
        return self.history and self.model is None


@dataclass(frozen=True)
class Choice:
    """One row of a plan: a setting's `name`, its `value`, and the `reason` for it.

    Example:
        >>> xda.filters.Choice("radius", "500 km", "as given").value
        '500 km'
    """

    name: str
    value: str | float
    reason: str


GIVEN = "as given"


def learnt_or_given(name: str, value: object, teacher: str) -> Choice:
    """The row of a setting that is learnt from a `teacher` if its `value` is None."""
    if value is None:
        return Choice(name, "learnt", teacher)
    return Choice(name, value if isinstance(value, int | float) else str(value), GIVEN)
