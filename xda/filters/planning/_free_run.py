"""A denoiser's own samples, which stand in for the history that it was trained on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from xda.diffusion import (
    LEVELS,
    Covariance,
    Denoiser,
    IsotropicCovariance,
    Noise,
    Probe,
    SphericalNoise,
    Transition,
    fit_covariance,
    sample,
)
from xda.filters.planning._response import denoised
from xda.models import Context, Dynamics

ROUNDS = 8  # steps of the run, in which its members part
_DRAWS = 32, 128, 1024  # for the largest states, for most, and for the smallest
_DRAWN_VALUES = 8192, 8_000_000  # in all draws, at least and at most, within those limits
_NUMBERS = 50_000  # that the covariance may keep, since every result carries it
_HELD_OUT = 4  # one in this many draws tests what the others have taught
_PROBED = 4  # noise levels that are tried for the mean, each a third of the last
_AS_GOOD = 1.02  # times the least squared error of a mean


@dataclass(frozen=True, eq=False)
class FreeRun:
    """Draws `z` (draw, channel, *grid), each from its own member of the `transition`.

    Each of the `starts` is the history and context of one round, whose members have `copies` draws.
    """

    dynamics: Dynamics
    starts: list[tuple[Tensor, Context]]
    copies: int
    transition: Transition
    z: Tensor

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        history: Tensor,
        context: Context,
        rounds: int,
        copies: int,
        draw: Callable[[Transition, Noise], Tensor] | None = None,
    ) -> "FreeRun":
        """Some `rounds` of the same step, each from the end of the last, by the model's sampler."""
        sampler = dynamics.model.sampler
        assert sampler is not None

        def draws_of(transition: Transition, noise: Noise) -> Tensor:
            def work(batch: slice) -> Tensor:
                part = transition.take(batch)
                if draw is not None:
                    return draw(part, noise.take(batch))
                return sample(sampler, Denoiser(part), None, noise.take(batch))

            return torch.cat(dynamics.by_batches(work, len(transition.mean)))

        starts = []
        transitions = []
        draws = []
        for k in range(rounds):
            starts.append((history, context))
            transition, hidden = dynamics.transition(history, context)
            transitions.append(_repeated(transition, copies))
            noise = Noise.seeded(0, f"measure{k}", copies * len(history), history.device)
            draws.append(draws_of(transitions[-1], noise))
            state = dynamics.to_state(transition.state(draws[-1][::copies])).to(history.dtype)
            if (state.isfinite() == history[:, -1].isfinite()).all():  # or else it has blown up
                history = torch.cat([history[:, 1:], state[:, None]], 1)
                context = replace(context, noise=context.noise.at(k), hidden=hidden)
        return cls(dynamics, starts, copies, _joined(transitions), torch.cat(draws))

    @classmethod
    def long(cls, first: "FreeRun") -> "FreeRun":
        """From the same start, with enough draws for a covariance."""
        history, context = first.starts[0]
        fewest, most = (values // first.z[0].numel() for values in _DRAWN_VALUES)
        count = max(min(max(fewest, _DRAWS[1]), most, _DRAWS[2]), _DRAWS[0])
        rounds = min(ROUNDS, count // len(history))
        return cls.of(first.dynamics, history, context, rounds, count // (rounds * len(history)))

    @cached_property
    def valid(self) -> Tensor:
        """1 at each value of z that the ensemble has, and 0 at those that it masks."""
        if self.transition.decode is not None:
            return self.z.new_ones(self.z.shape[1:])
        return (
            self.dynamics.translation.to_model(self.starts[0][0][:1, -1])[0].isfinite().to(self.z)
        )

    @cached_property
    def size(self) -> float:
        """The root mean square of z."""
        return float(((self.valid * self.z).double().square().mean() / self.valid.mean()).sqrt())

    def each_state(self) -> Transition:
        """The transition without its copies."""
        return self.transition.take(slice(None, None, self.copies))

    def probed(self, probe: Probe | None) -> "FreeRun":
        """The same draws, about the mean that another probe finds."""
        dynamics = self.dynamics.probing(probe)
        parts = [_repeated(dynamics.transition(*start)[0], self.copies) for start in self.starts]
        transition = _joined(parts)
        shift = ((self.transition.mean - transition.mean) / transition.scale).nan_to_num()
        return FreeRun(dynamics, self.starts, self.copies, transition, self.z + shift.to(self.z))

    def with_best_probe(self) -> "FreeRun":
        """About the cheapest mean that is as near to the draws as any.

        The highest level drowns z best, but magnifies the errors of a network that predicts noise.
        """
        usual = self.dynamics.model.traits.probe
        if usual is None:
            return self
        levels = [self.transition.nearest_level(usual.level / 3**k) for k in range(_PROBED)]
        probes = [Probe(level, paired) for paired in (False, True) for level in levels]
        errors = {probe: self.probed(probe).size ** 2 for probe in probes}
        least = min(self.size**2, *errors.values())
        return self.probed(next((p for p in probes if errors[p] <= _AS_GOOD * least), usual))

    def fitted(self) -> "FreeRun":
        """The held-out draws in units of the `size`, with the covariance of the others."""
        index = torch.arange(len(self.z), device=self.z.device)
        held = (index + index // _HELD_OUT) % _HELD_OUT == 0  # of every member and round alike
        z = (self.z / self.size).float()
        covariance = self._covariance((self.valid * z)[~held].float())
        transition = self.transition.in_units_of(self.size).mapped(lambda part: part[held])
        z = z[held]
        noise = Noise.seeded(0, "errors", len(z), z.device)

        def errors(level: float) -> Tensor:
            low, high = transition.sigma_range
            if not low <= level <= high:  # beyond its training, it counts as Gaussian
                return self.valid * covariance.root(noise.like(z), level)
            sigma = transition.nearest_level(level)
            noisy = z + sigma * transition.law.draw(noise.at(f"{level:g}"), z)
            return self.valid * (denoised(transition, noisy, sigma, self.dynamics) - z)

        covariance.measure([errors(level).float() for level in LEVELS], float(self.valid.mean()))
        return replace(self, transition=replace(transition, covariance=covariance), z=z)

    def _covariance(self, z: Tensor) -> Covariance:
        if isinstance(self.transition.law, SphericalNoise):
            return IsotropicCovariance.fit(z, self.transition.law)
        periodic = self.dynamics.periodic_axes if self.transition.decode is None else []
        return fit_covariance(z, periodic, _NUMBERS, int((self.valid == 0).sum()))


def _repeated(transition: Transition, copies: int) -> Transition:
    return transition.mapped(lambda part: part.repeat_interleave(copies, 0))


def _joined(parts: list[Transition]) -> Transition:
    mean = torch.cat([part.mean for part in parts])
    return replace(parts[0], mean=mean, condition=torch.cat([part.condition for part in parts]))
