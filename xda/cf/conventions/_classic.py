"""The header of classic NetCDF, by which a truncated file is noticed."""

import math
import struct
from typing import BinaryIO

_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def classic_length(file: BinaryIO) -> int:
    """The size that a classic NetCDF header implies. The library reads zeros past a file's end."""
    version = file.read(4)[3]

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(length: int) -> None:
        file.seek(-length % 4 + length, 1)

    def entries() -> range:
        number(False)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_SIZES[number(False)] * number())

    records = number()
    lengths = []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    ends = [0]
    record_variables = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(False)] * math.prod(filter(None, shape))
        number()
        start = number(version > 1)
        if 0 in shape:
            record_variables.append((start, size))
        else:
            ends.append(start + size)
    stride = sum(
        size + (-size % 4 if len(record_variables) > 1 else 0) for _, size in record_variables
    )
    ends += [
        start + (records - 1) * stride + size for start, size in record_variables if records > 0
    ]
    return max(ends)
