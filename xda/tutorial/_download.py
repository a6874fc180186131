"""The files of the Europe case: found in `XDA_DATA` or the cache, or else downloaded."""

import logging
import os
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

import pooch

from xda.support import counted

_log = logging.getLogger("xda")
_GITHUB = "https://raw.githubusercontent.com"
_METEO_FRANCE = "https://donneespubliques.meteofrance.fr/donnees_libres/Txt/Synop"
_ARCHIVE = "https://archive.softwareheritage.org/api/1/content/sha256:{hash}/raw/"
# Where each kind of file lies, in the order of trial: at a fixed commit, with its publisher, and in
# an archive that knows it by its content. The hash decides whether what arrives is that file.
_SOURCES = {
    "*_ei.nc": [
        _GITHUB
        + "/lemuscanovas/synoptReg/7d9c1013c67214af13e2ab3d832a311d5e5c72b6/inst/extdata/{file}",
        _ARCHIVE,
    ],
    "synop.*": [
        _GITHUB + "/DayStayyy/PythonAvance/2bf9c7a94f6f8952aff2b86815aa67c8dbf8d82c/data/{file}",
        _METEO_FRANCE + "/Archive/{file}",
        _ARCHIVE,
    ],
    "postesSynop.csv": [
        _GITHUB + "/MarieEtienne/statspat/98a4c24ee058e9107b4e870fce5f8d781cfc5aec/{file}",
        _METEO_FRANCE + "/{file}",
        _ARCHIVE,
    ],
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
    its pinned address on GitHub, or else from its publisher or from Software Heritage. With
    `XDA_MIRROR`, only the copy of the folder at that URL is asked.

    Args:
        *patterns: names, with the wildcards of a shell. The paths come in their order.

    Example:
        >>> [path.name for path in xda.tutorial.fetch("*_ei.nc")]
        ['msl_ei.nc', 't850_ei.nc', 'z500_ei.nc']
    """
    names = [name for pattern in patterns for name in _matching(pattern)]
    paths = {name: _at_hand(name) for name in names}
    failures: dict[str, Exception] = {}
    for name in [name for name, path in paths.items() if path is None]:
        paths[name] = _download(name, failures)
        if paths[name] is None:
            missing = [name for name, path in paths.items() if path is None]
            raise OSError(_advice(missing, failures))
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
                f"{_addresses(name)[0]}, or remove it"
            )
    return _cache() / name if sound(_cache() / name) else None


def _addresses(name: str) -> list[str]:
    mirror = os.environ.get("XDA_MIRROR")
    if mirror:
        return [f"{mirror.rstrip('/')}/{name}"]
    file = PurePosixPath(name).name
    sources = next(sources for pattern, sources in _SOURCES.items() if fnmatchcase(file, pattern))
    return [source.format(file=file, hash=_registry()[name]) for source in sources]


def _download(name: str, failures: dict[str, Exception]) -> Path | None:
    """From the first address that has it. Those that fail join the `failures`.

    A host that has failed in this call is tried last, so that its silence is waited for only once.
    """
    failed = {urlsplit(address).netloc for address in failures}
    for address in sorted(_addresses(name), key=lambda url: urlsplit(url).netloc in failed):
        try:
            return _download_from(address, name)
        except (OSError, ValueError) as error:
            failures[address] = error
    return None


def _download_from(address: str, name: str) -> Path:
    _log.info("downloading %s into %s", address, (_cache() / name).parent)
    files = pooch.create(_cache(), "", registry=_registry(), urls={name: address})
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        return Path(files.fetch(name, downloader=pooch.HTTPDownloader(timeout=_PATIENCE)))
    finally:
        logger.setLevel(level)


def _cause(error: Exception) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status:
        return f"the server answered {status}"
    if "SHA256" in str(error):
        return "what arrived has another hash than the published file"
    if type(error).__module__.startswith("requests") and not isinstance(error, ValueError):
        return "the server could not be reached, or broke off"
    return str(error)


def _advice(missing: list[str], failures: dict[str, Exception]) -> str:
    tried = (f"{address}: {_cause(failures[address])}" for address in _addresses(missing[0]))
    lines = [f"  {_addresses(name)[0]} as {name}" for name in missing[:_LISTED]]
    if len(missing) > _LISTED:
        lines.append(f"  and {counted(len(missing) - _LISTED, 'more file')} from the same places")
    return (
        f"could not download {'; nor '.join(tried)}. Get these files in some other way, and put "
        f"them under {_cache()}, or under the folder that XDA_DATA names:\n" + ";\n".join(lines)
    )
