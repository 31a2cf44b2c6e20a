"""Independent evaluations side by side. A sparse factorisation keeps one core busy, and holds no lock."""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pymc_blocknngp.adapters.runtime.memory import memory_limit
from pymc_blocknngp.process.numerics.threads import counted_task, thread_count

LEAST_PARALLEL_COST = 0.002  # evaluations that cost less are mostly Python, which threads cannot share
MOST_PARALLEL_TASKS = 8  # few steps of a fit have more independent evaluations


def parallel_count(cost: float, memory: float) -> int:
    """How many tasks of this cost, and of so many bytes, to run at once."""
    if cost < LEAST_PARALLEL_COST:
        return 1
    return max(1, min(thread_count(), MOST_PARALLEL_TASKS, int(0.5 * memory_limit() / memory)))


def parallel_map(
    function: Callable[[Any], Any], items: Iterable[Any], parallelism: int, ahead: int = 1000
) -> Iterator[Any]:
    """`map`, in order, with at most so many results under way or waiting `ahead` of the caller."""
    if parallelism == 1:
        yield from map(function, items)
        return
    waiting, pool = [], ThreadPoolExecutor(parallelism, initializer=functools.partial(np.seterr, **np.geterr()))
    try:
        for item in items:
            waiting.append(pool.submit(counted_task()(function), item))
            if len(waiting) >= ahead:
                yield waiting.pop(0).result()
        while waiting:
            yield waiting.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)
