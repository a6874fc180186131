import re
from pathlib import Path

import pytest
from helpers import HOUR, T0, globe, still

import xda
from xda.cli import main


@pytest.mark.slow
def test_a_report_stands_alone_and_tells_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"<b>{k},2020-01-01 06:00,{40 * k},10,{t}" for k, t in enumerate([280, 281, 279, 325])]
    Path("obs.csv").write_text("\n".join(["station,time,lon,lat,t [K]", *rows]))
    obs = xda.read_observations("obs.csv", error=1)
    ds = globe()
    run = xda.assimilate(ds, obs, still(ds, noise=0.3), seed=0)
    truth = globe(1, 4).isel(member=0).assign_coords(time=T0 + 6 * HOUR)
    run.to_netcdf("run.nc"), truth.to_netcdf("truth.nc")
    given = ["--obs", "obs.csv", "--error", "1", "--truth", "truth.nc", "--title", "<script>"]
    assert main(["report", "run.nc", *given]) == 0

    page = Path("report.html").read_text("utf-8")
    assert "<script" not in page and "<b>" not in page and "not drawn" not in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 6
    cells = " ".join(re.findall(r"<td>(.*?)</td>", page))
    assert f"t K {float(run.xda.skill(truth, dim=...).t):.3g}" in cells
    assert "background check 1 used 3" in cells
    assert main(["report", "run.nc"]) == 1  # it exists
