"""Periods, exact timing and correlated errors, by hand and against the exact Gaussian answer."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, Linear, expected, flat, moment_errors, station, still

import xda
from xda.filters import BPF, FAAPF, LETKF, EnKF

WIDE = LETKF(radius=np.inf)
SUM, MEAN = ({"units": "mm", "cell_methods": f"time: {how}"} for how in ("sum", "mean"))


def over(hours, end, value, attrs="mm", error=1):
    labels = {"period": (hours * HOUR.astype("m8[ns]"), {})}
    return station(tp=(value, attrs), time=T0 + end * HOUR, labels=labels, error=error)


def bounded(ds, starts, ends):
    ds = ds.assign(time_bnds=(("time", "bnds"), T0 + HOUR * np.column_stack([starts, ends])))
    return ds.assign_coords(time=("time", T0 + HOUR * np.array(ends), {"bounds": "time_bnds"}))


def rising(ds, change):
    return xda.models.from_function(lambda d: d + change, ds, "6h")


@pytest.mark.parametrize("how", ["label", "bounds", "keyword", "file", "netcdf", "grib"])
def test_a_sum_over_two_steps(how, tmp_path):
    ds = flat(tp=(2, {"units": "mm", "GRIB_stepType": "accum"} if how == "grib" else SUM))
    plain = station(tp=(8, "mm"), time=T0 + 12 * HOUR).values
    with_bounds = bounded(plain.expand_dims("time"), [0], [12]).assign_coords(
        time=("time", [T0 + 6 * HOUR], {"bounds": "time_bnds"})
    )
    (tmp_path / "a.csv").write_text("time,lon,lat,period (h),tp\n2020-01-01 12:00,1,41,12,8\n")
    obs = {
        "bounds": xda.Observations(with_bounds, error=2),
        "netcdf": xda.read_observations(with_bounds, error=2),
        "keyword": xda.Observations(plain, error=2, period={"tp": "12h"}),
        "file": xda.read_observations(tmp_path / "a.csv", error=2),
    }.get(how, over(12, 12, 8, error=2))
    run = xda.assimilate(ds, obs, still(ds), method=WIDE)
    np.testing.assert_allclose(run.tp.mean(["member", "lat", "lon"]), [2, 3])
    (row,) = run.xda.departures(obs).itertuples()
    assert (row.fate, row.background_departure, row.analysis_departure) == ("used", 4, 2)
    assert run.xda.skill(obs, dim=...).tp.item() == pytest.approx(3)  # of the result's own 2 and 3


def test_a_mean_over_two_steps():
    ds = flat(tp=(0, MEAN))
    run = xda.assimilate(ds, over(12, 12, 5), rising(ds, 2), method=WIDE)
    np.testing.assert_allclose(run.tp.mean(["member", "lat", "lon"]), [2, 5])


def test_sums_since_the_start_are_differenced():
    ds = xr.concat([flat(tp=(k, "mm"), scatter=(0.0, 0.0)) for k in (5, 7)], "time")
    assert bounded(ds, [0, 0], [6, 12]).xda.skill(over(6, 12, 2), dim=...).tp.item() == 0
    assert expected(bounded(ds, [0, 0], [6, 12]), over(12, 12, 2)) == 7
    grib = ds.rename(time="step").assign_coords(
        step=np.array([6, 12]) * HOUR.astype("m8[ns]"), time=T0
    )
    grib.tp.attrs["GRIB_stepType"] = "accum"
    assert expected(grib, over(6, 12, 2)) == 2


def test_a_running_sum_stays_one_through_a_cycle():
    ds = bounded(xr.concat([flat(tp=(k, SUM)) for k in (0, 5)], "time"), [0, 0], [0, 6])
    model = xda.models.from_function(lambda d: d + 2 + 0.1 * (d.member - 1), ds, "6h")
    run = xda.assimilate(ds, over(6, 18, 2), model, method=WIDE)
    assert run.xda.departures(over(6, 18, 2)).background_departure.item() == pytest.approx(
        0, abs=1e-9
    )
    assert run.xda.skill(over(6, 18, 2), dim=...).tp.item() == pytest.approx(0, abs=0.01)


def test_a_rate_gives_an_amount_and_instants_give_a_mean():
    rate = {"units": "kg m-2 s-1", "cell_methods": "time: mean"}
    times = T0 + 6 * HOUR * np.arange(3)
    ds = xr.concat(
        [flat(t, (0.0, 0.0), tp=(k / 3600, rate), t2m=(k**2, "K")) for k, t in enumerate(times)],
        "time",
    )
    table = ds.xda.departures(over(12, 12, 18))
    assert table.analysis_departure.item() == pytest.approx(0, abs=1e-12)
    mean = station(t2m=(0, "K"), time=times[2], options={"period": "12h"})
    assert expected(ds, mean) == pytest.approx((0 / 2 + 1 + 4 / 2) / 2)
    assert expected(ds, station(t2m=(0, "K"), time=times[2], options={"period": "10 min"})) == 4


def test_an_analysis_without_a_model_sums_its_own_times():
    ds = xr.concat([flat(T0 + k * HOUR, tp=(2, SUM)) for k in (6, 12)], "time")
    run = xda.assimilate(ds, over(12, 12, 8, error=2), method=WIDE)
    np.testing.assert_allclose(run.tp.mean(["member", "lat", "lon"]), [2, 3])


@pytest.mark.parametrize(
    ("attrs", "hours", "message"),
    [(SUM, 1, "over 1 h.*over 6 h"), (SUM, 9, "over 9 h.*over 6 h"), ("mm", 6, "does not say")],
)
def test_a_period_that_cannot_be_formed_is_refused(attrs, hours, message):
    ds = flat(tp=(2, attrs), t=(280, "K"))
    with pytest.raises(ValueError, match=message):
        xda.assimilate(ds, over(hours, 12, 1), still(ds))
    both = [over(hours, 12, 1), station(t=(280, "K"), time=T0 + 12 * HOUR)]
    with pytest.warns(xda.ObservationWarning, match=message):
        run = xda.assimilate(ds, both, still(ds))
    assert run.xda.departures(both).fate.tolist() == ["wrong period", "used"]


def test_hourly_sums_in_longer_steps_are_not_added_up():
    ds = bounded(flat(tp=(2, SUM)).expand_dims("time"), [-1], [0])
    with pytest.raises(ValueError, match=r"over 6 h.*over 1 h"):
        xda.assimilate(ds, over(6, 12, 1), still(ds))
    assert xda.assimilate(ds, over(1, 12, 4), still(ds)).tp[-1, :, 1, 1].mean() == pytest.approx(3)


def test_a_sum_without_a_period_is_never_silent_and_one_from_before_the_run_is_left_out():
    ds = flat(tp=(2, SUM))
    with pytest.warns(xda.ObservationWarning, match="give no period"):
        xda.assimilate(ds, station(tp=(2, "mm"), time=T0 + 6 * HOUR), still(ds))
    both = [over(24, 6, 8), over(12, 6, 4)]
    assert xda.assimilate(ds, both, still(ds)).xda.departures(both).fate.tolist() == [
        "outside window",
        "used",
    ]


def test_monthly_means_that_are_labelled_alike_meet():
    times = pd.to_datetime(["2020-01-16", "2020-02-15"]).values
    ds = xr.concat(
        [flat(t, t=(k, {"units": "K", "cell_methods": "time: mean"})) for k, t in enumerate(times)],
        "time",
    )
    values = ds.isel(member=1).assign(
        time_bnds=(
            ("time", "b"),
            np.array([["2020-01", "2020-02"], ["2020-02", "2020-03"]], "M8[ns]"),
        )
    )
    assert ds.xda.skill(xda.Observations(values, error=1), dim=...).t.item() == 0


def test_exact_timing_uses_every_report():
    ds = flat(t=(0, "K"))
    hours = np.array([2, 4, 6])
    values = xr.concat(
        [station(t=(float(k), "K"), time=T0 + k * HOUR).values for k in hours], "time"
    )
    for timing, fates, variance in (
        ("exact", ["used"] * 3, 1 / 4),
        ("nearest", ["outside window"] * 2 + ["used"], 1 / 2),
    ):
        obs = xda.Observations(values, error=1, timing=timing)
        run = xda.assimilate(ds, obs, rising(ds, 6), method=WIDE)
        table = run.xda.departures(obs)
        assert table.fate.tolist() == fates
        used = table[table.fate == "used"]
        np.testing.assert_allclose(
            used[["background_departure", "analysis_departure"]], 0, atol=1e-6
        )
        assert (used.analysis_time == T0 + 6 * HOUR).all()
        assert run.t.var("member", ddof=1).mean() == pytest.approx(variance)


def test_exact_timing_runs_on_to_the_last_report_and_is_scored_report_by_report():
    ds = flat(t=(0, "K"))
    hours = np.array([7, 9, 13])
    values = xr.concat(
        [station(t=(k + 1.0, "K"), time=T0 + k * HOUR).values for k in hours], "time"
    )
    obs = xda.Observations(values, error=1e6, timing="exact")
    run = xda.assimilate(ds, obs, rising(ds, 6))
    assert run.n_obs.values.tolist() == [0, 2, 1]
    np.testing.assert_allclose(run.xda.skill(obs).t, [np.nan, 1, 1], rtol=1e-6)


@pytest.mark.parametrize("method", ["letkf", "enkf", "bpf", "faapf", "flowdas"])
def test_two_stations_with_correlated_errors(method):
    draws = np.random.default_rng(0).normal(size=4000)
    ds = xr.Dataset(
        {"a": (("member", "x"), ((draws - draws.mean()) / draws.std())[:, None])},
        {"x": ("x", [0.0], {"units": "km"}), "time": 0.0},
    )
    guided = method in ("faapf", "flowdas")
    model = still(ds, 1, noise=1) if guided else None
    pair = xda.operators.Transform(
        lambda d: d.isel(x=0, drop=True) + xr.DataArray([0.0, 0.0], {"x": [0.0, 100.0]})
    )
    values = xr.Dataset({"a": ("x", [1.0, 1.0])}, {"x": [0.0, 100.0], "time": 1.0 * guided})
    obs = xda.Observations(values, pair, error=1, correlation="100 km")
    run = xda.assimilate(ds * (not guided), obs, model, method=method, seed=0)
    tolerance = 2e-4 if method == "letkf" else 0.03
    np.testing.assert_allclose([run.a.mean(), run.a.var()], [0.5545, 0.4455], atol=tolerance)


class Joint:
    """The exact Gaussian of a `Linear` system's path, with a bridge at each third of a step."""

    def __init__(self, system, steps):
        self.system = system
        self.steps = steps
        n = system.size
        root = np.linalg.cholesky(system.Q)
        blocks = 3 * steps
        self.at = {0: np.zeros((n, blocks * n))}  # each state, as a map of standard normal draws
        for k in range(steps):
            walk = np.zeros((3, n, blocks * n))
            for j in range(3):
                walk[j:, :, (3 * k + j) * n : (3 * k + j + 1) * n] = root / 3**0.5
            start = self.at[3 * k]
            for j in range(3):  # the drift is linear in time, and the noise a random walk
                self.at[3 * k + j + 1] = start + (j + 1) / 3 * (system.A @ start - start) + walk[j]

    def posterior(self, maps, noise, lag=0):
        """Reports `maps[k] @ draws` in each step k, with the error covariance `noise`."""
        rng = np.random.default_rng(3)
        draws = rng.normal(size=maps[0].shape[1])
        root = np.linalg.cholesky(noise)
        y = np.array([h @ draws + root @ rng.normal(size=len(h)) for h in maps])
        means = []
        covs = []
        for k in range(1, self.steps + 1):
            last = min(k + lag, self.steps)
            x = self.at[3 * k]
            h = np.concatenate(maps[:last])
            gain = np.linalg.solve(h @ h.T + np.kron(np.eye(last), noise), h @ x.T).T
            means.append(gain @ y[:last].ravel())
            covs.append(x @ x.T - gain @ h @ x.T)
        return y, np.array(means), np.array(covs)


