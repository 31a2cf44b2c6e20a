"""Sharing out between threads the independent columns of a solve, of some draws, or of some probes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_blocknngp.process.numerics.threads import threads_for_task

# The columns that a thread takes at once. The widths are fixed, so that no result depends on the number of threads.
_NARROW_BATCH = 8  # the kernels work on strips of eight
_WIDE_BATCH = 16
_MOST_IN_NARROW_BATCHES = 24  # more columns than this are cut into wide batches

_FEWEST_SHARED_VALUES = 100_000  # with fewer, most of the time is Python's, which threads cannot share


def by_columns(function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
    """Return `function(columns)`, with batches of the columns shared out between the threads.

    Each column of the function's result must depend only on the same column of its argument.
    """

    def apply(batch: np.ndarray) -> np.ndarray:
        return function(np.ascontiguousarray(batch))

    count = columns.shape[1]
    if count <= _NARROW_BATCH or columns.size < _FEWEST_SHARED_VALUES:
        return apply(columns)
    width = _WIDE_BATCH if count > _MOST_IN_NARROW_BATCHES else _NARROW_BATCH
    batches = np.split(columns, range(width, count, width), axis=1)
    if threads_for_task() == 1:
        return np.hstack([apply(batch) for batch in batches])
    with ThreadPoolExecutor(threads_for_task()) as pool:
        return np.hstack(list(pool.map(apply, batches)))
