"""Runs and fits on an emulated accelerator, against the same on the CPU.

`make test-gpu` runs those with the mark `device` on a real one.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from accelerator import NAME, accelerator, any_device
from fields import as_rain, gauges, labelled, normal
from helpers import FILTERS, HOUR, T0, Linear, globe, moment_errors, reports, still

import xda
from xda.cli import main
from xda.diffusion import Noise
from xda.filters import FAAPF, LETKF, EnSF
from xda.filters.kalman import _update
from xda.operators import Coarsen, Transform

pytestmark = pytest.mark.filterwarnings("ignore:the weights collapsed")


def observed():
    truth = globe(1, seed=5).isel(member=0).assign_coords(time=T0 + 6 * HOUR)
    squares = Transform(lambda ds: (ds / 280) ** 2) >> Coarsen(lat=3, lon=6)
    stations = reports([10, 50, 200], [20, 0, -40], [281, 400, 279], time=truth.time)
    return [xda.Observations(stations, error=1), squares.observe(truth, 0.01, 0)]


def history(count=40, step=20):
    ds = globe(count, step=step).drop_vars("time").rename(member="time")
    return ds.assign_coords(time=T0 + 6 * HOUR * np.arange(count))


def agree(run, atol=1e-6):
    with any_device(host_draws=True) as device:
        there = run(device)
    xr.testing.assert_allclose(there, run("cpu"), atol=atol)


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize(
    "method",
    [EnSF(steps=3) if m == "ensf" else m for m in FILTERS]
    + [FAAPF.paper(3), LETKF(rotate=True, lag=1)]
    + [FAAPF(ancestors="resample", weights="monte-carlo", draws=2)],
    ids=lambda method: str(method)[:24],
)
def test_every_filter(method):
    ds = globe().where(lambda ds: ds.lat < 80)
    options = {"model": still(ds, noise=0.5), "method": method, "bounds": {"t": (0, 290)}}
    agree(lambda device: xda.assimilate(ds, observed(), seed=0, device=device, **options), 1e-4)


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize(
    "options",
    [
        {"kind": "linear"},
        {"kind": "interpolant"},
        {"kind": "diffusion", "transport": False},
        {"kind": "diffusion", "transport": True},
        {"kind": "linear", "base": lambda ds: ds},
        {"kind": "linear", "bounds": {"t": (279, None)}},
    ],
    ids=lambda options: " ".join(map(str, [options["kind"], *[*options][1:]])),
)
def test_every_fit(options, monkeypatch):
    monkeypatch.setattr("xda.emulators.fitting._sizing.has_bfloat16", lambda device: False)
    monkeypatch.setattr("xda.emulators.networks._noisy._SAMPLES", (1, 1))
    past = history(20).clip(min=options.get("bounds", {"t": [0]})["t"][0])

    def run(device):
        model = xda.fit(past, seed=0, steps=1, width=4, device=device, **options)
        start, method = xda.ensemble(past.isel(time=0), 4), FAAPF(steps=2)
        found = xda.assimilate(start, observed(), model, method=method, seed=0, device=device)
        return found.drop_vars("radius")  # in km, so that the tolerance is not for it

    agree(run, 0.05)


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize(
    ("kind", "use"),
    [("gaussian", "tiles"), ("diffusion", "tiles"), ("gaussian", "local"), ("diffusion", "model")],
)
def test_every_prior_and_a_model_of_tiles(kind, use, monkeypatch):
    settings = {"has_bfloat16": lambda device: False, "_TILE": 8, "_BATCH": (2, 2)}
    for name, value in settings.items():
        monkeypatch.setattr(f"xda.emulators.priors._fit.{name}", value)
    monkeypatch.setattr("xda.emulators.priors._tile_training._VALIDATED", 1)
    archive = as_rain(normal(30, 8, 12)).assign(guess=labelled(normal(30, 8, 12)).t)
    obs = xda.Observations(gauges([2, 5], [3, 9], [2, 0], "tp", "mm"), error=0.3, period="1h")
    network = {"steps": 1, "width": 4} if kind == "diffusion" else {}

    def run(device):
        options = {"seed": 0, "device": device}
        if use == "model":
            model = xda.fit(archive[["tp"]], tiled=True, **network, **options)
            start = xda.ensemble(archive[["tp"]].isel(time=0), 4)
            start["time"] = start.time - HOUR
            return xda.assimilate(start, obs, model, method=FAAPF(steps=2), **options).tp
        form = {"given": "guess", "homogeneous": use == "tiles"}
        prior = xda.fit_prior(archive, "time", kind=kind, **form, **network, **options)
        method = xda.filters.Reconstruction(steps=2)
        return xda.reconstruct(obs, prior, 2, given=archive.guess, method=method, **options).tp

    agree(run, 0.05)


@pytest.mark.device
@pytest.mark.parametrize("system", ["Lorenz63", "Lorenz96", "NavierStokes", "Atmosphere"])
def test_every_simulator(system):
    model = getattr(xda.systems, system)()
    ds = xda.ensemble(model.template.assign_coords(time=T0 if system == "Atmosphere" else 0.0), 1)
    agree(lambda device: xda.forecast(ds, model, steps=1, seed=0, device=device), 1e-3)


@pytest.mark.device
def test_the_devices_own_noise_gives_the_kalman_filter():
    system = Linear(4)
    obs = system.observe(3)
    with any_device() as device:
        run = xda.assimilate(system.start(2000), obs, system.function(), seed=0, device=device)
    assert max(moment_errors(run, *system.kalman(obs))) < 2


@pytest.mark.device
def test_a_store_that_was_begun_on_the_cpu_goes_on_there(tmp_path):
    ds = globe(4)
    options = {"model": still(ds, noise=0.5), "seed": 0, "store": tmp_path / "run.nc"}
    first = xda.forecast(ds, steps=1, device="cpu", **options).load()
    with any_device() as device:
        later = xda.forecast(ds, steps=2, device=device, **options)
    xr.testing.assert_equal(later.t[:1], first.t)
    assert 0.45 < later.t.diff("time").std() < 0.55


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("size", [3, 250_001])
def test_a_members_noise_is_its_own_and_is_drawn_there(balanced, size):
    with accelerator() as traffic:
        noise = replace(Noise.seeded(0, "", 24, torch.device(NAME)), balanced=balanced)
        like = torch.zeros(24, size, device=NAME)
        every, some = noise.like(like).cpu(), noise.take(slice(5, 11)).like(like[:6]).cpu()
    torch.testing.assert_close(some, every[5:11])
    assert traffic.sent.total() <= 2048 and abs(every.std() - 1) < 0.25


@pytest.mark.slow
def test_a_step_of_the_tutorial_seldom_waits_and_sends_little():
    ds, obs, truth = xda.tutorial.load(steps=3, seed=0)
    counts = []
    for until in truth.time.values[[-3, -1]]:
        with accelerator() as traffic:
            xda.assimilate(ds, obs, until=until, seed=0, device=NAME)
        counts.append(np.array([traffic.waits.total(), traffic.sent.total()]))
    waits, sent = (counts[1] - counts[0]) / 2
    assert waits <= 23 and sent <= sum(field.nbytes for field in ds.values())


def test_many_local_analyses_need_no_decomposition():
    ds = globe(16, step=4)
    obs = xda.Observations(reports([0, 9, 90], [0, 5, 50], [281, 282, 279]), error=0.001)
    with accelerator() as traffic:
        there = xda.assimilate(ds, obs, method=LETKF("3000 km"), qc=False, device=NAME)
    assert not traffic.calls["_linalg_eigh"]
    xr.testing.assert_allclose(there, xda.assimilate(ds, obs, method=LETKF("3000 km"), qc=False))


def test_the_local_analysis_survives_rounded_products():
    ds, method = globe(16, step=4), LETKF("3000 km")
    obs = xda.Observations(reports([0, 9, 90], [0, 5, 50], [281, 282, 279]), error=0.05)
    here = xda.assimilate(ds, obs, method=method, qc=False).t
    with accelerator(rounds=True):
        there = xda.assimilate(ds, obs, method=method, qc=False, device=NAME).t
    assert (abs(there - here) / here.std("member")).max() < 0.01


def test_the_matrices_of_a_local_analysis_fit_its_batch(monkeypatch):
    sizes, iterated = [], _update.iterated_increment
    monkeypatch.setattr("xda.filters.kalman._patches._GPU_CHUNK", 100_000)
    monkeypatch.setattr(
        _update, "iterated_increment", lambda x, *rest: sizes.append(len(x)) or iterated(x, *rest)
    )
    obs = xda.Observations(reports([0], [0], [281]), error=1)
    with accelerator():
        xda.assimilate(globe(40, step=10), obs, method=LETKF("9000 km"), qc=False, device=NAME)
    assert 50_000 < max(sizes) * 40**2 <= 100_000


def test_one_large_members_balanced_noise_takes_one_members_draws(monkeypatch):
    drawn, block, size = [], Noise._block, 300_000
    monkeypatch.setattr(Noise, "_block", lambda *own: drawn.append(block(*own)) or drawn[-1])
    noise = replace(Noise.seeded(0, "", 8, torch.device("cpu")), balanced=True)
    noise.take(slice(7, 8)).like(torch.zeros(1, size))
    assert sum(own.numel() for own in drawn) == size


def test_the_first_batch_suits_the_devices_free_memory(monkeypatch):
    ds, sizes = Linear(4).start(64), []

    class Counted(xda.models.Model):
        def step(self, past, context):
            sizes.append(len(past))
            return past[:, -1]

    with accelerator():
        found = {"mem_get_info": (250_000, 10**9), "memory_reserved": 90_000}
        for name, value in (found | {"memory_allocated": 20_000}).items():
            monkeypatch.setattr(getattr(torch, NAME), name, lambda _, v=value: v, raising=False)
        model = Counted(ds, 1.0)
        model.amend_traits(working_states=1000.0)  # of 16 bytes each
        xda.forecast(ds, model, steps=1, device=NAME)
    assert max(sizes) == 320_000 / 2 / 16_000


def test_an_allocator_without_statistics_leaves_the_free_memory(monkeypatch):
    def unsupported(_):
        raise RuntimeError("CUDAPluggableAllocator does not yet support getDeviceStats")

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (250_000, 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", unsupported)
    assert xda.bridge.free_memory(torch.device("cuda")) == 250_000


@pytest.mark.parametrize(
    ("most", "error"),
    [
        (5, torch.OutOfMemoryError()),
        (5, RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")),
        (0, torch.OutOfMemoryError()),
    ],
)
def test_batches_shrink_when_memory_runs_out(most, error):
    system, inner = Linear(4), Linear(4).network()

    def limited(noisy, *rest):
        if len(noisy) > most:
            raise error
        return inner(noisy, *rest)

    def run(denoiser):
        model = xda.models.from_denoiser(denoiser, system.template, 1.0)
        return xda.assimilate(system.start(16), system.observe(1), model, seed=0)

    if most:
        xr.testing.assert_allclose(run(limited), run(inner), atol=1e-3)
    else:
        with pytest.raises(MemoryError, match="one member does not fit in the memory of cpu"):
            run(limited)


def test_a_device_without_float64_is_refused_by_name():
    with (
        accelerator(doubles=False),
        pytest.raises(ValueError, match=f"'{NAME}' has no float64.*device='cpu'"),
    ):
        xda.assimilate(globe().astype("f4"), observed(), device=NAME)


def test_a_function_around_weights_that_do_not_match_is_named():
    system, weights = Linear(4), torch.eye(4)

    def hidden_weights(noisy, sigma, previous):
        return noisy @ weights / (1 + sigma[:, None] ** 2)

    model = xda.models.from_denoiser(hidden_weights, system.template, 1.0)
    with accelerator(), pytest.raises(ValueError, match=r"hidden_weights .* on another device"):
        xda.forecast(system.start(2), model, steps=1, device=NAME)
    weights = weights.double()
    with pytest.raises(ValueError, match=r"hidden_weights .* such as float64"):
        xda.forecast(system.start(2), model, steps=1)


class Mixing(torch.nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.register_buffer("matrix", factor * torch.tensor(Linear(40).A).float())

    def forward(self, noisy, sigma, previous):
        mean = previous @ self.matrix
        return mean + (noisy - mean) / (1 + sigma[:, None] ** 2)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_store_resumes_where_products_are_rounded(tmp_path, fitted):
    system, options = Linear(40), {"seed": 0, "store": tmp_path / "run.zarr"}
    models = [
        xda.fit(system.simulate(300, seed=k), "linear")
        if fitted
        else xda.models.from_denoiser(Mixing(1 + k / 5), system.template, 1.0)
        for k in (0, 1)
    ]
    ds = xda.ensemble(system.simulate(9).isel(time=-1), 2)
    first = xda.forecast(ds, models[0], steps=1, **options).load()
    with accelerator(rounds=True):
        with pytest.raises(ValueError, match="another model"):
            xda.forecast(ds, models[1], steps=2, device=NAME, **options)
        later = xda.forecast(ds, models[0], steps=2, device=NAME, **options)
    assert later.sizes["time"] == 2
    xr.testing.assert_equal(later.a[:1], first.a)


def test_rounded_products_do_not_hide_a_small_drift_of_large_values(tmp_path):
    ds, options = globe(2), {"seed": 0, "store": tmp_path / "run.zarr"}
    plain, drifting = (
        xda.models.from_function(lambda d, k=k: d + k, ds, "6h", noise=0.1) for k in (0, 0.2)
    )
    xda.forecast(ds, plain, steps=1, **options)
    with accelerator(rounds=True):
        with pytest.raises(ValueError, match="another model"):
            xda.forecast(ds, drifting, steps=2, device=NAME, **options)
        assert xda.forecast(ds, plain, steps=2, device=NAME, **options).sizes["time"] == 2


@pytest.mark.slow
def test_the_doctor_tells_a_sound_device_from_a_broken_one(capsys, monkeypatch):
    with accelerator(rounds=True):
        assert main(["doctor", "--device", NAME]) == 0
    report = capsys.readouterr().out
    assert report.count(": ok") == 3 and "zarr: zarr 3" in report and "e-04" in report
    monkeypatch.setattr("accelerator._ten_bits", lambda x: 1.03 * x)
    with accelerator(rounds=True):
        assert main(["doctor", "--device", NAME]) == 1
    assert "WRONG" in capsys.readouterr().out
