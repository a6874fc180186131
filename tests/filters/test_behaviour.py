import numpy as np
import pytest
import torch
import xarray as xr
from helpers import FILTERS, HOUR, T0, Linear, globe, reports, scalar, still

import xda
from xda.diffusion._noise import Noise
from xda.filters import BPF, FAAPF, LETKF, EnKF, EnSF
from xda.filters._resampling import effective_size, resample, tempering
from xda.filters.kalman._patches import gaspari_cohn
from xda.operators import Coarsen, SatelliteBands, Stations, Subsample, Transform

LATER = T0 + 6 * HOUR


def test_tempering_finds_the_floor_and_leaves_enough_alone():
    log_weights = -1e6 * np.random.default_rng(0).random(256)
    assert effective_size(tempering(log_weights, 50) * log_weights) == pytest.approx(50, abs=0.01)
    assert tempering(np.zeros(256), 50) == 1


def test_systematic_resampling_gives_each_its_share():
    weights = torch.tensor([0.5, 0.25, 0, 0.125, 0.125, 0, 0, 0])
    chosen = resample(weights.log(), Noise.seeded(0, "", 8, torch.device("cpu")))
    assert chosen.tolist() == [0, 0, 0, 0, 1, 1, 3, 4]


@pytest.mark.parametrize(
    ("method", "floor"), [(FAAPF(ess=40), 40), (FAAPF(), 256 / 6), (FAAPF.paper(8), 50)]
)
def test_the_effective_size_keeps_its_floor(method, floor):
    system = Linear(80, stride=2, error=0.1)
    run = xda.assimilate(
        system.start(256), system.observe(3), system.function(), method=method, seed=0
    )
    np.testing.assert_allclose(run.ess, [256, floor, floor], rtol=0.01)


def test_the_taper():
    np.testing.assert_allclose(
        gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 9])),
        [1, 0.684896, 5 / 24, 0.016493, 0, 0],
        atol=1e-6,
    )


def test_letkf_is_the_kalman_update_with_a_tapered_error():
    ds = globe(8)
    run = xda.assimilate(ds, reports([0], [0], [283]), error=1, method=LETKF(radius="3000 km"))
    lat, lon = np.radians(ds.lat), np.radians(ds.lon)
    taper = gaspari_cohn((6371 * np.arccos(np.cos(lat) * np.cos(lon)) / 3000).values)
    seen = ds.t.sel(lat=0, lon=0)
    gain = xr.cov(ds.t, seen, "member") * taper / (float(seen.var(ddof=1)) * taper + 1)
    np.testing.assert_allclose(
        run.t.mean("member")[0], ds.t.mean("member") + gain * (283 - seen.mean())
    )
    np.testing.assert_array_equal(run.t[0].values[:, taper == 0], ds.t.values[:, taper == 0])
    assert run.attrs["xda_radius"] == "3000 km"


def test_letkf_localises_in_log_pressure():
    ds = globe(8).expand_dims(level=[1000, 500, 100])
    obs = reports([0], [0], [283], level=("station", [1000]))
    change = (xda.assimilate(ds, obs, error=1) - ds).t.mean("member").sel(lat=0, lon=0)[0]
    variance, taper = (
        float(ds.t.sel(level=1000, lat=0, lon=0).var(ddof=1)),
        gaspari_cohn(np.log([1, 2, 10])),
    )
    gain = variance * taper / (variance * taper + 1)
    np.testing.assert_allclose(change / change[0], gain / gain[0], atol=1e-12)


def test_what_has_no_position_is_not_localised():
    ds = globe(8).assign(rate=lambda d: d.t.isel(lat=0, lon=0, drop=True))
    mean = Transform(lambda d: d[["t"]].mean(["lat", "lon"]))
    obs = xda.Observations(xr.Dataset({"t": 282.0}), mean, error=0.5)
    local, whole = (
        xda.assimilate(ds, obs, method=m, seed=0).mean("member") for m in (LETKF("100 km"), EnKF())
    )
    xr.testing.assert_allclose(local.xda.drop_diagnostics(), whole.xda.drop_diagnostics())


