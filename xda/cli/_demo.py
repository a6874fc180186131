"""`xda demo`: each case's run, its table and its picture."""

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import xda
from xda.cli._outputs import score_table
from xda.tutorial import KLAUS, optimal_interpolation, seasonal_cycle

_EUROPE = {"msl": "Pressure (Pa)", "t": "T 850 hPa (K)", "z": "Z 500 hPa (m²/s²)"}


def run(
    case: str, members: int | None, steps: int | None, seed: int, progress: bool
) -> tuple[xr.Dataset, Figure]:
    """Print a case's scores, and return its analyses and its figure."""
    ds, obs, truth = xda.tutorial.load(case, members=members, steps=steps, seed=seed)
    posterior = xda.assimilate(ds, obs, seed=seed, progress=progress)
    if case == "europe":
        _beside_interpolation(posterior, obs, truth)
        return posterior, _storm(posterior, obs, truth)
    free = xda.forecast(ds, steps=posterior.sizes["time"], seed=seed, progress=progress)
    late = {"time": slice(posterior.sizes["time"] // 2, None)}
    for title, result in (("FA-APF", posterior), ("Free forecast", free)):
        summary = score_table(result.isel(late), truth, by_time=False)
        summary = summary.rename(columns={"ssr": "SSR", "crps": "CRPS"})
        print(f"\n{title}, {result.sizes['member']} members, second half of the run")
        print(summary.to_string(index=False, na_rep="", float_format="{:.3g}".format))
    return posterior, _FIGURES[case](posterior, free, obs, truth)


def _beside_interpolation(posterior: xr.Dataset, obs: xda.Observations, truth: xr.Dataset) -> None:
    with xr.open_mfdataset(xda.tutorial.fetch("*_ei.nc")) as history:
        past = history.sel(time=slice("2000", "2008")).load()
        times = posterior.time
    runs = {
        "Climatology": seasonal_cycle(past, times).expand_dims("member"),
        "Optimal interpolation": optimal_interpolation(past, obs, times).expand_dims("member"),
        f"xda (FA-APF, {posterior.sizes['member']} members)": posterior,
    }
    withheld = xda.tutorial.withheld(len(times))
    rows = {}
    for title, result in runs.items():
        skill = result.xda.skill(truth).mean("time")
        rows[title] = {label: float(skill[name]) for name, label in _EUROPE.items()}
        rows[title]["Withheld (Pa)"] = float(result.xda.skill(withheld, dim=...).msl)
    table = pd.DataFrame(rows).T
    days = times.dt.strftime("%d %B %Y").values
    print(f"\nRoot-mean-square errors from {days[0].lstrip('0')} to {days[-1].lstrip('0')}\n")
    print(table.to_string(float_format=lambda value: f"{value:.{2 if value < 10 else 0}f}"))
    print("\nOnly pressure was observed. The first three columns are against ERA-Interim, and the")
    print("last is against the pressure at nine stations that no method saw. Those lie among the")
    print("others, where a model has little to add.")


def _storm(posterior: xr.Dataset, obs: xda.Observations, truth: xr.Dataset) -> Figure:
    time = posterior.time.sel(time=KLAUS, method="nearest")
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    name = "Storm Klaus: sea-level pressure" if time == KLAUS else "Sea-level pressure"
    figure.suptitle(f"{name} on {time.dt.strftime('%d %B %Y, %H UTC').item().lstrip('0')}")
    mean, true = (result.msl.sel(time=time) / 100 for result in (posterior.mean("member"), truth))
    shared = {"time": time.values, "units": "hPa"}
    style = shared | {"contours": 5, "vmin": min(mean.min(), true.min())}
    style["vmax"] = max(mean.max(), true.max())
    posterior.xda.plot("msl", ax=axes[0], obs=obs, title="xda, from the stations (dots)", **style)
    truth.xda.plot("msl", ax=axes[1], title="ERA-Interim, from all observations", **style)
    posterior.xda.plot("msl", "spread", ax=axes[2], obs=obs, title="xda's uncertainty", **shared)
    return figure


def _atmosphere(
    posterior: xr.Dataset, free: xr.Dataset, obs: xda.Observations, truth: xr.Dataset
) -> Figure:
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
) -> Figure:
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


_FIGURES = {"atmosphere": _atmosphere, "lorenz63": _lorenz63}
