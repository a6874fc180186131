"""Real rain at three Canadian places, 1950 to 2013: does a fitted model keep its climate?

XDA_DATA=... python benchmarks/rain.py
"""

import xarray as xr
from _common import data_folder, header, row

import xda

MEMBERS, DAYS = 50, 4 * 365


def show(name, rain):
    over = [dim for dim in ("time", "member") if dim in rain.dims]
    wettest = rain.quantile(0.99, over)
    figures = (86400 * rain.mean(over), 2), (100 * (rain == 0).mean(over), 0), (86400 * wettest, 0)
    row(name, *(", ".join(f"{v:.{digits}f}" for v in x.values) for x, digits in figures))


def main():
    history = xr.load_dataset(data_folder() / "models/nrcan_1950-2013.nc")
    header("Source", "Mean (mm a day)", "Dry days (%)", "99th percentile (mm)")
    show("The record", history.pr)
    start = xda.ensemble(history.isel(time=-1), MEMBERS)
    for kind in ("linear", "diffusion"):
        model = xda.fit(history, kind, seed=0)
        show(f"The {kind} model", xda.forecast(start, model, steps=DAYS, seed=0).pr)


if __name__ == "__main__":
    main()
