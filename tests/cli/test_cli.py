import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import globe

import xda
from xda.cli import main

RUN = (
    "assimilate ens.nc --obs obs.csv --columns temp=t --units t=degC --error 't=0.5 K' --seed "
    "0 -o out.nc"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe().to_netcdf("ens.nc")
    globe(1, seed=4).isel(member=0).to_netcdf("truth.nc")
    Path("obs.csv").write_text(
        "id;lon;lat;time;temp\n=1+1;10;20;2020-01-01;8,5\nB;200;-40;2020-01-01;6\n"
    )


def xda_(line):
    return main(shlex.split(line))


def test_the_command_line_gives_pythons_result(capsys):
    assert xda_(f"{RUN} --radius '3000 km' --bounds t=:281 --departures table.csv") == 0
    obs = xda.read_observations("obs.csv", columns={"temp": "t"}, units={"t": "degC"}, error=0.5)
    expected = xda.assimilate(
        globe(), obs, method=xda.filters.LETKF("3000 km"), bounds={"t": (None, 281)}, seed=0
    )
    xr.testing.assert_equal(xr.load_dataset("out.nc"), expected)
    assert pd.read_csv("table.csv")["station"].tolist() == ["'=1+1", "B"]
    assert "2 used" in capsys.readouterr().err

    assert xda_("score out.nc --truth truth.nc -o scores.csv") == 0
    crps = expected.xda.crps(xr.load_dataset("truth.nc")).t.item()
    assert pd.read_csv("scores.csv")["crps"].item() == pytest.approx(crps)
    assert f"{crps:.4g}" in capsys.readouterr().out
    assert xda_("plot out.nc --truth truth.nc --obs obs.csv -o map.png") == 0
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_the_printed_scores_average_squares_over_the_whole_run(capsys):
    times = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    ds = xr.Dataset({"a": (("time", "member"), [[-1.0, 1], [-3, 3]])}, {"time": times})
    ds.to_netcdf("two.nc")
    xr.Dataset({"a": ("time", [1.0, 7])}, {"time": times}).to_netcdf("true.nc")
    assert xda_("score two.nc --truth true.nc") == 0
    assert capsys.readouterr().out.split()[-4:-1] == ["5", "3.162", "0.6325"]


@pytest.mark.filterwarnings("default::xda.ObservationWarning")
def test_a_lost_station_is_named_once_and_a_rejected_one_can_be_skipped(capsys):
    rows = ["A,10,20,8", "B,200,-40,55", "C,10,95,8"]
    Path("obs.csv").write_text(
        "time,id,lon,lat,temp\n" + "".join(f"2020-01-01,{r}\n" for r in rows)
    )
    assert xda_(RUN) == 0
    assert capsys.readouterr().err.count("'C'") == 1
    flags = "--obs obs.csv --columns temp=t --units t=degC"
    assert xda_(f"score out.nc {flags} --accepted out.nc -o a.csv") == 0
    assert xda_(f"score out.nc {flags} -o b.csv") == 0
    assert pd.read_csv("a.csv")["skill"].item() < 1 < 30 < pd.read_csv("b.csv")["skill"].item()


def test_output_is_replaced_only_when_asked_and_only_by_a_whole_file(monkeypatch):
    Path("out.nc").write_text("precious")
    assert xda_(RUN) == 1

    def full_disk(self, path):
        Path(path).write_text("half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(xr.Dataset, "to_netcdf", full_disk)
        assert xda_(f"{RUN} --force") == 1
    assert Path("out.nc").read_text() == "precious"
    assert sorted(p.name for p in Path().iterdir()) == ["ens.nc", "obs.csv", "out.nc", "truth.nc"]
    assert xda_(f"{RUN} --force") == 0
    assert xr.load_dataset("out.nc").n_obs == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ens.nc", "none.nc", "no file matches none.nc"),
        ("ens.nc", "obs.csv", "not NetCDF"),
        ("ens.nc", "truth.nc", "--members"),
        ("t=degC", "t=Pa", "from 'K' to 'Pa'"),
        ("--error 't=0.5 K'", "", "pass --error"),
        ("temp=t", "tmp=t", "no column or variable 'tmp'"),
        ("--seed 0", "--model obs.csv", "not an xda model"),
        ("--seed 0", "--method bpf --radius 5", "--radius is no setting of BPF"),
        ("--seed 0", "--method bpf --vertical-radius 2", "--vertical-radius is no setting"),
        ("--seed 0", "--relaxation 2", "relaxation must"),
        ("--seed 0", "--time 1999", "the files hold 2020-01-01"),
        ("--seed 0", "--skip-stations C", "no station 'C'"),
        ("out.nc", "none/out.nc", "folder is missing"),
    ],
)
def test_bad_input_gets_one_line(old, new, message, capsys):
    assert xda_(RUN.replace(old, new)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("xda: error: ") and message in line


def test_bad_usage_exits_with_2():
    with pytest.raises(SystemExit, match="2"):
        xda_("assimilate ens.nc")


def test_the_lorenz63_demo(capsys):
    assert xda_("demo lorenz63 --steps 8") == 0
    _, _, truth = xda.tutorial.load("lorenz63", steps=8)
    skill = float(xr.load_dataset("posterior.nc").state[4:].xda.skill(truth, dim=...))
    assert f"{skill:.3g}" in capsys.readouterr().out
    assert Path("posterior.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("default::xda.ObservationWarning")  # the overseas stations
def test_the_europe_case_from_the_command_line(data):
    folder = shlex.quote(str(data / "europe"))
    withheld = "7027,7130,7181,7240,7314,7481,7577,7630,7690"
    obs = (
        f"--obs {folder}/synop/synop.20090[1-3].csv.gz --stations "
        f"{folder}/synop/postesSynop.csv --columns pmer=msl --units msl=Pa"
    )
    assert xda_(f"fit {folder}/*_ei.nc --end 2008 --kind linear -o model") == 0
    start = f"{folder}/*_ei.nc --time 2009-01-01T12 --members 32 --model model"
    assert (
        xda_(
            f"assimilate {start} {obs} --error '60 Pa' --skip-stations {withheld} --seed 0 "
            "--no-qc -o out.nc"
        )
        == 0
    )
    assert xda_(f"score out.nc --truth {folder}/*_ei.nc -o grid.csv") == 0
    assert xda_(f"score out.nc {obs} --only-stations {withheld} -o withheld.csv") == 0
    msl = pd.read_csv("grid.csv").query("variable == 'msl'")["skill"]
    assert len(msl) == 89
    # The exact Kalman filter on a linear model, which uses every report too, has 482 and 67 Pa.
    np.testing.assert_allclose(
        [msl.mean(), (pd.read_csv("withheld.csv")["skill"] ** 2).mean() ** 0.5],
        [482, 67],
        rtol=0.08,
    )


def test_a_single_forecast_needs_members_and_is_told_how(capsys):
    run = RUN.replace("ens.nc", "truth.nc")
    assert xda_(run) == 1 and "--spread" in capsys.readouterr().err
    assert xda_(f"{run} --members 200 --spread 't=0.5 K' --length '3000 km'") == 0
    before, after = (xr.load_dataset(k).t.sel(lon=200, lat=-40) for k in ("truth.nc", "out.nc"))
    assert float(after.mean()) == pytest.approx((float(before) + 279.15) / 2, abs=0.15)


@pytest.mark.slow
def test_a_user_s_model_is_fitted_run_and_scored_by_lead(capsys):
    Path("halving.py").write_text("def step(ds):\n    return ds.assign(x=ds.x / 2)\n")
    rng = np.random.default_rng(0)
    x = np.zeros(400)
    heat = rng.normal(size=400)
    for k in range(399):
        x[k + 1] = x[k] / 2 + heat[k] + 0.1 * rng.normal()
    days = xr.date_range("2020-01-01", periods=400)
    xr.Dataset({"x": ("time", x), "heat": ("time", heat)}, {"time": days}).to_netcdf("past.nc")
    assert xda_("fit past.nc --kind linear --base halving:step --forcings heat -o m.xda") == 0
    line = "hindcast past.nc --model m.xda --forcings past.nc --members 16 --steps 2 --every 5"
    line += " --end 2020-12-31 --seed 0 -o cube.nc"
    assert xda_(line) == 1 and "base" in capsys.readouterr().err
    assert xda_(f"{line} --base halving:step") == 0
    skill = xda.open_ensemble("cube.nc")[["x"]].xda.by_lead(xr.load_dataset("past.nc")).x
    np.testing.assert_allclose(skill, [0.1, 0.112], rtol=0.2)
    assert xda_("score cube.nc --truth past.nc") == 0
    assert f"{float(skill[1]):.4g}" in capsys.readouterr().out
    assert xda_("plot cube.nc --kind lead --variable x --truth past.nc -o lead.png") == 0


def test_darts_types_reach_the_departures():
    assert xda_(f"{RUN} --departures obs_seq.final --departures-types t=BUOY_TEMPERATURE") == 0
    assert "BUOY_TEMPERATURE" in Path("obs_seq.final").read_text()


def test_fields_that_were_not_stepped_are_carried_if_asked():
    ds = globe().assign(q=lambda ds: 0 * ds.t.drop_attrs() + 1)
    ds.to_netcdf("ens.nc")
    Path("still.py").write_text("from helpers import globe, still\nmodel = still(globe())\n")
    Path("obs.csv").write_text("lon,lat,time,t (K)\n10,20,2020-01-01 06:00,281\n")
    run = "assimilate ens.nc --variables t --obs obs.csv --error 1 --model still:model --write-back"
    for flags, names in [("a", {"t"}), ("b --carry q", {"t", "q"}), ("c --carry", {"t", "q"})]:
        assert xda_(f"{run} {flags}") == 0
        assert set(xr.load_dataset(f"{flags[0]}/ens.nc")) == names


@pytest.mark.parametrize(
    "flags",
    ["2020-01-01", "2020010100", "2020-01-01T01:00+01:00", "'2020-01-01 09' --timezone Japan"],
)
def test_reports_whose_file_has_no_time_can_be_given_one(flags, capsys):
    assert xda_(RUN.replace("out.nc", "expected.nc")) == 0
    assert xda_(f"{RUN} --obs-time 2020-01-01") == 1
    assert "times of their own" in capsys.readouterr().err
    Path("obs.csv").write_text("id;lon;lat;temp\nA;10;20;8,5\nB;200;-40;6\n")
    assert xda_(RUN) == 1
    assert "pass --obs-time" in capsys.readouterr().err
    assert xda_(f"{RUN} --obs-time noon") == 1
    assert "--obs-time must be a date" in capsys.readouterr().err
    assert xda_(f"{RUN} --obs-time {flags} --departures table.csv") == 0
    xr.testing.assert_equal(xr.load_dataset("out.nc"), xr.load_dataset("expected.nc"))
    assert pd.read_csv("table.csv")["fate"].tolist() == ["used", "used"]


def test_two_runs_are_compared_as_in_python(capsys):
    times = pd.date_range("2020-01-01", periods=8)
    runs = {}
    for k, name in enumerate(["a", "b", "true"]):
        frames = [globe(4, seed=10 * k + day).drop_vars("time") for day in range(8)]
        runs[name] = xr.concat(frames, "time").assign_coords(time=times)
    runs["true"] = runs["true"].isel(member=0)
    for name, ds in runs.items():
        ds.to_netcdf(f"{name}.nc")
    line = "compare a.nc b.nc --truth true.nc --start 2020-01-02 --score brier"
    assert xda_(line) == 1
    assert "--threshold goes with --score brier" in capsys.readouterr().err
    assert xda_(f"{line} --threshold 't=7 degC' -o table.csv --scorecard card.png") == 0
    a = runs["a"].isel(time=slice(1, None))
    expected = xda.compare(a, runs["b"], runs["true"], "brier", threshold=280.15)
    columns = ["times", "a", "b", "low", "high"]
    np.testing.assert_allclose(pd.read_csv("table.csv")[columns], expected[columns])
    assert Path("card.png").read_bytes().startswith(b"\x89PNG")
