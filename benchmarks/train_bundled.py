"""Retrain a bundled emulator, and write it into the package.

    python benchmarks/train_bundled.py lorenz63 | navier_stokes | atmosphere | europe_daily

Simulations and checkpoints are kept in the output folder, so the same command resumes.
"""

import argparse
import logging
from pathlib import Path

import xarray as xr
from _common import OUTPUT, stopwatch

import xda


def half_turn(field):
    """(x, y) to (−x, −y): the one rotation or reflection that keeps the forcing's wavenumbers."""
    return field.flip(-2, -1)


def mirror(fields):
    """Exchange the hemispheres; the channels 2 and 3 are the northward wind."""
    return fields.flip(-2) * fields.new_tensor([1, 1, -1, -1, 1, 1])[:, None, None]


RECIPES = {
    "atmosphere": (
        "Atmosphere",
        {"steps": 300, "members": 24},
        {"homogeneous": "longitude", "symmetries": [mirror], "width": (48, 16), "validation": 0.03}
        | {"mean_steps": 12_000, "steps": 4000, "transport": False},
    ),
    "europe_daily": (None, {}, {}),
    "lorenz63": ("Lorenz63", {"steps": 100, "members": 10_000}, {}),
    "navier_stokes": (
        "NavierStokes",
        {"steps": 1000, "members": 6},
        {"homogeneous": ("x", "y"), "symmetries": [half_turn], "width": 48, "validation": 0.03}
        | {"mean_steps": 1500, "steps": 6500, "transport": True},
    ),
}


def history(name):
    """The simulation or the reanalysis that an emulator learns from, opened lazily."""
    system, size, _ = RECIPES[name]
    if system is None:
        return xr.open_mfdataset(xda.tutorial.fetch("*_ei.nc")).sel(time=slice("2000", "2008"))
    path = OUTPUT / f"{name}_history.nc"
    if not path.exists():
        getattr(xda.systems, system)().simulate(**size, seed=0).to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return xr.open_dataset(path, chunks={"time": 50})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument(
        "--to", type=Path, default=Path(__file__).parents[1] / "xda/emulators/bundled"
    )
    args = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("xda").setLevel(logging.DEBUG)
    data, checkpoint = history(args.name), OUTPUT / f"{args.name}_checkpoint"
    with stopwatch() as watch:
        model = xda.fit(
            data, seed=0, budget="1 day", checkpoint=checkpoint, **RECIPES[args.name][2]
        )
    model.save(args.to / f"{args.name}.safetensors", half=True, overwrite=True)
    print(f"{model}\nFitted in {watch.seconds / 60:.1f} min")


if __name__ == "__main__":
    main()
