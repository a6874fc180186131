"""Every filter against closed forms."""

import numpy as np
import pytest
import scipy.stats
import torch
import xarray as xr
from helpers import Linear, moment_errors, scalar, still

import xda
from xda.diffusion import Covariance, Transition
from xda.filters import BPF, FAAPF, LETKF, AdaptedFilter, EnKF, FlowDAS, Proposal
from xda.filters.guided._whitening import whitened_forecast
from xda.operators import Transform


@pytest.mark.parametrize("size", [4, 400])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("function", {}),
        ("function", {"guidance": "mmps"}),
        ("function", {"guidance": "covariance", "sampler": "ddim", "steps": 200}),
        ("denoiser", {}),
        ("denoiser", {"covariance": False}),
        ("denoiser", {"covariance": False, "solver": "cg", "steps": 48}),
        ("denoiser", {"covariance": False, "solver": "bicgstab", "steps": 48}),
    ],
)
def test_guidance_draws_the_optimal_proposal(size, kind, settings):
    system = Linear(size, stride=2 if size == 4 else 5, correlated=kind == "denoiser")
    obs, members = system.observe(1), 4000 if size == 4 else 200
    run = xda.assimilate(
        system.start(members),
        obs,
        getattr(system, kind)(),
        method=FlowDAS(**settings),
        qc=False,
        seed=0,
    )
    means, covs = system.kalman(obs)
    assert max(moment_errors(run, means, covs)) < (2 if size == 4 else 1.2)
    assert (run.a.var("member", ddof=1).values / np.diag(covs[0])).mean() == pytest.approx(
        1, abs=0.06
    )


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize(
    ("kind", "method", "settings", "members", "limit"),
    [
        ("function", FAAPF, {"ess": 0}, 2000, 2.6),
        ("function", FAAPF, {"ess": 0, "guidance": "mmps"}, 2000, 2.6),
        ("function", FAAPF, {"weights": "monte-carlo", "ess": 0, "draws": 32}, 2000, 3),
        ("function", FAAPF, {"ancestors": "kalman", "radius": np.inf}, 2000, 1.6),
        ("denoiser", FAAPF, {"ess": 0}, 2000, 2.6),
        ("function", BPF, {}, 20_000, 6),
        ("function", BPF, {"threshold": 0.05}, 20_000, 9),
        ("function", EnKF, {}, 4000, 1.8),
        ("function", LETKF, {"radius": np.inf}, 2000, 1.8),
    ],
)
def test_filters_match_kalman_and_smoothers_rts(kind, method, settings, members, limit, lag):
    system = Linear(4, correlated=kind == "denoiser")
    obs = system.observe(20)
    run = xda.assimilate(
        system.start(members),
        obs,
        getattr(system, kind)(),
        method=method(lag=lag, **settings),
        seed=0,
    )
    # Resampling leaves fewer independent members, the more so for the past.
    assert max(moment_errors(run, *system.kalman(obs, lag))) < limit * (1.7 if lag else 1)
    assert moment_errors(run, *system.kalman(obs, 3 - lag))[0] > 2 * limit


def test_guidance_without_weights_is_not_the_filter():
    system = Linear(4)
    obs = system.observe(20)
    run = xda.assimilate(system.start(2000), obs, system.function(), method="flowdas", seed=0)
    assert moment_errors(run, *system.kalman(obs))[0] > 8


@pytest.mark.parametrize("method", ["faapf", "enkf", "letkf"])
def test_reports_at_some_steps_from_different_stations(method):
    system = Linear(4, stride=1)
    obs = system.observe(7)
    seen = np.zeros((7, 4), bool)
    seen[0, 0] = seen[1, [1, 2]] = seen[6, 3] = True
    obs = xda.Observations(obs.values.where(seen), error=0.5)
    sparse = xda.Observations(obs.values.isel(time=[0, 1, 6]), error=0.5)
    run = xda.assimilate(system.start(3000), sparse, system.function(), method=method, seed=0)
    assert run.n_obs.values.tolist() == [1, 2, 0, 0, 0, 0, 1]
    assert max(moment_errors(run, *system.kalman(obs))) < 2.5


