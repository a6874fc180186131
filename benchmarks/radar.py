"""Real rain from gauges, links and coarse fields, beside kriging and conditional simulation.

    python benchmarks/radar.py [tiles cycled gothenburg speed]

The networks are fitted to the German radar of 10 to 14 May 2018, and scored on 15 and 16 May.
The fits take half an hour. They and each result are kept in the output
folder, so the same command resumes.
"""

from functools import cache, partial
from itertools import product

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
from _gothenburg import compare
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
REGION = {"y": slice(70, 182), "x": slice(140, 204)}
CYCLED_GAUGES = 20
FILTERS = {
    "FA-APF": None,
    '`guidance="covariance"`': xda.filters.FAAPF(guidance="covariance"),
    "LETKF": "letkf",
}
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


def fitted(name, fit, precision="float32"):
    path = OUTPUT / f"radar_{name}.safetensors"
    if not path.exists():
        with stopwatch() as watch:
            fit().save(path)
        print(f"Fitted {name} in {watch.seconds:.0f} s", flush=True)
    return xda.load_model(path, precision=precision)


def training(name):
    """The default number of steps, whatever the machine's speed."""
    return {"seed": 0, "budget": "6 h", "checkpoint": OUTPUT / f"radar_{name}_checkpoint"}


def prior(kind, precision="float32"):
    options = training(kind) if kind == "diffusion" else {}
    return fitted(kind, partial(xda.fit_prior, radar()[0], "time", kind=kind, **options), precision)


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


def network(truth):
    """Reports of gauges at random places, and of the real links that lie within the region."""
    links = xr.load_dataset(data_folder() / "rain" / "germany_links.nc")
    for dim, end in product("xy", "ab"):
        place = links[f"{dim}_{end}"]
        links = links.isel(link=(truth[dim][0] <= place) & (place <= truth[dim][-1]))
    start, end = (xr.Dataset({"x": links[f"x_{k}"], "y": links[f"y_{k}"]}) for k in "ab")
    rng = np.random.default_rng(0)
    x, y = (rng.choice(truth[dim].values, CYCLED_GAUGES) for dim in "xy")
    return [
        Stations(x, y).observe(truth, ERROR, seed=0),
        Paths(start, end).observe(truth, LINK_ERROR, seed=0),
    ]


def cycled_run(method, whole):
    """The members at each hour but the first of the `whole` truth."""
    truth = whole.isel(time=slice(1, None))
    obs = network(truth)
    options = {"seed": 0, "progress": False}
    field_prior = prior("diffusion", "bfloat16")
    if method == "`reconstruct`":
        return xda.reconstruct(obs, field_prior, MEMBERS, like=truth, **options)
    model = fitted("emulator", partial(xda.fit, radar()[0], **training("emulator")), "bfloat16")
    if method == "One step from the true last hour":
        starts = (xda.ensemble(whole.isel(time=k).fillna(0), MEMBERS) for k in range(len(truth.tp)))
        steps = [
            xda.assimilate(start, obs, model, until=end, **options).tp
            for start, end in zip(starts, truth.time.values, strict=True)
        ]
        return xr.concat(steps, "time", coords="minimal", compat="override").to_dataset()
    start = xda.reconstruct(None, field_prior, MEMBERS, like=truth, **options)
    start = start.assign_coords(time=whole.time[0].values)
    return xda.assimilate(start, obs, model, method=FILTERS[method], **options)


def cycled():
    """A region of 112 × 64 km, through the 24 hours of 16 May."""
    whole = radar()[1].isel(REGION | {"time": slice(23, None)})

    def score(method):
        members = cycled_run(method, whole).tp.values
        return [scores_of(*pair) for pair in zip(members, whole.tp.values[1:], strict=True)]

    methods = "`reconstruct`", *FILTERS, "One step from the true last hour"
    results = {name: cached(f"radar cycled {name}", partial(score, name)) for name in methods}
    table("Gauges and links", results, np.arange(24) // 3)


def gothenburg():
    """Real gauges. The prior is fitted to that town's radar, and the variogram to the German."""
    variogram = fitted_variogram(half_squares(training_tiles()))
    compare(opened("gothenburg_radar"), opened("gothenburg_gauges"), variogram)


def speed():
    """Run this with nothing else on the machine."""
    tile = wet_tiles(radar()[1], 1, DRAWS[0], True)[0]
    header("32 members of one tile", "Seconds")
    for title, estimate in {"From gauges": from_gauges, "From block means": from_blocks}.items():
        with stopwatch() as watch:
            estimate("Diffusion prior", tile, 0)
        row(title, f"{watch.seconds:.1f}")


PARTS = {"tiles": tiles, "cycled": cycled, "gothenburg": gothenburg, "speed": speed}

if __name__ == "__main__":
    for part in parts_parser(__doc__, PARTS).parse_args().parts or PARTS:
        PARTS[part]()
