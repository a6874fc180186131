"""Random tables in random dialects are read back right, or refused with a cause."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from fuzz_readers import SAMPLES, faults
from hypothesis import event, given, settings
from hypothesis import strategies as st

import xda

# The titles of the time's columns, and the pattern of each.
TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"Date/Time": "%Y/%m/%d %H:%M"},
    {"datum": "%d.%m.%Y", "uhrzeit": "%H:%M"},
    {"date": "%m/%d/%Y", "time": "%I:%M %p"},
    {"YYYYMMDD": "%Y%m%d", "HHMM": "%H%M"},
    {"valid": "%Y%m%d%H%M"},
    {"timestamp": "%d %b %Y %H:%M"},
    {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "min": "%M"},
    {"year": "%Y", "doy": "%j", "time": "%H%M"},
]
DIALECTS = st.fixed_dictionaries(
    {
        "time": st.sampled_from(TIMES),
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " ."]),
        "missing": st.sampled_from(["", "NA", "-9999", "M", "null", "//"]),
        "places": st.sampled_from([("lon", "lat"), ("LONGITUDE", "LATITUDE"), ("Länge", "Breite")]),
        "units": st.sampled_from(["none", "brackets", "row"]),
        "notes": st.sampled_from([[], ["# Made up"], ["A title", ""], ["# Time zone: UTC+02:00"]]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoted": st.booleans(),
        "zipped": st.booleans(),
        "digits": st.integers(0, 3),
    }
)


def random_table(seed, digits):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 40)
    minutes = rng.integers(0, 10 ** rng.integers(2, 7), count)
    table = pd.DataFrame({"time": np.datetime64("2019-01-01") + minutes.astype("m8[m]")})
    table["station"] = [f"{k:05}" for k in rng.integers(1, 99999, count)]
    table[["longitude", "latitude"]] = rng.uniform(-89, 89, (count, 2)).round(2)
    table[["t", "msl"]] = rng.normal([5, 1010], 12, (count, 2)).round(digits)
    table.loc[1:, "t"] = table.t.where(rng.random(count) > 0.2)
    return table


def written(table, dialect):
    (separator, decimal), units = dialect["marks"], dialect["units"]
    times = table.time + pd.Timedelta(hours=2 * ("zone" in "".join(dialect["notes"])))
    columns = {"station": table.station}
    columns |= {k: times.dt.strftime(v.rstrip("Z")) for k, v in dialect["time"].items()}
    names = [
        *dialect["places"],
        *(["t [degC]", "msl (hPa)"] if units == "brackets" else ["t", "msl"]),
    ]
    for title, name in zip(names, ["longitude", "latitude", "t", "msl"], strict=True):
        cells = table[name].map(str).str.replace(".", decimal)
        columns[title] = cells.where(table[name].notna(), dialect["missing"])
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if units == "row":
        rows.insert(1, ["-"] * (len(columns) - 2) + ["degC", "hPa"])

    def cell(text):
        return f'"{text}"' if dialect["quoted"] or separator in text or not text else text

    lines = dialect["notes"] + [separator.join(map(cell, row)) for row in rows]
    old_mac = (dialect["newline"], dialect["encoding"]) == ("\r", "cp1252")
    data = (
        dialect["newline"].join([*lines, ""]).encode("macroman" if old_mac else dialect["encoding"])
    )
    return gzip.compress(data) if dialect["zipped"] else data


@pytest.mark.slow
@settings(max_examples=300)
@given(st.integers(0, 2**32), DIALECTS)
def test_a_table_is_read_right_or_refused(tmp_path_factory, seed, dialect):
    table, path = random_table(seed, dialect["digits"]), tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(written(table, dialect))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", xda.XdaWarning)
            values = xda.read_observations(path).values
    except ValueError as error:
        event("refused")
        assert "dayfirst=" in str(error) or "decimal=" in str(error)
        return
    assert set(values.data_vars) == {"t", "msl"}
    for name, column in table.items():
        np.testing.assert_array_equal(
            values[name].values, column.to_numpy(values[name].dtype), name
        )
    assert values.msl.attrs.get("units") == (None if dialect["units"] == "none" else "hPa")


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files_give_clear_errors(name, tmp_path):
    assert not faults(name, tmp_path, range(40))
