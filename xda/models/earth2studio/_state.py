"""A model's opaque state as bytes, so that it follows its member through files and workers.

This is no pickle: reading it back runs no code. It is a JSON outline and the arrays that it names.
Numbers are arrays too, so that all members' states are of one length.
"""

import dataclasses
import json
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

_CLASSES: dict[str, type] = {}  # those seen here, since one defined in a function has no address
_DIGITS = 32  # bytes of an integer, which may be a random generator's state
_SEQUENCES = {"list": list, "tuple": tuple, "set": set}

Outline = Any  # JSON: None, text, or a list of a kind and its parts


def flatten(obj: Any, arrays: list[np.ndarray]) -> Outline:
    """The outline of `obj`, whose `arrays` are appended."""

    def leaf(kind: str, values: object, *details: str) -> Outline:
        arrays.append(np.asarray(values))
        return [kind, len(arrays) - 1, *details]

    def outlines(*parts: object) -> list[Outline]:
        return [flatten(part, arrays) for part in parts]

    def labels(arrays: Mapping[Hashable, xr.DataArray]) -> dict[Hashable, xr.Variable]:
        return {name: array.variable.to_base_variable() for name, array in arrays.items()}

    if obj is None or type(obj) is str:
        return obj
    if isinstance(obj, np.ndarray | np.generic):
        if obj.dtype.hasobject:
            return ["objects", *outlines(obj.ravel().tolist(), obj.shape)]
        return leaf("array" if isinstance(obj, np.ndarray) else "scalar", obj)
    if type(obj) is int:
        return leaf("int", np.frombuffer(obj.to_bytes(_DIGITS, signed=True), np.uint8))
    if isinstance(obj, bool | float | complex):
        return leaf("number", obj)
    if isinstance(obj, bytes):
        return leaf("bytes", np.frombuffer(obj, np.uint8))
    if isinstance(obj, torch.Tensor):
        values = obj.detach().cpu()
        values = values.float() if obj.dtype == torch.bfloat16 else values
        return leaf("tensor", values.numpy(), str(obj.dtype), obj.device.type)
    if isinstance(obj, torch.Generator):
        return leaf("torch generator", obj.get_state().numpy(), obj.device.type)
    if isinstance(obj, np.random.Generator):
        return ["numpy generator", *outlines(obj.bit_generator.state)]
    if isinstance(obj, xr.Variable):
        return ["Variable", *outlines(obj.dims, obj.data, obj.attrs, obj.encoding)]
    if isinstance(obj, xr.DataArray):
        return ["DataArray", *outlines(obj.variable, labels(obj.coords), obj.name)]
    if isinstance(obj, xr.Dataset):
        return ["Dataset", *outlines(labels(obj.data_vars), labels(obj.coords), obj.attrs)]
    if isinstance(obj, np.dtype):
        return ["dtype", obj.str]
    if dataclasses.is_dataclass(obj) or hasattr(obj, "_fields"):
        names = getattr(obj, "_fields", None) or [field.name for field in dataclasses.fields(obj)]
        address = f"{type(obj).__module__}:{type(obj).__qualname__}"
        _CLASSES[address] = type(obj)
        return ["record", address, *outlines({name: getattr(obj, name) for name in names})]
    if isinstance(obj, dict):
        return ["dict", *outlines(*obj.items())]
    for name, kind in _SEQUENCES.items():
        if isinstance(obj, kind):
            return [name, *outlines(*obj)]
    if type(obj).__module__.startswith("cupy"):
        return leaf("cupy", obj.get())
    if type(obj).__module__.startswith("jax"):
        return leaf("array", obj)
    raise ValueError(
        f"the model's state holds a {type(obj).__name__}, which cannot follow its member: it may "
        "hold arrays, tensors, numbers and text, and dataclasses, tuples and dicts of these"
    )


def rebuild(outline: Outline, arrays: list[np.ndarray], device: torch.device) -> Any:
    """The inverse of `flatten`. Tensors that were off the CPU go to `device`."""
    if not isinstance(outline, list):
        return outline
    kind, *parts = outline
    if kind in _LEAVES:
        index, *details = parts
        return _LEAVES[kind](arrays[index], "cpu" if "cpu" in details else device, *details)
    return _BRANCHES[kind](*(rebuild(part, arrays, device) for part in parts))


def _find_class(address: str) -> object:
    """The class at "module:name", among the modules that are already imported."""
    if address in _CLASSES:
        return _CLASSES[address]
    module, _, name = address.partition(":")
    owner: object = sys.modules.get(module)
    for part in name.split("."):
        owner = getattr(owner, "__dict__", {}).get(part)
    return owner


def _record(address: str, fields: dict[str, object]) -> object:
    """A named tuple or a dataclass, made without a call of its constructor."""
    kind = _find_class(address)
    name = address.partition(":")[2]
    if isinstance(kind, type) and issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise ValueError(
            f"the members' hidden state holds a {name}, which this model does not know"
        )
    obj = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(obj, field.name, fields[field.name])
    return obj


def _numpy_generator(state: dict[str, Any]) -> np.random.Generator:
    kinds = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
    bits = kinds[state["bit_generator"]](0)
    bits.state = state
    return np.random.Generator(bits)


def _data_array(
    variable: xr.Variable, coords: dict[Hashable, xr.Variable], name: Hashable
) -> xr.DataArray:
    array = xr.DataArray(variable, coords, name=name)
    array.encoding = variable.encoding
    return array


_LEAVES: dict[str, Callable[..., object]] = {
    "array": lambda a, _: a,
    "scalar": lambda a, _: a[()],
    "number": lambda a, _: a.item(),
    "int": lambda a, _: int.from_bytes(a.tobytes(), signed=True),
    "bytes": lambda a, _: a.tobytes(),
    "tensor": lambda a, on, dtype, _: torch.from_numpy(a).to(
        on, vars(torch)[dtype.removeprefix("torch.")]
    ),
    "torch generator": lambda a, on, _: torch.Generator(on).set_state(torch.from_numpy(a)),
    "cupy": lambda a, _: sys.modules["cupy"].asarray(a),
}
_BRANCHES: dict[str, Callable[..., object]] = {
    "objects": lambda items, shape: np.fromiter(items, object).reshape(shape),
    "numpy generator": _numpy_generator,
    "Variable": xr.Variable,
    "DataArray": _data_array,
    "Dataset": xr.Dataset,
    "dtype": np.dtype,
    "record": _record,
    "dict": lambda *items: dict(items),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
}


def pack(outline: Outline, arrays: list[np.ndarray]) -> np.ndarray:
    """Bytes: the length of a JSON header, the header, and the arrays."""
    header = json.dumps([outline, [[a.dtype.str, a.shape] for a in arrays]]).encode()
    parts = [len(header).to_bytes(8), header, *(array.tobytes() for array in arrays)]
    return np.frombuffer(b"".join(parts), np.uint8)


def unpack(packed: np.ndarray) -> tuple[Outline, list[np.ndarray]]:
    """The inverse of `pack`, which ignores any padding."""
    start = 8 + int.from_bytes(packed[:8].tobytes())
    outline, kinds = json.loads(packed[8:start].tobytes())
    arrays = []
    for dtype, shape in kinds:
        flat = np.frombuffer(packed, dtype, int(np.prod(shape)), start)
        arrays.append(flat.reshape(shape).copy())
        start += flat.nbytes
    return outline, arrays
