"""A realistic globe: SPEEDY is the truth, with moisture, terrain and 96 × 48 × 8 points.

    pip install jcm==3.0.0
    XDA_DATA=... python benchmarks/speedy.py [default] [letkf] [faapf] [speedy] [interpolation]

It takes hours. The simulation, the fit, the long runs and all scores are kept in the output folder,
so the same command resumes, and several parts may run side by side once the fit is there.
"""

import warnings
from functools import cache, partial

import numpy as np
import xarray as xr
from _baselines import TemperedLETKF
from _common import OUTPUT, cached, cached_fit, data_folder, parts_parser, tuned
from _scores import by_time, log_mean, table

import xda
from xda.filters import FAAPF, LETKF
from xda.operators import Orbit, SatelliteBands, Stations
from xda.samplers import Moment, Sampler

SPIN_UP, PIECES, DAYS = 18, 111, 10  # the simulation is saved in pieces of that many days
TUNING, BLIND, TRAINING = "2000-02-01", "2000-02-20", "2000-04-01"  # the starts of three periods
MEMBERS, SONDES, DAY = 32, 300, np.timedelta64(1, "D")
LEVELS = ["850 hPa", "700 hPa", "500 hPa", "300 hPa", "200 hPa", "100 hPa"]
CHANNELS = {  # weights on the levels, from the top down
    "low": [0, 0, 0, 1, 2, 4, 4, 2],
    "middle": [0, 1, 3, 4, 3, 1, 0, 0],
    "high": [3, 4, 2, 1, 0, 0, 0, 0],
}
FIT = {"width": (96, 48), "mean_steps": 3000, "steps": 800, "validation": 0.05, "transport": False}
HORIZON = 8  # steps; its errors correlate by up to 0.77 from one step to the next
SHOWN = {"ps": ("Pa", 1, 1), "t": ("K", 1, 3), "u": ("m/s", 1, 3), "v": ("m/s", 1, 3)}
SHOWN |= {"q": ("g/kg", 1e3, 3)}
CHOICES = {  # of a search
    "radius": ["350 km", "500 km", "700 km", "1000 km", "1400 km", "2000 km"],
    "vertical": [0.6, 1.2, 2.4, 4.8, np.inf],
    "inflation": [0.98, 1.0, 1.02, 1.05, 1.06, 1.08, 1.1, 1.2],
    "relaxation": [0.0, 0.3, 0.6, 0.9],
    "tempering": [0.12, 0.25, 0.5, 1.0],
    "hybrid": [0, 1, 2, 4, 8],
}
FROZEN = {  # the best that were found in the tuning case
    "default": {},
    "letkf": dict(radius="700 km", vertical=4.8, inflation=1.02, relaxation=0.6, tempering=0.5),
    "faapf": dict(radius="1000 km", vertical=4.8, inflation=1.06, tempering=0.5, hybrid=2),
    "speedy": dict(radius="1400 km", vertical=4.8, inflation=1.05, relaxation=0.0),
}
QC = xda.QualityControl(average="400 km")


@cache
def simulator():
    from _speedy import Speedy

    return Speedy()


def history():
    folder = OUTPUT / "speedy"
    paths = [folder / f"{k:03}.nc" for k in range(PIECES)]
    if not paths[-1].exists():
        folder.mkdir(exist_ok=True)
        simulator().run(SPIN_UP * DAYS)
        for path in paths:
            simulator().run(DAYS).to_netcdf(path)
    return xr.open_mfdataset(paths, data_vars="minimal", coords="minimal", compat="override")


def networks():
    """The METAR stations, and those of them that lie farthest apart, which launch soundings."""
    path = data_folder() / "stations/2020100106_metars.csv"
    sites = xda.read_observations(path, columns=["Temp"]).values.to_dataframe()
    sites = sites.drop_duplicates("station").dropna(subset="elevation")
    lon, lat = sites.longitude.values, sites.latitude.values
    points = np.cos(np.radians(lat)) * np.exp(1j * np.radians(lon)), np.sin(np.radians(lat))
    chosen, gaps = [0], np.inf
    while len(chosen) < SONDES:
        gaps = np.minimum(gaps, sum(abs(x - x[chosen[-1]]) ** 2 for x in points))
        chosen.append(gaps.argmax())
    surface = [Stations(lon, lat, name, elevation=sites.elevation.values) for name in ("ps", "t2m")]
    places = (np.repeat(x[chosen], len(LEVELS)) for x in (lon, lat))
    return *surface, Stations(*places, "t", level=LEVELS * SONDES)


class Case:
    """Some days from a `start`, at which the members and the truth lie about a common centre.

    Each is off it by half of the change over one of the days before.
    """

    def __init__(self, start, days, seed):
        self.start, self.days, self.seed = np.datetime64(start, "ns"), days, seed
        self.truth = history().sel(time=slice(self.start, self.end + 3 * DAY)).load()
        before = history().sel(time=self.start - DAY * np.arange(MEMBERS + 2)).drop_vars("orog")
        self.members = xda.ensemble(self.truth.isel(time=0), MEMBERS).copy(deep=True)
        for name, change in before.diff("time").load().items():
            self.members[name].values += (change.values[1:] - change.values[0]) / 2
        seen = self.truth.sel(time=slice(self.start + DAY.astype("m8[h]") / 4, self.end))
        pressure, temperature, sondes = networks()
        bands = SatelliteBands("t", orbit=Orbit(window="6 h"), channels=CHANNELS)
        self.obs = [
            pressure.observe(seen, "100 Pa", 4 * seed, stream=0),
            temperature.observe(seen, "1.5 K", 4 * seed + 1, stream=0),
            sondes.observe(
                seen.sel(time=seen.time.dt.hour % 12 == 0), "1 K", 4 * seed + 2, stream=0
            ),
            bands.observe(seen, "0.5 K", 4 * seed + 3, stream=0),
        ]

    @property
    def end(self):
        return self.start + self.days * DAY

    def run(self, method, model, store=None):
        options = {"method": method, "qc": QC, "seed": self.seed, "store": store}
        return xda.assimilate(self.members, self.obs, model, progress=False, **options)

    def scores(self, run):
        """By variable and time, over all levels."""
        return by_time(run[list(SHOWN)], self.truth, "time", ["level", "lat", "lon"])


