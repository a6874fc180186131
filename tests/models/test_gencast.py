import copy
from dataclasses import replace

import _random_gencast as random
import numpy as np
import pytest
import torch
import xarray as xr
from accelerator import any_device
from scipy.spatial import cKDTree
from scipy.special import eval_legendre

import xda
from xda.cf.grids._sphere import unit_vectors
from xda.cli import main
from xda.diffusion._guidance import MMPS, Solve
from xda.diffusion._measurement import Linearised
from xda.diffusion._noise import Noise, SphericalNoise
from xda.diffusion._samplers import sample
from xda.diffusion._transition import Denoiser, Transition
from xda.filters import FAAPF
from xda.models import GenCast
from xda.models.gencast._geometry import geometry, mesh
from xda.samplers import DPM2S, AdamsBashforth

CPU = torch.device("cpu")
LEVELS = (850, 500)
SHORT = {"2m_temperature": "t2m", "temperature": "t", "geopotential": "z", "land_sea_mask": "lsm"}
SHORT |= {
    "sea_surface_temperature": "sst",
    "lat": "latitude",
    "lon": "longitude",
    "time": "valid_time",
}


@pytest.fixture(scope="module")
def reference(data):
    folder = data / "gencast"
    batch = xr.load_dataset(folder / "example_batch.nc", decode_timedelta=False)
    return (
        GenCast.load(folder / "checkpoint.npz", folder),
        batch,
        xr.load_dataset(folder / "expected.nc"),
    )


def tensor(array):
    return torch.tensor(array.transpose(..., "channel", "lat", "lon").values).reshape(
        -1, 84, 13, 24
    )


def test_the_denoiser_and_its_gradient_match_the_official_code(reference):
    model, batch, expected = reference
    noisy = tensor(expected.noisy_target).requires_grad_()
    clean = model.denoise(batch.isel(time=[0, 1]), noisy, torch.tensor(expected.sigma.values))
    torch.testing.assert_close(clean, tensor(expected.denoised_nudged), atol=1e-4, rtol=0)
    (gradient,) = torch.autograd.grad(clean[1], noisy, tensor(expected.vjp_cotangent)[0])
    torch.testing.assert_close(gradient[1:2], tensor(expected.vjp), atol=1e-4, rtol=0)


def test_the_physical_state_matches_the_official_code(reference, monkeypatch):
    model, batch, expected = reference
    noisy = tensor(expected.noisy_target)[1:2]
    monkeypatch.setattr("xda.models._base.sample", lambda _, d, *rest: d(noisy, 1.5))
    run = xda.forecast(xda.ensemble(batch.isel(time=[0, 1]), 1), model, steps=1)
    assert run.temperature.dims == ("time", "member", "batch", "level", "lat", "lon")
    assert (run.time.item(), run.datetime.dims) == (24, ("batch", "time"))
    assert run.datetime.values[0, 0] == batch.datetime.values[0, 2]
    for name, span in model._channels.spans.items():
        ours = run[name].squeeze()
        theirs = expected[f"state_{name}"][1]
        assert (ours.isnull() == theirs.isnull()).all()
        limit = 1e-4 * model._channels.scale[span][:, None, None] + 1e-6 * abs(theirs.values)
        assert not (abs(ours - theirs).where(expected.tie_mask == 0).values > limit).any(), name


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("dpm", DPM2S(steps=4, sigma_min=0.03, sigma_max=80, churn=0)),
        ("dpm_churn", DPM2S(steps=4, sigma_min=0.03, sigma_max=80, churn=1)),
        ("ab", AdamsBashforth(steps=6, sigma_min=0.1, sigma_max=20)),
    ],
)
def test_samples_match_the_official_code(reference, name, sampler):
    model, batch, expected = reference

    class Recorded:
        def draw(self, noise, like):
            return tensor(
                expected[
                    "sampler_initial_noise"
                    if noise.key.endswith("start")
                    else "sampler_extra_noise"
                ]
            )

    zeros = torch.zeros(1, 84, 13, 24)
    transition = Transition(
        zeros,
        zeros,
        zeros,
        lambda z, s, _: model.denoise(batch.isel(time=[0, 1]), z, s),
        law=Recorded(),
    )
    z = sample(sampler, Denoiser(transition), None, Noise.seeded(0, "", 1, CPU))
    torch.testing.assert_close(z, tensor(expected[f"{name}_sample_nudged"]), atol=2e-4, rtol=0)


