"""Real weather over Europe: SYNOP reports into ERA-Interim's msl, t (850 hPa) and z (500 hPa).

    python benchmarks/europe.py [blind] [methods] [reports] [forecasts] [wrong] [lags]

Models and the calibration are fitted on 2000 to 2008, and settings are tuned on January to March
2010. The blind part scores October to December of 2009 and 2010, over several fits, which take half
an hour or more each. The others run the tutorial's case. Scores are kept in the output folder.
"""

import warnings
from functools import cache

import numpy as np
import xarray as xr
from _common import OUTPUT, cached, cached_fit, header, parts_parser, row, tuned, with_error

import xda
from xda.filters import FAAPF, LETKF, EnKF
from xda.tutorial import fetch, optimal_interpolation, seasonal_cycle

TUTORIAL, TUNING = ("2009-01", "2009-03"), ("2010-01", "2010-03")
BLIND = ("2009-10", "2009-12"), ("2010-10", "2010-12")
MEMBERS, LEADS = 32, 5
COLUMNS = {"pmer": "msl", "t": "t2m", "td": "d2m", "ff": "si10", "dd": "wdir10"}
UNITS = {"msl": "Pa", "t2m": "K", "d2m": "K", "si10": "m/s", "wdir10": "degree"}
FIELDS = {"msl": "msl (Pa)", "t": "t (K)", "z": "z (m²/s²)"}
TITLES = {f"rmse {name}": title for name, title in FIELDS.items()} | {"withheld": "Withheld (Pa)"}
TITLES |= {"ssr": "SSR"} | {f"crps {name}": f"CRPS of {name}" for name in FIELDS}


@cache
def history():
    return xr.open_mfdataset(fetch("*_ei.nc")).load()


def past():
    return history().sel(time=slice("2000", "2008"))


@cache
def emulator(seed):
    """The first fit is the bundled one."""
    if not seed:
        return xda.load_model("europe_daily")
    checkpoint = OUTPUT / f"europe_{seed}_checkpoint"
    return cached_fit(f"europe_{seed}", past, seed=seed, budget="1 day", checkpoint=checkpoint)


@cache
def linear():
    return xda.fit(past(), "linear")


@cache
def stations():
    """Those that the tutorial assimilates, and those that it keeps back."""
    sets = xda.tutorial.load("europe").obs, xda.tutorial.withheld()
    return [set(own.to_dataframe().station) for own in sets]


def read(months, count=1, withheld=False, **options):
    """The first `count` of the columns."""
    places, *files = fetch("postesSynop.csv", *(f"synop.{month}.csv.gz" for month in months))
    columns = dict(list(COLUMNS.items())[:count])
    units = {name: UNITS[name] for name in columns.values()}
    obs = xda.read_observations(files, stations=places, columns=columns, units=units, **options)
    return obs.sel(station=obs.values.station.isin(list(stations()[withheld])))


@cache
class Period:
    def __init__(self, first, last):
        days = history().sel(time=slice(first, last))
        self.times = days.time[1:]
        self.start = xda.ensemble(days.isel(time=0), MEMBERS)
        self.months = np.unique(days.time.dt.strftime("%Y%m"))
        self.obs, self.withheld = (read(self.months, 1, own, error="60 Pa") for own in (0, 1))

    def run(self, model, method=None, seed=0, obs=None):
        options = {"method": method, "seed": seed, "until": self.times.values[-1]}
        return xda.assimilate(self.start, obs or self.obs, model, progress=False, **options)

    def baselines(self):
        climate = seasonal_cycle(past(), self.times)
        analysis = optimal_interpolation(past(), self.obs, self.times)
        return {"Climatology": climate, "Optimal interpolation": analysis}

    def scores(self, run):
        """The RMSE is daily, and averaged over days. The SSR is that of msl."""
        own = (run if "member" in run.dims else run.expand_dims("member")).xda
        found = {f"rmse {name}": v.mean() for name, v in own.skill(history()).items()}
        found["withheld"] = own.skill(self.withheld, dim=...).msl
        if "member" in run.dims:
            found["ssr"] = own.ssr(history(), dim=...).msl
            found |= {f"crps {k}": v for k, v in own.crps(history(), False, dim=...).items()}
        return {name: float(value) for name, value in found.items()}

    def monthly(self, run):
        return [self.scores(month) for _, month in run.groupby("time.month")]


