"""Charts of scores and diagnostics. Each takes one run, or a mapping from labels to runs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xda import cf
from xda.plot._select import at_labels, at_time, one_variable
from xda.plot._style import label_dates, literal, new_axes, with_units
from xda.support import one_of

Runs = cf.Labelled | Mapping[str, cf.Labelled]
_SCORES = {"skill": "RMSE", "spread": "spread", "ssr": "spread over RMSE", "crps": "CRPS"}
_DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1}
_IN_HOURS = 72  # the longest lead time that is not shown in days


def _runs(
    runs: Runs, variable: str | None, level: float | str | None = None
) -> Iterator[tuple[str, xr.Dataset, str]]:
    """Each run's label, its Dataset at one level, and the variable's name."""
    for label, run in _labelled(runs):
        name = one_variable(run, variable)
        run = run.drop_vars([k for k in cf.value_names(run) if k != name])
        if level is not None:
            array = at_labels(run[name], {"level": level}, run[name].dims)[0]
            cut = [d for d in array.dims if array.sizes[d] != run.sizes[d]]
            run = run.drop_dims(cut).assign({name: array})
        yield label, run, name


def _labelled(runs: Runs) -> list[tuple[str, xr.Dataset]]:
    if isinstance(runs, xr.Dataset) or not isinstance(runs, Mapping):
        return [("", cf.as_dataset(runs, "a run"))]
    return [(literal(label), cf.as_dataset(run, "a run")) for label, run in runs.items()]


def chart_axes(ax: Axes | None, size: tuple[float, float] = (6.5, 3.8)) -> Axes:
    """The axes given, or new ones, without their upper and right lines."""
    ax = ax or new_axes(size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def over_time(ax: Axes, run: xr.Dataset, values: xr.DataArray, **style: Any) -> Line2D:
    """Draw one value for each of a run's times."""
    time = cf.find_time(run)
    if time is None or time.dim is None:
        raise ValueError("a chart over time needs a time dimension")
    times = time.values
    label = "time"
    if len(times) == 1:  # a line needs two
        times = np.array([cf.show(times[0])])
        style |= {"marker": "_" if "linestyle" in style else "o", "markersize": 9}
    elif times.dtype.kind == "M":
        label_dates(ax, minticks=3, maxticks=7)
        label = ""
    elif cf.calendar_of(times) != cf.PLAIN:
        label = f"days since {times[0]}"
        times = (cf.to_number(times) - cf.to_number(times[:1])) / cf.DAY
    ax.set_xlabel(label)
    return ax.plot(times, at_labels(values, {}, [time.dim])[0].values, **style)[0]


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=9)
    return ax


