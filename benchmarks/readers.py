"""How long reports take to read and to write. Nothing else may run meanwhile.

python benchmarks/readers.py [formats] [pandas]
"""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _common import header, parts_parser, row, stopwatch

import xda

COUNTS = 250_000, 1_000_000
FILES = {
    "IODA": "ioda.nc",
    "Parquet": "a.parquet",
    "`obs_seq`": "obs_seq",
    "CF NetCDF": "a.nc",
    "CSV": "a.csv",
}


def reports(count):
    """Temperatures and winds, each at its own place and time, with its own error."""
    rng = np.random.default_rng(0)
    times = np.datetime64("2020-01-01") + rng.integers(0, 21600, count).astype("m8[s]")
    table = pd.DataFrame({"time": times, "station": rng.integers(0, 20_000, count).astype(str)})
    table = table.assign(lon=rng.uniform(0, 360, count), lat=rng.uniform(-90, 90, count))
    table = table.assign(
        level=rng.uniform(100, 1000, count), variable=rng.choice(list("tuv"), count)
    )
    table = table.assign(value=rng.normal(size=count), error=rng.uniform(1, 2, count))
    return xda.read_observations(table, units={"level": "hPa", "t": "K", "u": "m/s", "v": "m/s"})


def stations(count, size=1000):
    """Hourly temperatures and pressures of some stations, a few of them missing."""
    rng = np.random.default_rng(0)
    hour, station = np.divmod(np.arange(count), size)
    temperature = rng.normal(280, 5, count).round(2)
    columns = {
        "station": np.char.add("S", station.astype(str)),
        "time": np.datetime64("2020-01-01T00:00:00") + hour.astype("m8[h]"),
        "lat": rng.uniform(-90, 90, size).round(3)[station],
        "lon": rng.uniform(0, 360, size).round(3)[station],
        "t2m (K)": np.where(rng.random(count) < 0.02, np.nan, temperature),
        "msl (hPa)": rng.normal(1000, 10, count).round(1),
    }
    return pd.DataFrame(columns)


def processor_time(read, path, **options):
    """The least of three calls, counting every thread."""
    return min(
        timeit.repeat(lambda: read(path, **options), timer=time.process_time, number=1, repeat=3)
    )


def against_pandas(count=COUNTS[-1]):
    """CSV, beside `pandas.read_csv` with its parsing of the dates."""
    table = stations(count)
    ticking = table.assign(time=table.time[0] + pd.to_timedelta(7 * np.arange(count), "s"))
    writers = {
        "Stations, hour by hour": partial(table.to_csv, index=False),
        "The same, with a time of its own in each row": partial(ticking.to_csv, index=False),
        "The file that xda writes": partial(xda.write_observations, reports(count)),
    }
    header(f"{count:,} rows of CSV", "xda", "pandas", "Ratio")
    for title, write in writers.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "a.csv"
            write(path)
            ours = processor_time(xda.read_observations, path)
            theirs = processor_time(pd.read_csv, path, parse_dates=["time"])
        row(title, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}")


def formats():
    """Each format, read and written."""
    sets = [reports(count) for count in COUNTS]
    header("Format", *(f"Read {count:,}" for count in COUNTS), f"Write {COUNTS[-1]:,}")
    for title, name in FILES.items():
        seconds = []
        for obs, count in zip(sets, COUNTS, strict=True):
            with tempfile.TemporaryDirectory() as folder:
                with stopwatch() as writing:
                    xda.write_observations(obs, Path(folder) / name)
                with stopwatch() as reading:
                    back = xda.read_observations(Path(folder) / name)
            assert sum(back.values[k].count() for k in back.variables) == count
            seconds.append(reading.seconds)
        row(title, *(f"{each:.1f} s" for each in (*seconds, writing.seconds)))


if __name__ == "__main__":
    parts = {"formats": formats, "pandas": against_pandas}
    for part in parts_parser(__doc__, parts).parse_args().parts or parts:
        parts[part]()
