"""DART's observation sequences, in their text form.

The copy named `observation` is read, with a variable for each type. Reports of an element of the
state vector are the variable `STATE_ELEMENT`, with that element as their station.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._names import (
    DART_EPOCH,
    DART_LEVELS,
    DART_MISSING,
    DART_SALINITY,
    DART_SURFACE,
    STATE_ELEMENT,
    dart_quantity,
    is_marine,
)
from xda.observations.readers.formats._reports import Reports, above_three
from xda.observations.readers.text._decode import first_lines, whole_text
from xda.observations.readers.text._lines import CUT_SHORT, is_open_ended, leave_out

_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:kind|type)_definitions\s+\d+\s(.*?)num_copies:\s*(\d+)\s+num_qc:\s*(\d+)"
    r"\s+num_obs:\s*(\d+)\s+max_num_obs:\s*\d+[ \t]*\n(.*?)first:\s*-?\d+\s+last:\s*-?\d+",
    re.DOTALL,
)
_BINARY = re.compile(rb".{4,8}obs_sequence\0*.{0,4}\0", re.DOTALL)
_COLUMNS = ["value", "flag", "x", "y", "level", "code", "type", "second", "day", "variance"]
_BLOCK = 50_000  # reports whose words are held at once
_IN_KILOGRAMS = 0.1  # DART's salinity is in kg/kg and below this; that for ROMS is not
_DAYS = 28490, 241000  # since 1601: the years that NumPy's times span


class _Header(NamedTuple):
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    reports: int


class ObsSeqReader(Reader):
    """Each type is a variable. The first flag is the provider's, and is bad above 3."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        return first_lines(path)[0].strip() == "obs_sequence" or bool(_BINARY.match(head))

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        with path.open("rb") as file:
            if _BINARY.match(file.read(64)):
                raise ValueError(
                    f"{path} is a binary obs_seq: write it as text, by DART's obs_sequence_tool "
                    "with write_binary_obs_sequence = .false."
                )
        header, body = _split(whole_text(path, options.get("encoding")), path)
        blocks = [
            _parsed(body[k : k + _BLOCK], k, header, path) for k in range(0, len(body), _BLOCK)
        ]
        table = pd.DataFrame(np.concatenate(blocks), columns=_COLUMNS).replace(DART_MISSING, np.nan)
        codes, numbers = pd.factorize(table["type"].clip(-1))
        unknown = [k for k in numbers if k >= 0 and k not in header.types]
        if unknown or (codes < 0).any():
            raise ValueError(f"{path} has reports of a type that its header does not define")
        names = [header.types.get(int(k), STATE_ELEMENT) for k in numbers]
        reports = Reports(**_labels(table, codes, names, path))
        deviation = np.sqrt(table["variance"].where(table["variance"] > 0))
        provided = bool(header.flags) and not header.flags[0].startswith("DART")
        flags = [(table["flag"].to_numpy(), above_three)] if provided else []
        for code, name in enumerate(names):
            quantity, units = dart_quantity(name)
            values = table["value"].where(codes == code)
            errors = deviation.where(codes == code)
            if units == "psu" and values.median() < _IN_KILOGRAMS:
                values = values / DART_SALINITY
                errors = errors / DART_SALINITY
            reports.add(name, values, units, quantity, *flags, error=errors)
        if table["y"].isna().all():  # a toy model's place, from 0 to 1
            reports.add("x", table["x"], None, None)
        return reports.dataset()


def _split(text: str, path: Path) -> tuple[_Header, list[str]]:
    """The header, and the text of each report."""
    top, *body = re.split(r"\n ?OBS(?= *\d)", text)
    match = _HEADER.match(top)
    if match is None:
        raise ValueError(f"{path} has no whole header of an obs_seq")
    types = {int(k): name for k, name in re.findall(r"(\d+)\s+(\S+)", match[1])}
    titles = [line.strip() for line in match[5].split("\n")[:-1]]
    copies = int(match[2])
    header = _Header(types, titles[:copies], titles[copies:], int(match[4]))
    if len(titles) != copies + int(match[3]):
        raise ValueError(f"{path}: its header does not name as many copies and flags as it counts")
    if len(body) != header.reports or not body:
        cause = "is it truncated?" if header.reports else "it is empty"
        raise ValueError(f"{path} holds {len(body):,} of its {header.reports:,} reports: {cause}")
    if is_open_ended(text) and not _ends_whole(body):
        if len(body) == 1:
            raise ValueError(f"{path} stops within its last number, with no line end: is it cut?")
        leave_out([len(body)], path, CUT_SHORT, "report")
        body.pop()
    return header, body


