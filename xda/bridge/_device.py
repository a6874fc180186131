"""Choosing a device, and moving arrays and sparse matrices there and back."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import conv2d

from xda.support import available_memory, one_of

BFLOAT16_ROUNDING = 3e-3  # see `product_rounding`
_NO_MEMORY = ("can't allocate memory", "out of memory", "_ALLOC_FAILED")  # as in cuFFT
# A dense product is faster for a matrix with this many entries a row, and so few zeros to each.
_WIDE = 16
_SPARSE = 30
_SMALL = 1_000_000  # values


def choose_device(device: str | torch.device | None) -> torch.device:
    """The device asked for; by default CUDA if there is one, else the CPU."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(f"{device!r} is not a device: try 'cpu' or 'cuda'") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {device!r} was asked for, but torch finds no such CUDA device")
    if chosen.type in ("cpu", "cuda"):  # a trial would take memory on a GPU that may be another's
        return chosen
    try:
        torch.zeros(1, device=chosen).double()
    except Exception as error:  # each backend raises its own kind
        lacking = "has no float64, which the analysis needs" if _works(chosen) else "is not at hand"
        raise ValueError(f"the device {str(chosen)!r} {lacking}: pass device='cpu'") from error
    return chosen


def _works(device: torch.device) -> bool:
    try:
        return torch.zeros(1, device=device).numel() == 1
    except Exception:
        return False


def shared_device(device: str | torch.device | None, place: int) -> torch.device:
    """The device of the process at that `place` among those that see the same GPUs."""
    chosen = choose_device(device)
    if chosen.type != "cuda" or chosen.index is not None:
        return chosen
    return torch.device("cuda", place % torch.cuda.device_count())


def free_memory(device: torch.device) -> int:
    """The bytes that torch could still take on `device`; the host's, if the device does not say."""
    backend: Any = getattr(torch, device.type, None)
    if device.type == "cpu" or not hasattr(backend, "mem_get_info"):
        return available_memory()
    try:
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    except RuntimeError:  # a plugged-in allocator, such as RMM, keeps no statistics
        cached = 0
    return int(backend.mem_get_info(device)[0] + cached)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether torch or NumPy could not allocate."""
    plain = isinstance(error, RuntimeError) and any(words in str(error) for words in _NO_MEMORY)
    return plain or isinstance(error, torch.OutOfMemoryError | MemoryError)


def product_rounding(device: torch.device, convolutions: bool = True) -> float:
    """The relative error of single-precision products there: about 1e-7, or 3e-4 with TF32."""
    values = np.random.default_rng(0).standard_normal((2, 64, 64), np.float32)
    a = to_tensor(values[0], device)
    b = to_tensor(values[1], device)
    products = [a @ b]
    if convolutions:
        products.append(conv2d(b.view(1, 64, 8, 8), a[..., None, None]).view(64, 64))
    exact = values[0].astype(float) @ values[1]
    return float(max((to_numpy(product) - exact).std() for product in products) / exact.std())


def is_reduced(precision: str) -> bool:
    """Whether a `precision` argument asks for products in 16 bits."""
    one_of("precision", precision, ("float32", "bfloat16"))
    return precision == "bfloat16"


def to_tensor(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of `array` on `device`."""
    return torch.from_numpy(np.array(array, order="C")).to(device, dtype)


def few_members(x: Tensor) -> tuple[Tensor, ...]:
    """Views of x (member, ...), each so small that some copies of it do not matter."""
    return x.split(max(_SMALL // max(x[:1].numel(), 1), 1))


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The values of `tensor`, which they may share memory with."""
    at_hand = tensor.is_cpu and not tensor.requires_grad
    return (tensor if at_hand else tensor.detach().cpu()).numpy()


class SparseMap:
    """x ↦ M x for each row of a batch. Columns that M does not use may hold NaN."""

    def __init__(self, matrix: sparse.csr_array, device: torch.device) -> None:
        self.shape = matrix.shape
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        self.rows = to_tensor(rows, device, torch.int64)
        self.columns = to_tensor(matrix.indices, device, torch.int64)
        self.weights = cache(to_tensor(matrix.data, device).to)  # by dtype
        self.picks = bool((np.diff(matrix.indptr) == 1).all())  # one entry a row needs no sums
        self._diagonal = self.picks and np.array_equal(matrix.indices, np.arange(self.shape[1]))
        self._dense = None
        if matrix.nnz > _WIDE * self.shape[0]:
            used = np.unique(matrix.indices)
            if len(used) * self.shape[0] < _SPARSE * matrix.nnz:
                self._used = to_tensor(used, device, torch.int64)
                self._dense = cache(partial(to_tensor, matrix[:, used].toarray(), device))

    def __call__(self, x: Tensor) -> Tensor:
        if self._diagonal:
            return x * self.weights(x.dtype)
        if self._dense is not None:
            used = x.index_select(1, self._used)
            if not used.isnan().any():
                return used @ self._dense(x.dtype).T
        terms = x.index_select(1, self.columns) * self.weights(x.dtype)
        if self.picks:
            return terms
        return x.new_zeros(len(x), self.shape[0]).index_add_(1, self.rows, terms)

    def transposed(self, w: Tensor) -> Tensor:
        """Mᵀ w for each row of w."""
        if self._diagonal:
            return self(w)
        out = w.new_zeros(len(w), self.shape[1])
        if self._dense is not None:
            return out.index_copy_(1, self._used, w @ self._dense(w.dtype))
        if not self.picks:
            w = w.index_select(1, self.rows)
        return out.index_add_(1, self.columns, w * self.weights(w.dtype))


def has_bfloat16(device: torch.device) -> bool:
    """Whether it multiplies in bfloat16 itself. Cards before Ampere only emulate that, slowly."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def precision(reduced: bool, like: Tensor) -> AbstractContextManager[object]:
    """Within it, products on a tensor's device are in bfloat16 if they are to be `reduced`."""
    reduced = reduced and (not like.is_cuda or has_bfloat16(like.device))
    return torch.autocast(like.device.type, torch.bfloat16) if reduced else nullcontext()
