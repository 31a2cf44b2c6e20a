"""Where work runs: in this process, or on a Dask client's workers."""

import functools
from collections.abc import Callable, Iterable, Iterator

from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.cluster.client import Client, Item, Result, SharedMap, Value, mapper, slots
from pymc_blocknngp.cluster.shards import sharded
from pymc_blocknngp.inference.marginal.choice import is_response, marginal_of
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel


class Workers:
    """Runs work in this process alone."""

    def count(self) -> int:
        """Return the number of tasks into which a job is worth splitting."""
        return 1

    def mapper(self, shared: Value, parallelism: int = 1) -> SharedMap[Value]:
        """Return a `map` of `function(shared, item)`, in order. In this process it may use `parallelism` threads."""

        def map_here(function: Callable[[Value, Item], Result], items: Iterable[Item]) -> Iterator[Result]:
            return parallel_map(functools.partial(function, shared), items, parallelism)

        return map_here

    def marginal(self, parsed_model: ParsedModel, backend: str) -> tuple[ParsedModel, Marginal, "Workers"]:
        """Set up a model's marginal likelihood.

        Return the parsed model whose inputs the marginal takes, the marginal, and the workers that are left for
        evaluating it at many points.
        """
        return parsed_model, marginal_of(parsed_model.structure, backend), self


class ClusterWorkers(Workers):
    """Runs work on the workers of a Dask client."""

    def __init__(self, client: Client) -> None:
        self.client = client

    def count(self) -> int:
        return len(slots(self.client))

    def mapper(self, shared: Value, parallelism: int = 1) -> SharedMap[Value]:
        return mapper(self.client, shared)

    def marginal(self, parsed_model: ParsedModel, backend: str) -> tuple[ParsedModel, Marginal, Workers]:
        """Shard the response form, so that each evaluation takes the whole cluster and only this process is left.

        Any other model is evaluated whole, and the workers are left to take different points.
        """
        if is_response(parsed_model.structure):
            sharded_model, marginal = sharded(parsed_model, self.client)
            return sharded_model, marginal, Workers()
        return super().marginal(parsed_model, backend)


def workers_of(client: Client | None) -> Workers:
    """Check a user's `client=`, and return its workers, or this process if it is None."""
    if client is None:
        return Workers()
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}")
    return ClusterWorkers(client)
