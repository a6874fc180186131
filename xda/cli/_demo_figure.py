"""The pictures of `xda demo`."""

from typing import Any

import matplotlib.pyplot as plt
import xarray as xr

import xda


def _atmosphere(
    posterior: xr.Dataset, free: xr.Dataset, obs: xda.Observations, truth: xr.Dataset
) -> Any:
    figure, axes = plt.subplots(2, 2, figsize=(11, 5.9), layout="constrained")
    days = posterior.sizes["time"] / 2
    figure.suptitle(
        f"Northward wind at 250 hPa after {days:g} days, when only temperature is observed"
    )
    last = (run["v"].sel(level=250).isel(time=-1) for run in (truth, posterior.mean("member")))
    limit = max(float(abs(wind).max()) for wind in last) + 0.1
    style = {"level": 250, "vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
    truth.xda.plot("v", ax=axes[0, 0], title="Truth (dots: the thermometers)", obs=obs, **style)
    posterior.xda.plot("v", ax=axes[0, 1], title="xda.assimilate: ensemble mean", **style)
    free.xda.plot("v", ax=axes[1, 0], title="Free forecast: ensemble mean", **style)
    xda.plot.scores({"assimilated": posterior, "free": free}, truth, "v", level=250, ax=axes[1, 1])
    return figure


def _lorenz63(
    posterior: xr.Dataset, free: xr.Dataset, obs: xda.Observations, truth: xr.Dataset
) -> Any:
    figure, axes = plt.subplots(3, 1, figsize=(9, 6.5), sharex=True, layout="constrained")
    figure.suptitle("Stochastic Lorenz-63, with x and z observed")
    for ax, component in zip(axes, "xyz", strict=True):
        for run, label, colour in ((free, "free forecast", "0.85"), (posterior, "posterior", "C0")):
            band = run["state"].sel(component=component).quantile([0.05, 0.95], "member")
            ax.fill_between(run["time"], *band, color=colour, label=f"{label}, 5 to 95%")
        true = truth["state"].sel(component=component)
        ax.plot(truth["time"], true, "k.", markersize=4, label="truth")
        ax.set_ylabel(component)
    axes[-1].set_xlabel("time")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


FIGURES = {"atmosphere": _atmosphere, "lorenz63": _lorenz63}
