"""A store touches only its own files, and knows when it is damaged or is another model's."""

import os
import shutil
import stat
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, Linear, flat, still

import xda
from xda.store import _identity

SYSTEM = Linear(4)
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(params=["run.zarr", "run.nc"])
def path(request, tmp_path):
    return tmp_path / request.param


def run(store, steps=3):
    return xda.forecast(SYSTEM.start(30), SYSTEM.function(), steps=steps, seed=0, store=store)


def stopped(path, monkeypatch):
    """The folder of the journal of a run that took three steps, and was stopped before its end."""
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(xda.store.Store, "finish", lambda *_: 1 / 0)
        run(path)
    return path / ".xda" if path.suffix == ".zarr" else path.with_name("run.nc.part")


def zero(path, start=0, count=800):
    data = bytearray(path.read_bytes())
    data[start : start + count] = bytes(len(data[start : start + count]))
    path.write_bytes(data)


def test_the_users_files_beside_a_store_stay(tmp_path):
    files = {"notes.json": "{}", "old/values-0.bin": "1", "values-best.bin": "2"}
    for name, text in files.items():
        (tmp_path / "run.nc.part" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "run.nc.part" / name).write_text(text)
    for steps in (2, 3):
        np.testing.assert_array_equal(run(tmp_path / "run.nc", steps).a, run(None, steps).a)
    found = (path for path in (tmp_path / "run.nc.part").rglob("*") if path.is_file())
    assert {str(p.relative_to(tmp_path / "run.nc.part")): p.read_text() for p in found} == files


def test_they_stay_at_a_url_too(tmp_path):
    system = fsspec.filesystem("memory")
    system.pipe(f"{tmp_path}/run.nc.part/notes", b"mine")
    run(f"memory://{tmp_path}/run.nc")
    assert system.find(str(tmp_path)) == [f"{tmp_path}/run.nc", f"{tmp_path}/run.nc.part/notes"]


def test_an_extended_store_keeps_its_mode_and_its_link(tmp_path):
    run(tmp_path / "run.nc", 1).close()
    (tmp_path / "run.nc").chmod(0o600)
    (tmp_path / "latest.nc").symlink_to("run.nc")
    run(tmp_path / "latest.nc", 2).close()
    assert stat.S_IMODE((tmp_path / "run.nc").stat().st_mode) == 0o600
    assert xr.load_dataset(tmp_path / "run.nc").sizes["time"] == 2


def twenty(change):
    ds = xr.Dataset({f"v{k}": ("x", np.arange(200.0)) for k in range(20)}, {"time": 0})
    model = xda.models.from_function(lambda ds: change(0.9 * ds), ds, 1)
    return {"ds": xda.ensemble(ds, 2), "model": model, "steps": 2, "seed": 0}


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_model_that_changed_in_one_variable_of_twenty(path, elsewhere, monkeypatch):
    xda.forecast(**twenty(lambda ds: ds), store=path).close()
    if elsewhere:
        monkeypatch.setattr(_identity, "_machine", lambda _: "another")
    with pytest.raises(ValueError, match="another model"):
        xda.forecast(**twenty(lambda ds: ds.assign(v7=ds.v7 + 1)), store=path)
    again = xda.forecast(**twenty(lambda ds: ds / 3 * 3), store=path)  # it only rounds otherwise
    assert again.v7[-1, 0, 100] == pytest.approx(81)


@pytest.mark.parametrize("cell", [1, 2, 199])
def test_a_model_that_changed_in_one_cell(tmp_path, cell):
    xda.forecast(**twenty(lambda ds: ds), store=tmp_path / "run.zarr")
    other = twenty(lambda ds: ds.assign(v7=ds.v7 + 0.1 * (ds.x == cell)))
    with pytest.raises(ValueError, match="another model"):
        xda.forecast(**other, store=tmp_path / "run.zarr")


def cut(path, lines, more=0):
    text = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(text[:lines]) + text[lines][:more])


def second_step(folder):
    return folder.parent / "a/1.0.0" if folder.name == ".xda" else folder / "values-1.bin"


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda folder: second_step(folder).unlink(), "step 2 is missing"),
        (lambda folder: zero(second_step(folder), 100, 8), "step 2 is missing or has changed"),
        (lambda folder: zero(folder / "particles-3.bin"), "particles-3.bin"),
        (lambda folder: (folder / "particles-3.bin").unlink(), "particles-3.bin"),
        (lambda folder: cut(folder / "steps.jsonl", 1, 30), "journal ends at step 1"),
        (lambda folder: zero(folder / "details-0.bin"), "details-0.bin"),
        (lambda folder: cut(folder / "steps.jsonl", 0), "journal ends at step 0"),
        (lambda folder: edit(folder / "steps.jsonl", '"frames": 1', '"frames": 2'), "journal"),
        (lambda folder: (folder / "run.json").unlink(), "run.json"),
    ],
)
def test_a_damaged_store_is_refused_by_name(path, harm, cause, monkeypatch):
    harm(stopped(path, monkeypatch))
    for steps in (3, 5):
        with pytest.raises(ValueError, match=f"{path.name} is damaged: .*{cause}"):
            run(path, steps)


