"""What the benchmarks share: where data and output lie, and how tables are printed."""

import argparse
import json
import os
import re
import sys
import time
import timeit
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np

OUTPUT = Path(os.environ.get("XDA_OUTPUT", Path(__file__).parent / "output"))
OUTPUT.mkdir(parents=True, exist_ok=True)


def data_folder():
    """The folder of public sample data; docs/reference/sample-data.md says what it holds."""
    if "XDA_DATA" not in os.environ:
        sys.exit("Set XDA_DATA to the folder of sample data: see docs/reference/sample-data.md")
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


def with_error(values, digits):
    """The mean of independent values, and its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def cached(name, compute):
    """What `compute()` gives, as JSON holds it, kept in the output folder until you delete it.

    Only the `name` tells results apart, so delete them after a change to the code or to a fit.
    """
    path = OUTPUT / "results" / (re.sub(r"[^\w.=]+", "_", name) + ".json")
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def tuned(name, loss, start=(), **choices):
    """The settings that lower `loss(**settings)` most, of some ordered `choices` for each.

    The search moves one setting at a time to a neighbour until none helps. Where `start` does not
    say otherwise, it begins with the middle ones, or with 0 if that is the first.
    """

    def settings(place):
        return {key: choices[key][k] for key, k in place.items()}

    def tried(**own):
        try:
            return float(loss(**own))
        except FloatingPointError:  # the ensemble blew up
            return np.inf

    def at(place):
        return cached(f"{name} {settings(place)}", lambda: tried(**settings(place)))

    place, before = {key: len(own) // 2 if own[0] else 0 for key, own in choices.items()}, None
    place |= {key: choices[key].index(value) for key, value in dict(start).items()}
    while place != before:
        before = place
        for key, way in product(choices, (1, -1)):
            while 0 <= place[key] + way < len(choices[key]):
                if not at(other := place | {key: place[key] + way}) < at(place):
                    break
                place = other
    if not np.isfinite(at(place)):
        sys.exit(f"{name}: every setting that was tried blew up")
    for key, own in choices.items():
        if own[place[key]] and place[key] in (0, len(own) - 1):
            print(f"{name}: the best {key} is the last that may be tried", file=sys.stderr)
    return settings(place)


def cached_fit(name, history, **options):
    """A model fitted to `history()` once, and kept in the output folder until you delete it."""
    import xda

    path = OUTPUT / f"{name}.safetensors"
    if not path.exists():
        with stopwatch() as watch:
            xda.fit(history(), **options).save(path)
        print(f"Fitted {name} in {watch.seconds:.0f} s", flush=True)
    return xda.load_model(path)
