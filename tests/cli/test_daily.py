"""`xda assimilate` as a job of cron."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, flat

from xda.cli import main
from xda.store import Store

MODEL = """
import xarray as xr
import xda

model = xda.models.from_function(lambda ds: ds, xr.load_dataset("start.nc"), "6h", noise=0.5)
"""


@pytest.mark.filterwarnings("default::xda.ObservationWarning")
def test_each_outcome_of_a_daily_job_has_its_status(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flat(t2m=(280, "K")).isel(member=0, drop=True).to_netcdf("start.nc")
    (tmp_path / "daily_model.py").write_text(MODEL)
    table = pd.DataFrame({"time": T0 + 6 * HOUR * np.arange(1, 5), "t2m": [280.5, 281, 280, 279.5]})
    table = table.assign(station="A", lon=1, lat=41)
    command = (
        "assimilate start.nc --members 8 --spread 1 --model daily_model:model --store run.zarr"
    )
    command = [*command.split(), "--keep", "1", "--biases", "t2m=0.5 K:0.01", "--quiet"]

    def job(rows, *flags):
        rows.to_csv("today.csv", index=False)
        return main([*command, "--obs", "today.csv", "--error", "1", "--units", "t2m=K", *flags])

    assert job(table[1:]) == 0
    assert job(table[:1]) == 0
    assert "1 report that came too late" in capsys.readouterr().err
    assert main([*command, "--until", str(T0 + 30 * HOUR)]) == 0
    assert xr.open_zarr("run.zarr").n_obs.values.tolist() == [0, 1, 1, 1, 0]

    other = table.assign(t2m=table.t2m + 1)
    assert job(other, "--force") == 3
    assert "pass --restart to start it afresh" in capsys.readouterr().err
    with Store("run.zarr"):
        assert job(table) == 75
    assert job(other, "--restart") == 0
    assert xr.open_zarr("run.zarr").n_obs.values.tolist() == [1, 1, 1, 1]