def test_the_default_radius_grows_with_members_and_correlation():
    def radius(members, length):
        white = np.random.default_rng(0).normal(size=(members, 400))
        values = np.fft.irfft(np.fft.rfft(white) * np.exp(-((np.arange(201) * length / 64) ** 2)))
        ds = xr.Dataset(
            {"a": (("member", "x"), values)}, {"x": ("x", np.arange(400), {"modulo": 400})}
        )
        return float(xda.assimilate(ds, ds.isel(member=0, x=[0]), error=1).attrs["xda_radius"])

    assert 2 < radius(5, 3) < radius(100, 3) < radius(100, 10) < 120


def test_the_look_ahead_spans_the_gap_between_observations_within_reason():
    white = np.random.default_rng(0).normal(size=(12, 400))
    values = np.fft.irfft(np.fft.rfft(white) * np.exp(-((np.arange(201) / 32) ** 2)))
    ds = xr.Dataset(
        {"a": (("member", "x"), values)}, {"x": ("x", np.arange(400), {"modulo": 400}), "time": 0.0}
    )
    model = xda.models.from_function(lambda ds: ds, ds, 1.0, noise=0.1)

    def radius(every):
        obs = ds.isel(member=0, x=slice(None, None, every), drop=True).assign_coords(time=1.0)
        return xda.assimilate(ds, obs, model, error=1, seed=0).radius.item()

    fitted = radius(1)
    assert radius(round(2 * fitted)) == round(2 * fitted)
    assert 1.5 * fitted < radius(100) < 3 * fitted


@pytest.mark.parametrize("method", [EnKF, LETKF])
def test_inflation_and_relaxation(method):
    obs = xr.Dataset({"a": 2.0})
    inflated = xda.assimilate(scalar(4000), obs, error=1, method=method(inflation=2), seed=0)
    assert float(inflated.a.mean()) == pytest.approx(1.6)
    relaxed = xda.assimilate(scalar(4000), obs, error=1, method=method(relaxation=0.5), seed=0)
    assert float(relaxed.a.std()) == pytest.approx((1 + 0.5**0.5) / 2, abs=0.01)


@pytest.mark.parametrize("method", [EnKF, LETKF])
def test_inflation_leaves_unobserved_steps_alone(method):
    ds, obs = scalar(10), xr.Dataset({"a": 0.0}, {"time": 21.0})
    run = xda.assimilate(ds, obs, still(ds, 1.0), error=1, method=method(inflation=1.1), seed=0)
    np.testing.assert_array_equal(run.a[19], ds.a)


@pytest.mark.parametrize("method", ["enkf", "letkf"])
def test_zero_spread_is_a_warning(method):
    ds = xda.ensemble(globe(1).isel(member=0), 7)
    with pytest.warns(xda.EnsembleWarning, match="zero spread"):
        run = xda.assimilate(ds, reports([0], [0], [281]), error=1, method=method, seed=0)
    np.testing.assert_array_equal(run.t[0], ds.t)


def test_a_collapse_is_a_warning():
    with pytest.warns(xda.EnsembleWarning, match="collapsed"):
        run = xda.assimilate(
            scalar(50), xr.Dataset({"a": 1000.0}), error=1, method=BPF(), qc=False, seed=0
        )
    assert (run.a == scalar(50).a.max()).all()
    assert run.ess == 1


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize(
    "operator",
    [
        Stations(np.arange(12) * 30, np.arange(12) % 4 * 40 - 60),
        Coarsen(lat=3, lon=6),
        Subsample(lat=3, lon=6),
        SatelliteBands("t", orbit={"swath": 1000, "window": "100 min"}),
        Subsample(lat=3, lon=6) >> Transform(lambda ds: ds + 0.01 * (ds - 280) ** 3),
    ],
    ids=lambda operator: type(operator).__name__,
)
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_every_filter_takes_every_operator_and_keeps_the_mask(method, operator):
    ds, truth = globe(32), globe(1, seed=3).isel(member=0).assign_coords(time=LATER)
    for each in (ds, truth):
        each["t"][..., 4, [1, 2, 7]] = np.nan
    obs = operator.observe(truth, 0.5, seed=0)
    method = EnSF(steps=20) if method == "ensf" else method
    run = xda.assimilate(ds, obs, still(ds, noise=0.5), method=method, seed=0)
    assert (run.t.isnull() == ds.t.isnull()).all()
    prior = ds.assign_coords(time=LATER)
    assert run.xda.skill(obs, dim=...).t < 0.96 * prior.xda.skill(obs, dim=...).t


