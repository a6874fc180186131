"""The ensemble transform's iteration, against the Kalman filter's own formulas."""

import pytest
import torch

from xda.filters.kalman._transform import exact_increment, iterated_increment


def case(strength, count, members=20):
    generator = torch.Generator().manual_seed(0)
    x, dy, d = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(7, 3, members), (7, count, members), (7, count, 1)]
    )
    dy = strength * dy * 0.9 ** torch.arange(count)[:, None]
    return x - x.mean(-1, keepdim=True), dy - dy.mean(-1, keepdim=True), d


@pytest.mark.parametrize("count", [8, 60])
@pytest.mark.parametrize("strength", [0, 0.01, 1, 25])
def test_both_ways_give_the_kalman_mean_and_covariance(strength, count):
    x, dy, d = case(strength, count)
    gain = x @ dy.mT @ torch.linalg.inv(dy @ dy.mT + 19 * torch.eye(count))
    exact, iterated = exact_increment(x, dy, d), iterated_increment(x, dy.float(), d.float())
    mean = (x + exact).mean(-1, keepdim=True)
    anomalies = x + exact - mean
    torch.testing.assert_close(mean, gain @ d)
    torch.testing.assert_close(anomalies @ anomalies.mT, (x - gain @ dy) @ x.mT)
    assert (iterated - exact).abs().max() < 1e-3


def test_precise_observations_are_left_to_double_precision():
    x, dy, d = case(1e4, 8)
    assert iterated_increment(x, dy.float(), d.float()) is None
