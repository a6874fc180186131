"""What a network predicts, turned into xda's own denoiser, E[z | z + σ ε]."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from xda.diffusion._schedules import Point, Schedule, Table, as_schedule, stated_prediction
from xda.support import one_of

# Each is a z + b ε. These are a and b, at a point of the schedule.
PREDICTIONS: dict[str, Callable[[Point], tuple[float, float]]] = {
    "clean": lambda point: (1.0, 0.0),
    "noise": lambda point: (0.0, 1.0),
    "v": lambda point: (-point.noise, point.alpha),
    "flow": lambda point: (point.alpha_rate, point.noise_rate),
}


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

    def denoise(
        self, network: Callable[[Tensor, Tensor], Tensor], noisy: Tensor, sigma: float
    ) -> Tensor:
        """E[z | noisy = z + σ ε], by one call of `network(x_t, t)`, where t is (member,).

        Whole steps are passed as integers. Where the schedule lacks σ, the nearest level stands in.
        """
        point = self.schedule.at(sigma)
        level = point.noise / point.alpha
        whole = isinstance(self.schedule, Table)
        time = noisy.new_full((len(noisy),), point.time, dtype=torch.long if whole else None)
        beyond = min(self.schedule.sigma_range[1] / sigma, 1.0)  # keeps the noise at its usual size
        x = noisy if point.alpha * beyond == 1 else point.alpha * beyond * noisy
        clean = network(x, time)
        if self.predicts != "clean":
            a, b = PREDICTIONS[self.predicts](point)
            clean = (b * x - point.noise * clean) / (b * point.alpha - a * point.noise)
        if sigma < self.schedule.sigma_range[0]:  # the score stays that of the lowest level
            return noisy.lerp(clean, (sigma / level) ** 2)
        return clean
