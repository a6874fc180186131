"""No writer replaces a file unasked."""

import re
import stat

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, Linear
from matplotlib.animation import FFMpegWriter

import xda
from xda.cli import main


def model(k):
    return xda.fit(Linear(2).simulate(60, seed=k), "linear", seed=0).save


def calibration(k):
    rng = np.random.default_rng(k)
    coords = {"time": T0 + 24 * HOUR * np.arange(40), "lat": [40.0, 41], "lon": [0.0, 1]}
    values = 280 + rng.normal(size=(40, 2, 2))
    history = xr.Dataset({"t": (tuple(coords), values, {"units": "K"})}, coords)
    past = xda.operators.Stations([0.5], [40.5], "t").observe(history, 0.1, seed=k)
    return xda.calibrate(past, history).save


def animation(k):
    coords = {"time": [0, 1], "y": [0, 1], "x": [0, 1]}
    field = xr.DataArray(np.random.default_rng(k).random((2, 2, 2)), coords, name="a")
    return lambda path, **options: field.xda.animate(path, dpi=20, **options)


FFMPEG = pytest.mark.skipif(not FFMpegWriter.isAvailable(), reason="there is no ffmpeg")


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        (model, "a.xda"),
        (calibration, "a.xda"),
        (animation, "a.gif"),
        pytest.param(animation, "a.mp4", marks=[FFMPEG, pytest.mark.slow]),
        pytest.param(animation, "a.webm", marks=[FFMPEG, pytest.mark.slow]),
    ],
)
def test_a_file_with_other_content_stays_unless_asked(tmp_path, writer, name):
    first, second = writer(0), writer(1)
    path, link = tmp_path / name, tmp_path / f"latest-{name}"
    for _ in range(3):
        first(path)
    path.chmod(0o600)
    link.symlink_to(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second(link)
    assert path.read_bytes() == before
    second(link, overwrite=True)
    assert path.read_bytes() != before
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_refused_model_is_kept_under_the_name_that_the_error_gives(tmp_path):
    (path := tmp_path / "model.safetensors").write_text("notes")
    with pytest.raises(FileExistsError) as refusal:
        model(0)(path)
    (kept,) = re.findall(r"\S+model-1\.safetensors", str(refusal.value))
    model(0)(kept)  # which is no error only if it holds that model
    assert xda.load_model(kept).dt == 1
    assert path.read_text() == "notes"


def test_the_command_line_replaces_a_model_only_by_force(tmp_path):
    Linear(2).simulate(60).to_netcdf(tmp_path / "history.nc")
    (path := tmp_path / "model.xda").write_text("notes")
    command = f"fit {tmp_path}/history.nc --kind linear -o {path}".split()
    assert (main(command), path.read_text()) == (1, "notes")
    assert main([*command, "--force"]) == 0
    assert xda.load_model(path).dt == 1


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc", "a.ioda.nc"])
def test_rewritten_reports_keep_their_mode_and_link(tmp_path, name):
    def reports(value):
        frame = pd.DataFrame({"time": [T0], "lon": 1.0, "lat": 41.0, "t2m": value})
        return xda.read_observations(frame, units={"t2m": "K"}, error=1)

    path, link = tmp_path / name, tmp_path / f"latest-{name}"
    xda.write_observations(reports(280.0), path)
    path.chmod(0o600)
    link.symlink_to(path)
    xda.write_observations(reports(281.0), link, overwrite=True)
    assert list(xda.read_observations(path).to_dataframe().value) == [281]
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600


def prior_file(path, names):
    fields = {name: (("lat", "lon"), np.full((2, 2), float(k))) for k, name in enumerate(names)}
    xr.Dataset(fields, {"lat": [40.0, 41], "lon": [0.0, 1]}).to_netcdf(path)
    return xda.ensemble(path, 1)


def test_a_rewritten_ensemble_keeps_its_mode_and_link(tmp_path):
    prior = prior_file(like := tmp_path / "prior.nc", ["a"])
    (link,) = xda.write_ensemble(prior + 1, tmp_path / "new", like=like)
    path = link.rename(tmp_path / "kept.nc")
    path.chmod(0o600)
    link.symlink_to(path)
    xda.write_ensemble(prior + 2, tmp_path / "new", like=like, overwrite=True)
    assert (xr.load_dataset(path).a == 2).all()
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_no_field_overwrites_one_of_a_like_name(tmp_path):
    names = ["a b", "a_b", "NO2", "no2"]
    prior = prior_file(like := tmp_path / "prior.nc", names)
    (path,) = xda.write_ensemble(prior + 10, tmp_path / "new", like=like)
    written = xr.load_dataset(path)
    assert [float(written[name].mean()) for name in names] == [10, 11, 12, 13]
