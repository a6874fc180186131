"""Downloads, from a server of the test's own on the loopback address."""

import hashlib
import http.server
import threading
from functools import partial

import pytest

import xda
from xda.cli import main
from xda.tutorial import _download

FILES = {"europe/msl_ei.nc": b"pressure", "europe/synop/synop.200901.csv.gz": b"reports"}


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.asked.append(self.path)
        if not self.server.silent:
            super().do_GET()


def fill(folder, files=FILES):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.fixture
def server(tmp_path, monkeypatch):
    handler = partial(Handler, directory=tmp_path / "public")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.asked = []
        server.silent = False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("XDA_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("XDA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("XDA_DATA", raising=False)
        yield server
        server.shutdown()


@pytest.fixture
def small(server, tmp_path, monkeypatch):
    fill(tmp_path / "public")
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(_download, "_registry", lambda: hashes)
    return server


def test_files_are_downloaded_once(small, tmp_path):
    for _ in range(2):
        paths = xda.tutorial.fetch("synop.*", "msl_ei.nc")
        assert [path.read_bytes() for path in paths] == [b"reports", b"pressure"]
    assert len(small.asked) == 2
    assert paths[1] == tmp_path / "cache/europe/msl_ei.nc"


def test_the_users_own_folder_comes_first_and_is_never_written(small, tmp_path, monkeypatch):
    fill(tmp_path / "own", {"europe/msl_ei.nc": b"pressure"})
    monkeypatch.setenv("XDA_DATA", str(tmp_path / "own"))
    local, cached = xda.tutorial.fetch("*")
    assert local.is_relative_to(tmp_path / "own") and cached.is_relative_to(tmp_path / "cache")
    assert small.asked == ["/europe/synop/synop.200901.csv.gz"]
    local.write_bytes(b"press")
    with pytest.raises(ValueError, match=r"msl_ei.nc is not the published file"):
        xda.tutorial.fetch("*")
    assert local.read_bytes() == b"press"


def test_a_damaged_file_in_the_cache_is_fetched_again(small, tmp_path):
    fill(tmp_path / "cache", {"europe/msl_ei.nc": b"press"})
    assert xda.tutorial.fetch("msl*")[0].read_bytes() == b"pressure"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("changed", "another hash"), ("gone", "answered 404"), ("silent", "could not be reached")],
)
def test_a_failure_keeps_nothing_and_says_where_the_files_are_and_go(small, tmp_path, fault, cause):
    (tmp_path / "public/europe/msl_ei.nc").write_bytes(b"<html>Please log in</html>")
    if fault == "gone":
        (tmp_path / "public/europe/msl_ei.nc").unlink()
    small.silent = fault == "silent"
    with pytest.raises(OSError, match=cause) as raised:
        xda.tutorial.fetch("*")
    for name in FILES:
        assert f"http://127.0.0.1:{small.server_port}/{name} as {name}" in str(raised.value)
    assert str(tmp_path / "cache") in str(raised.value) and "XDA_DATA" in str(raised.value)
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_the_command_prints_paths_or_one_line_of_error(small, tmp_path, capsys):
    assert main(["fetch", "msl*"]) == 0
    assert capsys.readouterr().out == f"{tmp_path / 'cache/europe/msl_ei.nc'}\n"
    assert main(["fetch", "synop.1999*"]) == 1
    assert "no file like 'synop.1999*'" in capsys.readouterr().err


def test_every_file_has_an_address_at_a_fixed_commit(monkeypatch):
    monkeypatch.delenv("XDA_MIRROR", raising=False)
    addresses = {
        name.split("/")[-1]: _download._addresses(name)[0] for name in _download._registry()
    }
    assert len(addresses) == 3 + 1 + 11 * 12
    assert addresses["t850_ei.nc"] == (
        "https://raw.githubusercontent.com/lemuscanovas/synoptReg/"
        "7d9c1013c67214af13e2ab3d832a311d5e5c72b6/inst/extdata/t850_ei.nc"
    )
    assert addresses["synop.201012.csv.gz"].endswith("8dbf8d82c/data/synop.201012.csv.gz")
    assert addresses["postesSynop.csv"].endswith("781cfc5aec/postesSynop.csv")


def test_a_file_that_is_lost_or_changed_comes_from_its_next_address(small, tmp_path, monkeypatch):
    here = f"http://127.0.0.1:{small.server_port}"
    sources = [here + "/gone/{file}", here + "/changed/{file}", here + "/archive/{hash}"]
    monkeypatch.setattr(_download, "_SOURCES", {"*": sources})
    monkeypatch.delenv("XDA_MIRROR")
    fill(tmp_path / "public", {"changed/synop.200901.csv.gz": b"other reports"})
    with pytest.raises(OSError, match=r"answered 404; nor .* another hash .*; nor .* answered 404"):
        xda.tutorial.fetch("synop.*")
    fill(tmp_path / "public", {f"archive/{hashlib.sha256(b'reports').hexdigest()}": b"reports"})
    assert xda.tutorial.fetch("synop.*")[0].read_bytes() == b"reports"


def test_the_real_case_loads_through_a_download(data, server, tmp_path):
    (tmp_path / "public").symlink_to(data)
    ds, obs, truth = xda.tutorial.load("europe", members=3, steps=2)
    assert len(server.asked) == 5
    table = obs.to_dataframe()
    assert table.station.nunique() == 30 and set(table.time) == set(truth.time.to_index()[1:])
    assert ds.xda.skill(truth).msl < 1e-6
    assert 0 < xda.ensemble(truth, 2).xda.skill(obs, dim=...).msl < 100
