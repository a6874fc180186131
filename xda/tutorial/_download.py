"""The files of the Europe case: found in `XDA_DATA` or the cache, or else downloaded."""

import logging
import os
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath

import pooch

from xda.support import counted

_log = logging.getLogger("xda")
_HOST = "https://raw.githubusercontent.com"
_SOURCES = {  # the repository, commit and folder of each kind of file
    "*_ei.nc": "lemuscanovas/synoptReg/7d9c1013c67214af13e2ab3d832a311d5e5c72b6/inst/extdata",
    "synop.*": "DayStayyy/PythonAvance/2bf9c7a94f6f8952aff2b86815aa67c8dbf8d82c/data",
    "postesSynop.csv": "MarieEtienne/statspat/98a4c24ee058e9107b4e870fce5f8d781cfc5aec",
}
_PATIENCE = 30  # seconds that a server may stay silent
_LISTED = 8  # files in a message


def fetch(*patterns: str) -> list[Path]:
    """The paths of the Europe case's files whose names match, downloaded if need be.

    The files are ERA-Interim's `msl_ei.nc`, `t850_ei.nc` and `z500_ei.nc`, Météo-France's monthly
    reports from `synop.200001.csv.gz` to `synop.201012.csv.gz`, and its list of stations,
    `postesSynop.csv`. Each is checked against its SHA-256 hash.

    A file is looked for in the folder that the environment variable `XDA_DATA` names, and then in
    the cache, which is `XDA_CACHE` or your system's usual one. Only then is it downloaded: from
    its pinned address on GitHub, or from a copy of the folder at the URL `XDA_MIRROR`.

    Args:
        *patterns: names, with the wildcards of a shell. The paths come in their order.

    Example:
        >>> [path.name for path in xda.tutorial.fetch("*_ei.nc")]
        ['msl_ei.nc', 't850_ei.nc', 'z500_ei.nc']
    """
    names = [name for pattern in patterns for name in _matching(pattern)]
    paths = {name: _at_hand(name) for name in names}
    for name in [name for name, path in paths.items() if path is None]:
        try:
            paths[name] = _download(name)
        except (OSError, ValueError) as error:
            missing = [name for name, path in paths.items() if path is None]
            raise OSError(_advice(missing, error)) from error
    return [path for path in paths.values() if path is not None]


@cache
def _registry() -> dict[str, str]:
    """Each file's hash, by its place in the folder."""
    lines = Path(__file__).with_name("registry.txt").read_text("utf-8").splitlines()
    return dict(line.split() for line in lines)


def _matching(pattern: str) -> list[str]:
    names = [name for name in _registry() if PurePosixPath(name).match(str(pattern) or "/")]
    if not names:
        raise ValueError(
            f"the tutorial has no file like {pattern!r}: it has msl_ei.nc, t850_ei.nc, z500_ei.nc, "
            "postesSynop.csv, and synop.200001.csv.gz to synop.201012.csv.gz"
        )
    return names


def _cache() -> Path:
    return Path(os.environ.get("XDA_CACHE") or pooch.os_cache("xda")).expanduser()


def _at_hand(name: str) -> Path | None:
    """A sound copy. A damaged one in the cache is fetched again, but the user's own is refused."""

    def sound(path: Path) -> bool:
        return path.is_file() and pooch.file_hash(str(path)) == _registry()[name]

    folder = os.environ.get("XDA_DATA")
    if folder:
        local = Path(folder).expanduser() / name
        if sound(local):
            return local
        if local.exists():
            raise ValueError(
                f"{local} is not the published file, since its hash differs: replace it with "
                f"{_address(name)}, or remove it"
            )
    return _cache() / name if sound(_cache() / name) else None


def _address(name: str) -> str:
    mirror = os.environ.get("XDA_MIRROR")
    if mirror:
        return f"{mirror.rstrip('/')}/{name}"
    file = PurePosixPath(name).name
    source = next(source for pattern, source in _SOURCES.items() if fnmatchcase(file, pattern))
    return f"{_HOST}/{source}/{file}"


def _download(name: str) -> Path:
    _log.info("downloading %s into %s", _address(name), (_cache() / name).parent)
    files = pooch.create(_cache(), "", registry=_registry(), urls={name: _address(name)})
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        return Path(files.fetch(name, downloader=pooch.HTTPDownloader(timeout=_PATIENCE)))
    finally:
        logger.setLevel(level)


def _advice(missing: list[str], error: Exception) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status:
        cause = f"the server answered {status}"
    elif "SHA256" in str(error):
        cause = "what arrived has another hash than the published file"
    elif type(error).__module__.startswith("requests") and not isinstance(error, ValueError):
        cause = "the server could not be reached, or broke off"
    else:
        cause = str(error)
    lines = [f"  {_address(name)} as {name}" for name in missing[:_LISTED]]
    if len(missing) > _LISTED:
        lines.append(f"  and {counted(len(missing) - _LISTED, 'more file')} from the same places")
    return (
        f"could not download {_address(missing[0])}: {cause}. Get these files in some other way, "
        f"and put them under {_cache()}, or under the folder that XDA_DATA names:\n"
        + ";\n".join(lines)
    )
