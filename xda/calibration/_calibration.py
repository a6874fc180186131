"""`calibrate`, and what it returns."""

import copy
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda import cf
from xda.bridge import Layout, StateDescription, choose_device
from xda.calibration._fit import Learner
from xda.calibration._winds import with_components
from xda.diffusion import evenly
from xda.errors import GAUSSIAN
from xda.files import decode_dataset, encode_dataset, read_file, write_file
from xda.matching import ObsSet, observations_of
from xda.observations import Observations, Regressions, as_observations
from xda.support import ObservationWarning, as_html, as_names, counted, listing, warn

_FRAMES = 8  # of a history, in all of which a masked cell is NaN
_ARRAYS = ("points", "bias", "residuals")
_MATRICES = ("now", "before")
_SETTINGS = ("names", "calendar", "origin", "step", "slots", "tolerance", "reach", "shrinkage")


class Calibration:
    """Each station's learnt operator, bias and error covariance. `xda.calibrate` makes it.

    Example:
        A barometer that reads 2 hPa too high is learnt, and then agrees with the state:

        >>> history = xr.open_dataset(*xda.tutorial.fetch("msl_ei.nc")).sel(time="2008")
        >>> station = xda.operators.Stations([2.4], [48.7], "msl")
        >>> obs = station.observe(history + 200, error=30, seed=0)
        >>> calibrated = xda.calibrate(obs, history).apply(obs)
        >>> table = xda.ensemble(history, 2).xda.departures(calibrated)
        >>> bool(abs(table.analysis_departure.mean()) < 10)
        True
    """

    def __init__(self, regressions: Regressions) -> None:
        self.regressions = regressions

    def apply(self, obs: Observations | pd.DataFrame | xr.Dataset) -> Observations:
        """`obs`, for `assimilate` and for scores, with what was learnt of their stations.

        Other stations keep the plain operator, if there is one, and their own error. A speed with
        its direction becomes `eastward_wind` and `northward_wind`.
        """
        calibrated = copy.copy(with_components(_one_set(obs)))
        calibrated.regressions = self.regressions
        return calibrated

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each regression, with its number of reports and its cross-validated error.

        `before_step` is the share of a step by which its reports precede the step's end.
        """
        series = self.regressions.series
        slots = self.regressions.slots
        table = series.assign(before_step=series["slot"] / slots)[series["slot"] < slots]
        columns = ["variable", "station", "before_step", "count", "error", "units"]
        return table[columns].reset_index(drop=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it for `xda.load_calibration`: one safetensors file with versioned JSON inside.

        A file with other content stays unless `overwrite` is True. The calibration is then kept
        under a free name, which the FileExistsError gives.
        """
        learnt = self.regressions
        template, arrays = encode_dataset(learnt.template)
        description = {name: getattr(learnt, name) for name in _SETTINGS}
        description |= {"template": template, "series": learnt.series.to_dict("list")}
        arrays |= {name: getattr(learnt, name) for name in _ARRAYS}
        for name, part in itertools.product(_MATRICES, ("data", "indices", "indptr")):
            arrays[f"{name}/{part}"] = getattr(getattr(learnt, name), part)
        write_file(path, description, arrays, "calibration", overwrite=overwrite)

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.to_dataframe().head(20), "The first stations")

    def __repr__(self) -> str:
        learnt = self.regressions
        table = self.to_dataframe()
        step = cf.show_duration(learnt.step, learnt.calendar != cf.PLAIN)
        lines = [f"<xda.Calibration against {', '.join(learnt.names)}>"]
        lines.append(f"step: {step}, with {counted(learnt.slots, 'time')} of reports in each")
        for name, rows in table[table["before_step"] == 0].groupby("variable", sort=False):
            error = f"{rows['error'].median():.3g} {rows['units'].iloc[0]}".strip()
            lines.append(f"{name}: {counted(len(rows), 'station')}, median error {error}")
        return "\n  ".join(lines)


