"""Which of a table's reports their provider calls bad."""

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from xda.observations._ancillary import Flag, among, by_words, code_text, combined
from xda.observations.readers._parse import Part
from xda.support import ObservationWarning, counted, listing, warn

_MOST_VERDICTS = 11  # the ten digits and a blank
_log = logging.getLogger("xda")


def flagged(part: Part, name: str, accepted: Collection[object] | None) -> np.ndarray | None:
    """Which of a variable's values are flagged, if it has flags."""
    table = part.table
    roles = part.table.roles
    flags = [*table.flags.get(name, ()), *table.flags.get(None, ())]
    if "flag" in roles:
        flags = [Flag(table.titles["flag"], roles["flag"].to_numpy(object))]
    if "flagged" in roles:
        bad = among(roles["flagged"].to_numpy(object), ["True", "true", "TRUE", 1])
        flags.append(Flag("flagged", bad, bad))
    reported = np.zeros(len(part.kept), bool)
    reported[part.kept] = ~np.isnan(part.values[name])
    if accepted is None:
        if "flag" not in roles:
            flags = [flag for flag in flags if not _is_bit_field(flag, part)]
        flags = [_understood(flag, reported, table.source, "flag" in roles) for flag in flags]
        flags = [flag for flag in flags if flag.bad is not None]
    return combined(flags, accepted, reported, table.source)[part.kept] if flags else None


def _is_bit_field(flag: Flag, part: Part) -> bool:
    """Whether a whole row's flag has too many codes for a verdict, as METAR's has for its notes."""
    if flag not in part.table.flags.get(None, ()) or len(pd.unique(flag.codes)) <= _MOST_VERDICTS:
        return False
    _log.info("%s: %r is not used without flags=", part.table.source, flag.title)
    return True


def _understood(flag: Flag, reported: np.ndarray, source: str, named: bool) -> Flag:
    """A flag with the verdict that its cells imply; none if they are all alike.

    Raises if they tell reports apart, or the user has `named` them, and their meaning is unknown.
    """
    if flag.bad is not None:
        return flag
    bad = by_words(flag.codes)
    if bad is not None:
        return replace(flag, bad=bad)
    codes = sorted({code_text(code) for code in pd.unique(flag.codes[reported])} - {""})
    marked = reported & ~among(flag.codes, [""])
    letters = not any(code.lstrip("-").isdigit() for code in codes)
    if codes and letters and 2 * marked.sum() < reported.sum():  # a blank is the rule
        warn(
            f"{source}: {counted(marked.sum(), 'report')} with a mark in {flag.title!r} count as "
            f"flagged. Pass those of {listing(codes)} to accept in flags=, or else flags=False",
            ObservationWarning,
        )
        return replace(flag, bad=marked)
    if named or len(codes) > 1:
        raise ValueError(
            f"{source}: which of the flags {listing(codes)} in {flag.title!r} are good? "
            "Pass those to accept, as in flags=[1], or else flags=False"
        )
    return flag
