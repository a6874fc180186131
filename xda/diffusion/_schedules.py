"""Noise schedules: x_t = α(t) z + s(t) ε, which is z seen at the noise level σ = s/α."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

_SEARCHED = 257  # times at which a function is first looked at
_HALVINGS = 50  # of the gap between two of them, down to the rounding of doubles
_NUDGE = 1e-4  # of the range of times, for a derivative
_DROWNED = 2.0  # the noise level that a function must reach, or its times are cut short
_NOT_CUMULATIVE = 0.5  # a table that stays below this level holds each step's own α


class Point(NamedTuple):
    """A schedule at one of the network's times: α and s, and their rates of change."""

    time: float | int
    alpha: float
    noise: float
    alpha_rate: float = math.nan
    noise_rate: float = math.nan


class Schedule:
    """That of Karras et al. (2022), whose time is the noise level itself.

    Attributes:
        sigma_range: the lowest and highest level that it reaches.
        rungs: the only levels that it has, rising, if its times are whole steps.
    """

    sigma_range = (0.0, math.inf)
    rungs: tuple[float, ...] = ()

    def at(self, sigma: float) -> Point:
        """The point whose level is nearest to σ."""
        return Point(sigma, 1.0, sigma)


class Table(Schedule):
    """Steps k = 0, 1, ... with α = √ᾱₖ and s = √(1 − ᾱₖ), as in DDPM."""

    def __init__(self, table: object) -> None:
        if isinstance(table, torch.Tensor):
            table = table.detach().cpu().double().numpy()
        try:
            shares = np.array(table, dtype=float)
        except (TypeError, ValueError):
            shares = np.zeros(())
        if shares.ndim != 1:
            raise TypeError(
                "schedule must be a function of time that gives (alpha, sigma), a table of "
                f"cumulative alphas or a diffusers scheduler, not this {type(table).__name__}"
            )
        self._steps = np.flatnonzero((shares > 0) & (shares < 1))
        self._shares = shares[self._steps]
        falls = ((shares >= 0) & (shares <= 1)).all() and (np.diff(shares) <= 0).all()
        levels = np.sqrt(1 / self._shares - 1)
        if not falls or len(levels) < 2 or levels[-1] < _NOT_CUMULATIVE:
            raise ValueError(
                "a schedule's table must hold the cumulative alphas, cumprod(1 - betas), which "
                "fall from near 1 to near 0"
            )
        self._log_levels = np.log(levels)
        self.rungs = tuple(levels.tolist())
        self.sigma_range = (self.rungs[0], self.rungs[-1])

    def at(self, sigma: float) -> Point:
        k = np.abs(self._log_levels - math.log(sigma)).argmin()
        share = float(self._shares[k])
        return Point(int(self._steps[k]), math.sqrt(share), math.sqrt(1 - share))


class Continuous(Schedule):
    """A function t ↦ (α, s) over a range of times. The network is given `unit` times t."""

    def __init__(self, function: Callable, times: tuple[float, float], unit: float = 1.0) -> None:
        if not -math.inf < times[0] < times[1] < math.inf:
            raise ValueError(f"time_range must be (first, last), not {times}")
        self._function = function
        self._ends = times
        self._unit = unit
        self._times = np.linspace(*times, _SEARCHED)
        self._levels = np.array([self._level(time) for time in self._times])
        if self._levels[0] > self._levels[-1]:  # time runs from the noise to the data
            self._times = self._times[::-1]
            self._levels = self._levels[::-1]
        ordered = (self._levels[1:] >= self._levels[:-1]).all()
        if not (ordered and self._levels[0] < 1 and self._levels[-1] >= _DROWNED):
            raise ValueError(
                "the schedule's sigma/alpha must run steadily between near 0 and far above 1, but "
                f"for times from {times[0]:g} to {times[1]:g} it lies between "
                f"{self._levels.min():.2g} and {self._levels.max():.2g}"
                f"{'' if ordered else ', and turns back'}: pass the network's time_range="
            )
        self.sigma_range = (float(self._levels[0]), float(self._levels[-1]))

    def at(self, sigma: float) -> Point:
        return _searched(self, sigma)

    def reversed(self) -> "Continuous":
        """The same path, with its times running the other way."""
        return Continuous(
            lambda time: self._function(sum(self._ends) - time), self._ends, self._unit
        )

    def search(self, sigma: float) -> Point:
        """The same, by bisection."""
        k = int(np.clip(np.searchsorted(self._levels, sigma), 1, _SEARCHED - 1))
        below, above = self._times[k - 1 : k + 1].tolist()
        for _ in range(_HALVINGS):
            time = (below + above) / 2
            if self._level(time) < sigma:
                below = time
            else:
                above = time
        nudge = _NUDGE * (self._ends[1] - self._ends[0])
        before, after = np.clip([time - nudge, time + nudge], *self._ends)
        rates = np.subtract(self._values(after), self._values(before)) / (after - before)
        return Point(self._unit * time, *self._values(time), *rates.tolist())

    def _values(self, time: float) -> tuple[float, float]:
        try:
            values = self._function(torch.tensor([time], dtype=torch.float64))
            alpha, noise = (float(torch.as_tensor(value, dtype=torch.float64)) for value in values)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"schedule(t) must give two numbers (alpha, sigma) for a tensor t: {error}"
            ) from error
        return alpha, noise

    def _level(self, time: float) -> float:
        alpha, noise = self._values(time)
        return noise / alpha if alpha > 0 else math.inf


_searched = lru_cache(maxsize=1024)(Continuous.search)  # each step meets the same levels


def as_schedule(schedule: object, times: tuple[float, float] = (0.0, 1.0)) -> Schedule:
    """From a function over some `times`, a table of cumulative alphas or a diffusers scheduler."""
    if schedule is None:
        return Schedule()
    if isinstance(schedule, Schedule):
        return schedule
    if stated_prediction(schedule) == "flow":
        return Continuous(_straight, (0.0, 1.0), _config(schedule)["num_train_timesteps"])
    if _config(schedule):
        continuous = _config(schedule).get("timestep_type") == "continuous"
        if continuous or not hasattr(schedule, "alphas_cumprod"):
            raise ValueError(
                f"this {type(schedule).__name__} has neither whole steps with alphas_cumprod nor "
                "a flow: pass the schedule as a function of time that gives (alpha, sigma)"
            )
    table = getattr(schedule, "alphas_cumprod", schedule)
    return Continuous(table, times) if callable(table) else Table(table)


def stated_prediction(schedule: object) -> str | None:
    """What a diffusers scheduler says that its network predicts; None for any other schedule."""
    config = _config(schedule)
    if config.get("use_flow_sigmas") or (config and "FlowMatch" in type(schedule).__name__):
        return "flow"
    names = {"sample": "clean", "epsilon": "noise", "v_prediction": "v", "flow_prediction": "flow"}
    return names.get(config.get("prediction_type", ""))


def _config(schedule: object) -> Mapping:
    config = getattr(schedule, "config", None)
    return config if isinstance(config, Mapping) else {}


def _straight(time: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return 1 - time, time
