"""From a file to its text."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from xda.observations.readers._refusals import refuse_foreign
from xda.observations.readers.text._unpack import contents, decompressed

_HEAD = 4096  # bytes of text by which a format is told
_PACKED_HEAD = 1 << 20  # bytes of a compressed file that surely unpack to so many
_BLOCK = 1 << 18  # bytes that stay in the processor's cache


def first_lines(path: Path) -> list[str]:
    """The first lines of a text file that may be compressed, by which its format is told."""
    with path.open("rb") as file:
        start = file.read(_PACKED_HEAD)
    try:
        text = decode(decompressed(start).read(_HEAD), str(path), None)
    except Exception:  # it is no text, which the reader of tables will say
        return [""]
    return text.strip("\n").split("\n")


def whole_text(path: Path, encoding: str | None) -> str:
    """The text of one file, which may be compressed."""
    files = contents(path)
    if len(files) != 1:
        raise ValueError(f"{path} holds {len(files)} files: unpack it first")
    (data,) = files.values()
    return decode(data, str(path), encoding)


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """The text, with plain line ends and without control characters."""
    return recode(data, source, encoding).decode()


def recode(data: bytes, source: str, encoding: str | None) -> bytes:
    """The same in UTF-8. Most files are just that already, and are not copied."""
    refuse_foreign(data[:1024], source)
    data = _in_utf8(data, source, encoding)
    _check_undamaged(data, source)
    blocks = list(_blocks(data))
    if all(map(_is_tidy, blocks)):
        return data
    return b"".join(block if _is_tidy(block) else _tidied(block) for block in blocks)


def _in_utf8(data: bytes, source: str, encoding: str | None) -> bytes:
    from ftfy import guess_bytes

    if not encoding:
        with suppress(UnicodeDecodeError):
            for block in _blocks(data):
                str(block, "utf-8")
            return data
    try:
        text = data.decode(encoding) if encoding else guess_bytes(data)[0]
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} is not valid {error.encoding} at byte {error.start}: pass encoding="
        ) from None
    return text.encode(errors="replace")


def _blocks(data: bytes) -> Iterator[memoryview]:
    """Runs of whole lines."""
    start = 0
    while start < len(data):
        stop = data.find(b"\n", start + _BLOCK) + 1 or len(data)
        yield memoryview(data)[start:stop]
        start = stop


def _is_tidy(block: memoryview) -> bool:
    """Whether it holds only printable ASCII, tabs and plain line ends."""
    codes = np.frombuffer(block, np.uint8)
    spacing = np.count_nonzero(codes == ord("\n")) + np.count_nonzero(codes == ord("\t"))
    return bool(codes.max() <= ord("~") and np.count_nonzero(codes < ord(" ")) == spacing)


def _tidied(block: memoryview) -> bytes:
    from ftfy import fixes

    codes = np.frombuffer(block, np.uint8)
    returns = np.flatnonzero(codes == ord("\r"))
    if (codes.take(returns + 1, mode="clip") == ord("\n")).all():  # as Windows ends its lines
        block = memoryview(bytes(block).replace(b"\r", b""))
        if _is_tidy(block):
            return bytes(block)
    # Python's csv module ends lines with two carriage returns, if it is used carelessly on Windows.
    text = fixes.fix_line_breaks(str(block, "utf-8").replace("\r\r\n", "\n"))
    if not text.replace("\n", "").isprintable():
        text = fixes.remove_control_chars(text)
    return unicodedata.normalize("NFC", text).encode()


def _check_undamaged(data: bytes, source: str) -> None:
    """Raise at NULs within the text, which a crash leaves in the place of lost lines."""
    position = data.rstrip(b"\0").find(b"\0")
    if position >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise ValueError(
            f"{source} is not a text file, or is damaged: line {line} holds a NUL. "
            "If its encoding is unusual, pass encoding="
        )
