"""Real weather over Europe: SYNOP reports into ERA-Interim's msl, t (850 hPa) and z (500 hPa).

    XDA_DATA=... python benchmarks/europe.py [--year 2010] [methods] [reports] [forecasts]

Models and the calibration are fitted on 2000 to 2008. Settings were tuned on 2010, and the docs
report 2009.
"""

import warnings

import numpy as np
import xarray as xr
from _common import OUTPUT, cached_fit, data_folder, header, parts_parser, row, stopwatch

import xda
from xda.filters import FAAPF

WITHHELD = [7027, 7130, 7181, 7240, 7314, 7481, 7577, 7630, 7690]
TRAINING = slice("2000", "2008")
LEADS = 5  # days
TITLES = "Case", "msl (Pa)", "t (K)", "z (m²/s²)", "Withheld (Pa)", "SSR", "CRPS (Pa)", "Seconds"
COLUMNS = {"pmer": "msl", "t": "t2m", "td": "d2m", "ff": "si10", "dd": "wdir10"}
UNITS = {"msl": "Pa", "t2m": "K", "d2m": "K", "si10": "m/s", "wdir10": "degree"}


def read(pattern, count=1, **options):
    """The first `count` of the columns, at all stations."""
    folder, columns = data_folder() / "europe" / "synop", dict(list(COLUMNS.items())[:count])
    return xda.read_observations(
        folder / f"synop.{pattern}.csv.gz",
        stations=folder / "postesSynop.csv",
        columns=columns,
        units={name: UNITS[name] for name in columns.values()},
        **options,
    )


def load(year):
    """The reanalysis, the pressures to assimilate, and those kept back for scoring."""
    history = xr.open_mfdataset(sorted((data_folder() / "europe").glob("*_ei.nc"))).load()
    obs = read(f"{year}0[1-3]", error="60 Pa")
    return history, obs.drop_sel(station=WITHHELD), obs.sel(station=WITHHELD)


def network(history, obs):
    """The 30 stations in the domain that report pressure and are not withheld."""
    table, lon, lat = obs.to_dataframe(), history.longitude.values, history.latitude.values
    inside = table.longitude.between(lon.min(), lon.max()) & table.latitude.between(
        lat.min(), lat.max()
    )
    return table.station[inside].unique()


def calibrated_interpolation(history, climate, obs):
    """Optimal interpolation of calibrated reports: an EnKF of all the training anomalies."""
    train, day = history.sel(time=TRAINING), np.timedelta64(1, "D")
    anomalies = (train - seasonal_cycle(history, train.time)).drop_vars("time")
    ends = [anomalies.isel(time=part).rename(time="member") for part in (slice(-1), slice(1, None))]
    members = xr.concat([end - end.mean("member") for end in ends], "time")
    analyses = []
    for time in climate.time.values:
        pair = xr.DataArray([time - day, time], dims="time")
        prior = (members + seasonal_cycle(history, pair)).assign_coords(time=pair)
        for name in prior:
            prior[name].attrs = history[name].attrs
        today = obs.sel(time=slice(time - day + np.timedelta64(2, "h"), time))
        analysis = xda.assimilate(prior, today, method="enkf", seed=0, progress=False)
        analyses.append(
            analysis.xda.drop_diagnostics().isel(time=[1]).mean("member", keep_attrs=True)
        )
    return xr.concat(analyses, "time").drop_attrs(deep=False).expand_dims(member=1)


def harmonics(time):
    angle = 2 * np.pi * time.dt.dayofyear.values / 365.25
    return np.column_stack([angle**0, *(f(k * angle) for k in (1, 2) for f in (np.cos, np.sin))])


def seasonal_cycle(history, times):
    train = history.sel(time=TRAINING)
    weights = harmonics(times) @ np.linalg.pinv(harmonics(train.time))
    weights = xr.DataArray(weights, dims=("time", "day"))
    return train.rename(time="day").drop_vars("day").map(lambda field: xr.dot(weights, field))


def optimal_interpolation(history, obs, times):
    """Climatology and its analysis, with two harmonics and the training anomalies' covariance."""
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


