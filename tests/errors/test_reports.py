"""Laws on their way through reports, files, stores and the command line."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HOUR, T0, globe, reports, scalar, still
from scipy import stats

import xda
from xda.cli import main
from xda.errors import Censored, Exceeds, Relative, StudentT
from xda.operators import Stations, Subsample

LON = [10, 100, 200, 300]
LAT = [20, -30, 50, 0]
# With four reports of temperature, as text too.
LAWS = {
    "StudentT(0.9 degF, dof=3)": (StudentT("0.9 degF", 3), [8, 6, 19, 5]),
    "Relative(0.002, '0.3 K')": (Relative(0.002, "0.3 K"), [281, 279, 282, 278]),
    "Censored(StudentT(0.5), below=6, above=281.15 K)": (
        Censored(StudentT(0.5), 6, "281.15 K"),
        [8, 6, 7, 5],
    ),
    "Exceeds(7 degC, wrong=0.05)": (Exceeds("7 degC", 0.05), [1, 0, 1, 0]),
}
each_law = pytest.mark.parametrize("text", LAWS)


def stations(text, time=T0, error=None):
    law, values = LAWS[text]
    ds = reports(LON, LAT, values, "K" if max(values) > 200 else "degC", time, station=list("ABCD"))
    return xda.Observations(ds, error=error or law)


def analysis(obs, **options):
    return xda.assimilate(globe(), obs, method=xda.filters.LETKF("5000 km"), **options).t


def simulated(law, value=10.0):
    truth = xr.Dataset({"tp": ("x", np.full(20_000, value), {"units": "mm"})})
    return Subsample(x=1).observe(truth, law, seed=0).values.tp.values


def test_observe_draws_from_each_law():
    assert stats.kstest(simulated(StudentT("0.2 cm", 3)), stats.t(3, 10, 2).cdf).pvalue > 0.01
    assert stats.kstest(simulated(Relative(0.4, 3)), stats.norm(10, 5).cdf).pvalue > 0.01
    censored = simulated(Censored(1, below="0.9 cm", above=12))
    assert (censored.min(), censored.max()) == (9, 12)
    assert (censored == 9).mean() == pytest.approx(stats.norm.cdf(-1), abs=0.01)
    assert simulated(Exceeds("0.5 cm", wrong=0.1)).mean() == pytest.approx(0.9, abs=0.01)
    assert not simulated(Exceeds(0, wrong=0), 0.0).any()


@each_law
def test_every_way_to_give_a_law_means_the_same(text):
    obs = stations(text)
    law = LAWS[text][0]
    expected = analysis(obs)
    assert abs(expected - globe().t).max() > 0.3
    table = obs.to_dataframe().drop(columns=["error", "error_law"])
    for other in (
        analysis(stations(text, error=text)),
        analysis(stations(text, error={"t": law})),
        analysis(stations(text, error=obs.error)),
        analysis(obs.values, error=law),
        analysis(xda.read_observations(table, error=law)),
        analysis(xda.read_observations(obs.to_dataframe())),
        analysis([obs.sel(station=["A", "C"]), obs.drop_sel(station=["A", "C"])]),
    ):
        np.testing.assert_allclose(other, expected, atol=1e-4)


def test_sizes_and_limits_are_converted_to_the_units_of_the_state():
    given = stations("Censored(StudentT(0.5), below=6, above=281.15 K)")
    kelvin = reports(LON, LAT, [281.15, 279.15, 280.15, 200.0])
    law = Censored(StudentT("0.9 degF"), "42.8 degF", "8 degC")
    np.testing.assert_allclose(analysis(given), analysis(kelvin, error=law), atol=1e-4)


def test_a_scale_may_differ_by_station():
    values = reports(LON, LAT, [281, 279, 290, 278], station=list("ABCD"))
    scales = pd.Series([1e6, 0.5, 0.5, 1e6], list("ABCD"))
    obs = xda.Observations(values, error=StudentT(scales))
    every, precise = (
        xda.assimilate(globe(), some, method=xda.filters.LETKF(np.inf)).t
        for some in (obs, obs.sel(station=["B", "C"]))
    )
    np.testing.assert_allclose(every, precise, atol=1e-3)
    assert "StudentT(varying K, dof=4.0)" in repr(obs)


def test_answers_may_be_true_or_false():
    answers = reports(LON, LAT, [1, 0, 1, 0], "1")
    law = Exceeds(280.15, 0.05)
    expected = analysis(stations("Exceeds(7 degC, wrong=0.05)"))
    np.testing.assert_allclose(analysis(answers, error=law), expected, atol=1e-4)
    np.testing.assert_allclose(analysis(answers > 0, error=law), expected, atol=1e-4)
    with pytest.raises(ValueError, match="would pass for a flag"):
        xda.Observations(answers.assign(ice=answers.t > 0), error={"t": 1, "ice": law})


@each_law
@pytest.mark.parametrize("name", ["obs.csv", "obs.parquet", "obs.nc"])
def test_a_file_keeps_the_law(text, name, tmp_path):
    xda.write_observations(stations(text), tmp_path / name)
    read = xda.read_observations(tmp_path / name)
    np.testing.assert_allclose(analysis(read), analysis(stations(text)), atol=1e-4)


def test_a_file_that_cannot_keep_it_is_refused(tmp_path):
    first, second, *_ = map(stations, LAWS)
    for name in ("obs.ioda.nc", "obs_seq.out"):
        with pytest.raises(ValueError, match=r"only Gaussian errors.*StudentT"):
            xda.write_observations(first, tmp_path / name)
    with pytest.raises(ValueError, match="several laws"):
        xda.write_observations([first, second], tmp_path / "both.csv")
    assert not list(tmp_path.iterdir())
    xda.write_observations(first, tmp_path / "a.csv")
    xda.write_observations(second, tmp_path / "b.csv")
    with pytest.raises(ValueError, match="several laws"):
        xda.read_observations(tmp_path / "*.csv")


@each_law
@pytest.mark.parametrize("name", ["", "t="])
def test_the_command_line(text, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe().to_netcdf("ens.nc")
    stations(text).to_dataframe().drop(columns=["error", "error_law"]).to_csv("o.csv", index=False)
    line = f'assimilate ens.nc --obs o.csv --error "{name}{text}" --radius "5000 km" -o out.nc'
    assert main(shlex.split(line)) == 0
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, analysis(stations(text)), atol=1e-4)


@each_law
def test_a_store_keeps_the_law_of_reports_that_it_uses_again(text, tmp_path):
    ds = globe()
    options = {"model": still(ds, noise=0.3), "seed": 0}
    days = [stations(text, T0 + k * 6 * HOUR) for k in (1, 2, 3)]
    whole = xda.assimilate(ds, days, **options)
    options["store"] = tmp_path / "run.zarr"
    xda.assimilate(ds, days[0].sel(station=["A", "B"]), **options)
    xda.assimilate(ds, days[1], **options)
    late = xda.assimilate(ds, [days[0].sel(station=["C", "D"]), days[2]], **options)
    np.testing.assert_allclose(late.t, whole.t, atol=1e-3)


def test_a_store_tells_one_law_from_another(tmp_path):
    ds = globe()
    values = reports(LON, LAT, [281, 279, 282, 278], time=T0 + 6 * HOUR)
    options = {"model": still(ds, noise=0.3), "seed": 0, "store": tmp_path / "run.zarr"}
    xda.assimilate(ds, values, error=StudentT(1), **options)
    with pytest.raises(ValueError, match="other observations, errors"):
        xda.assimilate(ds, values, error=1, **options)


def test_departures_and_scores_take_the_members_as_they_would_be_reported():
    obs = stations("Exceeds(7 degC, wrong=0.05)")
    posterior = xda.assimilate(globe(), obs)
    before, after = (
        (Stations(LON, LAT)(ds).t > 280.15).mean("member") for ds in (globe(), posterior)
    )
    table = posterior.xda.departures(obs)
    assert (table.fate == "used").all()
    np.testing.assert_allclose(table.background_departure, table.value - before, atol=1e-6)
    np.testing.assert_allclose(table.analysis_departure, table.value - after[0], atol=1e-6)
    rmse = float(np.sqrt(((after - table.value.values) ** 2).mean()))
    assert float(posterior.xda.skill(obs, dim=...).t) == pytest.approx(rmse)
    assert posterior.xda.desroziers(obs).diagnosed_error.isna().all()


def test_the_background_check_allows_for_the_law():
    def fate(value, law):
        obs = xda.Observations(xr.Dataset({"a": ("x", [value, 0.0, 0.0])}), error=law)
        ds = scalar(20).drop_vars("time").expand_dims(x=3)
        return xda.assimilate(ds, obs).xda.departures(obs).fate[0]

    assert fate(10, 1) == fate(1e4, StudentT(1)) == "background check"
    assert fate(10, StudentT(1)) == fate(10, Relative(0.5, 1)) == "used"
    assert fate(-999, Censored(1, below=-2)) == "used"


def test_short_sums_are_not_added_up():
    rain = (globe() - 280).clip(0).rename(t="tp")
    rain.tp.attrs = {"units": "mm", "cell_methods": "time: sum"}
    hours = [reports([10], [20], [1], "mm", T0 + k * HOUR, "tp") for k in range(1, 7)]
    obs = xda.Observations(xr.concat(hours, "time"), error=Relative(0.2, 0.1), period="1h")
    with pytest.raises(ValueError, match="cannot be added up"):
        xda.assimilate(rain, obs, still(rain, noise=0.1), seed=0)


def test_such_reports_are_not_averaged():
    close = xda.Observations(reports([10, 10.1], [20, 20], [281, 295]), error=StudentT(0.5))
    qc = xda.QualityControl(average="1000 km")
    np.testing.assert_allclose(analysis(close, qc=qc), analysis(close), atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StudentT(-1), "scale must be a positive"),
        (lambda: StudentT(1, dof=0), "dof must be a positive"),
        (lambda: Relative("20%", 1), "share must be a number"),
        (lambda: Relative(0.2, 0), "floor must be a positive"),
        (lambda: Censored(1), "needs a limit"),
        (lambda: Censored(1, "2 cm", "3 mm"), "must be less than"),
        (lambda: Censored(Exceeds(1), below=0), "cannot be Exceeds"),
        (lambda: Exceeds([1, 2]), "one finite number"),
        (lambda: Exceeds(1, wrong=0.5), "less than 0.5"),
        (lambda: analysis(reports([0], [0], [8], "degC"), error=Relative(0.1, 1)), "is a share"),
        (lambda: analysis(reports([0], [0], [2]), error=Exceeds(280)), "1 or 0, not 2"),
        (lambda: analysis(reports([0], [0], [1]), error=Exceeds("1 mm")), "cannot convert"),
        (lambda: analysis(reports([0], [0], [280]), error="Laplace(1)"), "no law of errors"),
        (lambda: analysis(reports([0], [0], [280]), error="Relative(1)"), "cannot read"),
        (
            lambda: analysis(
                xda.Observations(reports([0], [0], [280]), error=StudentT(1), correlation="9 km")
            ),
            "correlation= needs Gaussian",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
