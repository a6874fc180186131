"""What a network predicts, turned into xda's own denoiser, E[z | z + σ ε]."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from xda.diffusion._schedules import (
    Continuous,
    Point,
    Schedule,
    Table,
    as_schedule,
    stated_prediction,
)
from xda.support import one_of

# Each is a z + b ε. These are a and b, at a point of the schedule.
PREDICTIONS: dict[str, Callable[[Point], tuple[float, float]]] = {
    "clean": lambda point: (1.0, 0.0),
    "noise": lambda point: (0.0, 1.0),
    "v": lambda point: (-point.noise, point.alpha),
    "flow": lambda point: (point.alpha_rate, point.noise_rate),
}

_KEPT = 0.7  # of the noise, beyond which a denoiser has failed to take it away
_RETURNED = 0.15  # within which a network's result holds all of the noise, or none


class DeclarationError(ValueError):
    """A network does not behave as it was declared to."""


@dataclass(frozen=True, eq=False)
class Convention:
    """A network that is given x_t = α z + s ε and its time t, and `predicts` a z + b ε.

    The two equations give z = (b x_t − s · prediction)/(b α − a s).
    """

    predicts: str
    schedule: Schedule

    @classmethod
    def of(
        cls, predicts: str, schedule: object, times: tuple[float, float] = (0.0, 1.0)
    ) -> "Convention":
        """From a user's arguments, which are checked. See `as_schedule`."""
        one_of("predicts", predicts, PREDICTIONS)
        stated = stated_prediction(schedule)
        if predicts == "clean" and stated not in (None, "clean"):  # which may be the mere default
            raise ValueError(
                f"this {type(schedule).__name__} is for a network that predicts {stated!r}: pass "
                f"predicts={stated!r}, or else give it prediction_type='sample'"
            )
        convention = cls(predicts, as_schedule(schedule, times))
        if predicts == "flow" and (schedule is None or isinstance(convention.schedule, Table)):
            raise ValueError(
                "predicts='flow' needs its path as a function of time: schedule=lambda t: "
                "(1 - t, t) if the noise is at t = 1, or lambda t: (t, 1 - t) if it is at t = 0"
            )
        if predicts == "v" and schedule is None:
            raise ValueError("predicts='v' needs the schedule= that the network was trained with")
        return convention

    def sigma_range(self, wanted: tuple[float, float]) -> tuple[float, float]:
        """The part of some range of noise levels that the schedule reaches."""
        low, high = self.schedule.sigma_range
        if not max(low, wanted[0]) < min(high, wanted[1]):
            raise ValueError(
                f"sigma_range={wanted} lies outside the schedule's sigma/alpha, which runs from "
                f"{low:.2g} to {high:.2g}"
            )
        return max(low, wanted[0]), min(high, wanted[1])

    def rivals(self) -> "dict[str, Convention]":
        """Those that it is easily mistaken for, by how they are declared."""
        schedule = self.schedule
        names = ["clean", "noise"]
        if isinstance(schedule, Table | Continuous):
            names += ["v", "flow"] if isinstance(schedule, Continuous) else ["v"]
        rivals = {f"predicts={k!r}": Convention(k, schedule) for k in names if k != self.predicts}
        if isinstance(schedule, Continuous):
            rivals["the schedule's time reversed"] = Convention(self.predicts, schedule.reversed())
        return rivals

    def check(
        self, network: Callable[[Tensor, Tensor], Tensor], epsilon: Tensor, highest: float
    ) -> None:
        """Raise if four passes on a noise `epsilon` show that the network predicts something else.

        At the highest levels, a denoiser takes nearly all of the noise away. Only a network that
        predicts the noise, or a flow, gives the noise itself back.
        """
        points = [self.schedule.at(highest / k) for k in (1, 3)]
        slopes = [self._slope(network, point, epsilon) for point in points]

        kept = min(abs(_kept(self.predicts, *pair)) for pair in zip(points, slopes, strict=True))
        gives_noise = all(abs(slope - 1) < _RETURNED for slope in slopes)
        if gives_noise and self.predicts in ("clean", "v"):
            raise DeclarationError(
                f"the denoiser is declared with predicts={self.predicts!r}, but gives back the "
                "noise that it is given: pass predicts='noise', or 'flow' if it is a velocity"
            )
        if kept > _KEPT:
            advice = "check scale=, sigma_range= and schedule="
            if max(map(abs, slopes)) < _RETURNED:
                advice = "pass predicts='clean' or 'v', or check which way the schedule's time runs"
            raise DeclarationError(
                f"with predicts={self.predicts!r}, the denoiser leaves {kept:.0%} "
                f"of the noise at its highest level, {highest:.3g}, where it should leave none: "
                f"{advice}"
            )

    def _slope(
        self, network: Callable[[Tensor, Tensor], Tensor], point: Point, epsilon: Tensor
    ) -> float:
        """The share of ε in the network's result."""
        time = self._time(point, epsilon)
        above, below = (network(sign * point.noise * epsilon, time).float() for sign in (1, -1))
        return float(((above - below) * epsilon).sum() / (2 * epsilon.float().square().sum()))

    def _time(self, point: Point, like: Tensor) -> Tensor:
        whole = isinstance(self.schedule, Table)
        return like.new_full((len(like),), point.time, dtype=torch.long if whole else None)

    def denoise(
        self, network: Callable[[Tensor, Tensor], Tensor], noisy: Tensor, sigma: float
    ) -> Tensor:
        """E[z | noisy = z + σ ε], by one call of `network(x_t, t)`, where t is (member,).

        Whole steps are passed as integers. Where the schedule lacks σ, the nearest level stands in.
        """
        point = self.schedule.at(sigma)
        level = point.noise / point.alpha
        beyond = min(self.schedule.sigma_range[1] / sigma, 1.0)  # keeps the noise at its usual size
        x = noisy if point.alpha * beyond == 1 else point.alpha * beyond * noisy
        clean = network(x, self._time(point, noisy))
        if self.predicts != "clean":
            a, b = PREDICTIONS[self.predicts](point)
            clean = (b * x - point.noise * clean) / (b * point.alpha - a * point.noise)
        if sigma < self.schedule.sigma_range[0]:  # the score stays that of the lowest level
            return noisy.lerp(clean, (sigma / level) ** 2)
        return clean


def _kept(predicts: str, point: Point, slope: float) -> float:
    """∂D/∂noisy, if a network's result holds that share of ε."""
    a, b = PREDICTIONS[predicts](point)
    return point.alpha * (b - slope) / (b * point.alpha - a * point.noise)
