"""A twin experiment on NeuralGCM's small trained model, with radiosondes and no settings.

    pip install neuralgcm==1.2.2 jax==0.10.2
    XDA_DATA=... python benchmarks/neuralgcm_twin.py [truth] [filter] [free]

It takes hours. Every step of every run is kept in the output folder, so the same command resumes.
Once `truth` is done, the other two parts may run side by side.
"""

import logging
from functools import cached_property

import jax
import neuralgcm
import numpy as np
import xarray as xr
from _common import OUTPUT, data_folder, header, parts_parser, row

import xda
from xda.operators import Stations

SEA = ["sea_surface_temperature", "sea_ice_cover"]
WINDS = ["u_component_of_wind", "v_component_of_wind"]
ERRORS = dict.fromkeys(WINDS, "2 m/s") | {"temperature": "1 K", "geopotential": "100 m2 s-2"}
# The mandatory levels of a sounding, in hPa, and their heights in the standard atmosphere in m.
HEIGHTS = {925: 760, 850: 1460, 700: 3010, 500: 5570, 400: 7190, 300: 9160, 250: 10360}
HEIGHTS |= {200: 11780, 150: 13610, 100: 16180}
SONDES = 600  # about as many as report each day
SPIN_UP = 4  # steps, in which the model forgets the coarse analysis that it starts from
LAG = 2  # steps between the states whose changes part the members: a day, by default


def soundings(truth):
    """Soundings from the METAR stations that lie farthest apart, at the levels above ground."""
    path = data_folder() / "stations/2020100106_metars.csv"
    sites = xda.read_observations(path, columns=["Temp"]).values.to_dataframe()
    sites = sites.drop_duplicates("station").dropna(subset="elevation")
    lon = np.radians(sites.longitude.values)
    lat = np.radians(sites.latitude.values)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    chosen = [0]
    gaps = np.inf
    while len(chosen) < SONDES:
        gaps = np.minimum(gaps, np.square(points - points[chosen[-1]]).sum(1))
        chosen.append(gaps.argmax())
    sites = sites.iloc[chosen]
    site, level = np.nonzero(sites.elevation.values[:, None] < list(HEIGHTS.values()))
    place = sites.longitude.values[site], sites.latitude.values[site]
    levels = np.array(list(HEIGHTS))[level]
    # With a stream for each variable, a longer run begins with the same reports.
    return [
        Stations(*place, name, level=levels).observe(truth, error, seed=2, stream=stream)
        for stream, (name, error) in enumerate(ERRORS.items())
    ]


class Twin:
    """The members and the truth start about a common centre, and are alike in law.

    Each is off it by half of the change over one of the days before, and has its own noise.
    """

    def __init__(self, members, steps, hours):
        self.members = members
        self.steps = steps
        self.folder = OUTPUT / f"neuralgcm_{members}_members_{hours}h"
        self.folder.mkdir(exist_ok=True)
        self.model = xda.models.NeuralGCM(dt=f"{hours}h")
        self.era5 = neuralgcm.demo.load_data(self.model.core.data_coords).isel(time=0)
        self.sea = self.era5[SEA].drop_vars("time")

    def forecast(self, name, start, steps, seed):
        options = {"forcings": self.sea, "store": self.folder / f"{name}.zarr"}
        return xda.forecast(start, self.model, steps=steps, seed=seed, **options)

    @cached_property
    def starts(self):
        """Those of the members, and last that of the truth."""
        path = self.folder / "starts.nc"
        if not path.exists():
            first = xda.ensemble(self.era5.drop_vars(SEA), 1)
            history = self.forecast("history", first, SPIN_UP + LAG * (self.members + 1), seed=0)
            history = history.xda.drop_diagnostics().isel(member=0, drop=True)
            days = history.isel(time=slice(SPIN_UP - 1, None, LAG)).load().drop_encoding()
            starts = xda.ensemble(days.isel(time=-1), self.members + 1).copy(deep=True)
            for name, change in days.diff("time").items():
                starts[name].values += change.transpose("time", *starts[name].dims[1:]).values / 2
                if name.startswith("specific"):
                    starts[name].values[:] = starts[name].values.clip(0)
            starts.drop_attrs(deep=False).to_netcdf(path.with_suffix(".part"))
            path.with_suffix(".part").rename(path)
        return xr.load_dataset(path)

    @cached_property
    def truth(self):
        run = self.forecast("truth", self.starts.isel(member=[-1]), self.steps, seed=1)
        return run.xda.drop_diagnostics().isel(member=0, drop=True)[list(ERRORS)].load()

    def filter(self):
        obs = soundings(self.truth)
        options = {"forcings": self.sea, "store": self.folder / "filter.zarr"}
        start = self.starts.isel(member=slice(-1))
        posterior = xda.assimilate(start, obs, self.model, seed=3, **options)
        print(posterior.xda.plan)
        print(f"Members replaced: {int(posterior.n_replaced.sum())}")
        return posterior

    def free(self):
        return self.forecast("free", self.starts.isel(member=slice(-1)), self.steps, seed=3)

    def scores(self, run, k):
        """The wind's RMSE and spread, and the temperature's RMSE, over the sounded levels."""
        fields = run[[*WINDS, "temperature"]].isel(time=k).sel(level=list(HEIGHTS)).load()
        dims = ["level", "latitude", "longitude"]
        rmse = fields.xda.rmse(self.truth.sel(level=list(HEIGHTS)), dim=dims)
        spread = fields.xda.spread(dim=dims)
        wind, wind_spread = (float(np.hypot(*(s[name] for name in WINDS))) for s in (rmse, spread))
        return wind, wind_spread, float(rmse.temperature)


def table(twin, posterior, free):
    """The errors of the two ensembles' means."""
    titles = "Wind (m/s)", "free", "Ratio", "SSR", "Temperature (K)", "free"
    header("Day", *titles)
    for k in range(twin.steps):
        wind, spread, temperature = twin.scores(posterior, k)
        free_wind, _, free_temperature = twin.scores(free, k)
        cells = wind, free_wind, wind / free_wind, spread / wind, temperature, free_temperature
        day = (k + 1) * twin.model.dt / np.timedelta64(1, "D")
        row(f"{day:.3g}", *(f"{cell:.2f}" for cell in cells))


def main():
    parts = ["truth", "filter", "free"]
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--members", type=int, default=16)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--hours", type=int, default=12, help="of a step, between soundings")
    args = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("xda").setLevel(logging.INFO)
    jax.config.update("jax_compilation_cache_dir", str(OUTPUT / "jax_cache"))

    twin = Twin(args.members, args.steps, args.hours)
    wanted = args.parts or parts
    if "truth" in wanted:
        print(f"The truth has {twin.truth.sizes['time']} steps")
    runs = [getattr(twin, part)() for part in parts[1:] if part in wanted]
    if len(runs) == 2:
        table(twin, *runs)


if __name__ == "__main__":
    main()
