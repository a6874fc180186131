import os
import platform
import signal
import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from helpers import FILTERS, HOUR, T0, Linear, globe, still

import xda
from xda.cli import main
from xda.cluster import _worker_state
from xda.cluster._workers import Workers
from xda.cycling import Cycle, MemoryOutput
from xda.filters import BPF, FAAPF, LETKF, EnSF
from xda.operators import Subsample, Transform

distributed = pytest.importorskip("distributed")
IN_THREADS = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}


def case(step=20):
    ds = globe(9, step=step).where(lambda d: d.lat < 80)
    truth = (
        globe(1, seed=3, step=step)
        .isel(member=0)
        .drop_vars("time")
        .expand_dims(time=T0 + HOUR * np.array([6, 18]))
    )
    obs = Subsample(lat=60 // step, lon=120 // step).observe(truth, 1.0, seed=0)
    obs.values["t"][0, 1, 1] = 400
    return ds, obs, still(ds, noise=0.3)


METHODS = [m for m in FILTERS if m != "ensf"] + [
    EnSF(steps=5),
    BPF(threshold=0, lag=1),
    FAAPF(ancestors="resample", ess=3),
    LETKF(rotate=True, relaxation=0.5),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_workers_give_the_result_of_one_process(client, method):
    alone, shared = (
        xda.assimilate(*case(), method=method, seed=0, client=c) for c in (None, client)
    )
    xr.testing.assert_allclose(shared, alone, atol=1e-9)
    assert shared.n_rejected.values.tolist() == [1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["faapf", "letkf", "bpf"])
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_errors_that_are_not_gaussian(client, method):
    error = xda.errors.Censored(xda.errors.StudentT(1), above=281)
    alone, shared = (
        xda.assimilate(*case(), method=method, error=error, seed=0, client=c)
        for c in (None, client)
    )
    xr.testing.assert_allclose(shared, alone, atol=1e-4)
    assert shared.n_rejected.sum() == 0  # the report of 400 K says only "above"


@pytest.mark.slow
def test_large_tiles_networks_and_analyses_without_a_model(client):
    ds, obs, _ = case(step=1)
    ds = ds.assign_coords(time=T0 + 6 * HOUR)
    xr.testing.assert_allclose(
        *(xda.assimilate(ds, obs, method=LETKF("300 km"), client=c) for c in (None, client))
    )
    ds, _, truth = xda.tutorial.load("lorenz63", members=8, steps=2)
    obs = Transform(np.arcsinh).observe(truth, 0.1, seed=0)
    xr.testing.assert_allclose(
        *(xda.assimilate(ds, obs, seed=0, client=c) for c in (None, client)), atol=0.01
    )


def test_errors_and_warnings_reach_the_caller(client):
    ds = Linear(4).start(4)
    with pytest.raises(ZeroDivisionError):
        xda.forecast(
            ds,
            xda.models.from_function(lambda d: d * (1 / int(d.member[0])), ds, 1),
            steps=1,
            client=client,
        )
    with pytest.warns(xda.EnsembleWarning, match="1 members became NaN"):
        run = xda.forecast(
            ds + ds.member,
            xda.models.from_function(lambda d: d.where(d.member != 3), ds, 1),
            steps=1,
            client=client,
            seed=0,
        )
    assert set(run.a.values[0, 3]) < {0, 1, 2}
    assert not any(client.run(lambda: len(xda.cluster._worker_state._STATES)).values())


@pytest.mark.slow
def test_with_a_store_the_driver_never_holds_the_ensemble(client, tmp_path, monkeypatch):
    monkeypatch.setattr("xda.cycling._config._CHUNK_BYTES", 2_000_000)
    ds = xda.ensemble(xr.Dataset({"a": ("x", np.zeros(50_000))}, {"time": 0}).chunk(), 160).chunk(
        member=5
    )
    model = still(ds, 1, noise=1)
    tracemalloc.start()
    run = xda.forecast(ds, model, steps=2, seed=0, client=client, store=tmp_path / "run.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * ds.a.nbytes
    assert float(run.a[1].var()) == pytest.approx(2, rel=0.01)


def test_the_command_line_takes_a_scheduler_and_a_store(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe().to_netcdf("ens.nc")
    (tmp_path / "obs.csv").write_text("lon,lat,time,t\n10,20,2020-01-01,281\n")
    line = ["assimilate", "ens.nc", "--obs", "obs.csv", "--error", "1"]
    assert main([*line, "--store", "a.nc", "--scheduler", client.scheduler.address]) == 0
    assert main([*line, "-o", "b.nc"]) == 0
    xr.testing.assert_allclose(xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_a_killed_worker_loses_nothing(client, tmp_path, stored, caplog):
    client.wait_for_workers(2)
    ds, obs, model = case()
    mark, driver = tmp_path / "killed", os.getpid()

    def fatal(ds):
        if (
            os.getpid() != driver
            and ds.time == T0 + 12 * HOUR
            and ds.member[0] > 0
            and not mark.exists()
        ):
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return ds

    options = {"client": client, "store": tmp_path / "run.zarr" if stored else None, "seed": 0}
    run = xda.assimilate(ds, obs, xda.models.from_function(fatal, ds, "6h", noise=0.3), **options)
    assert "was lost: taking step 3 again" in caplog.text
    xr.testing.assert_allclose(run.compute(), xda.assimilate(ds, obs, model, seed=0), atol=1e-9)


def test_workers_that_come_late_take_their_share():
    ds, obs, model = case()
    with (
        distributed.LocalCluster(n_workers=0, **IN_THREADS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        sizes = []

        def growing():
            sizes.append({state.cycle.comm.size for state in _worker_state._STATES.values()})
            cluster.scale(3)
            client.wait_for_workers(3)

        threading.Timer(0.5, cluster.scale, [1]).start()
        with after_each_step(growing):
            run = xda.assimilate(ds, obs, model, seed=0, client=client)
    assert sizes == [{1}, {3}, {3}]
    xr.testing.assert_allclose(run, xda.assimilate(ds, obs, model, seed=0), atol=1e-9)


def after_each_step(action):
    commit = MemoryOutput.commit
    return mock.patch.object(MemoryOutput, "commit", lambda *args: (commit(*args), action()))


def test_an_adaptive_cluster_is_asked_for_a_worker():
    with (
        distributed.LocalCluster(n_workers=0, **IN_THREADS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        run = xda.assimilate(*case(), seed=0, client=client)
    xr.testing.assert_allclose(run, xda.assimilate(*case(), seed=0), atol=1e-9)


def test_a_worker_that_was_restarted_at_its_address_gets_the_run_again(caplog):
    with (
        distributed.LocalCluster(n_workers=2, **IN_THREADS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        after_each_step(_worker_state._STATES.popitem),
    ):
        run = xda.assimilate(*case(), seed=0, client=client)
    assert "was restarted: taking step 2 again" in caplog.text
    xr.testing.assert_allclose(run, xda.assimilate(*case(), seed=0), atol=1e-9)


def test_a_paused_worker_is_named(caplog, monkeypatch):
    monkeypatch.setattr("xda.cluster._workers._PATIENCE", 1)
    ds, _, model = case()
    with (
        distributed.LocalCluster(n_workers=1, memory_limit=0, **IN_THREADS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        change = partial(cluster.loop.add_callback, setattr, cluster.workers[0], "status")
        change(distributed.core.Status.paused)
        threading.Timer(2.5, change, [distributed.core.Status.running]).start()
        xda.forecast(ds, model, steps=1, client=client)
    assert "dask has paused the worker tcp://127.0.0.1" in caplog.text


def test_a_late_worker_takes_a_free_gpu_and_moves_no_other():
    workers = Workers(mock.Mock(), None)
    for present in ("mn", "anm", "bam"):
        workers._seat(dict.fromkeys(present, _worker_state.Gpus("host", None, 4)))
    assert {name: seat[1] for name, seat in workers._seats.items()} == {"m": 0, "b": 1, "a": 2}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "expected"), [(4, [0, 1, 2]), (2, [0, 0, 1])])
def test_each_worker_takes_a_gpu_of_its_own(count, expected, monkeypatch, recwarn):
    taken = {}

    def on_the_cpu(config, comm):
        taken[comm.local.start] = config.device.index
        return Cycle(replace(config, device="cpu"), comm)

    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: count)
    monkeypatch.setattr(_worker_state, "Cycle", on_the_cpu)
    with (
        distributed.LocalCluster(n_workers=3, **IN_THREADS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        xda.assimilate(*case(), seed=0, client=client)
    assert sorted(taken.values()) == expected
    assert any("3 workers share 2 GPUs" in str(w.message) for w in recwarn) == (count == 2)


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_run_reuses_freed_memory_and_then_restores_the_setting():
    code = """
import resource
from xda.cluster._worker_state import keep_freed_memory
for keep in (True, False):
    keep_freed_memory(keep)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        bytearray(b"x" * 1_000_000)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", code], env=env)
    kept, restored = map(int, output.split())
    assert 20 * kept < restored


@pytest.mark.slow
@pytest.mark.parametrize("method", ["faapf", "letkf"])
def test_a_base_forcings_and_rain_run_on_workers(client, method):
    noise = np.random.default_rng(0).normal(size=(3, 300, 6))
    fields = {"t": noise[0] + np.roll(noise[2], 1, 0), "tp": noise[1].clip(0), "heat": noise[2]}
    coords = {"time": range(300), "lat": range(6)}
    history = xr.Dataset({k: (("time", "lat"), v) for k, v in fields.items()}, coords)
    model = xda.fit(history, "linear", base=lambda ds: 0.1 * ds, forcings="heat")
    start = xda.ensemble(history.isel(time=0), 9, static="heat")
    obs = history[["t", "tp"]].isel(time=[1, 2, 3], lat=[1, 4])
    options = {"method": method, "error": 0.3, "forcings": history[["heat"]], "seed": 0}
    alone, shared = (xda.assimilate(start, obs, model, client=c, **options) for c in (None, client))
    xr.testing.assert_allclose(shared, alone, atol=1e-4)
