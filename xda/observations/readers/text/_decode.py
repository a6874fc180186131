"""From a file's bytes to its text: compression, archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path

from xda import cf

_COMPRESSIONS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"GRIB": "GRIB",
    b"BUFR": "BUFR",
    b"%PDF": "a PDF",
    b"PAR1": "Parquet",
    **dict.fromkeys(cf.NETCDF_MARKS, "compressed NetCDF"),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def contents(path: Path) -> dict[str, bytes]:
    """The decompressed bytes of a file, or of each file in a zip archive, by name."""
    data = path.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = archive.namelist()
                if "[Content_Types].xml" in names or "mimetype" in names:
                    raise ValueError("it is a spreadsheet; save it as CSV, or pass a DataFrame")
                names = [n for n in names if not n.endswith("/") and "__MACOSX" not in n]
                return {f"{path}:{name}": archive.read(name) for name in names}
        for magic, decompress in _COMPRESSIONS.items():
            if data.startswith(magic):
                data = decompress(data)  # type: ignore[operator]
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or truncated: {error}") from None
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return {str(path): data}


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{source} is {kind}, not text: convert it, or pass a DataFrame")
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