@cache
def emulator():
    """Humidity is zero only where the spectral model's ripples were cut off, so it has no bound."""
    options = FIT | {"bounds": {}, "horizon": HORIZON, "budget": "1 day"}
    options["checkpoint"] = OUTPUT / "speedy_checkpoint"
    return cached_fit(
        "speedy", lambda: history().sel(time=slice(TRAINING, None)), seed=0, **options
    )


@cache
def speedy():
    template = history().isel(time=0).load()
    return xda.models.from_function(simulator().step, template, "6h", static="orog")


@cache
def tuning_case():
    return Case(TUNING, 8, 0)


@cache
def blind_case():
    return Case(BLIND, 30, 1)


def tuning_loss(method, model):
    """The mean logarithm of the variables' CRPS, over the last three of eight days."""
    case = tuning_case()
    return log_mean(case.scores(case.run(method, model).isel(time=slice(21, None, 2)))["crps"])


def blind(name, method, model):
    """The scores of the analyses at 00 UTC after five days, and of three-day forecasts."""

    def compute():
        case = blind_case()
        run = case.run(method, model(), OUTPUT / f"speedy_{name}.zarr")
        days = run.sel(time=case.start + DAY * np.arange(6, case.days + 1)).load()
        days.isel(time=-1).to_netcdf(OUTPUT / f"speedy_{name}.nc")
        case.truth.sel(time=case.end).to_netcdf(OUTPUT / "speedy_truth.nc")
        options = {"steps": 12, "seed": case.seed, "progress": False}
        ahead = [
            xda.forecast(days.isel(time=k), model(), **options).isel(time=[-1]).copy(deep=True)
            for k in range(4, days.sizes["time"], 5)
        ]
        ahead = xr.concat([own.xda.drop_diagnostics() for own in ahead], "time", "minimal")
        return {"analyses": case.scores(days), "forecasts": case.scores(ahead)}

    return cached(f"speedy blind {name} {method}", compute)


class OneDraw(Sampler):
    """A draw from the Gaussian posterior, with the operators linearised once."""

    def run(self, denoiser, levels, noise):
        return denoiser.draw(denoiser.zero, np.inf, noise)


def interpolation():
    """Optimal interpolation about the seasonal cycle, with the covariance of its anomalies.

    A linear model of days in random order forecasts just that climate, and the mean of eight
    balanced members is then the best linear estimate.
    """

    def compute():
        case, days = blind_case(), history().sel(time=slice(TRAINING, None))
        days = days.sel(time=days.time.dt.hour == 0).load()
        angles = 2 * np.pi * np.outer(days.time.dt.dayofyear / 365.25, [1, 2])
        terms = np.hstack([angles[:, :1] ** 0, np.cos(angles), np.sin(angles)]).astype("f4")
        order = np.random.default_rng(0).permutation(len(terms))
        for field in days.drop_vars("orog").values():
            cycle = np.tensordot(terms, np.tensordot(np.linalg.pinv(terms), field.values, 1), 1)
            field.values[:] = cycle + (field.values - cycle)[order]
        model = xda.fit(days, "linear", bounds={})
        start = xda.ensemble(case.truth.sel(time=case.start + 5 * DAY), 8)
        obs = [own.sel(time=own.values.time.dt.hour == 0) for own in case.obs]
        obs = [own.sel(time=slice(case.start + 6 * DAY, None)) for own in obs]
        method = FAAPF(sampler=OneDraw(), weights="dirac", ess=8, ancestors="resample")
        run = xda.assimilate(start, obs, model, method=method, qc=QC, seed=0, progress=False)
        return {"analyses": {"rmse": case.scores(run)["rmse"]}}

    return cached("speedy blind interpolation", compute)


FILTERS = {
    "default": ("FA-APF with no settings", FAAPF, emulator),
    "letkf": ("LETKF on the emulator", TemperedLETKF, emulator),
    # The errors are so nearly Gaussian that one noise level does as well as three with MMPS.
    "faapf": (
        "FA-APF",
        partial(FAAPF, guidance="covariance", sampler=Moment(1, 0.2, 0.3)),
        emulator,
    ),
    "speedy": ("LETKF on SPEEDY", LETKF, speedy),
}


def scored(name, tune):
    """The title and the blind scores of one part."""
    if name == "interpolation":
        return "Optimal interpolation", interpolation()
    (title, method, model), settings = FILTERS[name], FROZEN[name]

    def loss(**own):
        return tuning_loss(method(**own), model())

    if tune:
        settings = tuned(f"speedy {name}", loss, settings, **{k: CHOICES[k] for k in settings})
        print(f"{title}: {settings}")
    return title, blind(name, method(**settings), model)


def main():
    parts = ["interpolation", *FILTERS]
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--tune", action="store_true", help="search on from the frozen settings")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.ObservationWarning)  # stations far from the model's ground
    found = dict(scored(name, args.tune) for name in args.parts or parts)
    for kind in ("analyses", "forecasts"):
        table(kind.title(), {title: own.get(kind, {}) for title, own in found.items()}, SHOWN)


if __name__ == "__main__":
    main()