@pytest.mark.parametrize(("method", "tolerance"), [("letkf", 1e-9), ("enkf", 0.03), ("bpf", 0.04)])
def test_the_scalar_update(method, tolerance):
    run = xda.assimilate(scalar(8000), xr.Dataset({"a": 2.0}), error=1, method=method, seed=0)
    assert float(run.a.mean()) == pytest.approx(1, abs=tolerance)
    assert float(run.a.var(ddof=1)) == pytest.approx(0.5, abs=tolerance)


@pytest.mark.parametrize("guidance", ["mmps", "covariance"])
def test_a_nonlinear_operator_gives_the_posterior_by_quadrature(guidance):
    ds = xda.ensemble(xr.Dataset({"a": 1.0}, {"time": 0.0}), 4000)
    obs = xda.Observations(xr.Dataset({"a": 4.0}, {"time": 1.0}), Transform(np.exp), error=0.5)
    run = xda.assimilate(
        ds, obs, still(ds, 1.0, noise=0.3), method=FAAPF(guidance=guidance, steps=32), seed=0
    )
    x = np.linspace(-1, 3, 2001)
    density = np.exp(-((x - 1) ** 2) / 0.18 - (np.exp(x) - 4) ** 2 / 0.5)
    mean = np.average(x, weights=density)
    assert float(run.a.mean()) == pytest.approx(mean, abs=0.02)
    assert float(run.a.var()) == pytest.approx(
        np.average((x - mean) ** 2, weights=density), rel=0.15
    )


@pytest.mark.parametrize(
    "method", [FlowDAS(guidance="dps", steps=32), FAAPF.paper(), "ensf", "enff"]
)
def test_approximate_methods_move_most_of_the_way_to_the_answer(method):
    system = Linear(4, error=0.2)
    obs = xda.Observations(system.observe(1).values * 0 + 1.2, error=0.2)
    run = xda.assimilate(system.start(400), obs, system.function(), method=method, seed=0)
    exact = system.kalman(obs)[0][0]
    assert np.linalg.norm(run.a.mean("member")[0] - exact) < 0.3 * np.linalg.norm(exact)


def test_many_observations_need_no_dense_matrix():
    ds = xda.ensemble(xr.Dataset({"a": ("x", np.zeros(40_000))}, {"time": 0.0}), 16)
    y = np.random.default_rng(0).normal(size=40_000)
    obs = xda.Observations(xr.Dataset({"a": ("x", y)}, {"time": 1.0}), error=1)
    run = xda.assimilate(
        ds, obs, still(ds, 1.0, noise=1), method=FAAPF(ancestors="resample"), seed=0
    )
    np.testing.assert_allclose(run.a.mean("member")[0], y / 2, atol=1e-5)
    assert float(run.a.var("member").mean()) == pytest.approx(0.5, rel=0.02)


def test_precise_observations_do_not_hide_the_others():
    ds = xda.ensemble(xr.Dataset({"a": ("site", np.zeros(400)), "b": 0.0}, {"time": 0.0}), 200)
    model = xda.models.from_denoiser(lambda z, sigma, _: z / (1 + sigma[:, None] ** 2), ds, 1)
    obs = xr.Dataset({"a": ("site", np.ones(400)), "b": 2.0}, {"time": 1.0})
    run = xda.assimilate(ds, obs, model, error={"a": 0.01, "b": 0.5}, seed=0)
    np.testing.assert_allclose([run.b.mean(), run.b.std()], [1.6, 0.2**0.5], atol=0.06)


def test_precise_observations_keep_their_spread():
    ds, _, truth = xda.tutorial.load("lorenz63", members=400, steps=1)
    run = xda.assimilate(ds, truth.isel(component=[0]), error=0.01, seed=0)
    assert float(run.state[0, :, 0].std()) == pytest.approx(0.01, rel=0.1)
    ds = xda.ensemble(xr.Dataset({"a": np.float32(0)}, {"time": 0.0}), 400)
    twice = [
        xda.Observations(xr.Dataset({"a": a}, {"time": 1.0}), error=1e-5) for a in (0.1, 0.10001)
    ]
    run = xda.assimilate(ds, twice, still(ds, 1, noise=1), seed=0)
    assert float(run.a.std()) == pytest.approx(1e-5 / 2**0.5, rel=0.1)


