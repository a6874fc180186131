import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch
from hypothesis import settings

matplotlib.use("agg")
torch.set_num_threads(1)  # two workers share the cores
settings.register_profile("xda", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("xda")


def pytest_configure(config):
    # In pyproject.toml, this would import xda before its coverage is measured.
    config.addinivalue_line("filterwarnings", "error::xda.XdaWarning")


@pytest.fixture(scope="session")
def data():
    if "XDA_DATA" not in os.environ:
        pytest.skip("XDA_DATA does not name the folder of real sample data")
    return Path(os.environ["XDA_DATA"])


@pytest.fixture(scope="module")
def client():
    """Two workers, each a process of its own."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
