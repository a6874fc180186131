"""How long reports take to read and to write. Nothing else may run meanwhile.

python benchmarks/readers.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _common import header, row, stopwatch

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


def main():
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
    main()
