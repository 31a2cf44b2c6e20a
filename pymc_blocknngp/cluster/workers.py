"""Where work runs: in this process, or on a Dask client's workers."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.cluster.client import mapper, slots
from pymc_blocknngp.cluster.shards import sharded
from pymc_blocknngp.inference.marginal.choice import is_response, marginal_of
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel

Map = Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]


class Workers:
    """This process alone."""

    def count(self) -> int:
        return 1

    def mapper(self, shared: Any, parallelism: int = 1) -> Map:
        """A `map` of `function(shared, item)`, in order. Here it may use so many threads."""
        return lambda function, items: parallel_map(functools.partial(function, shared), items, parallelism)

    def marginal(self, parsed_model: ParsedModel, backend: str) -> tuple[ParsedModel, Marginal, "Workers"]:
        """A marginal, the reading that it takes, and the workers that are left for its evaluations at many points."""
        return parsed_model, marginal_of(parsed_model.structure, backend), self


class ClusterWorkers(Workers):
    def __init__(self, client: Any) -> None:
        self.client = client

    def count(self) -> int:
        return len(slots(self.client))

    def mapper(self, shared: Any, parallelism: int = 1) -> Map:
        return mapper(self.client, shared)

    def marginal(self, parsed_model: ParsedModel, backend: str) -> tuple[ParsedModel, Marginal, Workers]:
        if is_response(parsed_model.structure):
            return *sharded(parsed_model, self.client), Workers()
        return super().marginal(parsed_model, backend)


def workers_of(client: Any) -> Workers:
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}")
    return Workers() if client is None else ClusterWorkers(client)
