"""The files of models and calibrations: safetensors, with a JSON description and a checksum."""

import hashlib
import json
import os
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from xda.support import __version__, safe_write

Arrays = dict[str, np.ndarray]
# Each kind's key in the metadata, and its version.
_KINDS = {
    "model": ("xda", 2),
    "prior": ("xda_prior", 1),
    "calibration": ("xda_calibration", 1),
    "backlog": ("xda_backlog", 1),
}


def checksum(text: str, arrays: Arrays) -> str:
    """SHA-256 of a description and its arrays."""
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def write_file(
    path: str | os.PathLike[str],
    description: dict[str, Any],
    arrays: Arrays,
    kind: str = "model",
    *,
    overwrite: bool,
) -> None:
    """Write a file. If another is in its way, it goes under a free name, which the error gives."""
    key, version = _KINDS[kind]
    text = json.dumps({"format_version": version, "xda_version": __version__} | description)
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    with safe_write(path, overwrite=overwrite, same=partial(_same, kind), rescue=True) as scratch:
        scratch.write_bytes(save(arrays, {key: text, "sha256": checksum(text, arrays)}))


def _same(kind: str, *paths: Path) -> bool:
    """Whether files hold the same. Their bytes differ, as safetensors shuffles its metadata."""
    try:
        contents = [read_file(path, kind) for path in paths]
    except ValueError:
        return False
    checksums = {
        checksum(json.dumps(description | {"xda_version": None}), arrays)
        for description, arrays in contents
    }
    return len(checksums) == 1


def is_of_kind(path: Path, kind: str) -> bool:
    """Whether a file's header says so."""
    try:
        with safe_open(path, "np") as file:
            return _KINDS[kind][0] in (file.metadata() or {})
    except (SafetensorError, OSError):
        return False


def read_file(path: Path, kind: str = "model") -> tuple[dict[str, Any], Arrays]:
    """The description and the arrays, if the file is whole and of a known version."""
    key, newest = _KINDS[kind]
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in list(file.keys())}
        description = json.loads(metadata[key])
        version = int(description["format_version"])
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not an xda {kind} file, or is damaged or truncated") from error
    if version > newest:
        raise ValueError(
            f"{path} has {kind} format version {version}, which is newer than this xda reads "
            f"({newest}): upgrade xda"
        )
    if metadata.get("sha256") != checksum(metadata[key], arrays):
        raise ValueError(f"the {kind} file {path} is damaged: its checksum does not match")
    return description, arrays


def encode_dataset(ds: xr.Dataset) -> tuple[dict[str, Any], Arrays]:
    """A Dataset as JSON and arrays of numbers. Whatever is no number is kept as text."""
    variables = {}
    arrays = {}
    for name, variable in ds.variables.items():
        entry = {"dims": variable.dims, "attrs": _plain(variable.attrs), "coord": name in ds.coords}
        values = variable.values
        if values.dtype.kind in "fiub":
            arrays[f"template/{name}"] = values
        elif values.dtype.kind in "Mm":
            arrays[f"template/{name}"] = values.view("int64")
            entry["dtype"] = values.dtype.name
        else:
            entry["text"] = values.astype(str).tolist()
        variables[str(name)] = entry
    return {"variables": variables, "attrs": _plain(ds.attrs)}, arrays


def decode_dataset(encoded: dict[str, Any], arrays: Arrays) -> xr.Dataset:
    """The inverse of `encode_dataset`."""
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, entry in encoded["variables"].items():
        values = np.array(entry["text"]) if "text" in entry else arrays[f"template/{name}"]
        if "dtype" in entry:
            values = values.view(entry["dtype"])
        variable = xr.Variable(entry["dims"], values, entry["attrs"])
        if entry["coord"]:
            coords[name] = variable
        else:
            data[name] = variable
    return xr.Dataset(data, coords, encoded["attrs"])


def _plain(attrs: dict[Hashable, object]) -> dict[str, Any]:
    def convert(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return dict(json.loads(json.dumps({str(k): v for k, v in attrs.items()}, default=convert)))
