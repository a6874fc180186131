import random

import cftime
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import FILTERS, HOUR, T0, Linear, globe, reports, scalar, still
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda.filters import LETKF
from xda.operators import Coarsen

LATER = T0 + 6 * HOUR


def some_reports(time=T0):
    return reports([10, 200, 355], [20, -40, 70], [281, 279, 282], time=time)


@pytest.mark.slow
@given(
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["letkf", "enkf", "faapf"]),
)
def test_conventions_do_not_change_the_analysis(flip, signed, transpose, celsius, method):
    ds, obs = globe(), some_reports(LATER)
    model = still(ds, noise=0.3)
    expected = xda.assimilate(ds, obs, model, error=1, method=method, seed=0).t
    other = ds.isel(lat=slice(None, None, -1)) if flip else ds
    other = (
        other.assign_coords(lon=(other.lon + 180) % 360 - 180).sortby("lon") if signed else other
    )
    other = other.transpose("lon", "member", "lat") if transpose else other
    other = other.assign(t=(other.t - 273.15).assign_attrs(units="degC")) if celsius else other
    method = (
        LETKF("4000 km")
        if method == "letkf"
        else xda.filters.FAAPF(radius="4000 km")
        if method == "faapf"
        else method
    )
    expected = xda.assimilate(ds, obs, model, error=1, method=method, seed=0).t
    run = xda.assimilate(other, obs, model, error=1, method=method, seed=0)
    assert run.t.dims == ("time", "member", *(d for d in other.t.dims if d != "member"))
    np.testing.assert_array_equal(run.lon, other.lon)
    back = run.t.assign_coords(lon=run.lon % 360).sortby(["lat", "lon"]).transpose(*expected.dims)
    np.testing.assert_allclose(back + 273.15 * celsius, expected, atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.sortby("lat", ascending=False),
        lambda ds: ds.transpose("lon", "lat", ...),
        lambda ds: ds.roll(lon=5, roll_coords=True),
    ],
)
def test_nor_do_they_change_the_default_radius(change):
    ds = globe(5, step=5)
    ds["t"] += np.random.default_rng(0).normal(size=ds.t.shape)
    obs = [
        xda.Observations(some_reports(), error=1),
        Coarsen(lat=5, lon=7).observe(ds.isel(member=0), 1, 0),
    ]
    expected, run = (xda.assimilate(each, obs) for each in (ds, change(ds)))
    xr.testing.assert_allclose(run.sortby(["lat", "lon"]).transpose(*expected.t.dims), expected)


@pytest.mark.slow
@pytest.mark.parametrize("member", ["number", "realization", "ensemble_member", "draw"])
def test_the_result_is_labelled_like_the_input_and_saves(member, tmp_path):
    ds = (
        globe()
        .astype("f4", keep_attrs=True)
        .rename(member=member, time="valid_time")
        .assign_attrs(title="x")
    )
    ds = ds.assign_coords({member: (member, np.arange(12) + 5, {"standard_name": "realization"})})
    ds = ds.assign(land=ds.t[0].drop_vars(member) > 280).assign_coords(time=T0 - 24 * HOUR)
    ds.t.encoding = {"dtype": "int16", "scale_factor": 1e-5, "add_offset": 280}
    before = ds.copy(deep=True)
    run = xda.assimilate(ds, some_reports(T0 + 12 * HOUR), still(ds, noise=0.1), error=1, seed=3)
    xr.testing.assert_identical(ds, before)
    assert run.t.dims == ("valid_time", member, "lat", "lon")
    assert (run.t.dtype, run.t.attrs, run.title, run.xda_seed) == (np.float32, ds.t.attrs, "x", 3)
    assert list(run.data_vars) == ["t", "land"]
    np.testing.assert_array_equal(run.land, ds.land)
    np.testing.assert_array_equal(run[member], ds[member])
    np.testing.assert_array_equal(run.valid_time, T0 + HOUR * np.array([6, 12]))
    assert run.xda.diagnostics.n_obs.values.tolist() == [0, 3]
    assert "ess" not in run.xda.drop_diagnostics().coords
    run.to_netcdf(tmp_path / "a.nc")
    run.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for again in (
        xr.load_dataset(tmp_path / "a.nc"),
        xr.open_zarr(tmp_path / "a.zarr", consolidated=False),
    ):
        xr.testing.assert_identical(again, run)


