"""Departures, as other programs read them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import T0, flat

import xda


@pytest.fixture(scope="module")
def departures():
    """A used, a flagged and a wild report, against a mean of 10 °C and a variance of 1."""
    frame = pd.DataFrame({"t2m": [12.0, 8, 99], "qc": [1, 4, 1], "station": ["=A", "B", "C"]})
    frame = frame.assign(time=T0, lon=[1.0, 0.5, 0], lat=41.0, elevation=np.nan)
    obs = xda.read_observations(frame, units={"t2m": "degC"}, flags=[1], error=1)
    return xda.assimilate(
        flat(t2m=(10, "degC")), obs, method=xda.filters.LETKF(radius=np.inf)
    ).xda.departures(obs)


def test_pydartdiags_opens_an_obs_seq(departures, tmp_path):
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence
    from pydartdiags.stats import stats

    xda.write_observations(departures, tmp_path / "obs_seq.final")
    table = ObsSequence(str(tmp_path / "obs_seq.final")).df
    assert list(table.DART_quality_control) == [0, 6, 7]
    assert set(table.type) == {"LAND_SFC_TEMPERATURE"}
    assert set(table.time) == {pd.Timestamp(T0)}
    used = stats.select_used_qcs(table).copy()
    stats.diag_stats(used)
    right = {"longitude": 1, "latitude": 41, "observation": 285.15, "obs_err_var": 1}
    right |= {
        "prior_bias": -2,
        "posterior_bias": -1,
        "prior_totalvar": 2,
        "posterior_totalvar": 1.5,
    }
    assert used.iloc[0][list(right)].to_dict() == pytest.approx(right)


def test_ioda_has_jedis_groups(departures, tmp_path):
    xda.write_observations(departures, tmp_path / "a.nc4", format="ioda")
    with netCDF4.Dataset(tmp_path / "a.nc4") as file:
        first = {k: g["airTemperature"][0] for k, g in file.groups.items() if k != "MetaData"}
        assert list(file["EffectiveQC/airTemperature"][:]) == [0, 11, 19]
        assert file["MetaData/dateTime"][0] == 1577836800
    right = {"ObsValue": 285.15, "ObsError": 1, "ombg": 2, "oman": 1, "hofx0": 283.15}
    assert {k: first[k] for k in right} == pytest.approx(right)


def test_cf_points_carry_the_departures(departures, tmp_path):
    xda.write_observations(departures, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as ds:
        meanings = ds.t2m_fate.flag_meanings.split()
        assert [meanings[int(k)] for k in ds.t2m_fate] == ["used", "flagged", "background_check"]
        assert ds.t2m_background_departure[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "name", ["a.csv", "a.csv.gz", "a.tsv", "a.parquet", "a.nc", "ioda.nc", "obs_seq.out"]
)
def test_departures_read_back_as_their_reports(departures, name, tmp_path):
    xda.write_observations(departures, tmp_path / name)
    obs = xda.read_observations(tmp_path / name)
    table = flat(t2m=(10, "degC")).xda.departures(obs)
    np.testing.assert_allclose(table[["value", "error"]], [[12, 1], [8, 1], [99, 1]], atol=1e-4)
    assert list(table.flagged) == [False, True, False]
    assert "obs_seq" in name or list(table.station) == ["=A", "B", "C"]


@pytest.mark.parametrize(
    ("name", "format"),
    [("a.xlsx", None), ("a", None), ("a.csv", "ioda"), ("a.nc", "csv"), ("a.nc.gz", None)],
)
def test_a_suffix_never_lies(departures, name, format, tmp_path):
    with pytest.raises(ValueError, match=name):
        xda.write_observations(departures, tmp_path / name, format=format)
    assert not list(tmp_path.iterdir())


def test_levels_keep_their_meaning(tmp_path):
    frame = pd.DataFrame({"time": T0, "lon": 0, "lat": 0, "level": [850.0, 500], "t": [1.0, 2]})
    obs = xda.read_observations(frame, units={"level": "hPa", "t": "K"}, error=1)
    for name, level in (("a.csv", 850), ("a.nc", 85000), ("ioda.nc", 85000), ("obs_seq", 85000)):
        xda.write_observations(obs, tmp_path / name)
        back = xda.read_observations(tmp_path / name).values.level
        assert (back[0], back.units) == (level, "hPa" if level == 850 else "Pa")
    with pytest.raises(ValueError, match="what the levels are"):
        xda.write_observations(
            xda.read_observations(frame.assign(level=[1, 2])), tmp_path / "ioda.nc"
        )
