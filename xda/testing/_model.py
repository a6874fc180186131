"""A model's steps against those of a history."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.diffusion import DeclarationError, evenly
from xda.driver import ensemble, forecast
from xda.models import Model
from xda.support import XdaWarning, counted, whole, within

_FEWEST = 4  # steps of the history
_STARTS = 12, 64  # that are tried: at least, and at most for the smallest states
_VALUES = 1000  # in all of them, between those limits
_CHANCE = 2  # standard errors, by which a ratio may pass the tolerance
_BETTER = 0.9  # of the declared model's CRPS, which another declaration must get below
_FAR_BETTER = 0.5  # the same, for one that has faults too
_EXPLAINS = 0.7  # the correlation with the true changes, from which a model's are right in kind
_ROUNDING = 1e-5  # of a variable's size


def check_model(
    model: Model,
    history: xr.Dataset,
    *,
    tolerance: float = 1.5,
    starts: int | None = None,
    members: int = 4,
    seed: int = 0,
    **options: Any,
) -> None:
    """Raise AssertionError unless a model's steps agree with those of a history.

    The model takes one step from each of some states. In every variable, it must not err more than
    no change or the history's mean would, and a model with a denoiser must have as much spread as
    error. If one from `from_denoiser` fails, other declarations of its network are tried, and the
    message names the one that fits.

    Args:
        model: the model.
        history: true states, some of which lie one step apart, with any forcings of the model.
        tolerance: the largest factor between those errors, or between spread and error.
        starts: the number of states; by default 12, and up to 64 if they have few values.
        members: the draws from each.
        seed: of those draws.
        **options: for `xda.forecast`, such as `device`.

    Example:
        A network for the change of a random walk, which is declared as giving the next state:

        >>> walk = np.random.default_rng(0).normal(size=(200, 20)).cumsum(0)
        >>> history = xr.Dataset({"t": (("time", "site"), walk)}, {"time": np.arange(200)})
        >>> denoiser = lambda noisy, sigma, previous: noisy / (1 + sigma[:, None] ** 2)
        >>> xda.testing.check_model(xda.models.from_denoiser(denoiser, history, 1), history)
        Traceback (most recent call last):
        AssertionError: the model does not step ... It agrees with residual=True
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model of xda, not {type(model).__name__}")
    within("tolerance", tolerance, 1)
    history = cf.as_dataset(history, "the history")
    member = cf.find_member(history)
    history = history.isel({member: 0}, drop=True) if member else history
    usual = int(np.clip(_VALUES // model.traits.layout.size, *_STARTS))
    count = usual if starts is None else whole("starts", starts, _FEWEST)
    trial = _Trial(
        history, _steps(model, history, count), whole("members", members, 2), seed, options
    )
    try:
        steps = trial(model)
    except (DeclarationError, FloatingPointError) as error:
        advice = _advice(model, trial, {}, tolerance)
        raise AssertionError(f"{error}{advice}") from None
    faults = _faults(steps, model, tolerance)
    if faults:
        advice = _advice(model, trial, steps, tolerance)
        raise AssertionError(f"the model does not step as the history does: {faults}{advice}")


@dataclass(frozen=True)
class _Steps:
    """One variable, `before` and `after` (start, value), and its `draws` (start, member, value)."""

    before: np.ndarray
    after: np.ndarray
    draws: np.ndarray

    @property
    def crps(self) -> float:
        """The fair one, which is never quite zero."""
        misses = np.abs(self.draws - self.after[:, None]).mean()
        gaps = np.abs(self.draws - np.roll(self.draws, 1, 1)).mean()
        return float(max(misses - gaps / 2, 0) + self.rounding)

    @property
    def rounding(self) -> float:
        return _ROUNDING * float(np.abs(self.after).mean()) + 1e-30

    def squares(self, departures: np.ndarray) -> np.ndarray:
        """The mean square from each start."""
        return np.square(departures).mean(-1) + self.rounding**2


@dataclass(frozen=True)
class _Trial:
    """Steps of a `history`: each row of `places` has those of a model's frames, and of the next."""

    history: xr.Dataset
    places: np.ndarray
    members: int
    seed: int
    options: dict[str, Any]

    def __call__(self, model: Model) -> dict[str, _Steps]:
        history = self.history
        time = cf.find_time(history)
        assert time is not None and time.dim is not None
        given = [name for name in model.traits.forcings if name in history]
        options: dict[str, Any] = {"forcings": history[given] if given else None, "progress": False}
        options |= self.options
        runs = []
        for k, places in enumerate(self.places):
            start = ensemble(history.drop_vars(given).isel({time.dim: places[:-1]}), self.members)
            runs.append(forecast(start, model, steps=1, seed=self.seed + k, **options))
        member = cf.find_member(runs[0])
        steps = {}
        for name, first in runs[0].data_vars.items():
            if (
                name not in history
                or member not in first.dims
                or time.dim not in history[name].dims
            ):
                continue
            like = first.isel({time.dim: 0, member: 0}, drop=True)
            true = history[name].sel({dim: like[dim] for dim in like.dims if dim in like.indexes})
            true = true.transpose(time.dim, *like.dims)
            before, after = (
                true[self.places[:, k]].values.reshape(len(runs), -1) for k in (-2, -1)
            )
            draws = np.stack([run[name].transpose(member, time.dim, *like.dims) for run in runs])
            draws = draws.reshape(len(runs), self.members, -1).astype(float)
            known = np.isfinite(before + after).all(0)
            if known.any():
                parts = (part[..., known].astype(float) for part in (before, after, draws))
                steps[str(name)] = _Steps(*parts)
        return steps


def _steps(model: Model, history: xr.Dataset, count: int) -> np.ndarray:
    """The places (step, frames + 1) of times in the history that follow one another by a step."""
    time = cf.find_time(history)
    times = np.zeros(0) if time is None or time.dim is None else cf.to_number(time.values)
    places = np.zeros((0, 0), int)
    if len(times):
        dt = model.traits.dt
        slack = dt * (0.2 if model.traits.time_step.months else 1e-3)
        order = np.argsort(times)
        wanted = times[order, None] + dt * np.arange(model.frames + 1)
        places = order[np.searchsorted(times[order], wanted - slack).clip(max=len(times) - 1)]
        places = places[(np.abs(times[places] - wanted) <= slack).all(1)]
    if len(places) < _FEWEST:
        raise ValueError(
            f"the history holds {counted(len(places), 'step')} as long as the model's, and a check "
            f"needs {_FEWEST}: see that dt= is right, and that the history has a time dimension"
        )
    return evenly(places, count)


def _faults(steps: dict[str, _Steps], model: Model, tolerance: float) -> str:
    faults = {
        name: _fault(part, model.sampler is not None, tolerance) for name, part in steps.items()
    }
    return "; ".join(f"in {name!r}, {fault}" for name, fault in faults.items() if fault)


def _fault(steps: _Steps, has_spread: bool, tolerance: float) -> str | None:
    if not np.isfinite(steps.draws).all():
        return "it gives values that are not finite"
    members = steps.draws.shape[1]
    mean = steps.draws.mean(1)
    variance = steps.squares(steps.draws.std(1, ddof=1))
    error = steps.squares(mean - steps.after)
    guesses = {"no change": steps.before, "the history's mean": steps.after.mean(0)}
    for name, guess in guesses.items():
        missed = steps.squares(guess - steps.after) + variance / members
        if _exceeds(error, missed, tolerance):
            return (
                f"it errs {_ratio(error, missed):.2g} times as much as {name} would{_cause(steps)}"
            )
    spread = variance * (1 + 1 / members)
    if has_spread and _exceeds(error, spread, tolerance):
        return f"its error is {_ratio(error, spread):.2g} times its spread{_cause(steps)}"
    if _exceeds(spread, error, tolerance):
        return f"its spread is {_ratio(spread, error):.2g} times its error, as by too large a scale"
    return None


def _ratio(first: np.ndarray, second: np.ndarray) -> float:
    return math.sqrt(first.mean() / second.mean())


def _exceeds(first: np.ndarray, second: np.ndarray, factor: float) -> bool:
    """Whether the `_ratio` of two sets of squares passes a factor, and not by chance."""
    doubt = (first / first.mean() - second / second.mean()).std() / (2 * math.sqrt(len(first)))
    return math.log(_ratio(first, second) / factor) > _CHANCE * doubt


def _cause(steps: _Steps) -> str:
    """What a regression on the true steps shows."""
    mean = steps.draws.mean(1)
    error = mean - steps.after
    if error.mean() ** 2 > error.var():
        return f", and is off by {error.mean():.2g} throughout, as by a wrong mean"
    for what, origin in {"changes": steps.before, "anomalies": steps.after.mean(0)}.items():
        ours, true = ((part - origin).ravel() for part in (mean, steps.after))
        if ours.std() and true.std() and abs(np.corrcoef(ours, true)[0, 1]) > _EXPLAINS:
            factor = ours.var() / np.cov(ours, true, ddof=0)[0, 1]
            if not _EXPLAINS < factor < 1 / _EXPLAINS:
                return f", and its {what} are {factor:.2g} times the true ones, as by a wrong scale"
    return ""


def _advice(model: Model, trial: _Trial, steps: dict[str, _Steps], tolerance: float) -> str:
    """The other declaration of a network that fits the history best, if it does better."""
    has_names = all(name in trial.history for name in model.traits.layout.names)
    rivals = model.rivals(trial.history if has_names else None)
    fewer = _Trial(trial.history, evenly(trial.places, _FEWEST), 2, trial.seed, trial.options)

    def gain(trial: _Trial, rival: Model) -> tuple[float, dict[str, _Steps]]:
        """Its CRPS over that of the declared model's `steps`, if that has taken any."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", XdaWarning)
                tried = trial(rival)
        except (FloatingPointError, ValueError):  # it blows up
            return math.inf, {}
        ratios = [math.log(v.crps / (steps[k].crps if steps else 1)) for k, v in tried.items()]
        return float(np.nan_to_num(np.exp(np.mean(ratios)), nan=math.inf)), tried

    if not rivals:
        return ""
    first_look = {name: gain(fewer, rival)[0] for name, rival in rivals.items()}
    finalists = sorted(rivals, key=first_look.__getitem__)[:3]
    results = sorted(((*gain(trial, rivals[name]), name) for name in finalists), key=lambda r: r[0])
    for ratio, tried, name in results:
        if tried and (ratio < _BETTER or not steps) and not _faults(tried, model, tolerance):
            return f". It agrees with {name}"
    ratio, _, name = results[0]
    if steps and ratio < _FAR_BETTER:
        return f". It does better with {name}, but not well"
    return ". Check mean=, scale=, residual= and schedule= against its training"
