"""Real ERA5 at 5°: pressure at the METAR stations and in satellite bands; vorticity is unobserved.

    XDA_DATA=... python benchmarks/era5.py [cycled] [single]

The model and the baseline are fitted on 1 January to 18 February, tuned on the rest of February,
and scored on the December before, every six hours. Scores are kept in the output folder.
"""

from functools import cache, partial

import numpy as np
import scipy.linalg
import xarray as xr
from _common import OUTPUT, cached, cached_fit, data_folder, parts_parser, tuned
from _scores import by_time, log_mean, table
from scipy import sparse

import xda
from xda.filters import LETKF
from xda.operators import Coarsen, Orbit, SatelliteBands, Stations

TRAINING, TUNING = slice("2026-01", "2026-02-18"), slice("2026-02-19", None)
BLIND = slice("2025-12")
ERROR, MEMBERS, QC = 100.0, 40, xda.QualityControl(average="500 km")
SHOWN = {"msl": ("Pa", 1, 0), "vo": ("10⁻⁵ s⁻¹", 1e5, 2)}


@cache
def load():
    """The coarsened reanalysis, and the stations' positions."""
    stores = sorted((data_folder() / "global").glob("*.zarr"))
    ds = xr.merge([xr.open_dataset(s) for s in stores], compat="override", join="exact").load()
    ds = ds.squeeze("pressure_level", drop=True).drop_vars("expver")
    ds = Coarsen(latitude=2, longitude=2)(ds)
    path = data_folder() / "stations/2020100106_metars.csv"
    metars = xda.read_observations(path, columns=["Temp"])
    sites = metars.values.to_dataframe().drop_duplicates("station")
    return ds, Stations(sites["longitude"], sites["latitude"], "msl")


class Interpolation:
    """Optimal interpolation about the mean daily cycle, with the anomalies' own covariance.

    So few samples need help: `blend` is the share of the correlations' average round each latitude
    circle, and `length` that of a Gaussian taper, in Earth radii.
    """

    def __init__(self, train, stations):
        self.cycle = train.groupby("valid_time.hour").mean()
        anomalies = train.groupby("valid_time.hour") - self.cycle
        x = anomalies.to_dataarray().transpose("valid_time", ...)
        x = x.values.reshape(len(x), -1).astype(float)
        self.std, (rows, columns) = x.std(0), train.msl.shape[1:]
        x, size = x / self.std, rows * columns
        self.sample = x.T @ x[:, :size] / len(x)
        waves = np.fft.rfft(x.reshape(len(x), -1, columns))
        cross = np.einsum("tak,tbk->abk", waves, waves[:, :rows].conj())
        lags = np.fft.irfft(cross) / len(x) / columns
        shift = np.subtract.outer(np.arange(columns), np.arange(columns))
        self.zonal = lags[:, :, shift].transpose(0, 2, 1, 3).reshape(self.sample.shape)
        lon, lat = np.radians(np.meshgrid(train.longitude, train.latitude)).reshape(2, -1)
        points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        self.chords = np.tile(2 - 2 * points.T @ points, (2, 1))
        units = (
            ("unit", "latitude", "longitude"),
            np.eye(size, dtype="f4").reshape(-1, rows, columns),
        )
        seen = stations(train[["latitude", "longitude"]].assign(msl=units))
        self.h = sparse.csr_array(seen.msl.values.T)

    def __call__(self, obs, blend, length):
        size, times = self.h.shape[1], obs[0].values.valid_time
        b = blend * self.zonal + (1 - blend) * self.sample
        b *= np.exp(-self.chords / (2 * length**2))
        b *= np.outer(self.std, self.std[:size])
        out = self.cycle.sel(hour=times.dt.hour).to_dataarray().transpose("valid_time", ...)
        x = out.values.reshape(len(times), -1).astype(float)
        # First the stations, which never move, and then each band with the covariance that is left.
        precision = (self.h.T @ self.h) / ERROR**2
        b = scipy.linalg.solve(np.eye(size) + (precision @ b[:size]).T, b.T).T
        x += (obs[0].values.msl.values - x[:, :size] @ self.h.T) @ self.h @ b.T / ERROR**2
        for state, y in zip(x, obs[1].values.msl.values.reshape(len(times), -1), strict=True):
            seen = np.flatnonzero(np.isfinite(y))
            innovations = b[np.ix_(seen, seen)] + ERROR**2 * np.eye(len(seen))
            state += b[:, seen] @ np.linalg.solve(innovations, y[seen] - state[seen])
        return out.copy(data=x.reshape(out.shape)).to_dataset("variable").expand_dims(member=1)


