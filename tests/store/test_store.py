import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
import xarray as xr
from helpers import HOUR, T0, Linear, globe, reports, still

import xda
from xda.cycling import Cycle
from xda.filters import BPF, FAAPF, LETKF
from xda.store import Store, _journal, _netcdf, _zarr

SYSTEM = Linear(4)
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(params=["run.zarr", "run.nc"])
def path(request, tmp_path):
    return tmp_path / request.param


def run(**changes):
    options = {
        "ds": SYSTEM.start(30),
        "obs": SYSTEM.observe(6),
        "model": SYSTEM.function(),
        "seed": 0,
    }
    return xda.assimilate(**options | changes)


def same(stored, expected):
    assert stored.attrs.pop("xda_store_version") == 2
    xr.testing.assert_identical(stored.compute(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", [FAAPF(), BPF(threshold=0.2, lag=2), LETKF(lag=1)])
def test_a_store_is_lazy_and_is_extended_by_later_observations(path, method):
    early = run(store=path, method=method, obs=SYSTEM.observe(6).sel(time=slice(None, 3)))
    assert early.a.chunks
    same(early, run(method=method, until=3))
    same(run(store=path, method=method, seed=None), run(method=method))
    same(xr.open_dataset(path), run(method=method))
    np.testing.assert_array_equal(
        run(store=path, method=method, until=2).a, run(method=method).a[:2]
    )
    assert xr.open_dataset(path).sizes["time"] == 6
    assert os.listdir(path.parent) == [path.name]


def test_grids_dates_masks_statics_and_forecasts_are_stored(path, monkeypatch):
    monkeypatch.setattr("xda.cycling._config._CHUNK_BYTES", 3000)
    ds = (
        globe()
        .astype("f4")
        .transpose("lon", ...)
        .where(lambda d: d.lat < 80)
        .assign(height=lambda d: d.lat * 2)
    )
    obs, model = reports([0], [0], [281], time=T0 + 12 * HOUR), still(ds, noise=0.1)
    same(
        xda.assimilate(ds.chunk(member=2), obs, model, error=1, seed=0, store=path),
        xda.assimilate(ds, obs, model, error=1, seed=0),
    )
    other = path.with_stem("forecast")
    xda.forecast(ds, model, steps=1, seed=0, store=other)
    same(
        xda.forecast(ds, model, steps=2, seed=0, store=other),
        xda.forecast(ds, model, steps=2, seed=0),
    )


@pytest.mark.slow
def test_a_full_disk_at_any_write_loses_no_finished_step(path, monkeypatch):
    expected, left, steps = run(method=BPF(lag=1), until=3), [0], []

    def limited(function):
        def write(*args):
            left[0] -= 1
            if not left[0]:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*args)

        return write

    def torn(self, *args):  # the disk fills in the middle of the journal's line
        if left[0] == 1:
            with (self.folder / "steps.jsonl").open("a") as file:
                file.write('{"diagnos')
        return limited(commit)(self, *args)

    commit, advance = _journal.Journal.commit, Cycle.advance
    monkeypatch.setattr(_journal.Journal, "commit", torn)
    monkeypatch.setattr(Cycle, "advance", lambda self, k: steps.append(k) or advance(self, k))
    for owner, name in (
        (Store, "write"),
        (Store, "stage"),
        (_zarr.Zarr, "finish"),
        (_netcdf.NetCDF, "_publish"),
    ):
        monkeypatch.setattr(owner, name, limited(getattr(owner, name)))
    for count in range(1, 11):
        left[0], steps[:], own = count, [], path.with_stem(f"run{count}")
        with pytest.raises(OSError, match="No space"):
            run(store=own, method=BPF(lag=1), until=3)
        same(run(store=own, method=BPF(lag=1), until=3), expected)
        assert len(steps) <= 4  # only the step under way is taken again


@pytest.mark.slow
def test_kill_9_and_the_lock(path):
    code = f"""
import sys, xda
from xda.store import Store
from helpers import Linear
system, write = Linear(4), Store.write
def waiting(self, step, *rest):
    write(self, step, *rest)
    if step == 3:
        print("writing", flush=True)
        sys.stdin.read()
Store.write = waiting
xda.assimilate(system.start(30), system.observe(6), system.function(), seed=0, store={str(path)!r})
"""
    options = {
        "cwd": Path(__file__).parents[1],
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
    }
    with subprocess.Popen([sys.executable, "-c", code], **options) as child:
        assert child.stdout.readline() == b"writing\n"
        with pytest.raises(RuntimeError, match="another run is writing"):
            run(store=path)
        child.send_signal(signal.SIGKILL)
    with Store(path) as store:
        assert len(store.entries) == 3
    same(run(store=path), run())


def test_another_run_is_refused_by_name(path):
    obs = SYSTEM.observe(6)
    run(store=path, until=3)
    late = xda.Observations(obs.values.where(obs.values.time < 2, 0), error=0.5)
    moved = xda.Observations(obs.values.assign_coords(site=[1, 3]), error=0.5)
    for change, message in [
        ({"seed": 1}, r"seed \(0, not 1\)"),
        ({"method": FAAPF(ess=3)}, r"method \(FAAPF\(\), not FAAPF\(ess=3\)\)"),
        ({"qc": False}, "qc"),
        ({"bounds": {"a": (0, 9)}}, "bounds"),
        ({"ds": SYSTEM.start(31)}, "number of members"),
        ({"ds": SYSTEM.start(30) + 1}, "first ensemble"),
        ({"model": still(SYSTEM.template, 1, noise=0.71)}, "another model"),
        ({"obs": late}, "other observations.* first at 2"),
        ({"obs": moved}, "other observations"),
        ({"error": 0.6}, "other observations"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(store=path, **change)
    same(run(store=path), run())


def test_a_foreign_file_or_a_newer_store_is_left_alone(path, monkeypatch):
    (globe().to_zarr(path, zarr_format=2) if path.suffix == ".zarr" else globe().to_netcdf(path))
    with pytest.raises(FileExistsError, match="not a store of xda"):
        run(store=path)
    xr.testing.assert_identical(xr.load_dataset(path), globe())
    with monkeypatch.context() as patch:
        patch.setattr(_journal, "FORMAT_VERSION", 3)
        run(store=path.with_stem("newer"))
    with pytest.raises(ValueError, match="version 3, which is newer"):
        run(store=path.with_stem("newer"))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["memory", "file"])
def test_a_store_lies_where_its_url_says(path, protocol, monkeypatch):
    (empty := path.parent / "empty").mkdir()
    monkeypatch.chdir(empty)
    url, method = f"{protocol}://{path}", BPF(lag=1)
    same(run(store=url, method=method, until=3), run(method=method, until=3))
    commit = _journal.Journal.commit
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(_journal.Journal, "commit", lambda *args: commit(*args) or 1 / 0)
        run(store=url, method=method)
    with Store(url) as store:
        assert len(store.entries) == 4
    same(run(store=url, method=method), run(method=method))
    assert not os.listdir(empty) and path.exists() == (protocol == "file")
    copy = empty / path.name
    fsspec.filesystem(protocol).get(str(path), str(copy), recursive=path.suffix == ".zarr")
    same(run(store=copy, method=method), run(method=method))


@pytest.mark.parametrize("host", ["", "localhost"])
def test_a_file_url_is_decoded(tmp_path, host, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "my run é.nc"
    run(store=path.as_uri().replace("//", f"//{host}", 1))
    assert path.exists() and not list(tmp_path.glob("*%*"))


def test_a_hindcast_goes_to_a_url(path):
    options = {"model": SYSTEM.function(), "steps": 2, "every": 3, "seed": 0}
    stored = xda.hindcast(run(), store=f"memory://{path}", **options)
    fsspec.filesystem("memory").get(str(path), str(path), recursive=path.suffix == ".zarr")
    for found in (stored, xda.cf.open_dataset(path)):
        np.testing.assert_array_equal(found.a, xda.hindcast(run(), **options).a)


def test_urls_that_cannot_serve_are_refused(path):
    for url, message in [
        ("nowhere://a/run.zarr", "'nowhere'.*not known"),
        ("dropbox://a/run.zarr", "'dropbox'.*dropboxdrivefs"),
        (Path("memory://a/run.zarr"), "looks like a URL"),
        ("file://runs/run.zarr", "names a host"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(store=url)
    fsspec.filesystem("memory").pipe(f"{path}/other" if path.suffix == ".zarr" else str(path), b"x")
    with pytest.raises(FileExistsError, match="not a store of xda"):
        run(store=f"memory://{path}")


def test_a_run_at_a_url_stops_when_one_on_another_machine_begins(tmp_path):
    def step(ds):
        if ds.time == 3:
            fsspec.filesystem("memory").pipe(f"{tmp_path}/run.zarr/.xda/owner", b"another")
        return ds

    model = xda.models.from_function(step, SYSTEM.template, 1.0, noise=0.7)
    with pytest.raises(RuntimeError, match="another run has begun to write"):
        run(store=f"memory://{tmp_path}/run.zarr", model=model)


def test_a_step_is_on_the_disk_before_its_line_in_the_journal(path, monkeypatch):
    flushed, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: flushed.append(os.fstat(fd).st_ino) or fsync(fd))
    commit, lines = _journal.Journal.commit, []

    def checked(journal, *args):
        commit(journal, *args)
        k, line = len(journal.entries), (journal.folder / "steps.jsonl").stat().st_ino
        values = f"a/{k - 1}.0.0" if path.suffix == ".zarr" else f"values-{k - 1}.bin"
        for name in (values, f"particles-{k}.bin"):
            (file,) = path.parent.rglob(name)
            assert file.stat().st_ino in flushed[: flushed.index(line)]
        lines.append(flushed.clear())

    monkeypatch.setattr(_journal.Journal, "commit", checked)
    run(store=path, until=2)
    assert len(lines) == 2


@pytest.mark.slow
def test_memory_does_not_grow_with_the_run(path):
    ds = xda.ensemble(xr.Dataset({"a": ("x", np.zeros(20_000))}, {"time": 0}), 10)
    xda.forecast(ds, still(ds, 1), steps=1, store=path)
    tracemalloc.start()
    xda.forecast(ds, still(ds, 1), steps=50, store=path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * ds.a.nbytes


def test_stores_of_format_1_open_and_extend(path):
    (shutil.copytree if path.suffix == ".zarr" else shutil.copy)(
        RELEASED / f"store-1{path.suffix}", path
    )
    # From a file: simulated anew, their last bits would depend on the processor.
    obs = xda.Observations(xr.load_dataset(RELEASED / "store-1-observations.nc"), error=0.5)
    stored = xr.load_dataset(path)
    extended = run(method="letkf", obs=obs, store=path)
    np.testing.assert_array_equal(extended.a[:3], stored.a)
    later = obs.sel(time=obs.values.time[3:])
    continued = xda.assimilate(
        stored, later, SYSTEM.function(), method="letkf", seed=stored.xda_seed
    )
    np.testing.assert_allclose(extended.a[3:], continued.a, atol=1e-9)


def test_stores_of_format_2_open_and_go_back(path):
    """They have four steps, of which the third lacks its first report."""
    copy = shutil.copytree if path.suffix == ".zarr" else shutil.copy
    copy(RELEASED / f"store-2{path.suffix}", path)
    obs = xda.Observations(xr.load_dataset(RELEASED / "store-1-observations.nc"), error=0.5)
    stored = xr.load_dataset(path)
    late = obs.sel(time=[3], site=obs.values.site.values[:1])
    redone = run(method="letkf", obs=late, store=path)
    np.testing.assert_array_equal(redone.a[:2], stored.a[:2])
    assert stored.n_obs.values.tolist() == [2, 2, 1, 2]
    assert redone.xda.departures(obs.sel(time=slice(1, 4))).fate.tolist() == ["used"] * 8


@pytest.mark.parametrize("kind", ["linear", "diffusion", "interpolant"])
def test_models_of_format_1_give_their_forecasts(kind):
    expected = xr.load_dataset(RELEASED / "model-1-forecasts.nc")[kind]
    run = xda.forecast(globe(2, step=45), RELEASED / f"model-1-{kind}.safetensors", steps=1, seed=0)
    np.testing.assert_allclose(run.t, expected, atol=1e-3)


class Denoised(xda.samplers.Sampler):
    """Takes the denoiser's estimate for a fixed pattern, so that no random draw enters."""

    def run(self, denoiser, levels, noise):
        return denoiser(denoiser.zero + torch.arange(48.0).sin(), 0.5)


def test_a_model_of_format_2_that_advects_and_shoots_gives_its_estimate():
    model = xda.load_model(RELEASED / "model-2-diffusion.safetensors")
    model.sampler, states = Denoised(), xr.load_dataset(RELEASED / "model-2-estimate.nc")
    run = xda.forecast(xda.ensemble(states.isel(time=0), 1), model, steps=1)
    np.testing.assert_allclose(run.vorticity.squeeze(), states.vorticity[1], atol=2e-3)


def test_a_store_of_format_1_knows_its_wrapped_denoiser(tmp_path):
    state = xr.Dataset({"a": ("x", np.zeros(3))}, {"x": np.arange(3), "time": 0})

    def forecast(shift):
        def denoiser(z, sigma, _):
            return shift + (z - shift) / (1 + sigma[:, None, None] ** 2)

        model = xda.models.from_denoiser(denoiser, state, 1, sigma_range=(0.5, 80))
        return xda.forecast(xda.ensemble(state, 2), model, steps=1, seed=0, store=path)

    path = tmp_path / "run.zarr"
    forecast(0)
    header = json.loads((path / ".xda/run.json").read_text())
    header["behaviour"][1] = [2.384091, 0.165966, -1.02102]  # as that format had it
    (path / ".xda/run.json").write_text(json.dumps(header | {"format_version": 1}))
    with pytest.raises(ValueError, match="another model"):
        forecast(5)
    assert forecast(0).attrs["xda_store_version"] == 2