@pytest.mark.parametrize("method", ["faapf", "flowdas"])
def test_a_pairing_that_cannot_work_says_why(method):
    ds, obs = globe(), reports([0], [0], [281], time=LATER)
    with pytest.raises(ValueError, match="needs a model with a denoiser"):
        xda.assimilate(ds, obs, still(ds), error=1, method=method)
    with pytest.raises(ValueError, match="pass a model"):
        xda.assimilate(ds, obs, error=1, method=method)


def test_covariance_guidance_needs_a_covariance():
    system = Linear(4)
    with pytest.raises(ValueError, match="needs a fitted covariance"):
        xda.assimilate(
            system.start(4),
            system.observe(1),
            system.denoiser(),
            method=FAAPF(guidance="covariance", covariance=False),
        )


def test_letkf_gives_dappers_figure_on_lorenz96():
    system = xda.systems.Lorenz96()
    truth = system.simulate(700, seed=1)
    ds = xda.ensemble(truth.isel(time=0), 7)
    ds["state"] += 0.1 * np.random.default_rng(0).normal(size=(7, 40))
    obs = Subsample(x=1).observe(truth, 1.0, seed=0)
    run = xda.assimilate(ds, obs, system, method=LETKF(7.3, inflation=1.04, rotate=True), seed=0)
    assert float(run.xda.skill(truth).state[200:].mean()) == pytest.approx(0.22, abs=0.025)


@pytest.mark.slow
def test_a_lag_of_two_lowers_the_error_on_lorenz63():
    ds, _, truth = xda.tutorial.load("lorenz63", steps=40, seed=3)
    obs = Subsample(component=3).observe(truth, 0.25, seed=0)
    plain, smooth = (
        xda.assimilate(ds, obs, method=FAAPF(lag=lag), seed=0).xda.skill(truth).state.mean()
        for lag in (0, 2)
    )
    assert smooth < 0.92 * plain
    assert plain < 2.8  # the EnKF's figure with 256 members


def test_five_real_members_are_enough_for_a_gain(data):
    ds = xr.open_dataset(data / "grids" / "z1000_1987.nc").isel(time=-1)
    rng = np.random.default_rng(0)
    stations = Stations(rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500))))
    errors = []
    for k in range(5):
        truth, prior = ds.isel(ensemble_member=k), ds.drop_isel(ensemble_member=k)
        posterior = xda.assimilate(prior, stations.observe(truth, "5 gpm", seed=k))
        errors.append([run.xda.skill(truth).z1000.item() for run in (prior, posterior)])
    before, after = np.mean(errors, 0)
    assert after < 0.93 * before


def test_inflation_does_not_pile_up_where_observations_tell_little():
    """The truth jumps about, so the innovations always call for inflation."""
    ds = globe(24)
    truth = xr.concat([globe(1, seed=k + 1).isel(member=0) for k in range(12)], "time")
    truth = truth.assign_coords(time=T0 + 6 * HOUR * np.arange(1, 13))
    obs = Stations(np.arange(0, 80, 10), np.full(8, 20)).observe(truth, 0.5, seed=0)
    model, method = still(ds, noise=0.1), FAAPF(radius="5000 km")
    run = xda.assimilate(ds, obs, model, method=method, qc=False, seed=0)
    assert run.inflation.median() > 1.1
    free = np.sqrt(ds.t.var("member", ddof=1) + 12 * 0.1**2)  # the exact spread with no reports
    assert (run.t[-1].std("member", ddof=1) / free).max() < 1.15


@pytest.mark.parametrize("settings", [{"guidance": "dps"}, {"covariance": False}])
def test_a_fit_s_few_levels_serve_only_the_guidance_that_they_were_chosen_for(settings):
    ds, obs, _ = xda.tutorial.load("lorenz63", members=8, steps=1)
    methods = FAAPF(**settings), FAAPF(sampler="dpm2m", **settings)
    xr.testing.assert_equal(*(xda.assimilate(ds, obs, method=own, seed=0) for own in methods))
