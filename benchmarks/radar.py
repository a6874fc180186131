"""Real rain from gauges, links and coarse fields, beside kriging and conditional simulation.

    python benchmarks/radar.py [tiles cycled gothenburg speed]

Everything is fitted to the German radar of 10 to 14 May 2018, and scored on 15 and 16 May, or on
Gothenburg's gauges. The fits take most of an hour. They and each result are kept in the output
folder, so the same command resumes.
"""

from functools import cache, partial

import numpy as np
import xarray as xr
from _common import (
    OUTPUT,
    cached,
    data_folder,
    header,
    parts_parser,
    row,
    stopwatch,
)
from _geostatistics import Simulation, fitted_variogram, half_squares, kriged
from _rain_scores import scores_of, table

import xda
from xda.errors import Relative
from xda.operators import Coarsen, Paths, Stations

MEMBERS = 32
SIDE = 64  # of a tile, in km
TILES = 12  # in each draw, from different hours
DRAWS = 101, 102, 103  # of tiles; the settings were chosen on another
GAUGES = 40  # on a tile
ERROR = 0.1  # of a gauge, in mm
BLOCK = 8  # km
BLOCK_ERROR = 0.005  # half of the radar's last digit, for means that are exact
LINK_ERROR = Relative(0.2, 0.1)
NETWORKS = {"100 gauges and 500 links": (100, 500), "20 gauges and 50 links": (20, 50)}
HOUR = np.timedelta64(1, "h")


def opened(name):
    """A file of rain, with each hour stamped at its end."""
    ds = xr.load_dataset(data_folder() / "rain" / f"{name}.nc")
    return ds.assign_coords(time=ds.time.values + HOUR)


@cache
def radar():
    """The days of training, and those of scoring."""
    ds = opened("germany_radar")
    return ds.isel(time=slice(120)), ds.isel(time=slice(120, None))


def fitted(name, fit):
    path = OUTPUT / f"radar_{name}.safetensors"
    if not path.exists():
        with stopwatch() as watch:
            fit().save(path)
        print(f"Fitted {name} in {watch.seconds:.0f} s", flush=True)
    return xda.load_model(path)


def training(name):
    """The default number of steps, whatever the machine's speed."""
    return {"seed": 0, "budget": "6 h", "checkpoint": OUTPUT / f"radar_{name}_checkpoint"}


def prior(kind):
    options = training(kind) if kind == "diffusion" else {}
    return fitted(kind, partial(xda.fit_prior, radar()[0], "time", kind=kind, **options))


def wet_tiles(ds, count, seed, distinct):
    """Tiles without gaps that are at least a quarter wet, from `distinct` hours or any."""
    rng = np.random.default_rng(seed)
    tiles = {}
    while len(tiles) < count:
        hour, y, x = rng.integers(np.array(ds.tp.shape) - [0, SIDE - 1, SIDE - 1])
        rain = ds.tp.values[hour, y : y + SIDE, x : x + SIDE]
        if not np.isnan(rain).any() and np.mean(rain >= 0.1) >= 0.25:
            tile = ds.isel(time=[hour], y=slice(y, y + SIDE), x=slice(x, x + SIDE))
            tiles.setdefault(hour if distinct else len(tiles), tile)
    return list(tiles.values())


@cache
def training_tiles():
    return np.array([tile.tp.values[0] for tile in wet_tiles(radar()[0], 1000, 0, False)])


@cache
def simulation():
    return Simulation(training_tiles())


def gauges(tile, seed):
    """Random cells, and their readings, which are never negative."""
    rng = np.random.default_rng(seed)
    cells = rng.choice(SIDE**2, GAUGES, replace=False)
    return cells, (tile.tp.values.ravel()[cells] + rng.normal(0, ERROR, GAUGES)).clip(0)


def from_gauges(method, tile, seed):
    cells, values = gauges(tile, seed)
    rows, columns = np.divmod(cells, SIDE)
    if method == "Ordinary kriging":
        variogram = fitted_variogram(half_squares(training_tiles()))
        places = np.indices((SIDE, SIDE)).reshape(2, -1).T
        estimate = kriged(variogram, np.column_stack([rows, columns]), values, places, ERROR)
        return estimate.reshape(1, SIDE, SIDE)
    if method == "Conditional simulation":
        return simulation().from_gauges(cells, values, ERROR, MEMBERS, np.random.default_rng(seed))
    places = {"x": ("gauge", tile.x.values[columns]), "y": ("gauge", tile.y.values[rows])}
    reports = xr.Dataset({"tp": ("gauge", values, tile.tp.attrs)}, places | {"time": tile.time[0]})
    return drawn(method, xda.Observations(reports, error=ERROR, period="1h"), tile, seed)


