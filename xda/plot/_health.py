"""One picture of how a run went, and of what its filter learnt."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xda import cf
from xda.plot._charts import chart_axes, over_time
from xda.plot._style import literal, with_units
from xda.verification import departure_table

# Each panel's title, the starts of its diagnostics' names, and the value that means "no change".
_PANELS = (
    ("Reports", ("n_obs", "n_rejected"), None),
    ("Inflation", ("inflation",), 1),
    ("Radius", ("radius",), None),
    ("Factors on the errors", ("error_factor_", "model_error"), 1),
    ("Weights", ("hybrid", "tempering"), None),
    ("Effective members", ("ess",), None),
    ("Members replaced", ("n_replaced",), 0),
)
_LABELS = {"n_obs": "assimilated", "n_rejected": "rejected", "model_error": "the model's"}
_LABELS |= {"hybrid": "static covariance", "tempering": "look-ahead"}
_IDLE = {"tempering": 1, "n_replaced": 0}  # a diagnostic that keeps this value says nothing

Curves = dict[str, xr.DataArray]


def health(run: xr.Dataset, obs: object = None) -> list[Axes]:
    """Draw, over time, how many reports a run used and what its filter learnt.

    With the run's `obs`, the first panel has the root mean square of the background's departures,
    over the size that its spread and the stated errors predict. In a sound run that stays near 1.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=5)
        >>> axes = xda.plot.health(xda.assimilate(ds, obs, seed=0), obs)
        >>> axes[0].figure.savefig("health.png")
    """
    run = cf.as_dataset(run, "the run")
    diagnostics = {str(k).removeprefix("xda_"): run[k] for k in cf.diagnostic_names(run, True)}
    if "n_obs" not in diagnostics or cf.time_dim(run) is None:
        raise ValueError("health needs a result of xda.assimilate, with its time dimension")
    panels: list[tuple[str, Curves, int | None]] = []
    if obs is not None:
        panels.append(("Departures, over their expected size", _misfits(run, obs), 1))
    for title, starts, neutral in _PANELS:
        curves = _curves(diagnostics, starts)
        if curves:
            panels.append(
                (with_units(title, cf.units_of(next(iter(curves.values())))), curves, neutral)
            )

    figure = plt.figure(figsize=(7.5, 0.4 + 1.45 * len(panels)), layout="constrained")
    axes = list(figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0])
    for ax, (title, curves, neutral) in zip(axes, panels, strict=True):
        chart_axes(ax).set_title(title, fontsize=10, loc="left")
        for label, values in curves.items():
            over_time(ax, run, values, label=literal(label), marker=".", markersize=3)
        if neutral is None:
            ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
        else:
            ax.axhline(neutral, color="0.5", linewidth=0.8, zorder=0)
        if len(curves) > 1 or title.lower().split()[0] not in curves:
            ax.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        ax.label_outer()
    return axes


def _curves(diagnostics: Curves, starts: Sequence[str]) -> Curves:
    return {
        _LABELS.get(name, name.removeprefix("error_factor_")): values.where(np.isfinite(values))
        for name, values in diagnostics.items()
        if name.startswith(tuple(starts))
        and np.isfinite(values).any()
        and not (values == _IDLE.get(name, np.nan)).all()
    }


def _misfits(run: xr.Dataset, obs: object) -> Curves:
    """By variable, over the reports that were assimilated."""
    table = departure_table(run, obs)
    table = table[table["fate"].isin(["used", "averaged"])]
    expected = table["background_spread"] ** 2 + table["error"] ** 2
    squares = table["background_departure"] ** 2 / expected
    means = squares.groupby([table["variable"], table["analysis_time"]], observed=True).mean()
    time = cf.find_time(run)
    assert time is not None
    return {
        str(name): xr.DataArray(means[name].reindex(time.values).to_numpy() ** 0.5, dims=[time.dim])
        for name in means.index.unique(0)
    }
