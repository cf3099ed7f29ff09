import gc
import signal

import numpy as np
import pytest
from hypothesis import settings

from rpca_cli.runtime.parallel import connect_cluster
from rpca_cli.runtime.resources import Budget

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell starts background jobs with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that use the cluster as slow and run them last, since even an idle cluster uses CPU time."""
    for item in items:
        if "cluster_client" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: "cluster_client" in item.fixturenames)


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection would traverse all the imported modules.


@pytest.fixture(scope="session")
def cluster_client():
    with connect_cluster("local", Budget(2 << 30, 2)) as client:
        yield client


@pytest.fixture
def client(cluster_client):
    """A client of a real two-worker cluster on loopback. A worker that a test kills is restarted."""
    cluster_client.wait_for_workers(2)
    return cluster_client


@pytest.fixture(scope="session")
def planted():
    """A factory of (A, L, S), where A is the low-rank L plus the sparse S plus Gaussian noise."""

    def make_matrices(rows=12, columns=15, rank=2, noise=0.05, seed=0):
        rng = np.random.default_rng(seed)
        low_rank = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
        sparse = (rng.random((rows, columns)) < 0.06) * rng.uniform(-8, 8, (rows, columns))
        return low_rank + sparse + noise * rng.normal(size=(rows, columns)), low_rank, sparse

    return make_matrices