SYSTEM = Linear(4)
STEPS = 4
EXACT = [
    EnKF(),
    WIDE,
    BPF(),
    FAAPF(),
    FAAPF(ancestors="kalman", inflation=1, radius=np.inf),
    EnKF(lag=2),
    FAAPF(lag=1),
]


def case(kind, lag=0, system=SYSTEM):
    joint = Joint(system, STEPS)
    h = system.H
    noise = np.eye(2)
    times = np.arange(1.0, STEPS + 1)
    options = {}
    if kind == "period":
        maps = [h @ (joint.at[3 * k] + joint.at[3 * k + 3]) for k in range(STEPS)]
        options = {"period": 2}
    elif kind == "correlation":
        maps = [h @ joint.at[3 * k + 3] for k in range(STEPS)]
        options = {"correlation": 3}
    else:
        maps = [np.concatenate([h @ joint.at[3 * k + j] for j in (1, 2, 3)]) for k in range(STEPS)]
        times = np.arange(1, 3 * STEPS + 1) / 3
        options = {"timing": "exact", "correlation": 3 if kind == "both" else None}
    if options.get("correlation"):
        noise[0, 1] = noise[1, 0] = np.exp(-(2**2) / (2 * 3**2))
    y, means, covs = joint.posterior(maps, 0.16 * np.kron(np.eye(len(maps[0]) // 2), noise), lag)
    values = xr.Dataset(
        {"a": (("time", "site"), y.reshape(-1, 2))}, {"time": times, "site": system.sites}
    )
    start = system.start(3000)
    if kind == "period":
        start.a.attrs["cell_methods"] = "time: sum"
    return start, xda.Observations(values, error=0.4, **options), means, covs


@pytest.mark.parametrize(
    "method", EXACT, ids=lambda method: f"{type(method).__name__}{EXACT.index(method)}"
)
@pytest.mark.parametrize("kind", ["period", "timing", "correlation", "both"])
def test_filters_give_the_exact_answer(kind, method):
    start, obs, means, covs = case(kind, method.lag)
    start = start.isel(member=slice(600)) if method is WIDE else start
    run = xda.assimilate(start, obs, SYSTEM.function(), method=method, qc=False, seed=0)
    assert max(moment_errors(run, means, covs)) < (8 if isinstance(method, BPF) else 3)


@pytest.mark.parametrize("method", ["enkf", "faapf"])
def test_exact_timing_samples_the_noise_of_a_model_that_has_no_covariance(method):
    system = Linear(4, correlated=True)
    start, obs, means, covs = case("timing", system=system)
    run = xda.assimilate(start, obs, system.denoiser(), method=method, qc=False, seed=0)
    assert max(moment_errors(run, means, covs)) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["period", "both"])
def test_workers_batches_and_a_restart_change_nothing(kind, client, tmp_path):
    start, obs, _, _ = case(kind)

    def run(**options):
        return xda.assimilate(
            start.isel(member=slice(40)), obs, SYSTEM.function(), seed=0, **options
        )

    whole = run()
    run(store=tmp_path / "a.zarr", until=2)
    for other in (run(client=client), run(batch_size=7), run(store=tmp_path / "a.zarr")):
        np.testing.assert_allclose(other.a, whole.a, atol=1e-8)
        pd.testing.assert_frame_equal(
            other.xda.departures(obs), whole.xda.departures(obs), atol=1e-5
        )
    changed = xda.Observations(
        obs.values, error=0.4, timing=obs.timing, correlation=1, period=obs.periods
    )
    with pytest.raises(ValueError, match="other observations"):
        xda.assimilate(
            start.isel(member=slice(40)), changed, SYSTEM.function(), store=tmp_path / "a.zarr"
        )


@pytest.mark.slow
def test_many_correlated_errors_need_no_dense_matrix():
    """A smooth field of ten modes, from 3,000 stations: the sparse answer is the dense one's."""
    rng = np.random.default_rng(0)
    x = np.arange(101.0)
    modes = np.array(
        [
            np.cos(np.pi * j * x / 100)[:, None] * np.cos(np.pi * k * x / 100)
            for j in range(5)
            for k in range(2)
        ]
    )
    amounts = rng.normal(size=(40, 10))
    ds = xr.Dataset(
        {"a": (("member", "y", "x"), np.tensordot(amounts, modes, 1))}, {"x": x, "y": x}
    )
    at = rng.choice(101**2, 3000, replace=False)
    row, column = np.divmod(at, 101)
    errors = np.exp(
        -(np.subtract.outer(row, row) ** 2 + np.subtract.outer(column, column) ** 2) / (2 * 1.5**2)
    ) + 1e-3 * np.eye(3000)
    hx = ds.a.values.reshape(40, -1)[:, at]
    y = hx[0] + np.linalg.cholesky(errors) @ rng.normal(size=3000)
    values = xr.Dataset({"a": ("n", y)}, {"x": ("n", 1.0 * column), "y": ("n", 1.0 * row)})
    run = xda.assimilate(
        ds, xda.Observations(values, error=1, correlation=1.5), method="enkf", qc=False, seed=0
    )
    dy = hx - hx.mean(0)
    weights = np.linalg.solve(dy.T @ dy / 39 + errors, y - hx.mean(0))
    exact = hx.mean(0) + dy.T @ dy @ weights / 39
    spread = np.sqrt(
        np.mean(
            dy.var(0, ddof=1)
            - np.einsum(
                "ij,ji->i", dy.T @ dy / 39, np.linalg.solve(dy.T @ dy / 39 + errors, dy.T @ dy / 39)
            )
        )
    )
    found = run.a.mean("member").values.ravel()[at]
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.4 * spread
    assert float(run.a.std("member").mean()) == pytest.approx(spread, rel=0.25)


def test_bad_settings_are_named():
    values = station(t=(1, "K")).values
    for options, message in (
        ({"timing": "linear"}, "timing must be one of"),
        ({"correlation": "-1 km"}, "correlation must be a positive"),
        ({"period": {"x": "6h"}}, "period= names 'x'"),
        ({"period": 6}, "needs units"),
    ):
        with pytest.raises(ValueError, match=message):
            xda.assimilate(flat(t=(1, "K")), xda.Observations(values, error=1, **options))


def test_a_rows_period_is_its_sums_alone_and_a_waves_is_a_variable():
    ds = flat(tp=(2, SUM), t2m=(280, "K"), period=(8, "s"))
    row = {"time": [T0 + 12 * HOUR], "lon": 1, "lat": 41, "t2m": 292.0}
    for more, departures in (({"tp": 22.0, "period": "12h"}, [0, 0]), ({"period": 20.5}, [0, 0.5])):
        obs = xda.read_observations(pd.DataFrame(row | more), error=1)
        table = xda.assimilate(ds, obs, rising(ds, 6)).xda.departures(obs)
        np.testing.assert_allclose(table.background_departure, departures, atol=1e-6)


def test_bounds_may_be_coordinates_and_are_missed_when_left_behind():
    ds = bounded(flat(t=(280, "K")).expand_dims("time"), [-6], [0]).set_coords("time_bnds")
    assert (
        expected(xda.forecast(ds, still(ds), steps=2), station(t=(0, "K"), time=T0 + 12 * HOUR))
        == 280
    )
    running = bounded(xr.concat([flat(tp=(k, SUM)) for k in (5, 7)], "time"), [0, 0], [6, 12])
    with pytest.raises(ValueError, match="give it time bounds"):
        running.tp.xda.skill(over(6, 12, 2))


def test_a_height_is_averaged_and_not_summed():
    ds = bounded(xr.concat([flat(zos=(k, "m")) for k in (1, 3)], "time"), [0, 6], [6, 12])
    assert expected(ds, station(zos=(0, "m"), time=T0 + 12 * HOUR, options={"period": "12h"})) == 2


def test_a_sondes_levels_have_errors_of_their_own():
    a = np.array([-1.0, 0, 1])
    b = np.array([1, -2, 1]) / np.sqrt(3)
    ds = xr.concat(
        [flat(scatter=k, t=(0, "K")) for k in (a, b)], xr.DataArray([850, 200], dims="level")
    )
    values = xr.concat(
        [
            station(t=(k, "K"), labels={"level": (p, "hPa")}).values
            for k, p in ((1.0, 850), (-1.0, 200))
        ],
        "station",
    )
    run = xda.assimilate(ds, xda.Observations(values, error=1, correlation="100 km"), method="enkf")
    np.testing.assert_allclose(run.t.mean(["time", "member", "lat", "lon"]), [0.5, -0.5])
