"""Running independent evaluations in parallel threads.

Threads help because a sparse factorisation keeps only one core busy, and does not hold Python's lock.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from pymc_blocknngp.adapters.runtime.memory import memory_limit
from pymc_blocknngp.process.numerics.threads import counted_task, thread_count

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# The least cost, in about seconds, of an evaluation that runs in parallel with others. Cheaper ones are mostly Python,
# which threads cannot share.
LEAST_PARALLEL_COST = 0.002
# The most evaluations that run at once. Few steps of a fit have more independent ones.
MOST_PARALLEL_TASKS = 8
# The share of the process's memory limit that the parallel evaluations may take together.
_PARALLEL_MEMORY_SHARE = 0.5


def parallel_count(cost: float, memory: float) -> int:
    """Return how many tasks to run at once, if each takes about `cost` seconds and `memory` bytes."""
    if cost < LEAST_PARALLEL_COST:
        return 1
    most_in_memory = int(_PARALLEL_MEMORY_SHARE * memory_limit() / memory)
    return max(1, min(thread_count(), MOST_PARALLEL_TASKS, most_in_memory))


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], parallelism: int, ahead: int = 1000
) -> Iterator[_Result]:
    """Yield the function's result for each item, in order, using `parallelism` threads.

    At most `ahead` results are under way or waiting for the caller at any time, which bounds the memory.
    """
    if parallelism == 1:
        yield from map(function, items)
        return
    # NumPy keeps its handling of floating-point errors for each thread, so the workers are given the caller's.
    copy_error_handling = functools.partial(np.seterr, **np.geterr())
    pool = ThreadPoolExecutor(parallelism, initializer=copy_error_handling)
    pending: list[Future[_Result]] = []
    try:
        for item in items:
            task = counted_task()(function)
            pending.append(pool.submit(task, item))
            if len(pending) >= ahead:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)