def two_frame_model(system):
    def denoise(noisy, sigma, previous):
        mean = 1.2 * previous[:, 4:] - 0.5 * previous[:, :4]
        return mean + (noisy - mean) / (1 + sigma[:, None] ** 2)

    return xda.models.from_denoiser(denoise, system.template, 1.0, frames=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["faapf", "flowdas", "enkf", "letkf", "ensf", "faapf, two frames", "letkf, two frames"],
)
def test_batches_and_restarts_change_nothing(method):
    system = Linear(4)
    ds, obs, model = system.start(20), system.observe(5), system.denoiser()
    if "two frames" in method:
        ds, model, method = (
            ds.drop_vars("time").expand_dims(time=[-1.0, 0.0]),
            two_frame_model(system),
            method[:5],
        )
    whole = xda.assimilate(ds, obs, model, method=method, seed=0)
    first = xda.assimilate(ds, obs, model, method=method, seed=0, until=3, batch_size=7)
    rest = xda.assimilate(first, obs, model, method=method, seed=0)
    np.testing.assert_allclose(np.concatenate([first.a, rest.a]), whole.a, atol=2e-3)
    assert abs(xda.assimilate(ds, obs, model, method=method, seed=1).a - whole.a).max() > 0.1


@pytest.mark.parametrize("method", FILTERS)
def test_no_global_random_state_is_touched(method):
    def states():
        return random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().tolist()  # noqa: NPY002

    system, before = Linear(4), states()
    model = xda.fit(system.simulate(50), steps=2)
    run = xda.assimilate(system.start(30), system.observe(1), model, method=method)
    assert states() == before
    xr.testing.assert_identical(
        run,
        xda.assimilate(
            system.start(30), system.observe(1), model, method=method, seed=run.xda_seed
        ),
    )


def test_a_cut_result_warns_that_it_lost_its_past():
    system = Linear(4)
    ds, model = (
        system.start(8).drop_vars("time").expand_dims(time=[-1.0, 0.0]),
        two_frame_model(system),
    )
    run = xda.assimilate(ds, system.observe(3), model, method="enkf", seed=0)
    with pytest.warns(xda.EnsembleWarning, match="own past"):
        xda.forecast(run.isel(time=[0, 1]), model, steps=1)


def test_a_truth_and_a_filter_may_share_a_seed():
    system = Linear(4)
    truth = xda.forecast(system.start(2), system.function(), steps=1, seed=0)
    run = xda.assimilate(system.start(2), system.observe(2).sel(time=2), system.function(), seed=0)
    assert abs(run.a[0] - truth.a[0]).min() > 0


def test_without_a_model_each_time_gets_its_own_analysis():
    ds = xr.concat([globe(seed=k).assign_coords(time=T0 + 6 * k * HOUR) for k in range(3)], "time")
    ds["t"][1, :, 0] = np.nan  # a mask that moves
    run = xda.assimilate(ds, some_reports(LATER + HOUR), error=1)
    np.testing.assert_array_equal(run.t[[0, 2]], ds.t[[0, 2]])
    np.testing.assert_allclose(
        run.t[1], xda.assimilate(ds.isel(time=1), some_reports(LATER), error=1).t[0]
    )
    with pytest.raises(ValueError, match="pass a model"):
        xda.assimilate(ds, some_reports(T0 + 3 * HOUR), error=1)


def test_a_bundled_model_is_named_in_the_attributes_and_a_path_is_not():
    ds, obs, _ = xda.tutorial.load("lorenz63", members=8, steps=2)
    run = xda.assimilate(ds, obs, seed=0)
    xr.testing.assert_identical(run, xda.assimilate(ds.drop_attrs(), obs, "lorenz63", seed=0))
    assert run.xda_model == "lorenz63"
    assert "xda_model" not in xda.forecast(run, xda.systems.Lorenz63(), steps=1, seed=0).attrs
    with pytest.raises(ValueError, match="may only name a bundled model"):
        xda.assimilate(ds.assign_attrs(xda_model="../model"), obs)


def test_celsius_reports_meet_a_state_in_kelvin():
    obs = xr.Dataset({"a": ((), 20.0, {"units": "°C"})})
    run = xda.assimilate(scalar(10, 291.15, units="K"), obs, error="1 °C")
    assert float(run.a.mean()) == pytest.approx(292.15)
    assert float(run.a.var(ddof=1)) == pytest.approx(0.5)
    assert run.xda.departures(xda.Observations(obs, error=1))[
        ["value", "error"]
    ].values.tolist() == [[293.15, 1]]


