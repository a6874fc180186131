import os

import pytest

from xda.support import atomic


def test_a_folder_survives_a_replacement_that_fails(tmp_path, monkeypatch):
    (tmp_path / "run.zarr").mkdir()
    (tmp_path / "run.zarr/values").write_text("precious")

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "run.zarr") as scratch:
        scratch.mkdir()
    assert os.listdir(tmp_path) == ["run.zarr"]
    assert (tmp_path / "run.zarr/values").read_text() == "precious"
