"""What CF's ancillary variables say of reports: their provider's flags, and their errors."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.support import listing

# Words in `flag_meanings`, tried in this order.
_VERDICTS = {
    "bad": r"bad|fail\w*|suspect|suspicious|reject\w*|wrong|erroneous|invalid|questionable|doubtful"
    r"|no data|missing|unusable|not (us(e?able|ed)|good|valid|ok)|do not use|incorrect|inconsistent"
    r"|(out of|outside)( \w+)? range|nonfunctional|spike|blacklist\w*|^errors?$",
    "good": r"good|best|excellent|ok|okay|pass\w*|valid\w*|us(e?able|ed)|accept\w*|correct\w*"
    r"|no errors?",
    "neutral": r"quality|unknown|no qc|not (\w+ed)|un\w+ed|changed|modified|estimated|interpolated"
    r"|nominal|adjusted|raw|original|spare",
}
_ANSWERS = dict.fromkeys(["true", "t", "yes", "y", "1"], "good")
_ANSWERS |= dict.fromkeys(["false", "f", "no", "n", "0"], "bad")
_FLAG_NAME = re.compile(r"(^|[\W_])(qc|qa|flags?|quality)($|[\W_])|[a-z](QC|Flag)$", re.IGNORECASE)
_FLAGGED = "_flagged"  # ends the name of the true-or-false variable that `Observations` keep


@dataclass(frozen=True, eq=False)
class Flag:
    """A provider's `codes`, and which of them are `bad` if their convention is known."""

    title: str
    codes: np.ndarray
    bad: np.ndarray | None = None

    def verdict(self, accepted: Collection[object] | None = None) -> np.ndarray | None:
        """Which reports are flagged: by the convention, or by the codes that are `accepted`."""
        if accepted is None or self.codes.dtype.kind == "b":
            return self.bad
        return ~among(self.codes, [*accepted, ""])  # a missing flag is no verdict


def among(codes: np.ndarray, wanted: Collection[object]) -> np.ndarray:
    """Which codes are wanted, whether either side holds numbers, text or bytes."""
    index, unique = pd.factorize(np.ravel(codes), use_na_sentinel=False)
    texts = set(map(code_text, wanted))
    return np.array([code_text(code) in texts for code in unique], bool)[index].reshape(codes.shape)


def code_text(code: object) -> str:
    """A flag in one spelling; empty if it is missing."""
    if pd.isna(code):
        return ""
    text = code.decode("latin-1") if isinstance(code, bytes) else str(code)
    return re.sub(r"(?<=\d)\.0*$|^0+(?=\d)", "", text.strip())


def is_flag_name(name: str) -> bool:
    """Whether a name, such as "t_qc" or "Temp Flag", is that of a flag."""
    return bool(_FLAG_NAME.search(name))


def stem_of(name: str) -> str:
    """A flag's name without the word that makes it one."""
    return re.sub(r"(?i)^(qc|qa|flags?|quality)|(qc|qa|flags?|quality)$", "", name)


