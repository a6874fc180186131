"""Quick refusals: of files that hold no reports, and of those that would not fit in memory."""

import re

import psutil

from xda.support import TooLargeError

# Any file may take so many bytes once it is read, and a larger one so many times its own size.
# Real reports unpack to less than a fifth of that.
_ALWAYS_ALLOWED = 100e6
_EXPANSION = 500
LONGEST_PADDED = 64  # characters, up to which text is held at a fixed width
_NO_REPORTS = ", which holds no reports that xda can read"
_MODEL = ": if it is a model's output, open it with xda.open_ensemble"
# What a file is, by how it starts.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook or another Office file: save it as .xlsx or CSV",
    rb"\0{512}": "nothing but zeros at its start: is it damaged?",
    rb"GRIB": "GRIB, not text" + _MODEL,
    rb"BUFR": "compressed BUFR, not text: unpack it first",
    rb"PAR1": "compressed Parquet, not text: unpack it first",
    rb"CDF[\x01\x02\x05]|\x89HDF": "compressed NetCDF, not text: unpack it first",
    rb"\x0e\x03\x13\x01": "HDF4: convert it to NetCDF",
    rb"%PDF": "a PDF" + _NO_REPORTS,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture" + _NO_REPORTS,
    rb"\x7fELF|MZ\x90": "a program" + _NO_REPORTS,
    rb"\x93NUMPY": "a NumPy array, which has no labels: make a DataFrame of it",
    rb"SQLite format": "an SQLite database: read a table with pandas, and pass the DataFrame",
    rb"ARROW1": "a Feather file: read it with pandas, and pass the DataFrame",
    rb"\x80[\x02-\x05][\x95}c\]]": "a pickle, which xda never opens",
    rb"\xff\xffODA": "ECMWF's ODB: convert it to CSV or Parquet",
    rb"7z\xbc\xaf|Rar!|\x1f\x9d|.{257}ustar": "an archive: unpack it first",
    rb".{4}\0{4}\{\"": "a saved model or calibration" + _NO_REPORTS,
    rb"\s*<(?i:!doctype html|html)": "a web page, not data: did its download fail?",
    rb"\s*<\?xml": "XML: read it with pandas, and pass the DataFrame",
    rb"\s*(\[\s*)?\{\s*\"[^\"]*\"\s*:": "JSON: read it with pandas, and pass the DataFrame",
    rb"version https://git-lfs": "a pointer of Git LFS, not the data: run git lfs pull",
}


def refuse_foreign(head: bytes, source: str) -> None:
    """Raise if a file that would be read as text starts as some other kind does."""
    for start, kind in _FOREIGN.items():
        if re.match(start, head, re.DOTALL):
            raise ValueError(f"{source} is {kind}")


def refuse_model(source: str, what: str) -> None:
    """Raise for a file that is a model's."""
    raise ValueError(f"{source} is {what}, not a file of reports{_MODEL}")


def memory_for_reading(stored: float | None = None) -> float:
    """The bytes that the contents of a file, of `stored` bytes, may take. Parsing copies them."""
    share = psutil.virtual_memory().total / 6
    return share if stored is None else min(share, max(_ALWAYS_ALLOWED, _EXPANSION * stored))


def check_size(size: float, source: str, what: str, stored: float | None = None) -> None:
    """Raise unless so many bytes can be read, from a file of `stored` bytes."""
    if size > memory_for_reading(stored):
        limit = f"over {_EXPANSION} times its own size"
        if size > memory_for_reading():
            limit = "over a sixth of this machine's"
        raise TooLargeError(
            f"{source} {what}, which would take {size / 1e9:,.1f} GB or more of memory, {limit}: "
            "select the part that you need, and pass it as a DataFrame or a Dataset"
        )
