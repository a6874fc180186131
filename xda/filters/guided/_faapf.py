"""The fully adapted auxiliary particle filter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from xda.bridge import to_numpy
from xda.filters._base import Filter, Forecast, Particles, Step
from xda.filters._resampling import effective_size, resample, tempering
from xda.filters.guided._hybrid import without_shared_error
from xda.filters.guided._proposal import Ancestors, GuidedFilter, GuidedForecast
from xda.filters.guided._weights import (
    gaussian_weights,
    suits_tweedie,
    tweedie_weights,
    whitened_forecast,
)
from xda.filters.kalman._update import (
    Radii,
    by_tiles,
    capped_spread,
    lasting_spread,
    local_update,
    needed_inflation,
)
from xda.models import Model
from xda.operators import ObsSpace
from xda.support import one_of, positive, whole, within

_MIN_ESS = 50  # effective members, as many as the paper's authors keep
_KEEP_ONE_IN = 6  # the same for a small ensemble; they keep about one in five
_STRETCH = 3  # what is observed a step later has moved, so it tells of places beyond the radius
_DISTRUST = 2  # the error of a linear update, as a multiple of the members' own variance; by trial


def _trusted_power(dy: Tensor, least: float, most: float) -> float:
    """The likelihood's power, which falls as the members' whitened anomalies `dy` grow."""
    if least == most:
        return most
    return min(max(1 / (1 + _DISTRUST * float(dy.var(0).mean())), least), most)


@dataclass(frozen=True, kw_only=True, repr=False)
class FAAPF(GuidedFilter):
    """The fully adapted auxiliary particle filter of Savary, Rozet and Louppe (2026).

    Each step first conditions the members on the next observation y′, by resampling them with the
    weights p(y′ | x)^α. It then draws x′ from p(x′ | x, y′) by guiding the model's denoiser. A
    setting of None takes what measures best for the model.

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
            instead. By default a state on a grid takes the latter at steps where the weights leave
            fewer than 50 effective members, unless `weights` or `ess` is set.
        radius: of that update, as for `LETKF`. The default may grow, at most threefold, as the
            observations are a step later, and to span the gap between them.
        vertical: its vertical half-width, in the units of `LETKF`'s. By default it is 1, or 4.8 for
            a damped emulator. `math.inf` does not localise.
        inflation: of the anomalies before that update. By default it is as much as the innovations
            call for, at most 1.3, and widens no value's spread beyond the model's climate.
        tempering: the power of the likelihood in that update, above 0 and at most 1. A lower one
            leaves more to the guided draw. Where the members' own draws stand in for Q, it divides
            only R. By default it is 0.3 to 0.7 for an emulator that shoots, 0.5 for a damped one
            of many levels, and otherwise 1.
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
    hybrid: float = 0.0
    balanced: bool = True
    lag: int = 0
    draws: int = 16

    diagnostics: ClassVar[Mapping[str, float]] = {"tempering": 1.0}

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("weights", self.weights, (None, "gaussian", "dirac", "monte-carlo"))
        one_of("ancestors", self.ancestors, (None, "resample", "kalman"))
        Radii(self.radius, self.vertical)
        if self.inflation is not None:
            positive("inflation", self.inflation)
        if self.tempering is not None:
            within("tempering", positive("tempering", self.tempering), 0, 1)
        within("hybrid", self.hybrid, 0)
        whole("draws", self.draws)
        whole("lag", self.lag, 0)
        if self.ess is not None:
            within("ess", self.ess, 0)

    @classmethod
    def paper(cls, steps: int = 64, **changes: Any) -> Self:
        """The published recipe.

        DDIM, two GMRES iterations of plain MMPS, Dirac weights, and an effective sample size of 50
        in every 256 members. `changes` replace any of these.
        """
        recipe: dict[str, Any] = {"guidance": "mmps", "sampler": "ddim", "iterations": 2}
        recipe |= {"weights": "dirac", "ess": 50 / 256, "ancestors": "resample"}
        recipe |= {"safeguard": False, "covariance": False, "balanced": False}
        return cls(steps=steps, **recipe | changes)

    def check(self, model: Model | None, members: int) -> None:
        super().check(model, members)
        if self.ancestors == "kalman":  # one member has no covariance
            Filter.check(self, model, members)

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        assert isinstance(forecast, GuidedForecast)
        ancestors = forecast.ancestors if obs is None else self._look_ahead(forecast, obs, step)
        if self.hybrid and obs is not None:
            ancestors = without_shared_error(ancestors, obs, step, self.hybrid)
        noise = replace(step.noise.at("proposal"), balanced=self.balanced)
        return self._descendants(ancestors, obs, step, noise)

    @property
    def _needs_draws(self) -> bool:
        return self.weights in (None, "gaussian") or self.ancestors == "kalman"

    def _look_ahead(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        """The members before their step, given the observations after it."""
        members = step.comm.members
        # Whether a Kalman update may take the place of weights that would collapse.
        may_switch = self.ancestors is None and self.weights is None and self.ess is None
        may_switch = may_switch and members > 3 and bool(step._workspace.layout.grid.dims)
        if self.ancestors == "kalman" or (may_switch and members < _MIN_ESS):
            return self._kalman_update(forecast, obs, step)
        log_weights = self._weigh(forecast, obs, step)
        if may_switch and effective_size(to_numpy(log_weights)) < _MIN_ESS:
            return self._kalman_update(forecast, obs, step)
        alpha = tempering(to_numpy(log_weights), self._target_ess(members))
        step.diagnostics["ess"] = effective_size(alpha * to_numpy(log_weights))
        step.diagnostics["tempering"] = alpha
        chosen = resample(alpha * log_weights, step.noise.at("resample"))
        return forecast.ancestors.resampled(chosen, step.comm)

    def _kalman_update(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        """The members after a local Kalman update, with their new transitions."""
        ancestors, workspace, model = forecast.ancestors, step._workspace, step._dynamics.model
        frames, history, tuning = ancestors.frames, ancestors.particles.history, model._tuning
        last = 1 + frames.shape[1] - history.shape[1]  # the newest state, and any inputs
        dy, innovation, from_noise = whitened_forecast(forecast, obs, step, not self.inflation)
        inflation = self.inflation or needed_inflation(dy, innovation, from_noise)
        step.diagnostics["inflation"] = inflation
        radii = Radii(
            self.radius, self.vertical or tuning.vertical, (tuning.reach, _STRETCH), tuning.gaps
        )
        patches = radii.patches(frames[:, -1], dy, obs, step)
        alpha = self.tempering or _trusted_power(dy, *tuning.tempering)
        step.diagnostics["tempering"] = alpha
        dy, innovation = alpha**0.5 * dy, alpha**0.5 * innovation

        def update(tile: Tensor) -> Tensor:
            moved = local_update(tile, dy, innovation, patches, workspace.rounding, inflation, last)
            if self.inflation:
                return moved
            moved = moved if inflation == 1 else capped_spread(moved, tile, step, last)
            return lasting_spread(moved, step) if model._transient.any() else moved

        moved = by_tiles(workspace.unwrapped(frames, step.comm), step, update)
        moved = workspace.with_categories(moved, frames[..., workspace.categories])
        return ancestors.moved(moved, step)

    def _target_ess(self, members: int) -> float:
        if self.ess is None:
            return min(members / _KEEP_ONE_IN, _MIN_ESS)
        return self.ess * members if self.ess < 1 else min(self.ess, members)

    def _weigh(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Tensor:
        dynamics, transition = step._dynamics, forecast.ancestors.transition
        if self.weights is None and self._differentiates and suits_tweedie(forecast, obs, step):
            return tweedie_weights(forecast, obs, step)
        if self.weights in (None, "gaussian"):
            return gaussian_weights(forecast, obs, step)
        if self.weights == "dirac":
            return step.comm.gather(obs.log_likelihood(dynamics.to_state(transition._centre)))
        streams = (step.noise.at(f"weight{k}") for k in range(self.draws))
        draws = (self._propose(transition, None, step, noise) for noise in streams)
        densities = torch.stack([obs.log_likelihood(draw) for draw in draws])
        return step.comm.gather(densities.nan_to_num(-math.inf).logsumexp(0))