def calibrate(
    past: Observations | pd.DataFrame | xr.Dataset,
    history: xr.Dataset,
    *,
    variables: str | Iterable[str] | None = None,
    progress: bool = True,
) -> Calibration:
    """Learn how each station's reports follow from the state, and with what error.

    For each variable and station, and each of up to eight times within a step,

        y = bias(season, hour) + A x + B x₋₁ + ε

    is a ridge regression on the nearest points of the state at both ends of the step. It is shrunk
    toward the plain operator, by leave-one-out cross-validation, whose residuals also give the
    covariance of ε. So it also serves quantities that no formula links to the state.

    Args:
        past: `Observations` or a DataFrame. They need no error, and may have gaps and gross errors.
            A station needs 20 reports, and nearly a year of them for a seasonal bias.
        history: states at the times of those reports, a model's step apart; possibly lazy.
        variables: those of the history that the regressions see; by default all.
        progress: show progress bars on a terminal or in a notebook.

    Example:
        >>> history = xr.open_mfdataset(xda.tutorial.fetch("*_ei.nc"))
        >>> stations, *months = xda.tutorial.fetch("postesSynop.csv", "synop.20081*")
        >>> past = xda.read_observations(months, stations=stations, columns={"t": "t2m"})
        >>> xda.calibrate(past.sel(station=[7149, 7510]), history).to_dataframe().station.nunique()
        2
    """
    history, time, state = _prepared(history, variables)
    reports = _one_set(past)
    if laws := [name for name in reports.variables if reports.error_shape(name) != GAUSSIAN]:
        raise ValueError(
            f"a calibration learns Gaussian errors, but those of {listing(laws)} have another law: "
            "leave these reports out, or read them without error="
        )
    (obs,) = observations_of(with_components(reports), history)
    obs_set = ObsSet(obs, state, choose_device("cpu"))
    if not obs_set.timed:
        raise ValueError("past reports need times: name their time column in columns=")
    learner = Learner(obs_set, history, time)
    timed = [
        v for v in obs_set.variables if set(obs_set.times.dims) <= set(obs.values[v.name].dims)
    ]
    learner.learn([v for v in timed if v.layout is not None and not v.turn], progress)
    calibration = Calibration(learner.regressions())
    lost = set(obs.variables) - set(calibration.regressions.series["variable"])
    if lost:
        cause = "too few reports, or they are directions without a speed, or sums over a period"
        warn(f"{listing(sorted(lost))} was not calibrated: it has {cause}", ObservationWarning)
    return calibration


def _prepared(
    history: xr.Dataset, variables: str | Iterable[str] | None
) -> tuple[xr.Dataset, cf.TimeAxis, StateDescription]:
    """One trajectory of the chosen variables in order of time, its times, and its state."""
    history = cf.dequantified(cf.as_dataset(history, "the history"))
    member = cf.find_member(history)
    if member:
        history = history.mean(member, keep_attrs=True)
    time = cf.find_time(history)
    if time is None or time.dim is None or len(time.values) < 2:
        raise ValueError(f"a history needs a time dimension; this has {listing(history.dims)}")
    times = cf.to_number(time.values)
    if (np.diff(times) < 0).any():
        history = history.isel({time.dim: np.argsort(times)})

    moving = [name for name in cf.value_names(history) if time.dim in history[name].dims]
    chosen = moving if variables is None else as_names(variables)
    unknown = set(chosen) - set(moving)
    if unknown:
        raise ValueError(f"variables names {listing(unknown)}; the history has {listing(moving)}")
    history = history.drop_vars(set(moving) - set(chosen))

    layout = Layout.of(history, set(cf.value_names(history)) - set(chosen), "the history")
    time = cf.find_time(history) or time
    some = history[layout.names].isel({time.dim: evenly(np.arange(len(time.values)), _FRAMES)})
    layout.set_values(np.fmax.reduce(layout.pack(some.compute(), [time.dim])))
    label = xr.DataArray(time.values[-1], name=time.name)
    return history, time, StateDescription(layout, cf.calendar_of(time.values), label, {})


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read what `calibration.save` wrote. No code is run.

    Example:
        >>> history = xr.open_dataset(*xda.tutorial.fetch("msl_ei.nc")).sel(time="2008")
        >>> obs = xda.operators.Stations([2.4], [48.7], "msl").observe(history, error=30, seed=0)
        >>> xda.calibrate(obs, history).save("stations.xda")
        >>> xda.load_calibration("stations.xda").apply(obs).variables
        ['msl']
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no calibration file {path}")
    description, arrays = read_file(path, "calibration")
    try:
        template = decode_dataset(description["template"], arrays)
        series = pd.DataFrame(description["series"])
        shape = len(series), Layout(template, description["names"]).size
        parts: dict[str, Any] = {name: description[name] for name in _SETTINGS}
        parts |= {name: arrays[name] for name in _ARRAYS}
        for name in _MATRICES:
            entries = tuple(arrays[f"{name}/{part}"] for part in ("data", "indices", "indptr"))
            parts[name] = sparse.csr_array(entries, shape)
            parts[name].check_format()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the calibration file {path} is damaged: {error!r:.200}") from None
    return Calibration(Regressions(template=template, series=series, **parts))


def _one_set(obs: object) -> Observations:
    sets = as_observations(obs)
    if len(sets) != 1:
        raise ValueError("give one set of observations at a time")
    return sets[0]