@pytest.mark.parametrize("name", ["a", "time", "xda_journal/particles-3.bin", None])
def test_a_finished_netcdf_store_that_is_damaged(tmp_path, name):
    run(path := tmp_path / "run.nc").close()
    if name is None:
        os.truncate(path, path.stat().st_size // 2)
    else:
        with netCDF4.Dataset(path, "r+") as file:
            file[name][1:] = 0
    with pytest.raises(ValueError, match=r"run\.nc is damaged"):
        run(path, 5)
    assert os.listdir(tmp_path) == ["run.nc"]


def test_a_chunk_that_is_lost_at_a_url(tmp_path):
    run(url := f"memory://{tmp_path}/run.zarr")
    fsspec.filesystem("memory").rm(f"{tmp_path}/run.zarr/a/1.0.0")
    with pytest.raises(ValueError, match=r"damaged.*'a/1\.0\.0'"):
        run(url)


def test_a_chunk_that_is_lost_from_a_store_without_checksums(tmp_path):
    shutil.copytree(RELEASED / "store-1.zarr", path := tmp_path / "run.zarr")
    (path / "a/1.0.0").unlink()
    obs = xda.Observations(xr.load_dataset(RELEASED / "store-1-observations.nc"), error=0.5)
    with pytest.raises(ValueError, match=r"damaged.*'a/1\.0\.0'"):
        xda.assimilate(SYSTEM.start(30), obs, SYSTEM.function(), method="letkf", store=path)


@pytest.mark.filterwarnings("ignore::xda.ObservationWarning")
def test_a_released_store_goes_on_though_its_reports_are_now_read_otherwise(tmp_path):
    """Its station has a height that the state has not, and reports at the start too."""
    shutil.copy(RELEASED / "store-1-stations.nc", path := tmp_path / "run.nc")
    ds, before = flat(t2m=(280, "K")), xr.load_dataset(path)

    def extended(values):
        table = pd.DataFrame({"time": T0 + 6 * HOUR * np.arange(5), "t2m": values})
        table = table.assign(lon=1, lat=41, elevation=900)
        obs = xda.read_observations(table, units={"t2m": "K"}, error=1)
        return xda.assimilate(ds, obs, still(ds), method="letkf", seed=0, store=path)

    with pytest.raises(ValueError, match=r"other observations.*06:00"):
        extended([281, 283, 283, 280, 279])
    after = extended([281, 282, 281, 280, 279])
    np.testing.assert_array_equal(after.t2m[:2], before.t2m)
    assert after.n_obs.values.tolist() == [1, 1, 1, 1]


def unrunnable(ds):
    return xda.models.from_function(lambda ds: 1 / 0, ds, "6h")


@pytest.mark.parametrize("name", ["a/b", ".zattrs", "", "a" * 300])
def test_a_name_that_a_store_cannot_hold_is_refused_before_any_step(path, name):
    ds = flat(**{name: (1, "K")})
    with pytest.raises(ValueError, match=r"cannot hold the name.*rename"):
        xda.forecast(ds, unrunnable(ds), steps=1, store=path)


def test_so_is_an_attribute(tmp_path):
    ds = flat(t=(280, "K")).assign_attrs(settings={"a": 1})
    calls = []
    model = xda.models.from_function(lambda ds: calls.append(ds.time) or ds, ds, "6h")
    with pytest.raises(ValueError, match=r"NetCDF cannot hold.*settings"):
        xda.forecast(ds, model, steps=5, store=tmp_path / "run.nc")
    assert len(calls) == 1  # by which the store would know its model
    assert not os.listdir(tmp_path)


def test_names_that_are_alike_all_return(path):
    names = ["a b", "a_b", "t", "t_qc", "NO2", "no2", "温度", "湿度", "a[1]*"]
    ds = flat(**{name: (k, {}) for k, name in enumerate(names)})
    for steps in (1, 2):
        stored = xda.forecast(ds, still(ds), steps=steps, store=path)
        assert [float(stored[name].mean()) for name in names] == list(range(len(names)))