def _ends_whole(body: list[str]) -> bool:
    """Whether the last variance is surely whole, in a file that has no line end after it."""
    *others, last = (report.rsplit(None, 1)[-1] for report in body[-_BLOCK:])
    if any(other != last and other.startswith(last) for other in others):
        return False
    return last in others or bool(re.search(r"[eEdD][-+]\d{3}$", last))


def _parsed(body: list[str], first: int, header: _Header, path: Path) -> np.ndarray:
    """The `_COLUMNS` of some reports. Lines may be broken anywhere, so words are counted."""
    observed = [k for k, name in enumerate(header.copies) if re.search(r"(?i)observations?$", name)]
    if not observed:
        raise ValueError(f"{path} has no copy named 'observation', only {header.copies}")
    value = 1 + observed[0]
    flag = 1 + len(header.copies)
    at = flag + len(header.flags) + 3  # past the three links
    cells: list[str] = []
    for number, report in enumerate(body, first + 1):
        words = report.replace(",", " ").split()
        if words[at : at + 2] == ["obdef", "loc1d"]:
            words[at + 1 : at + 3] = "loc3d", words[at + 2], "nan", "nan", "-2"
        if len(words) < at + 11 or words[at + 1] != "loc3d" or words[at + 6] != "kind":
            raise ValueError(
                f"{path}: report {number} is damaged, or has no location on a line or the sphere"
            )
        cells += words[value], words[flag], *words[at + 2 : at + 6], words[at + 7], *words[-3:]
    try:
        table = np.array(cells, np.float64)
    except ValueError:  # Fortran may write 1.0D+00, and 1.0-100
        respelt = [re.sub(r"(?<=\d)[dD]?([-+]\d+)$", r"e\1", cell) for cell in cells]
        try:
            table = np.array(respelt, np.float64)
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    table = table.reshape(-1, len(_COLUMNS))
    integers = table[:, _COLUMNS.index("code") : _COLUMNS.index("variance")]
    broken = ~(integers % 1 == 0).all(1) | ~np.isin(integers[:, 0], list(DART_LEVELS))
    if broken.any():
        raise ValueError(f"{path}: report {first + 1 + broken.argmax()} is damaged or cut short")
    return table


def _labels(table: pd.DataFrame, codes: np.ndarray, names: list[str], path: Path) -> dict[str, Any]:
    labels: dict[str, Any] = {"time": table["day"] + table["second"] / 86400}  # a toy model's
    if table["day"].between(*_DAYS).all() and table["second"].between(0, 86400).all():
        seconds = (table["day"] - DART_EPOCH) * 86400 + table["second"]
        labels["time"] = seconds.to_numpy(np.int64).astype("datetime64[s]")
    elif not (table["day"] < _DAYS[0]).all():
        raise ValueError(f"{path} has times beyond the years 1679 to 2260; is it damaged?")
    if STATE_ELEMENT in names:
        labels["station"] = np.where(
            table["type"] < 0, (-table["type"]).astype(int).astype(str), ""
        )
    if table["y"].isna().all():
        return labels
    kinds = table["code"].map(DART_LEVELS).to_numpy(object, copy=True)
    marine = np.array([is_marine(name) for name in names])[codes]
    surface = np.array([bool(DART_SURFACE.search(name)) for name in names])[codes]
    grounded = (kinds == "surface") | (surface & (kinds == "height"))
    kinds[marine & (kinds == "height")] = "depth"
    kinds[surface] = "surface"
    level = table["level"].where((kinds != "") & (grounded | ~surface))
    labels |= {"longitude": np.degrees(table["x"]), "latitude": np.degrees(table["y"])}
    elevation = table["level"].where(grounded) if grounded.any() else None
    return labels | {"level": level, "level_kind": kinds, "elevation": elevation}
