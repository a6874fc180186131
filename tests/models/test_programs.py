"""A program on disk is a model like any other, and its failures cost only the member."""

import os
import shlex
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from helpers import T0, globe, reports

import xda
from xda.cli import main
from xda.models import from_command, from_function

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")
DAY = np.timedelta64(1, "D")
COPY = ["cp", "{input}", "{output}"]
ROLL = """
import shutil, sys, netCDF4, numpy
with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
    file["t"][:] = numpy.roll(file["t"][:], 1, -1)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "my {member} runs"
    folder.mkdir()
    monkeypatch.chdir(folder)
    Path("roll.py").write_text(ROLL)
    return folder


def script(body, ds, *more, **options):
    """A model that runs `body` with the input, output and member as $1, $2 and $3."""
    Path("my model").write_text(f"#!/bin/sh\n{body}\n")
    Path("my model").chmod(0o755)
    arguments = ["./my model", "{input}", "{output}", "{member}", *more]
    return from_command(arguments, ds, "1D", **{"scratch": "scratch"} | options)


def observed(days):
    daily = [reports([10, 200], [20, -40], [281, 279], time=T0 + k * DAY) for k in days]
    return xr.concat(daily, "time")


def kept():
    return sorted(path.read_text() for path in Path("scratch").iterdir())


def is_running(pid):
    try:
        psutil.Process(pid).wait(0.5)
        return False
    except psutil.NoSuchProcess:
        return False
    except psutil.TimeoutExpired:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("noise", [None, "0.3 K"])
def test_the_analysis_is_that_of_the_same_model_in_memory(noise, tmp_path, monkeypatch):
    ds = globe(3)
    arguments = [sys.executable, "roll.py", "{input}", Path("{output}")]
    program = from_command(arguments, ds, "1D", noise=noise, scratch="scratch")
    function = from_function(lambda ds: ds.roll(lon=1), ds, "1D", noise=noise)
    scratch = Path("scratch").absolute()
    monkeypatch.chdir(tmp_path)
    ours, theirs = (
        xda.assimilate(ds, observed([1]), m, error=1, seed=0) for m in (program, function)
    )
    xr.testing.assert_equal(ours.t, theirs.t)
    assert not list(scratch.iterdir())


def test_placeholders_are_filled_and_all_other_text_is_passed_as_it_is():
    ds = globe(1).assign_coords(member=["{time}"])
    texts = ['{"a": {}} {0} {other} }{', "$HOME; `id` > x *", ""]
    model = script('printf "%s\\n" "$@" > seen; cp "$1" "$2"', ds, "-t={time}", "{{time}}", *texts)
    xda.forecast(ds, model, steps=2)
    seen = Path("seen").read_text().splitlines()
    assert seen[2:] == ["{time}", "-t=2020-01-02T00:00:00", "{time}", *texts]


def test_seeds_differ_by_member_and_step_but_not_by_batch():
    def seeds(**options):
        model = script('echo "$4" >> seen; cp "$1" "$2"', globe(3), "{seed}", jobs=1)
        Path("seen").write_text("")
        xda.forecast(globe(3), model, steps=2, **options)
        return Path("seen").read_text().split()

    first = seeds(seed=0)
    assert len(set(first)) == 6
    assert seeds(seed=0, batch_size=1) == first
    assert not set(seeds(seed=1)) & set(first)


def test_the_input_is_laid_out_like_the_templates_file():
    state = globe(1).isel(member=0, drop=True).astype("float32").expand_dims("time")
    state["t"][0, 0, 0] = np.nan
    encoding = {"time": {"units": "hours since 2019-12-31"}, "t": {"_FillValue": -999}}
    state.to_netcdf("restart.nc", encoding=encoding)
    state = xr.load_dataset("restart.nc")
    model = script('cp "$1" seen.nc; cp "$1" "$2"', state)
    heat = xr.Dataset({"heat": ("time", [1.0, 2.0])}, {"time": [T0, T0 + DAY]})
    run = xda.forecast(xda.ensemble(state, 1), model, steps=2, forcings=heat)
    np.testing.assert_array_equal(run.t[-1].squeeze(), state.t[0])
    seen = xr.load_dataset("seen.nc", decode_cf=False)
    assert (seen.t.dims, seen.t.dtype) == (("time", "lat", "lon"), "float32")
    assert (seen.t[0, 0, 0], seen.time.item(), seen.heat.item()) == (-999, 48, 2)


def test_the_output_is_read_by_its_labels_units_and_time():
    ds = globe(1)
    state = ds.isel(member=0, drop=True)
    celsius = (state.t - 273.15).assign_attrs(units="degC")[::-1].T.drop_vars("time")
    path = xr.concat(
        [celsius + k for k in range(3)], xr.DataArray(T0 + DAY * np.arange(3), dims="time")
    )
    path.to_netcdf("history.nc")
    model = script('cp history.nc "$2"', ds)
    np.testing.assert_allclose(xda.forecast(ds, model, steps=1).t.squeeze(), state.t + 1)
    with pytest.raises(FloatingPointError, match="none of its output's times is the step's end"):
        xda.forecast(ds, model, steps=3)


def test_members_run_side_by_side():
    wait = 'touch "m$3"; until [ -e m0 -a -e m1 -a -e m2 ]; do sleep 0.01; done; cp "$1" "$2"'
    run = xda.forecast(globe(3), script(wait, globe(3), jobs=3, timeout="1 min"), steps=1)
    np.testing.assert_array_equal(run.t[0], globe(3).t)


def test_a_member_that_fails_once_is_tried_again(caplog):
    once = 'if [ "$3" = 1 ] && mkdir failed; then echo node down; exit 1; fi 2>&-; cp "$1" "$2"'
    run = xda.forecast(globe(3), script(once, globe(3)), steps=1)
    np.testing.assert_array_equal(run.t[0], globe(3).t)
    assert kept() == ["node down\n"]
    assert str(next(Path("scratch").absolute().iterdir())) in caplog.text


FAULTS = {
    'cp "$1" "$2"; exit 3': "status 3",
    "kill -9 $$": "signal 9",
    "true": "wrote no output",
    'echo text > "$2"': "not NetCDF",
    'head -c 2000 "$1" > "$2"': "damaged or truncated",
    'cp small.nc "$2"': "lacks lat",
    'cp other.nc "$2"': "lacks 't'",
    'cp holes.nc "$2"': "NaN, infinity or nothing for 18 values, first in 't'",
    'cp unwritten.nc "$2"': "NaN, infinity or nothing for 18 values",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_member_that_fails_twice_is_replaced(fault, caplog):
    ds = globe(3)
    state = ds.isel(member=0, drop=True)
    state.isel(lat=slice(1, None)).to_netcdf("small.nc")
    state.rename(t="u").to_netcdf("other.nc")
    state.where(state.lat > -80).to_netcdf("holes.nc")
    state.where(state.lat > -80, 9.96921e36).to_netcdf("unwritten.nc")
    model = script(f'echo "I am $3"; if [ "$3" = 1 ]; then {fault}; else cp "$1" "$2"; fi', ds)
    with pytest.warns(xda.EnsembleWarning, match="replaced"):
        run = xda.forecast(ds, model, steps=1, seed=0, batch_size=1)
    assert run.n_replaced == 1
    np.testing.assert_array_equal(run.t[0, [0, 2]], ds.t[[0, 2]])
    assert any(np.array_equal(run.t[0, 1], ds.t[k]) for k in (0, 2))
    assert kept() == ["I am 1\n"] * 2
    assert FAULTS[fault] in caplog.text


def test_a_program_that_hangs_is_ended_with_all_that_it_started():
    # One child has lost its parent, and one ignores the polite signal.
    hang = "(sleep 60 & echo $! >> pids); (trap '' TERM; exec sleep 60) & echo $! $$ >> pids; wait"
    with pytest.raises(FloatingPointError, match=r"longer than the timeout of 0\.5 s"):
        xda.forecast(globe(1), script(hang, globe(1), timeout=0.5), steps=1)
    pids = [int(pid) for pid in Path("pids").read_text().split()]
    assert len(pids) == 6
    assert not any(map(is_running, pids))


def test_an_interrupt_leaves_no_process_and_no_file(monkeypatch):
    def interrupt(seconds):
        if Path("pid").exists():
            monkeypatch.setattr(time, "sleep", sleep)
            raise KeyboardInterrupt
        sleep(seconds)

    sleep = time.sleep
    model = script("echo $$ > new; mv new pid; exec sleep 60", globe(1))
    monkeypatch.setattr(time, "sleep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        xda.forecast(globe(1), model, steps=1)
    assert not is_running(int(Path("pid").read_text()))
    assert not kept()


@pytest.mark.parametrize("noise", [None, 0.1])
def test_if_all_fail_the_error_shows_the_end_of_the_log(noise):
    model = script("seq 100000; printf '\\377'; echo CFL broken >&2; exit 2", globe(3), noise=noise)
    with pytest.raises(
        FloatingPointError, match=r"(?s)status 2.*\.log.*100000.*CFL broken"
    ) as info:
        xda.assimilate(globe(3), observed([1]), model, error=1, seed=0)
    assert len(str(info.value)) < 1000


def test_a_store_resumes_with_the_same_program_alone():
    ds = globe(3)
    options = {"error": 1, "seed": 0, "method": "letkf"}
    model = from_command(COPY, ds, "1D", noise=0.2)
    whole = xda.assimilate(ds, observed([1, 2]), model, **options)
    xda.assimilate(ds, observed([1]), model, store="run.zarr", **options)
    other = from_command([sys.executable, "roll.py", *COPY[1:]], ds, "1D", noise=0.2)
    with pytest.raises(ValueError, match="another model"):
        xda.assimilate(ds, observed([1, 2]), other, store="run.zarr", **options)
    broken = script("echo no licence; exit 1", ds, noise=0.2)
    with pytest.raises(FloatingPointError, match="no licence"):
        xda.assimilate(ds, observed([1, 2]), broken, store="run.zarr", **options)
    again = from_command(COPY, ds, "1D", noise=0.2)
    resumed = xda.assimilate(ds, observed([1, 2]), again, store="run.zarr", **options)
    np.testing.assert_allclose(resumed.t, whole.t)


@pytest.mark.slow
def test_on_a_cluster_even_a_workers_only_member_may_fail(client):
    ds = globe(2)
    model = script('[ "$3" = 1 ] && cp "$1" "$2"', ds)
    with pytest.warns(xda.EnsembleWarning, match="replaced"):
        run = xda.forecast(ds, model, steps=1, client=client)
    np.testing.assert_array_equal(run.t[0], ds.t[[1, 1]])
    with pytest.raises(FloatingPointError, match="disk full"):
        xda.forecast(ds, script("echo disk full; exit 1", ds), steps=1, client=client)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("cp {input} {output}", {}, "as a list"),
        ([], {}, "name its input file"),
        (["cp", "{input}", "{{output}}"], {}, "name its output file"),
        (["./absent", *COPY[1:]], {}, "cannot start the program './absent'.*No such file"),
        (["./roll.py", *COPY[1:]], {}, "cannot start.*interpreter"),
        (COPY, {"timeout": 0}, "timeout must be a positive"),
        (COPY, {"timeout": "soon"}, "timeout must be a length of time"),
        (COPY, {"jobs": 0}, "jobs must be a whole number"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xda.forecast(globe(2), from_command(arguments, globe(2), "1D", **options), steps=1)


def test_the_command_line_runs_a_program(capsys):
    globe(2).to_netcdf("ens.nc")
    program = shlex.join([sys.executable, "roll.py", *COPY[1:]])
    start = ["hindcast", "ens.nc", "--steps", "1", "-o", "out.nc"]
    assert main([*start, "--program", program]) == main([*start, "--timeout", "9"]) == 1
    errors = capsys.readouterr().err
    assert "needs --dt" in errors and "--timeout goes with --program" in errors
    assert (
        main([*start, "--program", program, "--dt", "1D", "--timeout", "1 min", "--jobs", "2"]) == 0
    )
    last = xr.load_dataset("out.nc").t.values.reshape(-1, *globe(2).t.shape)[-1]
    np.testing.assert_array_equal(last, globe(2).t.roll(lon=1))
