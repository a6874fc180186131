"""A plan as JSON. Only xda's own classes are ever made of it."""

import base64
import json
import math
import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import safetensors.torch
from safetensors import SafetensorError

from xda import diffusion
from xda.filters._choice import FILTERS
from xda.filters.guided._adapted import AdaptedFilter
from xda.filters.guided._correction import SharedError
from xda.filters.guided._flowdas import Reconstruction
from xda.filters.guided._look_ahead import KalmanLookAhead
from xda.filters.guided._proposal import Proposal
from xda.filters.guided._weighted import WeightedLookAhead
from xda.filters.learning._learner import Learner
from xda.filters.learning._learnt import Learnt
from xda.filters.planning._measure import Measured
from xda.filters.planning._situation import Choice

VERSION = 1
LARGEST = 100_000_000  # bytes, which is over ten times what the largest covariance takes
_FILTERS = [*FILTERS.values(), AdaptedFilter, Reconstruction]
_PARTS = [KalmanLookAhead, WeightedLookAhead, Proposal, SharedError, Learner]
_CLASSES = {kind.__name__: kind for kind in (*_FILTERS, *_PARTS, *diffusion.SAMPLERS.values())}
_PLAIN = "title", "members", "state", "units", "given"


class _ForeignError(Exception):
    """A part is defined by the user's own code."""


def encode(plan: dict[str, Any]) -> str:
    """The text of a plan's fields."""
    content = {name: plan[name] for name in _PLAIN}
    for name in ("method", "parts"):
        try:
            content[name] = _encoded(plan[name])
        except _ForeignError:
            content[name] = None
    content["choices"] = [[row.name, _encoded(row.value), row.reason] for row in plan["choices"]]
    content["measured"] = plan["measured"] and _encoded_measurement(plan["measured"])
    content["learnt"] = plan["learnt"].to_json()
    return json.dumps({"xda_plan": VERSION, "checksum": _checksum(content), **content})


def decode(text: str | bytes) -> dict[str, Any]:
    """The fields of a plan."""
    try:
        content = json.loads(text)
        version = content.pop("xda_plan")
        checksum = content.pop("checksum")
        newer = version > VERSION
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError("this is no plan of xda, or it is cut short") from None
    if newer:
        raise ValueError(f"this plan has the format {version}, which needs a later xda")
    if checksum != _checksum(content):
        raise ValueError("this plan is damaged, or was edited: give settings to a filter instead")
    try:
        return {name: content[name] for name in _PLAIN if name in content} | {
            "method": _decoded(content["method"]),
            "parts": _decoded(content["parts"]),
            "choices": tuple(Choice(*row) for row in content["choices"]),
            "measured": content["measured"] and _decoded_measurement(content["measured"]),
            "learnt": Learnt.from_json(content["learnt"]),
        }
    except (KeyError, TypeError, RuntimeError, SafetensorError) as error:
        raise ValueError(f"this plan cannot be used: {error}") from None


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _encoded(value: Any) -> Any:
    if is_dataclass(value) and _CLASSES.get(type(value).__name__) is type(value):
        settings = {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
        return {"class": type(value).__name__, **settings}
    if hasattr(value, "magnitude"):  # a quantity with units
        return str(value)
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, str | int | float | None):
        raise _ForeignError
    return value


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    settings = {name: _decoded(setting) for name, setting in value.items() if name != "class"}
    return _CLASSES[value["class"]](**settings)


def _encoded_measurement(measured: Measured) -> dict[str, Any]:
    """A covariance is kept only if it was dear. The model itself gives any other again."""
    content = {k: v for k, v in vars(measured).items() if k not in ("covariance", "scale")}
    content["sampler"] = _encoded(measured.sampler)
    if measured.draws and (covariance := measured.covariance) is not None:
        tensors = {name: tensor.contiguous() for name, tensor in covariance.state_dict().items()}
        content["covariance"] = {
            "shape": covariance.shape,
            **covariance.settings(),
            "tensors": base64.b64encode(safetensors.torch.save(tensors)).decode(),
        }
    return content


def _decoded_measurement(content: dict[str, Any]) -> Measured:
    content = content | {"responses": tuple(map(tuple, content["responses"]))}
    content["probe"] = content["probe"] and diffusion.Probe(*content["probe"])
    content["sampler"] = _decoded(content["sampler"])
    if stored := content.get("covariance"):
        tensors = safetensors.torch.load(base64.b64decode(stored["tensors"]))
        content["covariance"] = _empty_covariance(stored)
        content["covariance"].load_state_dict(tensors)
    return Measured(**content)


def _empty_covariance(stored: dict[str, Any]) -> diffusion.Covariance:
    shape = stored["shape"]
    if "lat" in stored:
        if shape[0] ** 2 * shape[-1] <= LARGEST:
            return diffusion.IsotropicCovariance(shape, stored["lat"])
    elif math.prod(shape) * (shape[0] if stored["rank"] is None else stored["rank"]) <= LARGEST:
        return diffusion.new_covariance(shape, stored["axes"], stored["rank"])
    raise TypeError("its covariance is too large")
