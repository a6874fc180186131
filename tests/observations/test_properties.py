"""What must hold for tables of reports in any spelling. Examples come from a fixed seed."""

import numpy as np
import pandas as pd
import pytest
from helpers import T0
from hypothesis import given
from hypothesis import strategies as st

import xda

SPEEDS = {"m/s": 1, "kt": 1852 / 3600, "km/h": 1 / 3.6, "mph": 0.44704}
LONGITUDES = [
    lambda lon: f"{lon:.4f}",
    lambda lon: f"{lon % 360:.4f}",
    lambda lon: f"{abs(lon):.4f}{'W' if lon < 0 else 'E'}",
    lambda lon: f"{int(abs(lon))}°{abs(lon) % 1 * 60:.3f}'{'W' if lon < 0 else 'E'}",
]


def read(tmp_path_factory, *texts):
    folder = tmp_path_factory.mktemp("tables")
    for k, text in enumerate(texts):
        (folder / f"{k}.csv").write_text(text + "\n", "utf-8")
    return xda.read_observations(folder / "*.csv").to_dataframe()


@given(
    st.lists(st.tuples(st.sampled_from(sorted(SPEEDS)), st.floats(1, 40)), min_size=1, max_size=4)
)
def test_files_in_different_units_join_in_those_of_the_first(tmp_path_factory, reports):
    texts = [
        f"time,wind ({units})\n2020-03-01,{speed / SPEEDS[units]!r}" for units, speed in reports
    ]
    table = read(tmp_path_factory, *texts)
    first, _ = reports[0]
    assert set(table.units) == {first}
    np.testing.assert_allclose(table.value * SPEEDS[first], [speed for _, speed in reports])


@given(st.lists(st.floats(-180, 180), min_size=1, max_size=4), st.sampled_from(LONGITUDES))
def test_a_longitude_is_the_same_in_any_spelling(tmp_path_factory, lons, spell):
    rows = [f"2020-03-01,{spell(lon)},45.5,1.5" for lon in lons]
    table = read(tmp_path_factory, "\n".join(["time,lon,lat,t", *rows]))
    np.testing.assert_allclose((table.longitude - lons + 180) % 360, 180, atol=1e-4)


@given(st.integers(0, 10**7), st.integers(-48, 56), st.sampled_from(["cell", "title", "note"]))
def test_a_time_is_the_same_wherever_its_zone_is_stated(tmp_path_factory, minutes, quarters, where):
    utc = pd.Timestamp("2005-01-01") + pd.Timedelta(minutes=minutes)
    local = f"{utc + pd.Timedelta(minutes=15 * quarters):%Y-%m-%d %H:%M}"
    hours, rest = divmod(15 * abs(quarters), 60)
    zone = f"{'-' if quarters < 0 else '+'}{hours:02}:{rest:02}"
    texts = {
        "cell": f"time,t\n{local}{zone},1.5",
        "title": f"time (UTC{zone}),t\n{local},1.5",
        "note": f"# Time zone: UTC{zone}\ntime,t\n{local},1.5",
    }
    assert list(read(tmp_path_factory, texts[where]).time) == [utc]


@pytest.mark.parametrize("file", ["a.csv", "a.parquet", "a.nc", "a.ioda.nc"])
@given(minutes=st.lists(st.integers(1, 60 * 24 * 31), min_size=1, max_size=4))
def test_a_sum_keeps_its_period_and_units_through_a_file(tmp_path_factory, file, minutes):
    periods = pd.to_timedelta(minutes, "min")
    frame = pd.DataFrame({"time": T0, "lon": np.arange(len(minutes)), "lat": 41, "tp": 0.5})
    obs = xda.read_observations(
        frame.assign(period=periods), columns={"period": "period"}, units={"tp": "inch"}, error=1
    )
    path = tmp_path_factory.mktemp("sums") / file
    xda.write_observations(obs, path)
    table = xda.read_observations(path).to_dataframe()
    assert list(table.period) == list(periods)
    assert set(zip(table.value, table.units, strict=True)) == {(0.5, "inch")}
