import os
import stat

import pytest

from xda.support import safe_write, safe_writes


def write(path, text, **options):
    with safe_write(path, **{"overwrite": False} | options) as scratch:
        scratch.write_text(text)


def test_other_content_stays_unless_asked(tmp_path):
    path = tmp_path / "a.txt"
    write(path, "old")
    write(path, "old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path, "new")
    assert path.read_text() == "old"
    write(path, "new", overwrite=True)
    assert path.read_text() == "new"
    assert os.listdir(tmp_path) == ["a.txt"]


def test_an_empty_file_has_nothing_to_lose(tmp_path):
    (tmp_path / "a").touch()
    write(tmp_path / "a", "new")
    assert (tmp_path / "a").read_text() == "new"


def test_refused_content_is_kept_once_under_a_free_name(tmp_path):
    write(tmp_path / "a.txt", "first")
    for text, name in [("second", "a-1.txt"), ("third", "a-2.txt"), ("second", "a-1.txt")]:
        with pytest.raises(FileExistsError, match=name):
            write(tmp_path / "a.txt", text, rescue=True)
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"a.txt": "first", "a-1.txt": "second", "a-2.txt": "third"}


def test_the_mode_and_a_link_stay(tmp_path):
    (tmp_path / "archive").mkdir()
    target, link = tmp_path / "archive/a.txt", tmp_path / "latest.txt"
    link.symlink_to("archive/a.txt")
    write(link, "old")
    target.chmod(0o600)
    write(link, "new", overwrite=True)
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_no_file_appears_if_one_is_refused(tmp_path):
    write(tmp_path / "b", "old")
    paths = [tmp_path / name for name in "abc"]
    with pytest.raises(FileExistsError), safe_writes(paths, overwrite=False) as scratches:
        for scratch in scratches:
            scratch.write_text("new")
    assert os.listdir(tmp_path) == ["b"]


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "run.zarr").mkdir()
    (tmp_path / "run.zarr/notes").write_text("precious")
    with pytest.raises(IsADirectoryError), safe_write(tmp_path / "run.zarr", overwrite=True) as new:
        new.mkdir()
    assert (tmp_path / "run.zarr/notes").read_text() == "precious"


def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe"):
        write(tmp_path / "pipe", "new", overwrite=True)
    assert (tmp_path / "pipe").is_fifo()


def test_a_folder_survives_a_replacement_that_fails(tmp_path, monkeypatch):
    store = tmp_path / "run.zarr"
    store.mkdir()
    (store / ".zgroup").write_text("precious")

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), safe_write(store, overwrite=True) as scratch:
        scratch.mkdir()
    assert os.listdir(tmp_path) == ["run.zarr"]
    assert (store / ".zgroup").read_text() == "precious"
