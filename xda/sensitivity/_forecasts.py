"""The forecasts with and without each analysis, and their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge import LabelledEnsemble, plain_ensemble
from xda.driver import PARAMETERS_ATTRIBUTE, forecast, parameters_of, with_members
from xda.models import Model
from xda.sensitivity._analyses import at_index
from xda.sensitivity._places import Places, anomalies
from xda.sensitivity._target import Target
from xda.support import listing
from xda.verification import Pair, pairs

_OPTIONS = ("seed", "bounds", "forcings", "device", "client", "batch_size", "extrapolate")


class Background(NamedTuple):
    """The members without one analysis: at its time, and at the end of the forecast."""

    now: xr.Dataset
    later: xr.Dataset


class Forecasts:
    """Those of `steps` steps from the times of a result, of which only the last one is kept.

    All draw the same noise for the same time, so that the model's noise cancels between the
    forecasts with and without an analysis.

    Attributes:
        valid_times: by the index of each time that a forecast can start from, when it ends.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        prior: xr.Dataset | None,
        model: Model,
        steps: int,
        options: Mapping[str, Any],
    ) -> None:
        if unknown := [name for name in options if name not in _OPTIONS]:
            raise TypeError(f"impact has no argument {listing(unknown)}")
        time = cf.find_time(ds)
        if time is None:
            raise ValueError("the impact on a forecast needs a result that has a time")
        self._ds = ds
        self._prior = None if prior is None else _as_the_run_had_it(prior, ds)
        self._model = model
        self._steps = steps
        seed = options.get("seed")
        seed = int(ds.attrs.get("xda_seed", 0)) if seed is None else seed
        self._options = {**options, "seed": seed, "progress": False}
        self._last: tuple[int, xr.Dataset] | None = None  # one step longer, for the next analysis

        step = model.traits.time_step
        self._clock = step.clock(time.values)
        self._cycled = "xda_step" in ds.attrs  # whether each analysis followed from the one before
        if self._cycled and not np.isclose(ds.attrs["xda_step"], model.traits.dt):
            raise ValueError("the model has another step than the run had: pass the run's own")
        self.valid_times = {
            index: step.after(time.values[[index]], np.array([steps]))[0]
            for index, now in enumerate(self._clock)
            if self._start(ds, now) is not None
        }
        if prior is not None:
            self._check_prior(prior)

    def after(self, index: int, followed: bool) -> xr.Dataset:
        """The members `steps` after one analysis, which may be `followed` by one that is judged."""
        start = self._start(self._ds, self._clock[index])
        assert start is not None
        longer = followed and self._cycled
        run = self._run(start, self._steps + 1 if longer else self._steps)
        self._last = (index, run) if longer else None
        return at_index(run, self._steps - 1)

    def without(self, index: int) -> Background | None:
        """The members from before one analysis, if the result or the prior has them."""
        now = self._clock[index]
        if not self._cycled:
            start = None if self._prior is None else self._start(self._prior, now)
            if start is None:
                return None
            later = at_index(self._run(start, self._steps), -1)
            return Background(at_index(plain_ensemble(start), -1), later)
        before = now - self._model.traits.time_step.length
        if self._last is not None and self._last[0] == self._index(self._ds, before):
            run = self._last[1]
        else:
            start = self._start(self._ds, before)
            if start is None and self._prior is not None:
                start = self._start(self._prior, before)
            if start is None:
                return None
            run = self._run(start, self._steps + 1)
        return Background(at_index(run, 0), at_index(run, -1))

    def taken_back(self, index: int, increments: Mapping[str, xr.Variable]) -> xr.Dataset:
        """The members `steps` after one analysis, had it not moved them by its `increments`."""
        start = self._start(self._ds, self._clock[index])
        assert start is not None
        dim = cf.time_dim(start)
        newest = 1 if dim is None else xr.Variable(dim, np.eye(start.sizes[dim])[-1])
        start = start.copy()
        for name, increment in increments.items():
            members = start[name].variable
            moved = (members - newest * increment).transpose(*members.dims)
            start[name] = start[name].copy(data=moved.values.astype(members.dtype))
        return at_index(self._run(start, self._steps), -1)

    def _check_prior(self, prior: xr.Dataset) -> None:
        wanted = self._clock
        if self._cycled:
            wanted = wanted - self._model.traits.time_step.length
        if cf.find_time(prior) is None or all(self._start(prior, t) is None for t in wanted):
            when = "one step before an analysis" if self._cycled else "at the time of an analysis"
            raise ValueError(f"prior must be the ensemble that the run was given, {when}")

    def _index(self, ds: xr.Dataset, moment: float) -> int:
        """That of a moment on the model's clock among the times of `ds`, or −1."""
        time = cf.find_time(ds)
        assert time is not None
        clock = self._model.traits.time_step.clock(time.values)
        return int(cf.match_times(clock, np.array([moment]), cf.calendar_of(time.values))[0])

    def _start(self, ds: xr.Dataset, moment: float) -> xr.Dataset | None:
        """The frames that the model needs to start at a moment, if `ds` has them."""
        backs = self._model.traits.time_step.length * np.arange(1 - self._model.frames, 1)
        frames = [self._index(ds, moment + back) for back in backs]
        dim = cf.time_dim(ds)
        if dim is None or ds.sizes[dim] == 1:  # it may carry the earlier frames itself
            return ds if frames[-1] >= 0 else None
        return ds.isel({dim: frames}) if min(frames) >= 0 else None

    def _run(self, start: xr.Dataset, steps: int) -> xr.Dataset:
        return plain_ensemble(forecast(start, self._model, steps=steps, **self._options))