class Case:
    def __init__(self, args):
        self.args, self.year = args, args.year
        self.history, self.obs, self.withheld = history, _, _ = load(args.year)
        self.diffusion = cached_fit("europe", lambda: history.sel(time=TRAINING), seed=0)
        self.linear = xda.fit(history.sel(time=TRAINING), "linear")
        self.start = xda.ensemble(history.sel(time=f"{args.year}-01-01T12"), args.members)
        times = history.time.sel(time=slice(f"{args.year}-01-02", f"{args.year}-03-31"))
        self.climate, self.interpolated = optimal_interpolation(history, self.obs, times)

    def show(self, name, analysis):
        show(name, scores(analysis, self.history, self.withheld))

    def run(self, name, obs, model, method=None):
        runs, until = [], self.climate.time.values[-1]
        for seed in range(self.args.seeds):
            with stopwatch() as watch:
                posterior = xda.assimilate(
                    self.start, obs, model, method=method, seed=seed, until=until
                )
            runs.append([*scores(posterior, self.history, self.withheld), watch.seconds])
        show(name, np.mean(runs, 0))


def methods(case):
    """Filters, given the pressure at 12 UTC."""
    header(*TITLES)
    case.show("Climatology", case.climate)
    case.show("Optimal interpolation", case.interpolated)
    for name, model, method in (
        ("FA-APF, default (MMPS)", case.diffusion, None),
        ('`guidance="covariance"`', case.diffusion, FAAPF(guidance="covariance")),
        ('`ancestors="resample"`', case.diffusion, FAAPF(ancestors="resample")),
        ("`FAAPF.paper(steps=32)`", case.diffusion, FAAPF.paper(steps=32)),
        ("FA-APF, linear model", case.linear, None),
    ):
        case.run(name, case.obs, model, method)


def reports(case):
    """What each further kind of report gains."""
    stations, months = network(case.history, case.obs), f"{case.year}0[1-3]"
    past = read("200[0-8]*", 5).sel(station=stations)
    with stopwatch() as watch:
        calibration = xda.calibrate(past, case.history.sel(time=TRAINING))

    def calibrated(count, timing="nearest"):
        return calibration.apply(read(months, count, timing=timing).sel(station=stations))

    kinds = {
        "Pressure at 12 UTC": case.obs,
        "Pressure every 3 hours": read(months, error="60 Pa", timing="exact").sel(station=stations),
        "Calibrated pressure at 12 UTC": calibrated(1),
        "and temperature": calibrated(2),
        "and dew point": calibrated(3),
        "and wind": calibrated(5),
        "and all of them every 3 hours": calibrated(5, "exact"),
    }
    header(*TITLES)
    for title, model in (("diffusion", case.diffusion), ("linear", case.linear)):
        for name, obs in kinds.items():
            case.run(f"{name}; {title}", obs, model)
    analysis = calibrated_interpolation(case.history, case.climate, calibrated(5))
    case.show("Optimal interpolation of all five at 12 UTC", analysis)
    print(f"\nCalibrating took {watch.seconds:.0f} s.\n{calibration}")


def forecasts(case):
    """The diffusion model's forecasts from each day's analysis of the pressure at 12 UTC."""
    members, times = case.args.members, case.climate.time
    own = xda.assimilate(case.start, case.obs, case.diffusion, seed=0, until=times.values[-1])
    starts = {
        "FA-APF": own,
        "Optimal interpolation": xda.ensemble(case.interpolated, members),
        "Reanalysis": xda.ensemble(case.history.sel(time=times), members),
    }
    cubes = {k: xda.hindcast(v, case.diffusion, steps=LEADS, seed=0) for k, v in starts.items()}
    header("Start", "Score", *(f"Day {k + 1}" for k in range(LEADS)))
    for name, score in (("msl", "rmse"), ("msl", "crps"), ("z", "rmse")):
        for start, cube in cubes.items():
            values = cube[[name]].xda.by_lead(case.history, score)[name].values
            row(start, f"{score.upper()} of {name}", *(f"{value:.0f}" for value in values))
    print(f"\nClimatology's RMSE:\n{case.climate.xda.rmse(case.history, dim=...)}")
    chart = xda.plot.lead({k: cube[["msl"]] for k, cube in cubes.items()}, case.history)
    chart.figure.savefig(OUTPUT / "lead.png", dpi=110)


def main():
    parts = {"methods": methods, "reports": reports, "forecasts": forecasts}
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--year", type=int, default=2009)
    parser.add_argument("--members", type=int, default=32)
    parser.add_argument("--seeds", type=int, default=1, help="runs to average over")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.ObservationWarning)  # the overseas stations
    case = Case(args)
    for name in args.parts or parts:
        parts[name](case)


if __name__ == "__main__":
    main()
