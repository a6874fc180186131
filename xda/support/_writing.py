"""Writing files so that nothing is lost, whether the write succeeds, fails or is refused."""

import filecmp
import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from xda.support._files import flush, is_zarr

Comparison = Callable[[Path, Path], bool]


def same_bytes(old: Path, new: Path) -> bool:
    """Whether two files, or two folders and all that is in them, are equal byte for byte."""
    if not (old.is_dir() and new.is_dir()):
        return filecmp.cmp(old, new, shallow=False)
    names = sorted(os.listdir(old))
    return names == sorted(os.listdir(new)) and all(same_bytes(old / k, new / k) for k in names)


@contextmanager
def safe_write(
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    same: Comparison = same_bytes,
    rescue: bool = False,
) -> Iterator[Path]:
    """Yield a scratch path of the same name, which becomes `path` if the block succeeds.

    A file that is replaced keeps its permissions, and a symbolic link goes on pointing at it.

    Args:
        path: the file, or Zarr folder, to write.
        overwrite: whether other content at `path` may be replaced. If not, it raises
            FileExistsError. An empty file, or the same content again, is never an error.
        same: says whether the old and the new file hold the same, if their bytes may differ.
        rescue: keep refused content under a free name, which the error gives.
    """
    with safe_writes([path], overwrite=overwrite, same=same, rescue=rescue) as (scratch,):
        yield scratch


@contextmanager
def safe_writes(
    paths: Sequence[str | os.PathLike[str]],
    *,
    overwrite: bool,
    same: Comparison = same_bytes,
    rescue: bool = False,
) -> Iterator[list[Path]]:
    """As `safe_write`, for files of which none appears unless all are whole and none is refused."""
    with ExitStack() as stack:
        drafts = [stack.enter_context(_draft(Path(path).expanduser())) for path in paths]
        yield [draft.scratch for draft in drafts]
        changed = [draft for draft in drafts if overwrite or not draft.is_there(same)]
        for draft in changed:
            draft.check_kind()
            if not overwrite and _holds_something(draft.target):
                kept = f" What was to be written is in {draft.rescue(same)}." if rescue else ""
                raise FileExistsError(
                    f"{draft.path} exists, with other content, and was left as it is.{kept} "
                    "Pass overwrite=True to replace it, or choose another name"
                )
        for draft in changed:
            draft.install()


def atomic(path: str | os.PathLike[str]) -> AbstractContextManager[Path]:
    """`safe_write` for xda's own working files, such as a journal, which it replaces freely."""
    return safe_write(path, overwrite=True)


class _Draft:
    """New content for `path`, written at `scratch`. `target` is where `path`'s links lead."""

    def __init__(self, path: Path, target: Path, folder: Path) -> None:
        self.path = path
        self.target = target
        self.scratch = folder / path.name

    def is_there(self, same: Comparison) -> bool:
        """Whether the target holds this content already."""
        return self.target.exists() and same(self.target, self.scratch)

    def check_kind(self) -> None:
        """Raise where even `overwrite` is no permission: only a Zarr store may replace a folder."""
        if self.target.is_dir():
            replaceable = is_zarr(self.target) or not _holds_something(self.target)
            if not (self.scratch.is_dir() and replaceable):
                raise IsADirectoryError(f"cannot write {self.path}: it is a folder")

    def rescue(self, same: Comparison) -> Path:
        """Install the content under the first free name, such as `model-1.safetensors`."""
        for number in itertools.count(1):
            self.target = self.path.with_stem(f"{self.path.stem}-{number}")
            if not os.path.lexists(self.target):
                self.install()
                break
            if self.is_there(same):
                break
        return self.target

    def install(self) -> None:
        """Put the content in the target's place, in one rename where both are files."""
        flush(self.scratch)
        old = self.scratch.with_name(f"{self.scratch.name}.old")
        try:
            if self.target.exists():
                self._inherit_permissions()
                if self.scratch.is_dir():  # a rename cannot replace a folder
                    self.target.rename(old)
            os.replace(self.scratch, self.target)
        finally:
            if old.exists() and not self.target.exists():
                old.rename(self.target)

    def _inherit_permissions(self) -> None:
        status = self.target.stat()
        # Only root may give a file away, and some file systems have neither owners nor modes.
        for user, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError, AttributeError):
                os.chown(self.scratch, user, group)
        if self.target.is_dir() == self.scratch.is_dir():
            with suppress(OSError):
                shutil.copymode(self.target, self.scratch)


@contextmanager
def _draft(path: Path) -> Iterator[_Draft]:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"cannot write {path}: it is a device or a pipe, so name a file")
    folder = Path(tempfile.mkdtemp(prefix=".xda-", dir=target.parent))
    try:
        yield _Draft(path, target, folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _holds_something(path: Path) -> bool:
    if path.is_dir():
        return any(path.iterdir())
    return path.exists() and path.stat().st_size > 0