def flags_of(ds: xr.Dataset, name: str) -> list[Flag]:
    """The flags that a variable names, each in that variable's shape."""
    flags = []
    sizes = dict(ds[name].sizes)
    for title in _ancillaries(ds, name):
        variable = ds.variables[title]
        marked = {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        named = is_flag_name(title) or "flag" in str(variable.attrs.get("standard_name"))
        if marked or named or variable.dtype.kind == "b":
            codes = variable.to_base_variable().set_dims(sizes).values
            flags.append(Flag(title, codes, _by_meanings(codes, variable.attrs)))
    return flags


def error_name(ds: xr.Dataset, name: str) -> str | None:
    """The variable that holds the standard error of another."""
    for title in _ancillaries(ds, name):
        if str(ds.variables[title].attrs.get("standard_name")).endswith("standard_error"):
            return title
    return None


def error_of(ds: xr.Dataset, name: str) -> xr.Variable | None:
    """A variable's standard error in its own units, if it has any."""
    title = error_name(ds, name)
    if title is None or ds[title].isnull().all():
        return None
    units = cf.units_of(ds[title]), cf.units_of(ds[name])
    return cf.convert(ds.variables[title].astype(float), *units, repr(title), difference=True)


def ancillary_names(ds: xr.Dataset) -> set[str]:
    """The variables that are others' flags or errors."""
    names = [str(k) for k, v in ds.data_vars.variables.items() if "ancillary_variables" in v.attrs]
    flags = {flag.title for name in names for flag in flags_of(ds, name)}
    errors = filter(None, (error_name(ds, name) for name in names))
    return flags.union(errors)


def combined(
    flags: list[Flag], accepted: Collection[object] | None, reported: np.ndarray, source: str
) -> np.ndarray:
    """The verdict of all flags on the values that are `reported`.

    Raises for a flag of unknown meaning that tells them apart.
    """
    bad = np.zeros(reported.shape, bool)
    for flag in flags:
        verdict = flag.verdict(accepted)
        if verdict is None:
            verdict = by_words(flag.codes)
        if verdict is not None:
            bad |= verdict & reported
            continue
        codes = _distinct(flag.codes[reported])
        if len(codes) > 1:
            raise ValueError(
                f"{source}: which of the flags {listing(codes)} in {flag.title!r} are "
                "good? Give it flag_values and flag_meanings, or pass those to accept, as in "
                "xda.read_observations(ds, flags=[1]), or else drop that variable"
            )
    return bad


def with_verdicts(ds: xr.Dataset, verdicts: Mapping[str, np.ndarray]) -> xr.Dataset:
    """`ds` in which each of some variables has just one flag, which is true where it is bad."""
    changed = {}
    for name, bad in verdicts.items():
        title = f"{name}{_FLAGGED}"
        while title in ds.variables and ds.variables[title].dtype.kind != "b":
            title += "_"
        variable = ds.variables[name].copy(deep=False)
        variable.attrs = variable.attrs | {"ancillary_variables": title}
        changed[name] = variable
        changed[title] = xr.Variable(variable.dims, bad)
    return ds.assign(changed)


def verdict_of(ds: xr.Dataset, name: str) -> xr.Variable | None:
    """The flag that `with_verdicts` gave a variable, if any."""
    titles = [k for k in _ancillaries(ds, name) if ds.variables[k].dtype.kind == "b"]
    return ds.variables[titles[0]] if titles else None


def has_verdicts(ds: xr.Dataset) -> bool:
    """Whether any variable has such a flag."""
    return any(
        "ancillary_variables" in variable.attrs and verdict_of(ds, str(name)) is not None
        for name, variable in ds.variables.items()
    )


def _ancillaries(ds: xr.Dataset, name: str) -> list[str]:
    variable = ds.variables[name]
    listed = str(variable.attrs.get("ancillary_variables", ""))
    named = (
        [listed] if listed in ds.variables else re.split(r"[\s,]+", listed)
    )  # a name may have spaces
    present = [k for k in named if k in ds.variables and k != name]
    return [k for k in present if set(ds.variables[k].dims) <= set(variable.dims)]


def _by_meanings(codes: np.ndarray, attrs: Mapping[Hashable, object]) -> np.ndarray | None:
    """Which codes mean bad. So does one whose meaning is strange, where another's is good."""
    if codes.dtype.kind == "b":
        return codes
    kinds = [_kind(meaning) for meaning in str(attrs.get("flag_meanings", "")).split()]
    values = _listed(attrs.get("flag_values"))
    masks = _listed(attrs.get("flag_masks"))
    if not kinds or len(masks or values) != len(kinds):
        return None
    rejected = {"bad", None} if "good" in kinds and not masks else {"bad"}
    bad = [k for k, kind in enumerate(kinds) if kind in rejected]
    if not masks:
        return among(codes, [values[k] for k in bad])
    bits = np.nan_to_num(codes).astype(np.int64)
    hits = np.zeros(codes.shape, bool)
    for k in bad:
        masked = bits & int(masks[k])
        hits |= (masked == int(values[k])) if values else (masked != 0)
    return hits


def by_words(codes: np.ndarray) -> np.ndarray | None:
    """Which flags mean bad, if they are words such as "good" and "suspect"."""
    words = _distinct(codes)
    if not {"good", "bad"} & set(map(_kind, words)):
        return None
    meanings = " ".join(re.sub(r"\s+", "_", word) for word in words)
    return _by_meanings(codes, {"flag_values": words, "flag_meanings": meanings})


def by_status(codes: np.ndarray, affirms: bool) -> np.ndarray | None:
    """Which cells of a column that may be no flag say bad, if any of them is a verdict.

    Under a title that `affirms`, such as "valid", so do "False", "no" and 0.
    """
    words = _distinct(codes)
    kinds = {word: _kind(word) for word in words if not word[-1].isdigit()}
    answers = {word: _ANSWERS.get(word.lower()) for word in words}
    if affirms and all(answers.values()):
        kinds = answers
    if not {"good", "bad"} & set(kinds.values()):
        return None
    return among(codes, [word for word, kind in kinds.items() if kind == "bad"])


def _distinct(codes: np.ndarray) -> list[str]:
    """The flags that occur, as text."""
    return sorted({code_text(code) for code in pd.unique(codes.ravel())} - {""})


def _kind(meaning: str) -> str | None:
    words = re.sub(r"[\W_]+", " ", meaning.lower())
    return next((k for k, known in _VERDICTS.items() if re.search(rf"\b({known})\b", words)), None)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str):  # as some files spell them: "1b, 4b"
        return [re.sub(r"(?<=\d)[bsf]$", "", word) for word in re.findall(r"[^\s,]+", values)]
    return [] if values is None else np.atleast_1d(values).tolist()
