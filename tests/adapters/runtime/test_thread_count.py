"""A fit on two threads gives the answers of a fit on one, which is what the other tests use."""

import numpy as np
import pytest

from pymc_blocknngp.adapters.runtime import parallel
from pymc_blocknngp.process.numerics.threads import set_thread_count
from tests import cases


def answers(table, options):
    quiet = {"random_seed": 0, "progressbar": False}
    result = cases.fit("y ~ x", table, **options)
    new = table[:30].assign(e=table.e[:30] + 0.01)
    return {
        "summary": result.summary(),
        "predictions": cases.predict(result, new),
        "joint draws": result.draws(new, 100, **quiet),
        "totals": result.aggregate(new, **quiet),
        "left-out densities": result.lpml(progressbar=False).pointwise,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "gaussian"},
        {"family": "poisson", "approximation": "ep"},
        {"family": "hurdle_negative_binomial", "approximation": "laplace"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_the_number_of_threads_changes_no_answer(options, survey, rng, two_threads, monkeypatch):
    monkeypatch.setattr(parallel, "LEAST_PARALLEL_COST", 0)  # so that even this small model is shared out
    table = survey.assign(y=rng.poisson(np.exp(0.5 + 0.3 * survey.x + survey.w)))
    on_two_threads = answers(table, options)
    set_thread_count(1)
    on_one_thread = answers(table, options)
    for name, expected in on_one_thread.items():
        np.testing.assert_array_equal(on_two_threads[name], expected, err_msg=name)
