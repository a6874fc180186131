import numpy as np
import pytest
import xarray as xr
from helpers import HOUR, T0, globe
from matplotlib.animation import FFMpegWriter
from PIL import Image, ImageSequence

from xda.cli import main


def warming():
    ds = globe(2).drop_vars("time").rename(lat="y", lon="x")
    ds = ds.assign_coords(y=np.arange(9), x=np.arange(18)) * 0
    return (
        ds + 1e-3 * ds.x + xr.DataArray([20.0, 10, 30], {"time": T0 + HOUR * np.array([1, 0, 2])})
    )


def test_frames_come_in_order_of_time_and_share_their_colours(tmp_path):
    path = warming().xda.animate(tmp_path / "run.gif", fps=5, dpi=40, cmap="gray")
    with Image.open(path) as gif:
        frames = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
        assert gif.info["duration"] == 200
    np.testing.assert_allclose([frame[100, 100] for frame in frames], [0, 128, 255], atol=8)


def test_the_command_line_animates_a_globe(tmp_path):
    xr.concat([globe(2), globe(2, 1).assign_coords(time=T0 + HOUR)], "time").to_netcdf(
        tmp_path / "run.nc"
    )
    assert main(["plot", str(tmp_path / "run.nc"), "-o", str(tmp_path / "run.gif")]) == 0
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 2


@pytest.mark.skipif(not FFMpegWriter.isAvailable(), reason="there is no ffmpeg")
def test_a_video(tmp_path):
    assert warming().xda.animate(tmp_path / "run.mp4").read_bytes()[4:8] == b"ftyp"


def test_what_cannot_be_animated_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(FFMpegWriter, "isAvailable", lambda: False)
    for ds, name, message in [
        (warming(), "run.png", "must end in"),
        (warming(), "run.mp4", "needs the program ffmpeg"),
        (globe(), "run.gif", "dimension of time"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.xda.animate(tmp_path / name)
    assert not list(tmp_path.iterdir())
