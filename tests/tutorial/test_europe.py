from pathlib import Path

import pytest
import xarray as xr

import xda
from xda.cli import main
from xda.tutorial import optimal_interpolation, seasonal_cycle


@pytest.mark.slow
def test_the_baselines_give_the_figures_of_an_independent_implementation(data):
    _, obs, truth = xda.tutorial.load("europe")
    past = xr.open_mfdataset(xda.tutorial.fetch("*_ei.nc")).sel(time=slice("2000", "2008")).load()
    times = truth.time[1:]
    withheld = xda.tutorial.withheld()
    assert not set(withheld.to_dataframe().station) & set(obs.to_dataframe().station)
    for analysis, expected in (
        (seasonal_cycle(past, times), [1063, 3.65, 1262, 1321]),
        (optimal_interpolation(past, obs, times), [497, 3.36, 731, 66]),
    ):
        scores = analysis.expand_dims("member").xda
        found = [*scores.skill(truth).mean("time").values(), scores.skill(withheld, dim=...).msl]
        assert list(map(float, found)) == pytest.approx(expected, rel=0.002)


@pytest.mark.slow
def test_the_demo_beats_optimal_interpolation_aloft(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "europe"]) == 0
    lines = capsys.readouterr().out.splitlines()
    classical, ours = (
        [float(cell) for cell in line.split()[-4:]]
        for line in lines
        if line.startswith(("Optimal interpolation", "xda (FA-APF"))
    )
    assert ours[1] < 0.92 * classical[1] and ours[2] < 0.95 * classical[2]
    assert xr.load_dataset("posterior.nc").sizes["time"] == 89
    assert Path("posterior.png").stat().st_size > 50_000


def test_more_steps_than_there_are_days_are_refused():
    with pytest.raises(ValueError, match="ends with 2010, after 729 steps"):
        xda.tutorial.load("europe", steps=730)
