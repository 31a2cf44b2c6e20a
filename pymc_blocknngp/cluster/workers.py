"""Where work runs: in this process, or on a Dask client's workers."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pymc_blocknngp.cluster.client import mapper, slots
from pymc_blocknngp.cluster.shards import sharded
from pymc_blocknngp.marginal.choice import is_response, marginal_of
from pymc_blocknngp.marginal.interface import Marginal
from pymc_blocknngp.runtime.lanes import side_by_side
from pymc_blocknngp.structure.reading import Reading

Map = Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]


class Workers:
    """This process alone."""

    def count(self) -> int:
        return 1

    def mapper(self, shared: Any, lanes: int = 1) -> Map:
        """A `map` of `function(shared, item)`, in order. Here it may use so many threads."""
        return lambda function, items: side_by_side(functools.partial(function, shared), items, lanes)

    def marginal(self, reading: Reading, backend: str) -> tuple[Reading, Marginal, "Workers"]:
        """A marginal, the reading that it takes, and the workers that are left for its evaluations at many points."""
        return reading, marginal_of(reading.form, backend), self


class ClusterWorkers(Workers):
    def __init__(self, client: Any) -> None:
        self.client = client

    def count(self) -> int:
        return len(slots(self.client))

    def mapper(self, shared: Any, lanes: int = 1) -> Map:
        return mapper(self.client, shared)

    def marginal(self, reading: Reading, backend: str) -> tuple[Reading, Marginal, Workers]:
        if is_response(reading.form):
            return *sharded(reading, self.client), Workers()
        return super().marginal(reading, backend)


def workers_of(client: Any) -> Workers:
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}")
    return Workers() if client is None else ClusterWorkers(client)