@pytest.mark.parametrize("kind", ["function", "denoiser"])
def test_differences_of_the_denoiser_draw_the_optimal_proposal(kind):
    system = Linear(4, correlated=kind == "denoiser")
    obs, method = system.observe(1), FlowDAS(guidance="mmps", jacobian="differences")
    model = getattr(system, kind)()
    if kind == "denoiser":  # one that has no gradient
        model = xda.models.from_denoiser(torch.no_grad()(system.network()), system.template, 1.0)
    run = xda.assimilate(system.start(4000), obs, model, method=method, qc=False, seed=0)
    assert max(moment_errors(run, *system.kalman(obs))) < 2


def test_weights_know_that_each_member_has_its_own_spread():
    class Uneven(xda.models.Model):
        """The first value stays, and is the spread of the second."""

        sampler = "dpm2m"

        def transition(self, past, context):
            def denoise(z, sigma, variance):
                return z * variance / (variance + sigma**2)

            x, scale = past[:, -1], torch.tensor([1e-6, 1.0], dtype=past.dtype)
            variance, unit = x[:, :1].float() ** 2, Covariance((2,))
            return Transition(x, scale, variance, denoise, covariance=unit)

    spreads = np.repeat([0.2, 1.0], 1000)
    ds = xr.Dataset({"s": ("member", spreads), "a": ("member", 0 * spreads)}, {"time": 0.0})
    obs = xda.Observations(xr.Dataset({"a": 0.1}, {"time": 1.0}), error=0.1)
    run = xda.assimilate(ds, obs, Uneven(ds, 1.0), seed=0)
    narrow, wide = scipy.stats.norm.pdf(0.1, 0, np.hypot([0.2, 1.0], 0.1))
    assert float((run.s < 0.5).mean()) == pytest.approx(narrow / (narrow + wide), abs=0.02)


class Halved(xda.models.Model):
    """Half the last value plus unit noise. It notes the noise levels that it is asked about."""

    def transition(self, past, context):
        def denoise(z, sigma, condition):
            self.levels.append(sigma)
            return z / (1 + sigma**2)

        x, self.levels = past[:, -1], []
        return Transition(x / 2, x.new_tensor(1.0), x, denoise, covariance=Covariance((1,)))


def test_a_models_own_moment_sampler_only_gains_levels():
    ds, obs = scalar(8, std=1.0), xr.Dataset({"a": 1.0}, {"time": 1.0})
    model = Halved(ds, 1.0)
    model.sampler = xda.samplers.Moment(2, 0.1, 3.2)
    xda.assimilate(ds, obs, model, method=FAAPF(guidance="dps"), error=1, qc=False, seed=0)
    np.testing.assert_allclose(model.levels[-6:], [3.2, 1.6, 0.8, 0.4, 0.2, 0.1])


class Bent(xda.operators.Operator):
    """By default it is the identity, but not known to be linear."""

    def __init__(self, curvature=1e-9):
        self.curvature = curvature

    def apply(self, ds):
        return ds + self.curvature * ds**2


@pytest.mark.parametrize(("curvature", "lowest"), [(0.03, 0.3), (0.2, 0.02)])
def test_only_an_operator_that_bends_enough_takes_more_levels(curvature, lowest):
    ds, short = scalar(4000, std=0.0), xda.samplers.Moment(2, 0.3, 2.0)
    model = Halved(ds, 1.0)
    parts = None, Proposal(sampler=short, full_sampler="moment")
    model.sampler = short
    y = xr.Dataset({"a": 1.5}, {"time": 1.0})
    obs = xda.Observations(y, error=0.5, operator=Bent(curvature))
    found = xda.assimilate(ds, obs, model, method=AdaptedFilter(*parts), qc=False, seed=0).a
    assert min(model.levels) == pytest.approx(lowest)
    x = np.linspace(-5, 5, 2001)
    density = scipy.stats.norm.pdf(x) * scipy.stats.norm.pdf(1.5, x + curvature * x**2, 0.5)
    mean, variance = np.average(x, weights=density), np.cov(x, aweights=density, ddof=0)
    unseen = curvature * variance  # by a tangent
    assert float(found.mean()) == pytest.approx(mean, abs=0.02 + unseen)
    assert float(found.var()) == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("power", [0.1, 0.25, None])