def test_the_attention_blocks_are_the_official_mask(reference):
    _, batch, expected = reference
    graph = geometry(tuple(batch.lat.values.tolist()), tuple(batch.lon.values.tolist()), 2, 0.65, 2)
    dense = np.zeros((162, 162), bool)
    for queries, keys, allowed in zip(graph.queries, graph.keys, graph.allowed, strict=True):
        rows, columns = np.nonzero(allowed)
        dense[queries[rows], keys[columns]] = True
    order = cKDTree(mesh(2)[0]).query(expected.mesh_xyz)[1]
    np.testing.assert_array_equal(dense[np.ix_(order, order)], expected.attention_mask)


@pytest.mark.slow
@pytest.mark.parametrize("system", ["subsampled", "coarsened", "stations"])
def test_faapf_cycles_the_reference_toward_the_observations(reference, system):
    model, batch, _ = reference
    ds = xda.ensemble(batch.isel(time=[0, 1]), 4)
    free = xda.forecast(xda.ensemble(batch.isel(time=[0, 1]), 5), fast(model), steps=3, seed=0)
    surface = {"2m_temperature": "0.3 K", "mean_sea_level_pressure": "50 Pa"}
    obs = xda.tutorial.observe_globe(
        free.isel(member=4), system, temperature="temperature", surface=surface, seed=0
    )
    run = xda.assimilate(ds, obs, fast(model), seed=0)
    assert run.sizes["time"] == 3
    for each in obs:
        guided, unguided = (r.xda.crps(each, dim=...) for r in (run, free.isel(member=slice(4))))
        assert all(guided[name] < unguided[name] for name in guided)


def fast(model):
    model = copy.copy(model)
    model.sampler = replace(model.sampler, steps=4)
    return model


def test_the_number_of_edges_at_one_degree():
    graph = geometry(tuple(np.arange(-90.0, 91)), tuple(np.arange(360.0)), 4, 0.6, 2)
    assert (len(graph.mesh_features), len(graph.up_senders)) == (2562, 102_486)


