"""Counting the evaluations of a density, which several threads may make at once."""

import threading


class EvaluationCounter:
    """A count that threads can increase safely.

    A shallow copy of an object that holds a counter shares the counter. A pickled counter, as on a Dask worker or in
    a chain's process, starts from the same count and goes on separately.
    """

    def __init__(self, count: int = 0) -> None:
        self._count = count
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["EvaluationCounter"], tuple[int]]:
        """Pickle the count alone, because a lock cannot be pickled."""
        return type(self), (self._count,)

    @property
    def count(self) -> int:
        return self._count

    def increment(self) -> None:
        with self._lock:
            self._count += 1

    def set(self, count: int) -> None:
        """Replace the count, so as to include evaluations that other processes made."""
        with self._lock:
            self._count = count