def test_a_tempered_look_ahead_is_the_kalman_update_with_a_larger_error(power):
    """The last step's members, of variance 5, given a report of 6 a step later with Q = R = 1."""
    ds = scalar(4000, std=2.0)
    obs = xr.Dataset({"a": ("time", [np.nan, 6.0])}, {"time": [1.0, 2.0]})
    method = FAAPF(ancestors="kalman", lag=1, tempering=power)
    run = xda.assimilate(ds, obs, still(ds, 1.0, noise=1.0), method=method, error=1, seed=0)
    assert float(run.a[0].mean()) == pytest.approx(6 * 5 / (5 + 2 / (power or 1)), rel=0.03)
    assert run.tempering.values.tolist() == [1, power or 1]


def test_a_kalman_look_ahead_refuses_one_member():
    ds = xda.ensemble(xr.Dataset({"a": 0.0}, {"time": 0.0}), 1)
    y, model = xr.Dataset({"a": 1.0}, {"time": 1.0}), still(ds, 1.0, noise=1.0)
    with pytest.raises(ValueError, match="FAAPF needs at least 2 members"):
        xda.assimilate(ds, y, model, method=FAAPF(ancestors="kalman"), error=1)


@pytest.mark.parametrize(
    ("error", "seen"),
    [(0.3, 1.09 / 0.25), (0.1, 1 + 0.01 / 0.25)],
    ids=["by Lanczos's method", "by draws, as the reports are too precise for it"],
)
def test_a_look_ahead_without_a_dense_matrix(error, seen):
    ds = scalar(4000, std=2.0)
    model = still(ds, 1.0, noise=1.0)
    y = xr.Dataset({"a": ("time", [np.nan, 6.0])}, {"time": [1.0, 2.0]})
    method = FAAPF(ancestors="kalman", lag=1, inflation=1, tempering=0.25)
    obs = xda.Observations(y, error=error, operator=Bent())
    found, gain = (
        xda.assimilate(ds, obs, model, method=method, qc=False, seed=0).a[0],
        5 / (5 + seen),
    )
    assert float(found.mean()) == pytest.approx(6 * gain, rel=0.03)
    assert float(found.var()) == pytest.approx(5 * (1 - gain), rel=0.1)


def test_lanczos_whitens_as_the_dense_matrix_does():
    state = xr.Dataset({"a": ("x", np.zeros(100))}, {"x": np.arange(100.0), "time": 0.0})
    history = xda.ensemble(state, 400, spread=1, length=8, seed=0).drop_vars("time")
    model = xda.fit(history.rename(member="time").assign_coords(time=np.arange(400.0)), "linear")
    y = state.assign_coords(time=1.0) + 1.5 * np.random.default_rng(0).normal(size=100)
    found = []

    class Watch(FAAPF):
        def analyse(self, forecast, obs, step):
            found.append(whitened_forecast(forecast, obs, step)[1])
            return super().analyse(forecast, obs, step)

    for operator in (None, Bent()):
        obs = xda.Observations(y, error=1.5, operator=operator)
        xda.assimilate(xda.ensemble(state, 200), obs, model, method=Watch(), qc=False, seed=0)
    np.testing.assert_allclose(found[1], found[0], atol=0.02)


@pytest.mark.parametrize("operator", [None, Bent()])
def test_a_hybrid_gives_the_mean_a_larger_gain_and_keeps_the_spread(operator):
    """Q = 4 and R = 1, and the members share an error of variance 2 Q."""
    ds = scalar(2000, std=0.0)
    obs = xda.Observations(xr.Dataset({"a": 6.5}, {"time": 1.0}), error=1, operator=operator)
    options = {"method": FAAPF(hybrid=2), "qc": False, "seed": 0}
    run = xda.assimilate(ds, obs, still(ds, 1.0, noise=2.0), **options)
    assert float(run.a.mean()) == pytest.approx(6.5 * 12 / 13, abs=1e-3)
    assert float(run.a.var()) == pytest.approx(0.8, rel=0.1)
    model = xda.models.from_denoiser(lambda z, sigma, _: z / (1 + sigma[:, None] ** 2 / 4), ds, 1)
    assert float(xda.assimilate(ds, obs, model, **options).a.mean()) == pytest.approx(6, abs=1e-3)
    with pytest.raises(ValueError, match="hybrid needs a model with a fitted covariance"):
        xda.assimilate(ds, obs, model, method=FAAPF(hybrid=2, covariance=False))
