"""A long table is read in blocks and without a loop over its rows, yet every line counts."""

import cProfile
import pstats

import numpy as np
import pandas as pd
import pytest

import xda

DIALECTS = {
    "plain": {},
    "quoted": {"quoting": 2, "date_format": "%Y-%m-%dT%H:%M:%SZ"},
    "German": {
        "sep": ";",
        "decimal": ",",
        "date_format": "%d.%m.%Y %H:%M",
        "lineterminator": "\r\n",
    },
}


def table(count):
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-13", periods=count, freq="10min")
    columns = {"station": rng.choice(["Köln", "Bonn"], count), "time": times, "lat": 50.5}
    columns |= {"lon": rng.uniform(6, 8, count), "t (°C)": rng.normal(9, 5, count)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_more_rows_take_hardly_more_calls_in_python(dialect, tmp_path):
    calls = []
    for count in 1000, 1000, 30_000:
        rows = table(count)
        rows.to_csv(tmp_path / "a.csv", index=False, **DIALECTS[dialect])
        with cProfile.Profile() as profile:
            values = xda.read_observations(tmp_path / "a.csv").values
        calls.append(pstats.Stats(profile).total_calls)
    for name, column in {"t": "t (°C)", "longitude": "lon", "time": "time"}.items():
        np.testing.assert_array_equal(values[name], rows[column])
    assert calls[2] - calls[1] < count


def test_odd_lines_far_down_keep_their_numbers(tmp_path):
    rows = table(30_000)
    header, *lines = rows.to_csv(index=False).splitlines()
    lines[9000] = lines[9000].replace(rows.station[9000], '"Bad\nEms, West"')
    lines[20_000] = lines[20_000].rpartition(",")[0] + ",broken"
    lines[25_000] += ",,"
    lines[15_000:15_000] = ["", "# joined", header, "-----", "Second part"]
    (tmp_path / "a.csv").write_text("\n".join([header, *lines, ""]), "utf-8")
    with pytest.warns(xda.ObservationWarning, match="line 20008: words, such as 'broken'"):
        values = xda.read_observations(tmp_path / "a.csv").values
    np.testing.assert_array_equal(values.t, rows["t (°C)"].mask(rows.index == 20_000))
    assert values.station[9000] == "Bad\nEms, West"


def test_a_separator_may_be_any_character(tmp_path):
    (tmp_path / "a.txt").write_text('id¦time¦t\n "a¦b"¦ 2020-01-01¦1.5\n', "utf-8")
    values = xda.read_observations(tmp_path / "a.txt", separator="¦").values
    assert (values.station.item(), values.t.item()) == ("a¦b", 1.5)