@pytest.mark.parametrize("units", ["(0 - 1)", "m of water equivalent", "blips"])
def test_odd_units_pass_where_nothing_is_converted(units):
    run = xda.assimilate(
        scalar(10, units=units), xr.Dataset({"a": ((), 2.0, {"units": units})}), error=1
    )
    assert (float(run.a.mean()), run.a.units) == (pytest.approx(1), units)


def test_nan_means_not_observed():
    with_gap = reports([10, 99, 200], [20, 0, -40], [281, np.nan, 283])
    a, b = (
        xda.assimilate(globe(), obs, error=1, method="enkf", seed=0)
        for obs in (with_gap, with_gap.isel(station=[0, 2]))
    )
    xr.testing.assert_equal(a, b)


def test_a_table_may_label_the_state_by_its_dimensions():
    ds = xda.ensemble(xr.Dataset({"a": ("x", [0.0, 0, 0])}), 10) + scalar(10).a * xr.DataArray(
        [1, 2, 3], dims="x"
    )
    run = xda.assimilate(
        ds, pd.DataFrame({"x": [0.0], "a": [2.0]}), error={"a": 1}, method=LETKF(np.inf)
    )
    np.testing.assert_allclose(run.a.mean("member")[0], [1, 2, 3])


def test_all_ways_to_give_observations_agree():
    obs = some_reports()
    expected = xda.assimilate(globe(), obs, error=1)
    frame = pd.DataFrame({"Lat": obs.lat, "Lon": obs.lon, "time": T0, "temperature": obs.t})
    halves = [
        xda.Observations(obs.isel(station=part), error={"t": "1 K"}) for part in ([0], [1, 2])
    ]
    operator = xda.operators.Stations(obs.lon, obs.lat)
    explicit = xda.Observations(obs.drop_vars(["lon", "lat"]), operator, error=xr.ones_like(obs.t))
    for other in (halves, explicit):
        xr.testing.assert_allclose(xda.assimilate(globe(), other), expected)
    xr.testing.assert_allclose(xda.assimilate(globe(), frame, error=1), expected)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian", "standard"])
def test_every_calendar_cycles(calendar):
    start = cftime.datetime(2020, 2, 27, calendar=calendar)
    ds, end = globe().assign_coords(time=start), cftime.datetime(2020, 3, 1, calendar=calendar)
    for time in (end, np.datetime64("2020-03-01")):
        run = xda.assimilate(ds, some_reports(time), still(ds, "1D"), error=1)
        assert (run.time.values[-1], run.n_obs.values[-1]) == (end, 3)
        assert run.sizes["time"] == {"noleap": 2, "360_day": 4}.get(calendar, 3)


def test_a_date_that_the_calendar_lacks_names_both():
    ds = globe().assign_coords(time=cftime.DatetimeNoLeap(2020, 2, 28))
    with pytest.raises(ValueError, match=r"standard calendar .* noleap calendar.*2020-02-29"):
        xda.assimilate(ds, some_reports(np.datetime64("2020-02-29")), still(ds, "1D"), error=1)


def test_a_forecasts_steps_are_its_times():
    ds = globe().expand_dims(step=np.array([0, 6]) * HOUR)
    for each in (ds, ds.assign_coords(valid_time=ds.time + ds.step)):
        run = xda.assimilate(each, some_reports(LATER), error=1)
        assert (run.n_obs.dims, run.n_obs.values.tolist()) == (("step",), [0, 3])


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_bounds_are_kept(method):
    ds = abs(scalar(40, std=0.01)).assign_coords(time=0.0)
    obs = xr.Dataset({"a": ("time", [0.0, 0.0])}, {"time": [1.0, 2.0]})
    method = LETKF(inflation=2) if method == "letkf" else method
    run = xda.assimilate(
        ds,
        obs,
        still(ds, 1.0, noise=0.01),
        error=0.01,
        method=method,
        bounds={"a": (0, None)},
        seed=0,
    )
    assert run.a.min() == 0


