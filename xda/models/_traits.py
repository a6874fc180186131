"""What a model tells the rest of xda about itself, besides how it steps."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from xda import cf
from xda.bridge import Layout
from xda.diffusion import Probe


def _zero() -> np.ndarray:
    return np.zeros(())


@dataclass(frozen=True, eq=False)
class Traits:
    """A model's `traits`. Its arrays broadcast against one state (channel, *grid).

    Attributes:
        layout: where each labelled value lies in its tensors.
        time_step: the length of a step.
        forcings: the names of the variables that are given at each step.
        name: that of a bundled model.
        title: what its repr calls it.
        masked: whether it knows nothing of the cells that its template masks.
        staged: whether `staged_inputs` does costly work that a filter should not repeat.
        doubted: whether a run should look for signs that it was wrongly declared.
        bounds: its lowest and highest state.
        tails: how far a skewed value may lie from any forecast of it.
        climate_mean: the mean that it was normalised by, if that was declared.
        climate_spread: the standard deviation of its climate.
        climate_range: the centre and half-width of the states that it finds plausible.
        curvature: that of its path within a step: see `screening.ModelNoise`.
        solver_iterations: those of MMPS, for a model that is too dear to converge.
        probe: how its denoiser is asked for the mean, where only that can tell it.
        rounding: that of its products, where it asks for fewer bits than the device has.
        working_states: the working memory of a step, in states for each member.
        memory_advice: sentences on how it can take less memory.
    """

    layout: Layout
    time_step: cf.TimeStep
    forcings: tuple[str, ...] = ()
    name: str | None = None
    title: str | None = None
    masked: bool = False
    staged: bool = False
    doubted: bool = False
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    tails: np.ndarray = field(default_factory=_zero)
    climate_mean: np.ndarray | None = None
    climate_spread: np.ndarray = field(default_factory=_zero)
    climate_range: tuple[Tensor, Tensor] | None = None
    curvature: float = 0.0
    solver_iterations: int | None = None
    probe: Probe | None = None
    rounding: float = 0.0
    working_states: float = 8.0
    memory_advice: str = ""

    @property
    def dt(self) -> float:
        """The length of a step: in seconds if time is `dated`, and else a plain number."""
        return self.time_step.length

    @property
    def dated(self) -> bool:
        """Whether its times are dates."""
        return self.time_step.dated
