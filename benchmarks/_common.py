"""What the benchmarks share: where data and output lie, and how tables are printed."""

import argparse
import os
import sys
import time
import timeit
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

OUTPUT = Path(os.environ.get("XDA_OUTPUT", Path(__file__).parent / "output"))
OUTPUT.mkdir(parents=True, exist_ok=True)


def data_folder():
    """The folder of public sample data; docs/benchmarks.md says what it holds."""
    if "XDA_DATA" not in os.environ:
        sys.exit("Set XDA_DATA to the folder of sample data: see docs/benchmarks.md")
    return Path(os.environ["XDA_DATA"])


@contextmanager
def stopwatch():
    """Yield an object whose `seconds` is set when the block ends."""
    watch, start = SimpleNamespace(seconds=None), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - start


def best(function, repeats=3):
    """The least time of several calls."""
    return min(timeit.repeat(function, "gc.enable()", number=1, repeat=repeats))


def parts_parser(description, parts):
    """A parser of the names of a benchmark's parts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    return parser


def header(*titles):
    """Start a Markdown table."""
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells):
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def cached_fit(name, history, **options):
    """A model fitted to `history()` once, and kept in the output folder until you delete it."""
    import xda

    path = OUTPUT / f"{name}.safetensors"
    if not path.exists():
        with stopwatch() as watch:
            xda.fit(history(), **options).save(path)
        print(f"Fitted {name} in {watch.seconds:.0f} s", flush=True)
    return xda.load_model(path)
