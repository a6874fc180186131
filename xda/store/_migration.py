"""Stores of format 1, as the present format has them. Nothing else knows of that format."""

from typing import Any

_DIGITS = 16  # of the reports' digest, which that of the forcings follows
# Filters' settings that were then the defaults, and so were left out of their descriptions.
_IMPLIED = {"inflation=1", "inflation=1.0", "vertical=1", "vertical=1.0", "rotate=False"}
_IMPLIED |= {"ancestors='resample'", "outer_loops=0", "hybrid=0", "radius=inf"}


def migrated_line(line: dict[str, Any], step: int) -> dict[str, Any]:
    """A line of the journal. It holds its record itself, and nothing lets a run go back to it."""
    if "observed" not in line:
        return line
    restart = {"log_weights": line["log_weights"], "learnt": line.get("learnt")}
    return line | {
        "inline": {"record": line["record"], "restart": restart},
        "forcings": line["observed"][0][_DIGITS:],
        "count": line["diagnostics"].get("n_obs", 0),
        "frames_back": 0,
        "oldest": step + 1,
    }


def migrated_header(stored: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    """The header, for a comparison with that of a call.

    Its trial step of a denoiser ended without the last random draw, so it agrees only `roughly`.
    """
    if stored["format_version"] > 1:
        return stored
    method = stored["settings"]["method"]
    name, _, settings = ours["settings"]["method"].removesuffix(")").partition("(")
    stated = [part for part in settings.split(", ") if part in method or part not in _IMPLIED]
    if method == f"{name}({', '.join(stated)})":
        method = ours["settings"]["method"]
    return stored | {"settings": stored["settings"] | {"method": method}, "roughly": ours["drawn"]}
