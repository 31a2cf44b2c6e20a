"""How many evaluations run at once, and how much memory work may take."""

import numpy as np
import pytest

from pymc_blocknngp.adapters.runtime import memory, parallel


@pytest.mark.parametrize(
    ("cost", "size", "threads", "expected"),
    [(0.001, 1, 4, 1), (1, 1, 4, 4), (1, 1, 64, 8), (1, 150, 4, 3), (1, 900, 4, 1)],
    ids=["cheap", "threads", "cap", "half the memory", "at least one"],
)
def test_the_tightest_bound_sets_the_count(cost, size, threads, expected, monkeypatch):
    monkeypatch.setattr(parallel, "memory_limit", lambda: 1000)
    monkeypatch.setattr(parallel, "thread_count", lambda: threads)
    assert parallel.parallel_count(cost, size) == expected


def test_results_come_in_order_and_few_items_are_read_ahead():
    items = iter(range(10))
    results = parallel.parallel_map(lambda item: item**2, items, parallelism=2, ahead=3)
    assert next(results) == 0
    assert next(items) == 3
    assert list(results) == [1, 4, 16, 25, 36, 49, 64, 81]


def test_threads_treat_floating_point_errors_as_their_caller_does():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(parallel.parallel_map(np.log, [1.0, 0.0], parallelism=2))


def test_work_may_take_four_fifths_of_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10e9)
    memory.check_memory(7.9e9, "the draws", "Ask for fewer")
    with pytest.raises(ValueError, match=r"the draws would take about 8\.1 GB, and 8\.0 GB can be had"):
        memory.check_memory(8.1e9, "the draws", "Ask for fewer")
