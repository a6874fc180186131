"""Errors and warnings of the Python interface, as lines for a terminal."""

import re
import sys

_KEYWORDS = """columns units error stations window date_format dayfirst timezone decimal separator
    encoding missing until lag store keep period timing correlation truth threshold prior"""
_KEYWORD = re.compile(rf"\b({'|'.join(_KEYWORDS.split())})=(?=(.?))")
_PHRASES = {
    "overwrite=True to start": "--restart to start",
    "overwrite=True to run": "--restart to run",
    "overwrite=True is for": "--restart is for",
    "overwrite=True": "--force",
    "extrapolate=True": "--extrapolate",
    "pass carry=": "pass --carry",
    "types=": "--departures-types ",
    "qc=False": "--no-qc",
    "pass a model": "pass --model",
    "give them a time coordinate, as in obs.assign_coords(time=ds.time)": "pass --obs-time",
    "give them a time coordinate, or": "pass --obs-time, or",
    "score='brier'": "--score brier",
    "client=": "--scheduler",
    "level=...": "--level",
    "xda.ensemble(state, members)": "--members",
}


def show_warning(message: object, *_: object, **__: object) -> None:
    """In the place of `warnings.showwarning`."""
    print(f"xda: warning: {as_line(message)}", file=sys.stderr)


def as_line(message: object) -> str:
    """One line without control characters, with `date_format=` spelled `--date-format`, etc."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(message)).split())
    for phrase, flag in _PHRASES.items():
        line = line.replace(phrase, flag)
    line = re.sub(r"columns=\{'([^']+)': '(\w+)'\}", r"columns=\1=\2", line)
    return _KEYWORD.sub(_flag, line)


def _flag(match: re.Match[str]) -> str:
    value_follows = match[2] not in ("", " ", ",")
    return "--" + match[1].replace("_", "-") + (" " if value_follows else "")
