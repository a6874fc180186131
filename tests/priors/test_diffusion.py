import numpy as np
import pytest
import torch
import xarray as xr
from fields import HOUR, T0, as_rain, gauges, grid, labelled, normal

import xda
from xda.cli import main
from xda.emulators.priors import _fit
from xda.emulators.priors._network import _tiles


def test_a_network_learns_two_peaks_that_a_gaussian_cannot():
    rng = np.random.default_rng(0)
    side = rng.choice([-2.0, 2.0], 3000)
    noise = 0.3 * rng.normal(size=(2, 3000))
    archive = xr.Dataset({"a": ("case", side + noise[0]), "b": ("case", side + noise[1])})
    prior = xda.fit_prior(archive, "case", seed=0, steps=400)
    b = xda.reconstruct(xr.Dataset({"a": 1.0}), prior, 2000, error=2, seed=0).b
    assert (abs(b) < 1).mean() < 0.05
    odds = np.exp(4 / (4 + 0.09))  # of the two peaks, by Bayes's rule
    # MMPS takes the two peaks for one Gaussian, and so falls short by 0.08 with any denoiser.
    assert (b > 0).mean() == pytest.approx(odds / (1 + odds), abs=0.12)


@pytest.fixture(scope="module")
def prior():
    """On tiles of 12 cells, so that a small grid has many."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fit, "_TILE", 12)
        patch.setattr(_fit, "_BATCH", (8, 16))
        return xda.fit_prior(as_rain(normal(300)), "time", seed=0, steps=60, width=8)


def test_a_larger_grid_has_no_seams_and_meets_its_gauges(prior):
    like = xr.Dataset(coords=grid(12, 40))
    tp = xda.reconstruct(None, prior, 600, like=like, seed=0).tp
    steps = abs(tp.diff("x")).mean(["member", "y"])
    np.testing.assert_allclose(steps, abs(as_rain(normal(900)).tp.diff("x")).mean(), rtol=0.3)
    obs = xda.Observations(gauges([5, 6], [10, 30], [3, 0], "tp", "mm"), error=0.1, period="1h")
    tp = xda.reconstruct(obs, prior, 8, like=like, seed=0).tp[0]
    assert abs(tp[:, 5, 10] - 3).max() < 0.4 and tp[:, 6, 30].max() < 0.3 and tp.min() == 0


@pytest.mark.parametrize(("count", "closed"), [(64, False), (65, False), (228, False), (150, True)])
def test_the_weights_of_the_tiles_sum_to_one(count, closed):
    total = np.zeros(count)
    for cells, weights in _tiles(count, 64, closed):
        total[cells] += weights
    np.testing.assert_allclose(total, 1)


def test_a_backward_pass_keeps_no_activations_of_the_tiles(prior):
    def kept_per_cell(side):
        larger = prior.on(xr.Dataset(coords=grid(side, side)))
        past = torch.zeros(1, 1, 1, side, side)
        transition = larger.transition(past, None)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            transition.denoiser(past[0].requires_grad_(), 1.0, transition.condition)
        return sum(sizes) / side**2

    assert kept_per_cell(60) < 20 < kept_per_cell(12)


def test_the_network_is_saved_and_the_command_line_draws_from_it(prior, tmp_path):
    path = tmp_path / "prior.xda"
    prior.save(path)
    (tmp_path / "gauges.csv").write_text("time,x,y,tp\n2020-06-01 00:00,3,4,2.5\n")
    flags = (
        f"--obs {tmp_path}/gauges.csv --units tp=mm --error 0.1 --period 1h --members 4 --seed 0"
    )
    assert main(f"reconstruct {path} {flags} -o {tmp_path}/out.nc".split()) == 0
    obs = xda.Observations(gauges([4], [3], [2.5], "tp", "mm"), error=0.1, period="1h")
    expected = xda.reconstruct(obs, prior, 4, seed=0).tp
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").tp, expected, atol=1e-4)


def test_the_command_line_fits_a_prior(tmp_path):
    labelled(280 + normal(200)).to_netcdf(tmp_path / "archive.nc")
    assert main(f"fit-prior {tmp_path}/archive.nc --kind gaussian -o {tmp_path}/p.xda".split()) == 0
    assert xda.reconstruct(None, tmp_path / "p.xda", 300, seed=0).t.mean() == pytest.approx(
        280, abs=0.2
    )


def persisting(count, side, share=0.8):
    scores = normal(count, side, side, length=2.0)
    for k in range(1, count):
        scores[k] = share * scores[k - 1] + np.sqrt(1 - share**2) * scores[k]
    return scores


def test_a_model_of_tiles_has_the_historys_persistence_on_another_grid(tmp_path):
    xda.fit(labelled(persisting(400, 16)), "linear", tiled=True).save(tmp_path / "model.xda")
    start = labelled(normal(1, 20, 24, seed=1, length=2.0))
    after = xda.forecast(xda.ensemble(start, 400), tmp_path / "model.xda", steps=1, seed=0).t[0]
    assert after.time == T0 + HOUR
    assert abs(after.mean("member") - 0.8 * start.t[0].values).max() < 0.2
    assert after.std("member").mean() == pytest.approx(0.6, rel=0.08)


def test_showers_on_a_large_grid_are_learnt_on_tiles_and_cycled():
    history = as_rain(persisting(40, 48))
    model = xda.fit(history, "linear")
    assert "tiles" in repr(model)
    start = xda.ensemble(history.isel(time=0), 8)
    obs = gauges([5, 30], [10, 30], [3, 0], "tp", "mm", T0 + HOUR)
    obs = xda.Observations(obs, error=0.1, period="1h")
    tp = xda.assimilate(start, obs, model, seed=0).tp[0]
    assert abs(tp[:, 5, 10] - 3).max() < 0.4 and tp.min() == 0
    with pytest.raises(ValueError, match="tiled=True takes no 'horizon'"):
        xda.fit(history, tiled=True, horizon=2)


def test_a_mask_leaves_the_forecast_of_a_model_of_tiles_unbiased():
    history = labelled(280 + persisting(300, 16)).where(lambda ds: ds.x + ds.y > 8)
    model = xda.fit(history, "linear", tiled=True)
    start = history.isel(time=0)
    after = xda.forecast(xda.ensemble(start, 200), model, steps=1, seed=0).t[0].mean("member")
    np.testing.assert_allclose(after, 280 + 0.8 * (start.t - 280), atol=0.3)
    with pytest.raises(ValueError, match="extrapolate=True"):
        xda.forecast(xda.ensemble(start - 273, 2), model, steps=1)


def test_a_checkpoint_serves_only_the_same_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(_fit, "_BATCH", (2, 2))
    archive = labelled(normal(30, 8, 8)).assign(guess=labelled(normal(30, 8, 8, seed=1)).t)
    options = {"given": "guess", "steps": 2, "width": 4, "checkpoint": tmp_path, "symmetric": True}
    first, again = (xda.fit_prior(archive, "time", **options) for _ in range(2))
    assert first.weights_checksum() == again.weights_checksum()
    with pytest.raises(ValueError, match="other symmetric"):
        xda.fit_prior(archive, "time", **options | {"symmetric": False})
    with pytest.raises(ValueError, match="other archive"):
        xda.fit_prior(archive.assign(guess=-archive.guess), "time", **options)