def legendre_covariance(lat, longitudes):
    points = unit_vectors(np.arange(longitudes) * 360 / longitudes, lat[:, None]).reshape(-1, 3)
    return torch.tensor(
        np.mean([eval_legendre(n, points @ points.T) for n in range(longitudes // 2)], 0)
    )


def test_spherical_noise_has_its_covariance():
    lat = np.linspace(-90, 90, 5)
    law = SphericalNoise(tuple(lat), 8, CPU)
    expected = legendre_covariance(lat, 8)
    torch.testing.assert_close(
        law.times(torch.eye(40).view(40, 1, 5, 8)).flatten(1), expected.float()
    )
    draws = law.draw(Noise.seeded(0, "", 20_000, CPU), torch.zeros(20_000, 1, 5, 8)).flatten(1)
    assert (draws.T.cov() - expected).abs().max() < 0.035


@pytest.mark.slow
def test_mmps_is_exact_for_a_gaussian_under_spherical_noise():
    lat = np.linspace(-90, 90, 5)
    count = 6000
    noise = legendre_covariance(lat, 8)
    rng = np.random.default_rng(0)
    root = (
        noise @ torch.tensor(rng.normal(size=(40, 40))) / 12
    )  # the prior lies where the noise does
    prior = root @ root.T
    h = torch.eye(40).double()[[10, 19, 30]] / 0.3
    y = torch.tensor([3.0, -2, 1]).double()

    def denoise(z, sigma, _):
        return (
            z.flatten(1) @ torch.linalg.pinv(prior + sigma**2 * noise, rtol=1e-9) @ prior
        ).view_as(z)

    def measure(z, sigma=None):
        return Linearised(
            y - z.flatten(1) @ h.T, lambda v: v.flatten(1) @ h.T, lambda w: (w @ h).view_as(z)
        )

    zeros = torch.zeros(count, 1, 5, 8).double()
    transition = Transition(
        zeros,
        zeros + 1,
        zeros,
        denoise,
        (0.01, 80),
        dtype=zeros.dtype,
        law=SphericalNoise(tuple(lat), 8, CPU),
    )
    gain = prior @ h.T @ torch.linalg.inv(h @ prior @ h.T + torch.eye(3))
    z = sample(
        "dpm2m", MMPS(transition, measure, Solve()), 40, Noise.seeded(0, "", count, CPU)
    ).flatten(1)
    assert (z.mean(0) - gain @ y).abs().max() < 0.03
    assert (z.T.cov() - (prior - gain @ h @ prior)).abs().max() < 0.06 * prior.max()


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gencast")
    flat = random.write(
        folder,
        splits=2,
        width=12,
        layers=2,
        heads=3,
        hidden=20,
        hops=3,
        levels=LEVELS,
        depth=2,
        grid2mesh_aggregate_normalization=4.0,
    )
    np.savez(folder / "checkpoint.npz", **flat, **{"sampler_config:num_noise_levels": 3})
    return folder


def load(folder, **options):
    return GenCast.load(folder / "checkpoint.npz", folder, **options)


def test_options_and_batches_keep_the_result_and_the_gradient_is_right(tiny):
    ds = random.weather(30, levels=LEVELS)
    sigma = torch.tensor([0.3, 5.0])
    noisy, direction = torch.randn(2, 2, 18, 7, 12, generator=torch.Generator().manual_seed(0))
    noisy.requires_grad_()
    results = []
    for options in ({}, {"checkpointing": True}, {"precision": "bfloat16"}):
        clean = load(tiny, **options).denoise(ds, noisy, sigma)
        results.append(torch.stack([clean, *torch.autograd.grad(clean, noisy, direction)]))
    torch.testing.assert_close(results[1], results[0])
    torch.testing.assert_close(results[2], results[0], atol=0.02, rtol=0)
    model = load(tiny)
    torch.testing.assert_close(model.denoise(ds, noisy[1:], 5.0)[0], results[0][0, 1])
    ahead, behind = (model.denoise(ds, noisy + s * direction, sigma) for s in (0.01, -0.01))
    assert ((ahead - behind) * direction).sum().item() / 0.02 == pytest.approx(
        (results[0][1] * direction).sum().item(), rel=1e-3
    )
    flipped = model.denoise(ds.isel(lat=slice(None, None, -1)), noisy.flip(2), sigma)
    torch.testing.assert_close(flipped.flip(2), results[0][0])


def test_era5_as_delivered_gives_the_same_forecast_in_its_own_layout(tiny):
    ds = random.weather(30, levels=LEVELS)
    expected = xda.forecast(xda.ensemble(ds, 2), load(tiny), steps=1, seed=0)
    assert (
        expected.sea_surface_temperature.isnull()
        == ds.sea_surface_temperature[0].isnull().drop_vars("time")
    ).all()
    assert float(expected.total_precipitation_12hr.mean()) == pytest.approx(10, abs=1)

    def delivered(ds):
        ds = (
            ds.assign_coords(lon=(ds.lon + 180) % 360 - 180)
            .sortby(["lon", "level"])
            .isel(lat=slice(None, None, -1))
        )
        return ds.rename(SHORT | {"level": "pressure_level"}).transpose(
            ..., "longitude", "latitude"
        )

    era5 = delivered(ds)
    era5["lsm"] = era5.lsm.expand_dims(valid_time=era5.valid_time)
    with torch.device("meta"):
        run = xda.forecast(xda.ensemble(era5, 2), load(tiny), steps=1, seed=0, device="cpu")
    xr.testing.assert_allclose(run, delivered(expected))


def test_a_run_continues_from_its_own_result(tiny):
    weather = random.weather(30, frames=5, levels=LEVELS)
    model = load(tiny)
    ds = xda.ensemble(weather.isel(time=[0, 1]), 4)
    method = FAAPF.paper(3)
    obs = xda.tutorial.observe_globe(weather, temperature="temperature", seed=0)
    with pytest.warns(xda.EnsembleWarning, match="collapsed"):
        whole = xda.assimilate(ds, obs, model, method=method, seed=0)
        first = xda.assimilate(ds, obs, model, method=method, seed=0, until=weather.time[3])
        rest = xda.assimilate(first, obs, model, method=method, seed=0)
    np.testing.assert_allclose(rest.temperature[0], whole.temperature[2], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda ds: ds.drop_vars(["temperature", "land_sea_mask"]),
            "'temperature', 'land_sea_mask'",
        ),
        (lambda ds: ds.isel(level=[0]), "lacks level = 500"),
        (lambda ds: ds.isel(time=[1]), "lacks '2019-03-29 00:00'"),
        (lambda ds: ds.isel(lon=slice(5)), "covers the globe"),
        (
            lambda ds: ds.assign(temperature=ds.temperature.where(ds.lat < 90)),
            "not in 'temperature'",
        ),
    ],
)
def test_what_is_missing_is_named_before_any_work(tiny, change, message, monkeypatch):
    monkeypatch.setattr(GenCast, "_denoise", lambda *_: pytest.fail("called"))
    with pytest.raises(ValueError, match=message):
        xda.forecast(
            xda.ensemble(change(random.weather(30, levels=LEVELS)), 2), load(tiny), steps=1
        )


def test_a_bad_checkpoint_is_named(tiny, tmp_path):
    (tmp_path / "cut.npz").write_bytes((tiny / "checkpoint.npz").read_bytes()[:-500])
    np.savez(tmp_path / "pickle.npz", a=np.array([{}]))
    for name in ("cut.npz", "pickle.npz"):
        with pytest.raises(ValueError, match="not a GenCast checkpoint"):
            GenCast.load(tmp_path / name, tiny)
    with pytest.raises(FileNotFoundError, match=r"mean_by_level\.nc"):
        GenCast.load(tiny / "checkpoint.npz", tmp_path)


def test_the_command_line_runs_it(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = random.weather(30, levels=LEVELS)
    ds.to_netcdf("era5.nc")
    (tmp_path / "obs.csv").write_text("lon,lat,time,t2m\n30,30,2019-03-30 00:00,11\n")
    line = "assimilate era5.nc --members 3 --obs obs.csv --error 0.05 --steps 8 --seed 0 -o out.nc"
    assert main([*line.split(), "--model", str(tiny / "checkpoint.npz"), "--stats", str(tiny)]) == 0
    np.testing.assert_allclose(
        xr.load_dataset("out.nc")["2m_temperature"].sel(lat=30, lon=30), 11, atol=0.3
    )


def test_few_reports_get_the_gradient_that_all_points_would_give(tiny, monkeypatch):
    ds = random.weather(30, levels=LEVELS)
    generator = torch.Generator().manual_seed(0)
    noisy, direction = torch.randn(2, 2, 18, 7, 12, generator=generator)
    few = direction * (torch.rand(7, 12, generator=generator) < 0.2)
    whole = load(tiny).denoise(ds, noisy.requires_grad_(), 1.5)
    dense = [torch.autograd.grad(whole, noisy, v, True)[0] for v in (direction + few, direction)]
    monkeypatch.setattr("xda.models.gencast._pointwise._RUN", 150)
    in_runs = load(tiny).denoise(ds, noisy, 1.5)
    torch.testing.assert_close(in_runs, whole)
    for factor in (1, 2, 0):  # the second pass reuses the first one's work
        (sparse,) = torch.autograd.grad(in_runs, noisy, factor * few, retain_graph=True)
        torch.testing.assert_close(sparse, factor * (dense[0] - dense[1]), atol=1e-5, rtol=0)


@pytest.mark.device
def test_it_runs_on_an_accelerator(tiny):
    ds = random.weather(30, frames=3, levels=LEVELS)
    obs = xda.operators.Subsample(lat=2, lon=3, variables="temperature").observe(
        ds.isel(time=[2]), 1, 0
    )
    start = xda.ensemble(ds.isel(time=[0, 1]), 2)
    method = xda.filters.FlowDAS(steps=2)
    options = {"method": method, "qc": False, "seed": 0}
    with any_device(host_draws=True) as device:
        there = xda.assimilate(start, obs, load(tiny), device=device, **options)
    here = xda.assimilate(start, obs, load(tiny), device="cpu", **options)
    xr.testing.assert_allclose(there, here, atol=1e-3)


@pytest.mark.slow
@pytest.mark.device
def test_eight_members_take_a_tenth_of_the_recipes_passes(tiny, monkeypatch):
    ds = random.weather(30, frames=3, levels=LEVELS)
    operator = xda.operators.Subsample(lat=2, lon=3, variables="temperature")
    obs = operator.observe(ds.isel(time=[2]), 1, 0)
    start = xda.ensemble(ds.isel(time=[0, 1]), 8)
    denoise = GenCast._denoise
    passes = []

    def counted(self, noisy, sigma, context):
        clean = denoise(self, noisy, sigma, context)
        passes.append(len(clean))
        if clean.requires_grad:
            clean.register_hook(lambda gradient: passes.append(len(gradient)))
        return clean

    monkeypatch.setattr(GenCast, "_denoise", counted)
    with any_device(host_draws=True) as device:
        plan = xda.plan(start, obs, load(tiny), device=device)
        passes.clear()
        xda.assimilate(start, obs, load(tiny), method=plan, device=device, seed=0)
    assert sum(passes) / 8 < 94 * 3 / 10


def test_sea_temperature_over_land_is_masked(tiny):
    ds = random.weather(30, levels=LEVELS)
    ds["land_sea_mask"] = (ds.land_sea_mask >= 10.3).astype("f4")
    official, filled = (
        xda.forecast(xda.ensemble(state, 1), load(tiny), steps=1, seed=0)
        for state in (ds, ds.fillna(3))
    )
    xr.testing.assert_identical(filled, official)


def test_static_fields_with_members_must_be_alike(tiny):
    ds = xda.ensemble(random.weather(30, levels=LEVELS), 2)
    plain = xda.forecast(ds, load(tiny), steps=1, seed=0)
    ds["land_sea_mask"] = ds.land_sea_mask.broadcast_like(ds.member).copy()
    xr.testing.assert_equal(xda.forecast(ds, load(tiny), steps=1, seed=0), plain)
    ds["land_sea_mask"].loc[{"member": 1}] = 0
    with pytest.raises(ValueError, match="'land_sea_mask' differs between the members"):
        xda.forecast(ds, load(tiny), steps=1)


def test_a_backward_pass_that_cannot_fit_is_refused_at_once(tiny, monkeypatch):
    model = load(tiny)
    ds = random.weather(30, frames=3, levels=LEVELS)
    start = xda.ensemble(ds.isel(time=[0, 1]), 2)
    obs = ds[["temperature"]].isel(time=[2])
    between = 1.01 * model.adapt(model.complete(start)).bytes_needed(False)
    monkeypatch.setattr("xda.models._dynamics.free_memory", lambda device: between)
    with pytest.raises(MemoryError, match=r"one member .* needs about .* GB.*checkpointing=True"):
        xda.assimilate(start, obs, model, error=1)
    assert model._networks.last is None
