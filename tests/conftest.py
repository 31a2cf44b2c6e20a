import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from pymc_blocknngp.process.numerics.threads import set_thread_count
from tests import oracle

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.cases")
# Each core has a test process already, and more threads only slow them. Tests of threads ask for `two_threads`.
set_thread_count(1)


@pytest.fixture
def two_threads():
    earlier = set_thread_count(2)
    yield
    set_thread_count(earlier)


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture(scope="session")
def survey():
    """A small table with a Gaussian response. Tests copy it before they change it."""
    rng = np.random.default_rng(7)
    sites = rng.random((120, 2))
    table = pd.DataFrame(
        {"e": sites[:, 0], "n": sites[:, 1], "x": rng.normal(size=120), "soil": rng.choice(list("abc"), 120)}
    )
    table["w"] = oracle.simulate(rng, oracle.matern(sites, ls=0.3))
    table["y"] = 1 + 2 * table.x + (table.soil == "b") + table.w + 0.3 * rng.normal(size=120)
    return table
