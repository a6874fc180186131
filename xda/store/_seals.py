"""Checksums, by which a store knows that what it wrote is still there."""

import zlib
from collections.abc import Iterable
from pathlib import Path

Seal = list[int]  # a file's size, its CRC-32, and when it was written; a list, as JSON has it
_BLOCK = 1 << 22


def checksum(blocks: Iterable[bytes]) -> int:
    """The CRC-32 of some bytes."""
    total = 0
    for block in blocks:
        total = zlib.crc32(block, total)
    return total


def seal(path: Path) -> Seal:
    """That of a file as it is now."""
    status = path.stat()
    with path.open("rb") as file:
        crc = checksum(iter(lambda: file.read(_BLOCK), b""))
    return [status.st_size, crc, status.st_mtime_ns]


def is_sealed(path: Path, expected: Seal | None) -> bool:
    """Whether a file is as it was written. One from a store without seals need only exist.

    A file that has not been touched since is not read, so that a long run resumes quickly.
    """
    if not path.is_file() or expected is None:
        return path.is_file()
    status = path.stat()
    if status.st_size != expected[0]:
        return False
    return status.st_mtime_ns == expected[2] or seal(path)[1] == expected[1]
