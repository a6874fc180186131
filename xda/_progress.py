"""Progress bars: shown on a terminal and in a notebook, and never written to a log file."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def progress_bar(wanted: bool, title: str, total: int, done: int, **style: Any) -> Any:
    """A tqdm bar, which appears only once the work has taken a second."""
    notebook = _in_notebook()
    widgets = notebook and find_spec("ipywidgets")  # tqdm.auto would warn of their absence
    bar = import_module("tqdm.notebook" if widgets else "tqdm").tqdm
    hidden = not wanted or (False if notebook else None)  # None asks whether stderr is a terminal
    return bar(desc=title, total=total, initial=done, disable=hidden, delay=1, **style)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
