"""Arrays in raw files, a few members at a time."""

from pathlib import Path
from typing import Any

import numpy as np


def write_rows(path: Path, rows: slice, values: np.ndarray) -> None:
    """Write some rows of a raw little-endian array."""
    with path.open("r+b" if path.exists() else "wb") as file:
        file.seek(rows.start * values[0].nbytes)
        file.write(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def read_rows(path: Path, rows: slice, shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """The inverse of `write_rows`, for rows of `shape`."""
    size = int(np.prod(shape))
    count = rows.stop - rows.start
    offset = rows.start * size * dtype.itemsize
    values = np.fromfile(path, dtype.newbyteorder("<"), count * size, offset=offset)
    if values.size < count * size:
        raise ValueError(f"the store is damaged: {path} is truncated")
    return values.astype(dtype, copy=False).reshape(count, *shape)