@pytest.mark.parametrize("method", ["faapf", "enkf", "bpf"])
def test_a_member_that_breaks_is_replaced_and_counted(method):
    def step(ds):
        return ds.where((ds.member != 3) | (ds.time != 1))

    ds, obs = scalar(10), xr.Dataset({"a": ("time", [0.0] * 3)}, {"time": [1.0, 2, 3]})
    with pytest.warns(xda.EnsembleWarning, match="step to 2"):
        run = xda.assimilate(
            ds,
            obs,
            xda.models.from_function(step, ds, 1, noise=1),
            error=3,
            method=method,
            seed=0,
        )
    assert run.n_replaced.values.tolist() == [0, 1, 0]
    assert run.a.notnull().all()
    with pytest.raises(FloatingPointError, match="step to 1"):
        xda.forecast(ds, xda.models.from_function(lambda d: d * np.nan, ds, 1), steps=2)


def test_what_the_model_needs_is_listed_before_any_call():
    full = globe().expand_dims(level=[850, 500]).assign(q=lambda d: d.t)
    model = xda.models.from_denoiser(lambda *_: pytest.fail("called"), full, "6h")
    with pytest.raises(ValueError, match=r"'t' lacks level = 500.*'q' is missing"):
        xda.forecast(full.drop_vars("q").isel(level=[0]), model, steps=1)


def test_what_the_model_does_not_predict_is_left_out_aloud():
    ds = globe().expand_dims(level=[850, 500])
    with pytest.warns(xda.EnsembleWarning, match="'q', level = 850"):
        run = xda.forecast(ds.assign(q=ds.t), still(ds.isel(level=[1])), steps=1)
    np.testing.assert_array_equal(run.t[0, :, 0], ds.t[1])


@pytest.mark.parametrize(
    ("ds", "obs", "options", "message"),
    [
        (globe().isel(member=0), some_reports(), {}, "dimensions 'lat', 'lon'"),
        (globe(), reports([0], [0], [1e5], "Pa"), {}, "'t' from 'Pa' to 'K'"),
        (globe(), reports([0], [0], [1], name="q"), {}, "'q' is among the state's"),
        (globe(), some_reports(), {"error": None}, "no error"),
        (globe(), some_reports(), {"error": 0}, "positive"),
        (globe(), some_reports(), {"error": {"q": 1}}, "no error is given for 't'"),
        (globe(), some_reports(), {"method": "4dvar"}, "'faapf'"),
        (globe(), some_reports(), {"bounds": {"q": (0, 1)}}, "'q'"),
        (globe(), some_reports().drop_vars(["lon", "lat"]), {}, "stations="),
        (
            globe(),
            globe().isel(member=0).assign_coords(lon=globe().lon + 1),
            {},
            "not among the labels",
        ),
        (globe().expand_dims(level=[850, 500]), some_reports(), {}, "each report's level"),
        (
            globe().where(lambda d: (d.member > 0) | (d.lat > 0)),
            some_reports(),
            {},
            "member 0 of 't'",
        ),
        (globe(), some_reports(T0 - HOUR), {"model": still(globe())}, "no observation lies"),
        (
            globe(),
            some_reports(np.datetime64("2202-01-01")),
            {"model": still(globe())},
            "year mistyped",
        ),
        (
            globe(),
            some_reports(LATER),
            {"model": still(globe()), "until": "2120-01-01"},
            "year mistyped",
        ),
        (globe(), some_reports(LATER), {"model": still(globe(), 1.0)}, "model's step"),
    ],
)
def test_bad_input_is_named(ds, obs, options, message):
    with pytest.raises(ValueError, match=message):
        xda.assimilate(ds, obs, **{"error": 1} | options)


def test_a_job_too_large_for_memory_is_refused_with_its_size():
    huge = xr.Dataset({"a": (("member", "x"), np.broadcast_to(0.0, (1000, 1000)))}, {"time": 0.0})
    with pytest.raises(MemoryError, match=r"about 8,000\.\d GB.*store="):
        xda.forecast(huge, still(huge, 1.0), steps=1_000_000)


def test_ensemble_leaves_descriptions_and_static_fields_alone():
    state = (
        globe()
        .isel(member=0)
        .assign(land=lambda d: d.t * 0, crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    )
    state = state.assign(edges=(("lat", "side"), np.zeros((9, 2)))).assign_coords(
        lat=state.lat.assign_attrs(bounds="edges")
    )
    ds = xda.ensemble(state, 3, static="land")
    assert [k for k in ds if "member" in ds[k].dims] == ["t"]
    ds["t"][0] += 1
    np.testing.assert_array_equal(ds.t[1], state.t)
