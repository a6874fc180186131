"""An emulated accelerator: it computes on the CPU, but keeps its tensors apart and counts traffic.

It shows where tensors lie and when the host would wait, and nothing of speed or of real kernels.
"""

import os
import traceback
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from xda.diffusion import Noise

NAME = "emulated"
COPIES = {"copy_", "_to_copy", "_copy_from"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "convolution"}
# What makes CUDA's host wait: results that it reads or whose shape it needs, and checks of success.
WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "bincount", "repeat_interleave"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "cholesky_solve", "linalg_pinv"}


@dataclass
class Traffic:
    """What the device was asked to do, by line of xda; and how it differs from the CPU."""

    doubles: bool = True
    rounds: bool = False  # the factors of products, to 10 bits
    waits: Counter = field(default_factory=Counter)
    sent: Counter = field(default_factory=Counter)
    calls: Counter = field(default_factory=Counter)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        new = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=f"{NAME}:0", **layout
        )
        torch._C._set_conj(new, host.is_conj())
        torch._C._set_neg(new, host.is_neg())
        new.host = host
        return new

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        new = self.detach().clone()
        own = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(
            id(self), torch.nn.Parameter(new, self.requires_grad) if own else new
        )

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self):
        return f"OnDevice({self.host})"


_traffic, _generators, _Generator = [Traffic()], {}, torch.Generator


def _caller():
    for frame, line in traceback.walk_stack(None):
        path = frame.f_code.co_filename
        if "/xda/" in path and not path.endswith("_device.py"):
            return f"{path.rpartition('/xda/')[2]}:{line}"
    return "elsewhere"


def _check_together(name, args, kwargs, there):
    others = (args[0], args[2:]) if name in INDEXING and isinstance(args[0], OnDevice) else args
    for x in tree_leaves((others, kwargs)):
        if there and isinstance(x, torch.Tensor) and not isinstance(x, OnDevice) and x.ndim:
            raise RuntimeError(f"{name} was given tensors on both the CPU and the device")
        if isinstance(x, _Generator) and (x._cdata in _generators) != there:
            raise RuntimeError(f"{name} was given a generator of the other device")


def _ten_bits(x):
    if isinstance(x, torch.Tensor) and x.dtype == torch.float32:
        return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
    return x


def _dispatch(op, args, kwargs):
    name, traffic = op.overloadpacket.__name__, _traffic[-1]
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    wrappers = {id(x.host): x for x in tensors if isinstance(x, OnDevice)}
    there = torch.device(kwargs["device"]).type == NAME if kwargs.get("device") else bool(wrappers)
    if name not in COPIES and not name.endswith("_like") and not name.startswith("new_"):
        _check_together(name, args, kwargs, there)
    if not (there or wrappers):
        return op(*args, **kwargs)

    traffic.calls[name] += 1
    if name == "copy_":
        there = isinstance(args[0], OnDevice)
    masks = name in INDEXING and any(getattr(k, "dtype", None) == torch.bool for k in args[1])
    size = there * sum(x.nbytes for x in tensors if not isinstance(x, OnDevice))
    if name in WAITING or masks or (name in COPIES and (size or not there)):  # uploads wait too
        traffic.waits[_caller()] += 1
    if size:
        traffic.sent[_caller()] += size

    args, kwargs = tree_map(lambda x: x.host if isinstance(x, OnDevice) else x, (args, kwargs))
    kwargs = kwargs | ({"device": "cpu"} if kwargs.get("device") else {})
    if traffic.rounds and name in PRODUCTS:
        first = int(name.endswith("addmm") or name == "baddbmm")
        args = (*args[:first], *map(_ten_bits, args[first : first + 2]), *args[first + 2 :])
    result = op(*args, **kwargs)

    def wrap(x):
        if not (there and isinstance(x, torch.Tensor)):
            return x
        if x.dtype in (torch.float64, torch.complex128) and not traffic.doubles:
            raise TypeError("this device has no float64")
        known = wrappers.get(id(x)) if op._schema.is_mutable else None
        if known is not None and known.shape != x.shape:  # as by squeeze_, or out=
            with torch._C._DisableTorchDispatch():
                known.data = OnDevice(x)
        return OnDevice(x) if known is None else known

    return tree_map(wrap, result)


class _Mode(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})


class _AnyGenerator(type):
    def __instancecheck__(cls, other):
        return isinstance(other, _Generator)

    def __call__(cls, device="cpu"):
        generator = _Generator()
        if torch.device(device).type == NAME:
            _generators[generator._cdata] = generator
        return generator


@cache
def _register():
    """Kernels for the calls that bypass Python's dispatch."""
    # A GPU machine's torch may be too old to have this, and does not need it.
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    _setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.bfloat16]
    library = torch.library.Library("aten", "IMPL")

    def empty(size, stride=None, dtype=None, **_):
        host = torch.empty(size, dtype=dtype) if stride is None else None
        return OnDevice(torch.empty_strided(size, stride, dtype=dtype) if host is None else host)

    def copy(source, target, non_blocking=False):
        return _dispatch(torch.ops.aten.copy_.default, (target, source), {})

    library.impl("empty.memory_format", empty, "PrivateUse1")
    library.impl("empty_strided", empty, "PrivateUse1")
    library.impl("_copy_from", copy, "PrivateUse1")
    return library


def _drawing(on_host):
    block = Noise._block

    def from_host(noise, *where):
        return block(replace(noise, device=torch.device("cpu")), *where).to(noise.device)

    return mock.patch.object(Noise, "_block", from_host if on_host else block)


@contextmanager
def any_device(host_draws=False):
    """Yield the name of the real device that `make test-gpu` gives, or else of the emulated one."""
    real = os.environ.get("XDA_TEST_DEVICE")
    if real:
        with _drawing(host_draws):
            yield real
        return
    with accelerator(host_draws) as traffic:
        yield NAME
    assert traffic.calls


@contextmanager
def accelerator(host_draws=False, **settings):
    """Within this, `device=NAME` is at hand. It yields the `Traffic`.

    With `host_draws`, a run gets the very noise that it would on the CPU.
    """
    _register()
    _traffic.append(Traffic(**settings))
    try:
        with (
            _drawing(host_draws),
            mock.patch("torch.Generator", _AnyGenerator("Generator", (), {})),
            torch.autograd.set_multithreading_enabled(False),
            _Mode(),
        ):
            yield _traffic[-1]
    finally:
        _traffic.pop()
        _generators.clear()