def _as_the_run_had_it(prior: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """The ensemble that led to `ds`, in which that run's parameters have their first members."""
    member = cf.member_dim(ds)
    lacking = set(cf.state_names(ds)) - set(prior.data_vars)
    if lacking or prior.sizes.get(member, 0) < 2:
        raise ValueError(f"prior must have the result's variables, with members along {member!r}")
    parameters = parameters_of(None, ds)
    if not parameters:
        return prior
    attrs = {PARAMETERS_ATTRIBUTE: ds.attrs[PARAMETERS_ATTRIBUTE]}
    return with_members(prior, parameters).assign_attrs(attrs)


@dataclass(frozen=True, eq=False)
class Errors:
    """One variable of a forecast's target. Each array is (layer, point), and 0 where masked.

    Attributes:
        anomalies: Xᶠ / √(N − 1), with members first, of the forecast without the analysis.
        mean: e, the error of the members' mean.
        without: e₋, that of the forecast without the analysis.
        norm: C, the weight of each squared error.
    """

    places: Places
    anomalies: np.ndarray
    mean: np.ndarray
    without: np.ndarray
    norm: np.ndarray
    units: str | None


class Verifier:
    """Compares the target of forecasts with a truth, or with the ensemble's own later analyses."""

    def __init__(
        self, ensemble: LabelledEnsemble, truth: object, target: Target, space: cf.Space
    ) -> None:
        if not isinstance(truth, xr.Dataset | xr.DataArray | None):
            raise TypeError(
                f"truth must be a Dataset on the state's grid, not {type(truth).__name__}"
            )
        self._ensemble = ensemble
        self._truth = truth
        self._target = target
        self._space = space

    def verifiable(self, forecasts: Forecasts) -> set[int]:
        """The times whose forecasts end when there is a truth."""
        starts = np.array(list(forecasts.valid_times), int)
        if not starts.size:
            raise ValueError("the result lacks the consecutive times that this model starts from")
        ends = np.array(list(forecasts.valid_times.values()))
        truth = (
            self._ensemble.ds if self._truth is None else cf.as_dataset(self._truth, "the truth")
        )
        time = cf.find_time(truth)
        if time is None and len(starts) > 1:
            raise ValueError("the truth has no time, but the result has several: give it one")
        if time is not None:
            starts = starts[self._among(time.values, ends) >= 0]
        if not starts.size:
            span = " to ".join(dict.fromkeys(map(cf.show, (ends.min(), ends.max()))))
            if self._truth is None:
                raise ValueError(
                    f"the result has no analysis to verify the forecasts for {span}: pass truth=, "
                    "or fewer steps"
                )
            raise ValueError(f"the truth has none of the forecasts' times, {span}")
        return set(starts.tolist())

    def errors(self, forecast: xr.Dataset, without: xr.Dataset) -> dict[str, Errors]:
        """Those of each of the target's variables, for the members at one time."""
        truth = self._true_target(forecast)
        paired = dict(pairs(self._target.of(forecast), truth))
        lacking = [name for name in self._target.weights if name not in paired]
        if lacking and self._target.named:
            raise ValueError(f"the truth lacks {listing(lacking)}, which the target names")
        earlier = dict(pairs(self._target.of(without), truth))
        errors = {}
        for name, pair in paired.items():
            places = Places(pair.members.isel({pair.member: 0}, drop=True), self._space)
            mean = places.flat(_error(pair))
            members = earlier[name].members.variable
            errors[name] = Errors(
                places,
                anomalies(places.flat(members, [pair.member])),
                np.nan_to_num(mean),
                np.nan_to_num(places.flat(_error(earlier[name]))),
                self._target.norm(name, pair, places, np.isfinite(mean)),
                cf.units_of(pair.members),
            )
        return errors

    def _true_target(self, forecast: xr.Dataset) -> cf.Labelled:
        """The truth of the target, at the time of a forecast."""
        if self._truth is None:
            time = cf.find_time(forecast)
            assert time is not None and self._ensemble.time is not None
            (index,) = self._among(self._ensemble.time.values, time.values)
            later = pairs(self._target.of(at_index(self._ensemble.ds, index)), None)
            means = {k: p.members.mean(p.member, keep_attrs=True) for k, p in later}
            return xr.Dataset(means)
        if self._target.function is None:
            return self._truth
        # The function must meet the truth in the state's own names, labels and units.
        state = forecast.isel({self._ensemble.member: 0}, drop=True)
        aligned = {name: pair.truth for name, pair in pairs(forecast, self._truth)}
        for name in cf.state_names(forecast):
            values = aligned.get(name)
            filled = xr.zeros_like(state[name].variable, float) + (
                np.nan if values is None else values
            )
            state[name] = state[name].copy(data=filled.transpose(*state[name].dims).data)
        return self._target.of(state)

    def _among(self, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The index of each wanted time, or −1."""
        calendar = self._ensemble.calendar
        have = cf.to_number(times, calendar, "the truth's frames")
        return cf.match_times(have, cf.to_number(wanted), calendar)


def _error(pair: Pair) -> xr.Variable:
    assert pair.truth is not None
    return pair.members.variable.mean(pair.member, skipna=False, dtype=float) - pair.truth