class Case:
    """A period whose first state is known, and whose later ones are observed."""

    def __init__(self, period, seed):
        ds, stations = load()
        self.seed, self.truth = seed, ds.sel(valid_time=period)
        later = self.truth.isel(valid_time=slice(1, None))
        bands = SatelliteBands("msl", orbit=Orbit(window="101 min", swath="1200 km"))
        self.obs = [
            op.observe(later, ERROR, 2 * seed + k, stream=0)
            for k, op in enumerate((stations, bands))
        ]
        self.start = xda.ensemble(self.truth.isel(valid_time=0), MEMBERS)

    def run(self, method):
        options = {"method": method, "qc": QC, "seed": self.seed, "progress": False}
        return xda.assimilate(self.start, self.obs, emulator(), **options)

    def scores(self, run):
        """By score, variable and time, less the first day."""
        run = run.sel(valid_time=slice(self.truth.valid_time[4], None))
        return by_time(run, self.truth, "valid_time", ["latitude", "longitude"])


@cache
def tuning_case():
    return Case(TUNING, 0)


def training():
    return load()[0].sel(valid_time=TRAINING)


@cache
def emulator():
    options = {"seed": 0, "budget": "1 day", "checkpoint": OUTPUT / "era5_checkpoint"}
    return cached_fit("era5", training, **options)


@cache
def interpolation():
    """The baseline, and its tuned settings."""
    analyse, case = Interpolation(training(), load()[1]), tuning_case()

    def loss(**settings):
        return log_mean(case.scores(analyse(case.obs, **settings))["rmse"])

    choices = {"blend": [0.1, 0.2, 0.3, 0.6, 0.8, 0.9, 1.0], "length": [0.2, 0.3, 0.5, 0.8, 1.2]}
    return analyse, tuned("era5 interpolation", loss, **choices)


def tuned_letkf():
    case = tuning_case()

    def loss(**settings):
        return log_mean(case.scores(case.run(LETKF(**settings)))["crps"])

    radii = ["350 km", "500 km", "700 km", "1000 km", "1400 km"]
    choices = {"inflation": [1.0, 1.05, 1.1, 1.2, 1.3, 1.5], "relaxation": [0.0, 0.3, 0.6]}
    return LETKF(**tuned("era5 letkf", loss, radius=radii, **choices))


def show(title, methods):
    found = {name: cached(f"era5 blind {name}", compute) for name, compute in methods.items()}
    table(title, found, SHOWN)


def cycled(case):
    """A fitted model, from the first state of December."""
    (analyse, settings), letkf = interpolation(), tuned_letkf()
    options = {"steps": case.truth.sizes["valid_time"] - 1, "seed": case.seed, "progress": False}
    methods = {
        f"Optimal interpolation, {settings}": lambda: case.scores(analyse(case.obs, **settings)),
        "Free forecast": lambda: case.scores(xda.forecast(case.start, emulator(), **options)),
        repr(letkf): lambda: case.scores(case.run(letkf)),
        "FA-APF": lambda: case.scores(case.run(None)),
    }
    show("Cycled", methods)


def single(case):
    """No model: each analysis starts from the baseline's own background, the mean daily cycle."""
    (analyse, settings), times = interpolation(), case.truth.valid_time[4::5]
    background = analyse.cycle.sel(hour=times.dt.hour).drop_vars("hour")

    def scores(members):
        prior = xda.ensemble(background, members, history=training(), seed=0)
        return case.scores(xda.assimilate(prior, case.obs, progress=False))

    def baseline():
        return case.scores(analyse(case.obs, **settings).sel(valid_time=times))

    methods = {f"{members} members": partial(scores, members) for members in (MEMBERS, 100, 200)}
    show("Single analyses", {f"Optimal interpolation, {settings}, thinned": baseline} | methods)


def main():
    parts = {"cycled": cycled, "single": single}
    chosen, case = parts_parser(__doc__, parts).parse_args().parts, Case(BLIND, 1)
    for name in chosen or parts:
        parts[name](case)


if __name__ == "__main__":
    main()