def show(name, samples, errors=False):
    """The mean of some sets of scores, and if asked its standard error."""
    cells = []
    for key in TITLES:
        values = [own[key] for own in samples if key in own]
        digits = 2 if values and np.mean(values) < 10 else 0
        plain = f"{np.mean(values):.{digits}f}" if values else ""
        cells.append(with_error(values, digits) if values and errors else plain)
    row(name, *cells)


@cache
def tuned_letkf():
    def loss(**settings):
        period = Period(*TUNING)
        found = period.scores(period.run(emulator(0), LETKF(**settings)))
        return np.mean([np.log(found[f"crps {name}"]) for name in FIELDS])

    radii = ["350 km", "500 km", "700 km", "1000 km", "1400 km", "2000 km", "2800 km"]
    choices = {"radius": radii, "inflation": [0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.35]}
    return LETKF(**tuned("europe letkf", loss, **choices, relaxation=[0.0, 0.3, 0.6]))


def blind(args):
    """Each month's scores are averaged over the fits, and the errors are over the six months."""
    periods = [Period(*own) for own in BLIND]

    def months(method, fit):
        return cached(
            f"europe blind {fit} {method}",
            lambda: [m for p in periods for m in p.monthly(p.run(emulator(fit), method, fit))],
        )

    header("Method", *TITLES.values())
    baselines = [period.baselines() for period in periods]
    for name in baselines[0]:
        each = zip(periods, baselines, strict=True)
        show(name, [m for period, own in each for m in period.monthly(own[name])], True)
    methods, means = {"LETKF": tuned_letkf(), "FA-APF": FAAPF()}, {}
    for name, method in methods.items():
        fits = [months(method, fit) for fit in range(args.fits)]
        means[name] = [
            {key: np.mean([own[key] for own in month]) for key in TITLES}
            for month in zip(*fits, strict=True)
        ]
        show(name, means[name], True)
    gains = zip(means["FA-APF"], means["LETKF"], strict=True)
    show("FA-APF over LETKF", [{key: a[key] / b[key] for key in a} for a, b in gains], True)
    for fit, own in enumerate(fits):
        show(f"FA-APF, fit {fit}", own)
    print(f"\n{methods['LETKF']}")


def show_run(args, name, model, method=None, obs=lambda: None):
    period = Period(*TUTORIAL)

    def scores(seed):
        return period.scores(period.run(model(), method, seed, obs()))

    show(name, [cached(f"europe {name} {k}", lambda k=k: scores(k)) for k in range(args.seeds)])


def methods(args):
    """Filters, given the pressure at 12 UTC."""
    period, diffusion = Period(*TUTORIAL), lambda: emulator(0)
    header("Method", *TITLES.values())
    for name, analysis in period.baselines().items():
        show(name, [period.scores(analysis)])
    for name, model, method in (
        ("FA-APF", diffusion, None),
        ('`guidance="covariance"`', diffusion, FAAPF(guidance="covariance")),
        ('`ancestors="resample"`', diffusion, FAAPF(ancestors="resample")),
        ("`FAAPF.paper(steps=32)`", diffusion, FAAPF.paper(steps=32)),
        ("LETKF", diffusion, tuned_letkf()),
        ("FA-APF, linear model", linear, None),
    ):
        show_run(args, name, model, method)


def calibrated_interpolation(times, obs):
    """Optimal interpolation of calibrated reports: an EnKF of all the training anomalies."""
    train, day = past(), np.timedelta64(1, "D")
    anomalies = (train - seasonal_cycle(train, train.time)).drop_vars("time")
    ends = [anomalies.isel(time=part).rename(time="member") for part in (slice(-1), slice(1, None))]
    members = xr.concat([end - end.mean("member") for end in ends], "time")
    analyses = []
    for time in times.values:
        pair = xr.DataArray([time - day, time], dims="time")
        prior = (members + seasonal_cycle(train, pair)).assign_coords(time=pair)
        for name in prior:
            prior[name].attrs = train[name].attrs
        today = obs.sel(time=slice(time - day + np.timedelta64(2, "h"), time))
        analysis = xda.assimilate(prior, today, method=EnKF(radius=np.inf), seed=0, progress=False)
        analyses.append(
            analysis.xda.drop_diagnostics().isel(time=[1]).mean("member", keep_attrs=True)
        )
    return xr.concat(analyses, "time").drop_attrs(deep=False)