def from_blocks(method, tile, seed):
    blocks = Coarsen(x=BLOCK, y=BLOCK)
    means = blocks(tile)
    if method == "Bicubic interpolation":
        edges = {dim: tile[dim].clip(means[dim].min(), means[dim].max()) for dim in ("y", "x")}
        return means.tp.interp(edges, method="cubic").values.clip(0)
    if method == "Conditional simulation":
        return simulation().from_blocks(means.tp.values[0], MEMBERS, np.random.default_rng(seed))
    return drawn(method, xda.Observations(means, blocks, error=BLOCK_ERROR), tile, seed)


def drawn(method, obs, tile, seed):
    kind = method.split()[0].lower()
    result = xda.reconstruct(obs, prior(kind), MEMBERS, like=tile, seed=seed, progress=False)
    return result.tp.values[0]


def tiles():
    """Tiles of the later days, from gauges and from block means."""
    cases = [
        (100 * draw + k, tile)
        for draw in DRAWS
        for k, tile in enumerate(wet_tiles(radar()[1], TILES, draw, True))
    ]
    hours = [str(tile.time.values[0]) for _, tile in cases]
    for title, estimate, simple in [
        ("40 gauges", from_gauges, "Ordinary kriging"),
        ("Means of 8 km", from_blocks, "Bicubic interpolation"),
    ]:

        def score(method, tile, seed, estimate=estimate):
            return scores_of(estimate(method, tile, seed), tile.tp.values[0])

        results = {
            method: [
                cached(f"radar {title} {method} {seed}", partial(score, method, tile, seed))
                for seed, tile in cases
            ]
            for method in ("Conditional simulation", simple, "Gaussian prior", "Diffusion prior")
        }
        table(title, results, hours)


def network(truth, gauge_count, link_count):
    """Reports of gauges at random places, and of some of the real links."""
    rng = np.random.default_rng(0)
    links = xr.load_dataset(data_folder() / "rain" / "germany_links.nc")
    links = links.isel(link=np.sort(rng.choice(500, link_count, replace=False)))
    start, end = (xr.Dataset({"x": links[f"x_{k}"], "y": links[f"y_{k}"]}) for k in "ab")
    x, y = rng.integers([10, 10], [218, 180], (gauge_count, 2)).T
    return [
        Stations(x, y).observe(truth, ERROR, seed=0),
        Paths(start, end).observe(truth, LINK_ERROR, seed=0),
    ]


def cycled_run(method, truth, obs):
    """The members at each hour."""
    options = {"seed": 0, "progress": False}
    if method == "reconstruct":
        return xda.reconstruct(obs, prior("diffusion"), MEMBERS, like=truth, **options)
    model = fitted("emulator", partial(xda.fit, radar()[0], **training("emulator")))
    start = xda.reconstruct(None, prior("diffusion"), MEMBERS, like=truth, **options)
    start = start.assign_coords(time=truth.time[0].values - HOUR)
    filters = {
        "FA-APF": None,
        'guidance="covariance"': xda.filters.FAAPF(guidance="covariance"),
        "LETKF": "letkf",
    }
    return xda.assimilate(start, obs, model, method=filters[method], **options)


def cycled():
    """The whole radar, hour by hour, from noon on 15 May."""
    truth = radar()[1].isel(time=slice(12, None))

    def score(method, counts):
        members = cycled_run(method, truth, network(truth, *counts)).tp.values
        return [scores_of(*pair) for pair in zip(members, truth.tp.values, strict=True)]

    for title, counts in NETWORKS.items():
        results = {
            method: cached(f"radar {title} {method}", partial(score, method, counts))
            for method in ("reconstruct", "FA-APF", 'guidance="covariance"', "LETKF")
        }
        table(title, results, np.arange(truth.sizes["time"]) // 4)


def speed():
    """Run this with nothing else on the machine."""
    tile = wet_tiles(radar()[1], 1, DRAWS[0], True)[0]
    header("32 members of one tile", "Seconds")
    for title, estimate in {"From gauges": from_gauges, "From block means": from_blocks}.items():
        with stopwatch() as watch:
            estimate("Diffusion prior", tile, 0)
        row(title, f"{watch.seconds:.1f}")


PARTS = {"tiles": tiles, "cycled": cycled, "speed": speed}

if __name__ == "__main__":
    for part in parts_parser(__doc__, PARTS).parse_args().parts or PARTS:
        PARTS[part]()
