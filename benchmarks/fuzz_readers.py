"""Damaged and truncated copies of each format must be read, or refused with a clear error.

    python benchmarks/fuzz_readers.py [--copies 2000] [--first 0] [FORMAT ...]

A fault is any other exception, a message that does not name the file, or a read that takes long.
HDF5 files are only truncated: that library itself can hang on a corrupt one, before xda sees it.
The tests run the first few seeds.
"""

import argparse
import gzip
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import xda

SLOW = 10  # seconds
DAYS = range(10, 22)
ISD = (
    "0000123456999992020{}12004+48000+002000FM-12+010099999V020"
    "2301N001510335319N016093199+00251-00521101321"
)
MONTH = "USC00000001202001{}" + "  125  7" * 31


def ours(suffix):
    """A maker of a file that xda writes."""

    def make(folder):
        times = pd.date_range("2020-01-10", periods=len(DAYS))
        table = pd.DataFrame({"time": times, "lon": 2.0, "lat": 48.0, "level": 850, "t": DAYS})
        obs = xda.read_observations(table, units={"t": "degC", "level": "hPa"}, error=1)
        xda.write_observations(obs, folder / f"whole{suffix}")
        return (folder / f"whole{suffix}").read_bytes()

    return make


def lines(header, pattern):
    """A maker of a text file with a line for each day."""
    return lambda folder: (header + "".join(pattern.format(k) + "\n" for k in DAYS)).encode()


SAMPLES = {
    "csv": ours(".csv"),
    "semicolons": lines(
        "Title\nid;Datum;Zeit;lon;lat;t (°C)\n", "07;{}.01.2020;12:00;2,5;48,1;-3,5"
    ),
    "spaces": lines("YYYY MM DD hh lon lat t\n", "2020 01 {} 12 2.5 48.1 -3.5"),
    "gzip": lambda folder: gzip.compress(ours(".csv")(folder), mtime=0),
    "obs_seq": ours(".obs_seq"),
    "isd": lines("", ISD.format("01{}")),
    "isd-csv": lines(
        '"STATION","DATE","LATITUDE","LONGITUDE","WND","TMP"\n',
        '"1","2020-01-{}T12:00:00","48.0","2.0","230,1,N,0015,1","+0020,1"',
    ),
    "ghcn": lines("", "USC00000001,202001{},TMAX,125,,,7,0700"),
    "ghcn-months": lines("", MONTH.format("WT{}")),
    "ndbc": lines(
        "#YY MM DD hh mm WSPD ATMP\n#yr mo dy hr mn m/s degC\n", "2020 01 {} 11 50 MM 12.0"
    ),
    "ioda": ours(".ioda.nc"),
    "netcdf": ours(".nc"),
    "parquet": ours(".parquet"),
}


def damaged(data, rng, kinds):
    """A copy that is cut short, or has some bytes changed, dropped or repeated."""
    at, size, kind = rng.integers(len(data)), rng.integers(1, 30), rng.integers(kinds)
    if kind == 0:
        return data[:at]
    noise = (b"", rng.bytes(size), b"\0" * size, b"9" * size, data[at : at + size] * 2)[kind - 1]
    return data[:at] + noise + data[at + size :]


def faults(name, folder, seeds):
    """What went wrong with each of some damaged copies of one format."""
    whole, found = SAMPLES[name](folder), {}
    kinds = 1 if name in ("ioda", "netcdf") else 6
    for seed in [None, *seeds]:
        path, start = folder / f"copy-{seed}", time.process_time()
        path.write_bytes(
            whole if seed is None else damaged(whole, np.random.default_rng(seed), kinds)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                repr(xda.read_observations(path))
        except Exception as error:
            if seed is None or not isinstance(error, ValueError) or path.name not in str(error):
                found[seed] = "".join(traceback.format_exception(error, limit=-2))
        if time.process_time() - start > SLOW:
            found[seed] = "too slow"
        path.unlink()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=list(SAMPLES))
    parser.add_argument("--copies", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args, total = parser.parse_args(), 0
    for name in args.formats:
        with tempfile.TemporaryDirectory() as folder:
            found = faults(name, Path(folder), range(args.first, args.first + args.copies))
        print(f"{name}: {len(found)} faults in {args.copies} copies", flush=True)
        for seed, fault in list(found.items())[:3]:
            print(f"seed {seed}: {fault}")
        total += len(found)
    return bool(total)


if __name__ == "__main__":
    raise SystemExit(main())