def scores(
    runs: Runs,
    truth: object,
    variable: str | None = None,
    score: str = "skill",
    *,
    level: float | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw "skill" (with the spread, dashed), "spread", "ssr" or "crps" over time.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.scores({"FA-APF": posterior}, truth, score="crps")
        >>> ax.figure.savefig("chart.png")
    """
    one_of("score", score, _SCORES)
    ax = chart_axes(ax)
    for label, run, name in _runs(runs, variable, level):
        values = (run.xda.spread() if score == "spread" else getattr(run.xda, score)(truth))[name]
        line = over_time(ax, run, values, label=label)
        if score == "skill" and run.sizes[cf.member_dim(run)] > 1:
            over_time(ax, run, run.xda.spread()[name], color=line.get_color(), **_DASHED)
        ax.set_ylabel(with_units(f"{_SCORES[score]} of {name}", cf.units_of(values)))
    return _finished(ax, score, score == "skill")


def _finished(ax: Axes, score: str, spreads: bool) -> Axes:
    if spreads:
        ax.plot([], [], color="black", label="spread", **_DASHED)
    if score == "ssr":
        ax.axhline(1, color="0.5", linewidth=0.8)
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    return _legend(ax)


def lead(
    runs: Runs,
    truth: object,
    variable: str | None = None,
    score: str = "skill",
    *,
    level: float | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a score against lead time, as `scores` does over time, for results of `xda.hindcast`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.lead(xda.hindcast(posterior.isel(time=[0, 1]), steps=3, seed=0), truth)
        >>> ax.figure.savefig("chart.png")
    """
    one_of("score", score, _SCORES)
    ax = chart_axes(ax)
    spreads = False
    for label, run, name in _runs(runs, variable, level):
        values = run.xda.by_lead(truth, score)[name]
        cube = cf.find_cube(run)
        assert cube is not None
        leads = run[cf.find_lead(run) or cube[1]]
        x, units = lead_numbers(leads.values, cf.units_of(leads))
        (line,) = ax.plot(x, at_labels(values, {}, [cube[1]])[0], "o-", markersize=4, label=label)
        if score == "skill" and run.sizes[cf.member_dim(run)] > 1:
            spread = run.xda.by_lead(truth, "spread")[name]
            spreads = True
            ax.plot(x, at_labels(spread, {}, [cube[1]])[0], color=line.get_color(), **_DASHED)
        ax.set_xlabel(with_units("lead time", units))
        ax.set_ylabel(with_units(f"{_SCORES[score]} of {name}", cf.units_of(values)))
    ax.set_xlim(left=0)
    return _finished(ax, score, spreads)


def lead_numbers(leads: np.ndarray, units: str | None) -> tuple[np.ndarray, str | None]:
    """Lead times as numbers, and their units: hours or days for lengths of time."""
    if leads.dtype.kind != "m":
        return leads, units
    hours = leads / np.timedelta64(1, "h")
    return (hours / 24, "days") if hours.max() > _IN_HOURS else (hours, "h")


def rank_histogram(
    runs: Runs,
    truth: object,
    variable: str | None = None,
    *,
    bins: int | None = None,
    level: float | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the truth's ranks over a run; a calibrated ensemble is flat. `bins` merges ranks.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.rank_histogram(posterior, truth, bins=5)
        >>> ax.figure.savefig("chart.png")
    """
    ax = chart_axes(ax)
    for label, run, name in _runs(runs, variable, level):
        shares = run.xda.rank_histogram(truth, dim=...)[name].values
        even = np.linspace(0, len(shares), (bins or len(shares)) + 1)
        edges = np.unique(even.round().astype(int))
        heights = np.add.reduceat(shares, edges[:-1]) / np.diff(edges) * len(shares)
        ax.stairs(heights, edges / len(shares), label=label, baseline=None, linewidth=1.6)
        ax.set_xlabel(literal(f"share of members below the true {name}"))
    ax.axhline(1, color="0.5", linewidth=0.8)
    ax.set(ylabel="frequency, relative to flat", ylim=(0, None), xlim=(0, 1))
    return _legend(ax)


def ess(runs: Runs, *, ax: Axes | None = None) -> Axes:
    """Draw the effective sample size over time.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.ess(posterior)
        >>> ax.figure.savefig("chart.png")
    """
    ax = chart_axes(ax)
    for label, run in _labelled(runs):
        if "ess" not in run.coords:
            raise ValueError("only a result of xda.assimilate has an effective sample size")
        if run["ess"].isnull().all():
            raise ValueError(
                "this run's filter used no weights, so it has no effective sample size"
            )
        over_time(ax, run, run["ess"], label=label)
    ax.set(ylabel="effective sample size", ylim=(0, None))
    return _legend(ax)


def coverage(
    runs: Runs,
    truth: object,
    variable: str | None = None,
    *,
    level: float | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the TARP test; a calibrated ensemble follows the diagonal.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.coverage(posterior, truth)
        >>> ax.figure.savefig("chart.png")
    """
    ax = chart_axes(ax, (4.5, 4.2))
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    for label, run, name in _runs(runs, variable, level):
        curve = run.xda.coverage(truth)[name]
        ax.plot(curve["credibility"], curve, label=label)
        ax.set_ylabel(literal(f"expected coverage of {name}"))
    ax.set(xlabel="credibility", xlim=(0, 1), ylim=(0, 1))
    return _legend(ax)


def predictive_check(
    runs: Runs,
    variable: str | None = None,
    *,
    at: Mapping[str, float | str],
    time: object = None,
    value: float | str | None = None,
    error: float | str = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the density of what each run expects to be observed at one point.

    The density is the mean of N(xᵢ, error² + b²) over the members, with Silverman's bandwidth b.

    Args:
        runs: such as `{"posterior": ..., "forecast": ...}`.
        variable: needed if there are several.
        at: the point, by dimension. Numbers go to the nearest label.
        time: by default the last.
        value: what was observed there; a number, or a string with units.
        error: the observation's standard deviation.
        ax: axes to draw on.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> posterior = xda.assimilate(ds, obs, seed=0)
        >>> ax = xda.plot.predictive_check(posterior, at={"component": "x"}, error=0.25)
        >>> ax.figure.savefig("chart.png")
    """
    ax = chart_axes(ax)
    for label, run, name in _runs(runs, variable):
        state, when = at_time(run, time)
        array = state[name]
        labels = {dim: _nearest_label(array, dim, wanted) for dim, wanted in at.items()}
        array, notes = at_labels(array, labels, [cf.member_dim(array)])
        units = cf.units_of(array)
        title = literal(", ".join([*notes, when]))
        x, density = _density(array.values, cf.magnitude(error, units, "error", difference=True))
        (line,) = ax.plot(x, density, label=label)
        ax.fill_between(x, density, color=line.get_color(), alpha=0.15)
        ax.set(xlabel=with_units(name, units), ylabel="density", title=title)
    if value is not None:
        observed = cf.magnitude(value, units, "value")
        ax.axvline(observed, color="black", linestyle=":", label="observed")
    ax.set_ylim(bottom=0)
    return _legend(ax)


def _nearest_label(array: xr.DataArray, dim: str, wanted: float | str) -> float | str:
    if dim not in array.dims or array[dim].dtype.kind not in "fiu" or isinstance(wanted, str):
        return wanted
    labels = array[dim].values
    period = cf.period_of(dim, array[dim].variable)
    return labels[cf.nearest(labels.astype(float), np.array(float(wanted)), period)]


def _density(members: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    members = members.astype(float)
    width = np.hypot(error, 0.9 * members.std() * len(members) ** -0.2)  # Silverman's rule
    width = width or 1e-6 * (1 + abs(members[0]))
    x = np.linspace(members.min() - 4 * width, members.max() + 4 * width, 300)
    kernels = np.exp(-(((x[:, None] - members) / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
    return x, kernels.mean(1)