def reports(args):
    """What each further kind of report gains."""
    period, calibration = Period(*TUTORIAL), xda.calibrate(read(["200[0-8]*"], 5), past())

    def calibrated(count, timing="nearest"):
        return lambda: calibration.apply(read(period.months, count, timing=timing))

    kinds = {
        "Pressure at 12 UTC": lambda: None,
        "Pressure every 3 hours": lambda: read(period.months, error="60 Pa", timing="exact"),
        "Calibrated pressure at 12 UTC": calibrated(1),
        "and temperature": calibrated(2),
        "and dew point": calibrated(3),
        "and wind": calibrated(5),
        "and all of them every 3 hours": calibrated(5, "exact"),
    }
    header("Reports", *TITLES.values())
    for title, model in (("diffusion", lambda: emulator(0)), ("linear", linear)):
        for name, obs in kinds.items():
            show_run(args, f"{name}; {title}", model, obs=obs)
    analysis = calibrated_interpolation(period.times, calibrated(5)())
    show("Optimal interpolation of all five at 12 UTC", [period.scores(analysis)])


def forecasts(args):
    """The diffusion model's forecasts from each day's analysis of the pressure at 12 UTC."""
    period, model, truth = Period(*TUTORIAL), emulator(0), history()
    climate, interpolated = period.baselines().values()
    starts = {
        "FA-APF": period.run(model),
        "Optimal interpolation": xda.ensemble(interpolated, MEMBERS),
        "Reanalysis": xda.ensemble(truth.sel(time=period.times), MEMBERS),
    }
    cubes = {k: xda.hindcast(v, model, steps=LEADS, seed=0) for k, v in starts.items()}
    header("Start", "Score", *(f"Day {k + 1}" for k in range(LEADS)))
    for name, score in (("msl", "rmse"), ("msl", "crps"), ("z", "rmse")):
        for start, cube in cubes.items():
            values = cube[[name]].xda.by_lead(truth, score)[name].values
            row(start, f"{score.upper()} of {name}", *(f"{value:.0f}" for value in values))
    print(f"\nClimatology's RMSE:\n{climate.expand_dims('member').xda.rmse(truth, dim=...)}")
    chart = xda.plot.lead({k: cube[["msl"]] for k, cube in cubes.items()}, truth)
    chart.figure.savefig(OUTPUT / "lead.png", dpi=110)


def with_wrong_reports(obs, seed):
    """One report in twenty is off by 5 to 20 hPa. Also gives which rows those are."""
    rng, values = np.random.default_rng(seed), obs.values.msl
    planted = rng.random(values.shape) < 0.05
    offsets = rng.uniform(500, 2000, values.shape) * rng.choice([-1, 1], values.shape)
    spoilt = obs.values.assign(msl=values.copy(data=values.values + planted * offsets))
    return xda.Observations(spoilt, error="60 Pa"), planted[values.notnull().values]


def wrong(args):
    """February 2010, with errors planted in its reports."""
    period, found = Period("2010-02", "2010-02"), []
    for seed in range(max(args.seeds, 3)):
        obs, planted = with_wrong_reports(period.obs, seed)
        runs = [period.run(emulator(0), None, seed, reports) for reports in (period.obs, obs)]
        fates = runs[1].xda.departures(obs).fate.to_numpy()
        rejected = np.isin(fates, ["background check", "out of bounds"])
        judged = rejected | (fates == "used")
        counts = [
            (rows & kind).sum() for kind in (planted, ~planted) for rows in (rejected, judged)
        ]
        found.append([*counts, *(period.scores(run)["withheld"] for run in runs)])
    counts, errors = np.sum(found, 0)[:4].astype(int), np.mean(found, 0)[4:]
    header("Wrong ones caught", "Clean ones rejected", "Withheld, clean (Pa)", "With wrong ones")
    row(*(f"{a} of {b:,}" for a, b in counts.reshape(2, 2)), *(f"{error:.0f}" for error in errors))


def lags(args):
    """The RMSE of msl and its SSR in February 2010, as a smoother's lag grows."""
    period, seeds = Period("2010-02", "2010-02"), range(max(args.seeds, 3))
    header("Method", *(f"Lag {lag}" for lag in (0, 1, 3, 27)))
    for method in (FAAPF, LETKF):
        cells = []
        for lag in (0, 1, 3, 27):
            runs = [period.scores(period.run(emulator(0), method(lag=lag), k)) for k in seeds]
            rmse, ssr = (np.mean([run[name] for run in runs]) for name in ("rmse msl", "ssr"))
            cells.append(f"{rmse:.0f} Pa, {ssr:.2f}")
        row(method.__name__, *cells)


def main():
    parts = {part.__name__: part for part in (blind, methods, reports, forecasts, wrong, lags)}
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--fits", type=int, default=3, help="of the blind part")
    parser.add_argument("--seeds", type=int, default=1, help="of the others, to average over")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xda.ObservationWarning)
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
