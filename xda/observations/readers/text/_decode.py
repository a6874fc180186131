"""From a file's bytes to its text: compression, archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from xda.observations.readers._refusals import check_size, memory_for_reading, refuse_foreign

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 1 << 24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    NotImplementedError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


def contents(path: Path) -> dict[str, bytes]:
    """The decompressed bytes of a file, or of each file in a zip archive, by name."""
    check_size(path.stat().st_size, str(path), "is very large")
    data = path.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            return _unzipped(data, path)
        for magic, opened in _COMPRESSIONS.items():
            if data.startswith(magic):
                with opened(io.BytesIO(data)) as file:
                    return {str(path): _at_most(file, path)}
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or truncated: {error}") from None
    return {str(path): data}


def _at_most(file: Any, path: Path) -> bytes:
    """All of a stream. Its size is counted first, so that a refusal takes no memory."""
    size = 0
    while size <= memory_for_reading() and (block := file.read(_BLOCK)):
        if not size:
            first = block
            if not block.strip(b"\0"):
                raise ValueError(f"{path} unpacks to nothing but zeros")
        size += len(block)
    check_size(size, str(path), "unpacks to a very large file")
    if size <= _BLOCK:
        return first if size else b""
    file.seek(0)
    return file.read()


def _unzipped(data: bytes, path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise ValueError(f"{path} is an office document: save it as .xlsx or CSV")
        size = sum(entry.file_size for entry in archive.infolist())
        check_size(size, str(path), "unpacks to very large files")
        names = [n for n in names if not n.endswith("/") and "__MACOSX" not in n]
        return {f"{path}:{name}": archive.read(name) for name in names}


def first_lines(path: Path, head: bytes) -> list[str]:
    """The first lines of a text file that may be compressed, by which its format is told."""
    for magic, opened in _COMPRESSIONS.items():
        if head.startswith(magic):
            try:
                with opened(path) as file:
                    head = file.read(4096)
            except _DAMAGE:
                head = b""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "latin-1")
    head = head.replace(b"\xc2\xa0", b" ") if encoding == "latin-1" else head  # UTF-8's hard space
    return head.decode(encoding, "replace").strip("\r\n").splitlines() or [""]


def whole_text(path: Path, encoding: str | None) -> str:
    """The text of one file, which may be compressed."""
    files = contents(path)
    if len(files) != 1:
        raise ValueError(f"{path} holds {len(files)} files: unpack it first")
    return decode(next(iter(files.values())), str(path), encoding)[0]


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    refuse_foreign(data[:1024], source)
    known = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if known is None and max(even, odd) > len(data[:2000]) / 4:  # UTF-16 without its mark
        known = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = data.decode(known or "utf-8"), False
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"{source} is not valid {known} at byte {error.start}: pass encoding="
            ) from None
        text, guessed = data.decode("utf-8", "replace"), True
        if 2 * text.count("\ufffd") >= len(text) - len(text.encode("ascii", "ignore")):
            text = data.decode("cp1252", "replace")  # not just a stray byte
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise ValueError(f"{source} is not a text file, or its encoding is unusual: pass encoding=")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed
