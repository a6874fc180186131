"""From a file to its text."""

import unicodedata
from pathlib import Path

from xda.observations.readers._refusals import refuse_foreign
from xda.observations.readers.text._unpack import contents, decompressed

_HEAD = 4096  # bytes of text by which a format is told
_PACKED_HEAD = 1 << 20  # bytes of a compressed file that surely unpack to so many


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
    from ftfy import fixes, guess_bytes

    refuse_foreign(data[:1024], source)
    try:
        text = data.decode(encoding) if encoding else guess_bytes(data)[0]
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} is not valid {error.encoding} at byte {error.start}: pass encoding="
        ) from None
    _check_undamaged(text, source)
    # Python's csv module ends lines with two carriage returns, if it is used carelessly on Windows.
    text = fixes.fix_line_breaks(text.replace("\r\r\n", "\n"))
    return unicodedata.normalize("NFC", fixes.remove_control_chars(text))


def _check_undamaged(text: str, source: str) -> None:
    """Raise at NULs within the text, which a crash leaves in the place of lost lines."""
    position = text.rstrip("\x00").find("\x00")
    if position >= 0:
        line = text.count("\n", 0, position) + 1
        raise ValueError(
            f"{source} is not a text file, or is damaged: line {line} holds a NUL. "
            "If its encoding is unusual, pass encoding="
        )
