"""Finding files, and making them last."""

import errno
import glob
import os
from pathlib import Path


def matching(pattern: str | os.PathLike[str]) -> list[Path]:
    """The path itself if it exists, or else those that it matches as a glob pattern."""
    path = Path(pattern).expanduser()
    if path.exists():
        return [path]
    matches = sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not matches:
        raise FileNotFoundError(f"no file matches {pattern}")
    return matches


def is_zarr(path: Path) -> bool:
    """Whether a path is a folder that Zarr wrote."""
    return any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))


def flush(path: Path) -> None:
    """Have the disk hold a file, or a folder's list of files where the system can do that."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not is_folder and error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
