"""Real weather over Europe: SYNOP pressure into ERA-Interim's msl, t (850 hPa) and z (500 hPa).

    XDA_DATA=... python benchmarks/europe.py [--year 2010]

Models are fitted on 2000 to 2008. Settings were tuned on 2010, and the docs report 2009.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from _common import cached_fit, data_folder, header, row, stopwatch

import xda
from xda.filters import FAAPF

WITHHELD = [7027, 7130, 7181, 7240, 7314, 7481, 7577, 7630, 7690]
TRAINING = slice("2000", "2008")


def load(year):
    """The reanalysis, the reports to assimilate, and those kept back for scoring."""
    folder = data_folder() / "europe"
    history = xr.open_mfdataset(sorted(folder.glob("*_ei.nc"))).load()
    obs = xda.read_observations(
        folder / "synop" / f"synop.{year}0[1-3].csv.gz",
        stations=folder / "synop" / "postesSynop.csv",
        columns={"pmer": "msl"},
        units={"msl": "Pa"},
        error="60 Pa",
    )
    return history, obs.drop_sel(station=WITHHELD), obs.sel(station=WITHHELD)


def optimal_interpolation(history, obs, times):
    """Climatology and its analysis, with two harmonics and the training anomalies' covariance."""

    def harmonics(time):
        angle = 2 * np.pi * time.dt.dayofyear.values / 365.25
        return np.column_stack(
            [angle**0, *(f(k * angle) for k in (1, 2) for f in (np.cos, np.sin))]
        )

    train = history.sel(time=TRAINING).to_dataarray().transpose("time", ...)
    values, terms = train.values.reshape(len(train), -1), harmonics(train.time)
    cycle = np.linalg.lstsq(terms, values)[0]
    anomalies = train.copy(data=(values - terms @ cycle).reshape(train.shape))
    climate = history.sel(time=times).to_dataarray().transpose("time", ...)
    climate = climate.copy(data=(harmonics(times) @ cycle).reshape(climate.shape))
    analysis, table = climate.copy(), obs.to_dataframe().drop_duplicates(["time", "station"])
    for k, time in enumerate(times.values):
        day = table[table.time == time]
        at = {k: xr.DataArray(day[k].values, dims="station") for k in ("latitude", "longitude")}
        departure = day.value.values - climate[k].sel(variable="msl").interp(at).values
        inside = np.isfinite(departure)
        seen = anomalies.sel(variable="msl").interp(at).values[:, inside]
        innovations = np.cov(seen.T) + np.diag(day.error[inside] ** 2)
        weights = np.linalg.solve(innovations, departure[inside])
        analysis[k] += np.tensordot(seen @ weights / (len(seen) - 1), anomalies.values, 1)
    return [a.to_dataset("variable").expand_dims(member=1) for a in (climate, analysis)]


def scores(posterior, history, withheld):
    """Daily RMSE averaged over days, the RMSE of all withheld reports, and SSR and CRPS of msl."""
    skill = posterior.xda.skill(history).mean("time")
    out = [skill.msl, skill.t, skill.z, posterior.xda.skill(withheld, dim=...).msl]
    if posterior.sizes["member"] > 1:
        out += [posterior.xda.ssr(history, dim=...).msl, posterior.xda.crps(history, dim=...).msl]
    return np.array(out, float)


def show(name, values):
    cells = [f"{v:.{digits}f}" for v, digits in zip(values, (0, 2, 0, 0, 2, 0, 0), strict=False)]
    row(name, *cells, *[""] * (7 - len(cells)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2009)
    parser.add_argument("--members", type=int, default=32)
    parser.add_argument("--seeds", type=int, default=1, help="runs to average over")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.ObservationWarning)  # the overseas stations
    history, obs, withheld = load(args.year)
    diffusion = cached_fit("europe", lambda: history.sel(time=TRAINING), seed=0)
    linear = xda.fit(history.sel(time=TRAINING), "linear")
    start = xda.ensemble(history.sel(time=f"{args.year}-01-01T12"), args.members)
    times = history.time.sel(time=slice(f"{args.year}-01-02", f"{args.year}-03-31"))

    header(
        "Method", "msl (Pa)", "t (K)", "z (m²/s²)", "Withheld (Pa)", "SSR", "CRPS (Pa)", "Seconds"
    )
    climate, analysis = optimal_interpolation(history, obs, times)
    show("Climatology", scores(climate, history, withheld))
    show("Optimal interpolation", scores(analysis, history, withheld))
    for name, model, method in (
        ("FA-APF, default (MMPS)", diffusion, None),
        ('`guidance="covariance"`', diffusion, FAAPF(guidance="covariance")),
        ('`ancestors="resample"`', diffusion, FAAPF(ancestors="resample")),
        ("`FAAPF.paper(steps=32)`", diffusion, FAAPF.paper(steps=32)),
        ("FA-APF, linear model", linear, None),
    ):
        runs = []
        for seed in range(args.seeds):
            with stopwatch() as watch:
                posterior = xda.assimilate(start, obs, model, method=method, seed=seed)
            runs.append([*scores(posterior, history, withheld), watch.seconds])
        show(name, np.mean(runs, 0))


if __name__ == "__main__":
    main()
