"""Laws as text, as on the command line: "Censored(Relative(0.2, 0.1 mm), below=0.1 mm)"."""

import re
from functools import lru_cache
from typing import Any

import xarray as xr

from xda.errors._laws import Censored, Exceeds, Law, Relative, StudentT
from xda.errors._shape import GAUSSIAN, SHAPE_ATTRIBUTE, Shape
from xda.support import listing

_LAWS = {law.__name__: law for law in (Censored, Exceeds, Relative, StudentT)}
_CALL = re.compile(r"\s*(?:xda\.errors\.)?([A-Za-z]\w*)\s*\((.*)\)\s*")
_KEYWORD = re.compile(r"\s*(\w+)\s*=(.*)")


def _is_call(text: str) -> bool:
    """Whether it is written as a call, which no number with units is."""
    return _CALL.fullmatch(text) is not None


def taken_apart(error: object) -> tuple[Shape, object]:
    """The shape and the size of one variable's error, in any form that `error=` takes."""
    if isinstance(error, str) and _is_call(error):
        error = _parsed(error)
    if isinstance(error, Law):
        return error.taken_apart()
    return shape_of(error) if isinstance(error, xr.DataArray) else GAUSSIAN, error


def shape_of(error: xr.DataArray | xr.Variable) -> Shape:
    """The one that an error's array bears."""
    return _shape_from(error.attrs.get(SHAPE_ATTRIBUTE, ""))


@lru_cache(256)
def _shape_from(text: str) -> Shape:
    """The inverse of `Shape.text`. An empty text is a Gaussian's."""
    if text and not _is_call(text):
        raise ValueError(f"{SHAPE_ATTRIBUTE} must be a law such as StudentT(error), not {text!r}")
    return taken_apart(re.sub(r"\berror(?=\s*[,)])", "1", text))[0]


def _parsed(text: str) -> object:
    """A law, a number, or else the text itself, which is a number with units."""
    call = _CALL.fullmatch(text)
    if call is None:
        text = text.strip().strip("'\"")
        try:
            return None if text == "None" else float(text)
        except ValueError:
            return text
    law = next((law for name, law in _LAWS.items() if name.lower() == call[1].lower()), None)
    if law is None:
        raise ValueError(f"{call[1]!r} is no law of errors: there are {listing(_LAWS)}")
    arguments: list[Any] = []
    keywords: dict[str, Any] = {}
    for part in outside_brackets(call[2]):
        if keyword := _KEYWORD.fullmatch(part):
            keywords[keyword[1]] = _parsed(keyword[2])
        else:
            arguments.append(_parsed(part))
    try:
        return law(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(f"cannot read {text.strip()!r}: {error}") from None


def outside_brackets(text: str) -> list[str]:
    """The parts between those commas that are in no brackets."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part for part in parts if part.strip()]
