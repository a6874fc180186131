"""Real ERA5 at 5°: pressure at the METAR stations and in satellite bands; vorticity is unobserved.

    XDA_DATA=... python benchmarks/era5.py [cycled] [single]

The model and the baseline are fitted on December and January, and run on February, every six hours.
"""

import numpy as np
import scipy.linalg
import xarray as xr
from _common import cached_fit, data_folder, header, parts_parser, row
from scipy import sparse

import xda
from xda.operators import Coarsen, Orbit, SatelliteBands, Stations

ERROR, MEMBERS = 100.0, 40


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


def observe(truth, stations):
    bands = SatelliteBands("msl", orbit=Orbit(window="101 min", swath="1200 km"))
    return [stations.observe(truth, ERROR, 0), bands.observe(truth, ERROR, 1)]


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
    def __init__(self):
        self.ds, stations = ds, _ = load()
        self.train, self.truth = (
            ds.sel(valid_time=slice("2026-01-31")),
            ds.sel(valid_time="2026-02"),
        )
        self.obs, self.qc = observe(self.truth, stations), xda.QualityControl(average="500 km")
        # The baseline's two settings are tuned on the last ten days of January.
        trial = Interpolation(self.train.isel(valid_time=slice(-40)), stations)
        january = observe(self.train.isel(valid_time=slice(-40, None, 2)), stations)
        settings = [(blend, length) for blend in (0.6, 1.0) for length in (0.3, 0.8)]
        best = min(settings, key=lambda own: self.skill(trial(january, *own)).msl)
        self.interpolation = Interpolation(self.train, stations)
        self.interpolated = self.interpolation(self.obs, *best)

    def skill(self, run):
        return run.xda.skill(self.ds).mean()

    def show(self, name, run):
        ssr, skill = ["", ""], self.skill(run)
        if run.sizes["member"] > 1:
            ssr = [f"{v:.2f}" for v in run.xda.ssr(self.ds, dim=...).values()]
        row(name, f"{skill.msl:.0f}", f"{1e5 * skill.vo:.2f}", *ssr)


def cycled(case):
    """A fitted model, from the last state of January."""
    model, steps = cached_fit("era5", lambda: case.train, seed=0), case.truth.sizes["valid_time"]
    start = xda.ensemble(case.train.isel(valid_time=-1), MEMBERS)
    case.show("Free forecast", xda.forecast(start, model, steps=steps, seed=0))
    case.show("FA-APF", xda.assimilate(start, case.obs, model, qc=case.qc, seed=0))


def single(case):
    """No model: each analysis starts from the baseline's own background, the mean daily cycle."""
    times = case.truth.valid_time[::5]
    background = case.interpolation.cycle.sel(hour=times.dt.hour).drop_vars("hour")
    case.show("Optimal interpolation, every fifth time", case.interpolated.sel(valid_time=times))
    for members in (MEMBERS, 100, 200):
        prior = xda.ensemble(background, members, history=case.train, seed=0)
        case.show(f"`ensemble(history=)`, {members} members", xda.assimilate(prior, case.obs))


def main():
    parts = {"cycled": cycled, "single": single}
    chosen, case = parts_parser(__doc__, parts).parse_args().parts, Case()
    header("Method", "msl (Pa)", "Vorticity (10⁻⁵ s⁻¹)", "SSR of msl", "SSR of vorticity")
    case.show("Optimal interpolation", case.interpolated)
    for name in chosen or parts:
        parts[name](case)


if __name__ == "__main__":
    main()
