"""Finding files, and writing them so that a failure leaves the old one whole."""

import errno
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def matching(pattern: str | os.PathLike[str]) -> list[Path]:
    """The path itself if it exists, or else those that it matches as a glob pattern."""
    path = Path(pattern).expanduser()
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise FileNotFoundError(f"no file matches {pattern}")
    return found


def flush(path: Path) -> None:
    """Have the disk hold a file, or a folder's list of files where the system can do that."""
    folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not folder and error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block succeeds."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    folder = Path(tempfile.mkdtemp(prefix=".xda-", dir=target.parent))
    scratch, old = folder / target.name, folder / f"{target.name}.old"
    try:
        yield scratch
        if scratch.is_dir() and target.is_dir():  # a Zarr store: rename cannot replace a folder
            target.rename(old)
        flush(scratch)
        os.replace(scratch, target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)
