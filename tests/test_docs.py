"""The code in the README, the manual and those gallery scripts that the manual's build skips."""

import logging
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, globe

import xda
from xda.observations import Fate

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(p.read_text("utf-8"))
]
pytestmark = pytest.mark.filterwarnings("default::xda.ObservationWarning")


def write_a_users_files():
    """Those that the README names: about 280 ± 2 K, and a station that reads 10 °C."""
    ds = globe(200).rename(t="t2m")
    ds.isel(member=slice(20)).to_netcdf("ensemble.nc")
    times = T0 - 6 * HOUR * np.arange(200, 0, -1)
    ds.drop_vars("time").rename(member="time").assign_coords(time=times).to_netcdf("history.nc")
    Path("stations.csv").write_text("Time,Lon,Lat,Temp (°C)\n2020-01-01 00:00,20,40,10\n", "utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, request):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: logging.getLogger("xda").setLevel(logging.NOTSET))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    if "<!-- needs: XDA_DATA -->" in text:
        Path("gencast").symlink_to(request.getfixturevalue("data") / "gencast")
    if page.name == "README.md":
        write_a_users_files()
    for language, code in BLOCK.findall(text):
        if language == "bash":
            assert subprocess.run(["bash", "-ec", code]).returncode == 0
        else:
            exec(compile(code, page.name, "exec"), namespace)
    if page.name == "README.md":  # the first example is also the first picture
        posterior, truth = (
            namespace[name].sel(longitude=slice(-2, 8), latitude=slice(48, 42))
            for name in ("posterior", "truth")
        )
        assert posterior.xda.skill(truth, dim=...).msl < 150  # over France
        assert 0.7 < posterior.xda.ssr(truth, dim=...).msl < 1.4
        for name in ("analysis", "cycled"):
            at_station = namespace[name].t2m.sel(lon=20, lat=40)
            assert float(at_station.mean()) == pytest.approx(283.15, abs=1.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_the_air_temperature_script(data):
    found = runpy.run_path(str(ROOT / "gallery/real_2_air_temperature.py"))
    posterior, free = (
        found[name].xda.skill(found["truth"], dim=...).air for name in ("posterior", "free")
    )
    assert posterior < 0.8 * free


@pytest.mark.slow
def test_the_storm_script(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "gallery/real_1_storm.py"))
    low = {"time": "2009-01-24T12", "longitude": 2.5, "latitude": 45}
    analysed, true = (found[name].msl.sel(low).mean() for name in ("posterior", "truth"))
    assert float(analysed) == pytest.approx(float(true), abs=300)


def test_no_link_of_the_readme_or_the_contributors_page_is_broken():
    """Sphinx checks those of the manual."""
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md"):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (ROOT / path).exists(), path
            if anchor:
                titles = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles
                ]


def test_the_manual_explains_every_fate():
    page = (ROOT / "docs/reference/warnings.md").read_text("utf-8")
    cells = re.findall(r"^\| (.*?) \|", page.split("## Fates")[1], re.MULTILINE)[1:]
    explained = {name for cell in cells for name in cell.split(", ")}
    assert explained == {fate.label for fate in Fate} | {"not recorded"}


@pytest.mark.slow
def test_the_monitoring_script(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ax = runpy.run_path(str(ROOT / "gallery/real_4_monitoring.py"))["ax"]
    assert ax.get_yticklabels()[0].get_text() == "07255"


@pytest.mark.slow
def test_the_daily_job_script(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(ROOT / "gallery/real_6_daily_job.py"))
    at_once = xda.assimilate(script["ds"], script["obs"], seed=0)
    assert script["posterior"].msl.equals(at_once.msl)
    assert script["table"]["impact"].sum() < 0


@pytest.mark.slow
def test_the_speedy_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", "."])
    grid = {"level": [0.34, 0.835], "lat": np.arange(-75, 90, 30), "lon": np.arange(0, 360, 30)}
    ones = xr.DataArray(1.0, grid, list(grid))
    truth = xr.Dataset({"v": ones, "q": (0.01 * ones.level * ones).assign_attrs(units="kg kg-1")})
    truth.to_netcdf("speedy_truth.nc")
    truth.expand_dims(member=[0, 1]).to_netcdf("speedy_faapf.nc")
    figure = runpy.run_path(str(ROOT / "gallery/real_5_speedy.py"))["figure"]
    (drawn,) = (ax for ax in figure.axes if ax.get_title().startswith("True humidity"))
    np.testing.assert_allclose(drawn.collections[0].get_array(), 8.35)  # in g/kg


@pytest.mark.slow
def test_the_gencast_script(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [str(data / "gencast" / name) for name in ("checkpoint.npz", "", "example_batch.nc")]
    monkeypatch.setattr(sys, "argv", ["", *files, "--members", "3", "--levels", "3"])
    runpy.run_path(str(ROOT / "gallery/real_3_gencast.py"))
    assert xr.open_zarr("subsampled.zarr").n_obs.values.tolist() == [13 * 4 * 6]
