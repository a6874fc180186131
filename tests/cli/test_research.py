"""The commands for influence, impact and siting give what Python gives."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import globe

import xda
from xda.cli import main

REPORTS = "--obs obs.csv --units t=K"


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("drift.py").write_text(
        "import helpers, xda\n"
        "model = xda.models.from_function(lambda ds: ds.roll(lon=1), helpers.globe(), '1D')\n"
    )
    rows = [
        f"{name},{lon},{lat},2020-01-0{day},{280 + day - lat / 40}"
        for day in (2, 3, 4)
        for name, lon, lat in [("A", 10, 20), ("B", 200, -40), ("C", 100, 50)]
    ]
    Path("obs.csv").write_text("\n".join(["id,lon,lat,time,t", *rows]))
    globe().to_netcdf("ens.nc")
    assert (
        xda_(f"assimilate ens.nc {REPORTS} --error 1 --model drift:model --seed 0 -o run.nc") == 0
    )
    return xr.load_dataset("run.nc")


def xda_(line):
    return main(shlex.split(line))


def is_picture(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_influence_and_impact(run, capsys):
    obs = xda.read_observations("obs.csv", units={"t": "K"})
    model = xda.models.from_function(lambda ds: ds.roll(lon=1), globe(), "1D")
    east = (run.lon <= 120) & (run.lat >= 0)
    expected = xda.impact(run, obs, model, steps=1, prior=globe(), target=east)
    assert xda_(f"influence run.nc {REPORTS} --by station variable -o a.csv --map a.png") == 0
    np.testing.assert_allclose(pd.read_csv("a.csv")["influence"], expected["influence"])
    assert "B, t" in capsys.readouterr().out

    line = f"impact run.nc {REPORTS} --model drift:model --prior ens.nc --region 0 120 0 90"
    assert xda_(f"{line} --steps 1 -o b.csv --ranking b.png") == 0
    np.testing.assert_allclose(pd.read_csv("b.csv")["impact"], expected["impact"])
    best = expected.groupby("station")["impact"].sum().idxmin()
    assert capsys.readouterr().out.splitlines()[1].split()[0] == best
    assert is_picture("a.png") and is_picture("b.png")

    assert xda_(f"{line} --steps 1 -o b.csv") == 1
    assert xda_(f"{line} --steps 5") == 1
    assert xda_(f"influence run.nc {REPORTS} --by colour") == 1
    errors = capsys.readouterr().err
    assert "b.csv exists" in errors and "pass --truth" in errors and "sum by 'colour'" in errors


def test_siting(run, capsys):
    line = "siting run.nc --variable t --error '0.5 K' --count 2"
    assert xda_(f"{line} --within -50 50 -90 0 -o sites.nc --map sites.png") == 0
    where = ((run.lon <= 50) | (run.lon >= 310)) & (run.lat <= 0)
    expected = run.xda.siting("t", 0.5, count=2, where=where)
    xr.testing.assert_allclose(xr.load_dataset("sites.nc"), expected)
    assert capsys.readouterr().out.split()[:4] == ["rank", "lat", "lon", "reduction"]
    assert is_picture("sites.png")
    assert xda_(f"{line} --level 500") == 1
    assert "has no levels" in capsys.readouterr().err
