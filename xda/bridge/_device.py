"""Choosing a device and a precision, and moving arrays there and back."""

import numpy as np
import torch
from torch import Tensor

from xda._checks import one_of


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
    return chosen


def is_reduced(precision: str) -> bool:
    """Whether a `precision` argument asks for products in 16 bits."""
    one_of("precision", precision, ("float32", "bfloat16"))
    return precision == "bfloat16"


def to_tensor(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of `array` on `device`."""
    return torch.from_numpy(np.array(array, order="C")).to(device, dtype)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The values of `tensor`, which they may share memory with."""
    return tensor.detach().cpu().numpy()
