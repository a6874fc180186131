"""Gothenburg's eleven gauges, of which every fifth is withheld in turn."""

from functools import partial

import numpy as np
import xarray as xr
from _common import cached, header, row
from _geostatistics import kriged

import xda
from xda.errors import Relative
from xda.operators import Coarsen, Stations

FOLDS = 5
MEMBERS = 32
TOWN = {"y": slice(19, 35), "x": slice(7, 23)}  # the radar's cells around the gauges
GAUGE_ERROR = Relative(0.4, 0.1)  # against the mean of a cell of 2 km
KM = 111.2  # in a degree


def by_kriging(variogram, gauges, out):
    """(hour, 1, withheld gauge), from a variogram over km."""
    places = KM * np.column_stack([gauges.lon * np.cos(np.radians(57.7)), gauges.lat])
    hours = gauges.tp.values[:, ~out]
    return np.array([[kriged(variogram, places[~out], rain, places[out], 0.1)] for rain in hours])


def by_prior(prior, radar, with_radar, gauges, out):
    """(hour, member, withheld gauge)."""
    obs = [xda.Observations(gauges.isel(station=~out), error=GAUGE_ERROR, period="1h")]
    if with_radar:  # its error is wide, since all of an hour's blocks share much of it
        blocks = Coarsen(x=2, y=2)
        means = blocks(radar)
        obs.append(xda.Observations(means, blocks, error=2 * means.tp + 1, period="1h"))
    seed = int(out.argmax())
    rain = xda.reconstruct(obs, prior, MEMBERS, like=radar, seed=seed, progress=False)
    withheld = Stations(gauges.lon[out], gauges.lat[out])(rain).tp
    return withheld.transpose("time", "member", ...).values


def compare(radar, gauges, variogram):
    """The hours in which the gauges have at least 0.1 mm on average."""
    prior = xda.fit_prior(radar, "time", kind="gaussian")
    wet = (gauges.tp.mean("station") >= 0.1).values
    radar = radar.isel(TOWN | {"time": wet})
    gauges = gauges.isel(time=wet)
    folds = np.arange(gauges.sizes["station"]) % FOLDS
    true = gauges.tp.values[:, np.argsort(folds, kind="stable")]

    def withheld(method):
        return np.concatenate([method(gauges, folds == k) for k in range(FOLDS)], 2).tolist()

    methods = {
        "Ordinary kriging": partial(by_kriging, variogram),
        "`reconstruct`, gauges": partial(by_prior, prior, radar, False),
        "`reconstruct`, gauges and radar": partial(by_prior, prior, radar, True),
    }
    header("Gothenburg", "RMSE", "CRPS", "SSR", "Inside the 90% interval")
    for name, method in methods.items():
        members = np.array(cached(f"gothenburg {name}", partial(withheld, method)))
        row(name, *_scores(members, true))


def _scores(members, true):
    """Standard errors are over the hours. The spread is that of a reading, with its own error."""
    squares = ((members.mean(1) - true) ** 2).mean(1)
    rmse = np.sqrt(squares.mean())
    doubt = squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rmse)
    cells = [f"{rmse:.2f} ± {doubt:.2f}"]
    if members.shape[1] == 1:
        return [*cells, f"{np.abs(members[:, 0] - true).mean():.2f}", "", ""]
    noise = np.random.default_rng(0).standard_normal(members.shape)
    readings = (members + np.hypot(GAUGE_ERROR.floor, GAUGE_ERROR.share * members) * noise).clip(0)
    ensemble = xr.DataArray(readings, dims=("hour", "member", "gauge"), name="reading").xda
    crps = ensemble.crps(xr.DataArray(true, dims=("hour", "gauge"), name="reading"), False, dim=...)
    low, high = np.quantile(readings, [0.05, 0.95], axis=1, method="weibull")
    inside = np.mean((low <= true) & (true <= high))
    spread = np.sqrt(readings.var(1, ddof=1).mean())
    return [*cells, f"{float(crps):.2f}", f"{spread / rmse:.2f}", f"{inside:.0%}"]
