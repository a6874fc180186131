"""Where a store lies: on a disk, or at a URL. Either way its files are first written locally."""

import atexit
import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xda.store._seals import Seal, is_sealed
from xda.support import flush


class Place:
    """A store on a disk.

    Attributes:
        path: where its files are written.
        address: where readers find them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.address = str(path)

    def beside(self, ending: str) -> str:
        """The address with an `ending` added."""
        return self.address + ending

    def holds(self, path: Path) -> bool:
        """Whether there is a file at `path`, or a folder that is not empty."""
        return path.is_file() or (path.is_dir() and bool(os.listdir(path)))

    def names(self, folder: Path) -> list[str]:
        """Those of the files in a folder."""
        return os.listdir(folder) if folder.is_dir() else []

    def empty(self, folder: Path, but: list[Path]) -> None:
        """Delete all that lies in a folder, `but` for some files."""
        self.remove(path for path in sorted(folder.rglob("*"), reverse=True) if path not in but)

    def is_intact(self, path: Path, expected: Seal | None) -> bool:
        """Whether a file that was kept is still as it was."""
        return is_sealed(path, expected)

    def lock_file(self, folder: Path) -> Path:
        """The file by which runs on this machine keep each other out."""
        return folder / "lock"

    def fetch(self, path: Path) -> None:
        """Make a file or a folder's files local, if there are any."""

    def claim(self, folder: Path) -> None:
        """Say in `folder` that this run is the one that writes, where no lock can."""

    def keep(self, paths: Iterable[Path], needed: bool = True) -> None:
        """Make some files last, in this order. Those not `needed` again may cease to be local."""
        folders = set()
        for path in paths:
            flush(path)
            folders |= {path.parent, path.parent.parent}
        for folder in folders:
            flush(folder)

    def remove(self, paths: Iterable[Path]) -> None:
        """Delete files, and folders that are empty."""
        for path in paths:
            if path.is_dir() and not path.is_symlink():
                with suppress(OSError):
                    path.rmdir()
            else:
                path.unlink(missing_ok=True)


class _Remote(Place):
    """A store in another file system, which need only put, get and move whole files."""

    def __init__(self, url: str, system: fsspec.AbstractFileSystem, inner: str) -> None:
        self._parent, _, name = inner.rstrip("/").rpartition("/")
        self._system = system
        self._owner = uuid.uuid4().bytes
        self._claim: str | None = None
        scratch = Path(tempfile.mkdtemp(prefix="xda-store-"))
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)  # a lazy result may read it
        self.path = scratch / name
        self.address = url

    def beside(self, ending: str) -> str:
        first, *chained = self.address.split("::")
        return "::".join([first.rstrip("/") + ending, *chained])

    def holds(self, path: Path) -> bool:
        return bool(self._system.find(self._there(path)))

    def names(self, folder: Path) -> list[str]:
        self._system.invalidate_cache()
        return [name.rpartition("/")[2] for name in self._system.find(self._there(folder), 1)]

    def empty(self, folder: Path, but: list[Path]) -> None:
        kept = {self._there(path).lstrip("/") for path in but}
        for name in self._system.find(self._there(folder)):
            if name.lstrip("/") not in kept:
                self._system.rm_file(name)

    def is_intact(self, path: Path, expected: Seal | None) -> bool:
        """A file that was not fetched is judged by its size."""
        if path.exists():
            return is_sealed(path, expected)
        size = self._sizes.get(self._there(path).lstrip("/"))
        return size is not None and (expected is None or size == expected[0])

    @cached_property
    def _sizes(self) -> dict[str, int]:
        files = self._system.find(self._there(self.path), detail=True)
        return {name.lstrip("/"): entry["size"] for name, entry in files.items()}

    def lock_file(self, folder: Path) -> Path:
        digest = hashlib.sha256(f"{Path.home()} {self.address}".encode()).hexdigest()[:16]
        return Path(tempfile.gettempdir()) / f"xda-{digest}.lock"

    def fetch(self, path: Path) -> None:
        self._system.invalidate_cache()
        there = self._there(path)
        for name in self._system.find(there):
            local = path / name.lstrip("/").removeprefix(there.lstrip("/")).lstrip("/")
            local.parent.mkdir(parents=True, exist_ok=True)
            self._system.get_file(name, str(local))

    def claim(self, folder: Path) -> None:
        self._claim = self._there(folder / "owner")
        self._system.makedirs(self._there(folder), exist_ok=True)
        self._system.pipe_file(self._claim, self._owner)

    def keep(self, paths: Iterable[Path], needed: bool = True) -> None:
        self._check_claim()
        for path in paths:
            there = self._there(path)
            self._system.makedirs(there.rpartition("/")[0], exist_ok=True)
            if needed:  # it may replace a file that must stay whole
                self._system.put_file(str(path), f"{there}.new")
                self._system.mv(f"{there}.new", there)
            else:
                self._system.put_file(str(path), there)
                path.unlink()

    def remove(self, paths: Iterable[Path]) -> None:
        self._check_claim()
        for path in paths:
            there = self._there(path)
            if self._system.isfile(there):
                self._system.rm_file(there)
            elif not self._system.find(there):
                with suppress(OSError):  # most such file systems have no folders of their own
                    self._system.rmdir(there)
            super().remove([path])

    def _there(self, path: Path) -> str:
        return f"{self._parent}/{path.relative_to(self.path.parent).as_posix()}"

    def _check_claim(self) -> None:
        if self._claim is None:
            return
        self._system.invalidate_cache()
        if not self._system.exists(self._claim) or self._system.cat(self._claim) != self._owner:
            raise RuntimeError(f"another run has begun to write {self.address}, so this one stops")


def place_of(store: str | os.PathLike[str]) -> Place:
    """That of a path, or of any URL that fsspec knows."""
    url = os.fspath(store)
    protocol, _ = fsspec.core.split_protocol(url)
    if url.startswith("file:"):
        parts = urlsplit(url)
        if parts.netloc not in ("", "localhost"):
            raise ValueError(f"the store {url} names a host: a local one begins with 'file:///'")
        return Place(Path(url2pathname(parts.path)).absolute())
    if protocol is None:
        if len(urlsplit(url).scheme) > 1 and ":/" in url:  # a Path has joined its two slashes
            raise ValueError(f"the store {url} looks like a URL: pass it as text, with '://'")
        return Place(Path(url).expanduser().absolute())
    try:
        system, inner = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise ValueError(f"cannot use {protocol!r} for a store: {error}") from None
    return (
        Place(Path(inner)) if isinstance(system, LocalFileSystem) else _Remote(url, system, inner)
    )
