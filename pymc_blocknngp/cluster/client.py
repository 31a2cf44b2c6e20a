"""The little that is asked of a Dask client. Dask itself is imported only where a Dask table is given."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.process.numerics.threads import one_blas_thread, set_thread_count


def is_dask(data: Any) -> bool:
    return hasattr(data, "map_partitions")


def slots(client: Any) -> list[str]:
    """Each worker's address, once for each of its threads, taking the workers in turn."""
    threads = client.nthreads()
    if not threads:
        raise ValueError("the client has no workers yet; call client.wait_for_workers(1) first")
    return [address for turn in range(max(threads.values())) for address in sorted(threads) if turn < threads[address]]


def on_worker(origin: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with no more threads than its worker has. `origin` is the client's process."""
    if os.getpid() != origin:
        from distributed import get_worker

        set_thread_count(get_worker().state.nthreads)
    with one_blas_thread():
        return function(*(each.value if isinstance(each, _Parcel) else each for each in arguments))


def submit(client: Any, function: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Any:
    """Start a task. The scheduler keeps how it was made, so the result survives the loss of a worker."""
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    with ignored_warnings("Sending large graph"):  # scattered data could not be recovered
        return client.submit(
            on_worker, os.getpid(), function, *arguments, key=key, workers=worker, allow_other_workers=bool(worker)
        )


class _Parcel:
    """A value that travels as one string of bytes. Dask would search it for tasks, and misalign its arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (cloudpickle.dumps(self.value),)


def _opened(packed: bytes) -> _Parcel:
    return _Parcel(cloudpickle.loads(packed))


def _keep(value: Any) -> Any:
    return value


def place(client: Any, value: Any, worker: str | None = None) -> Any:
    """Send a value to the cluster, once."""
    return submit(client, _keep, _Parcel(value), worker=worker)


def mapper(client: Any, shared: Any) -> Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]:
    """A `map` of `function(shared, item)`, in order, on the workers."""
    placed, workers = place(client, _Parcel(shared)), slots(client)

    def spread(function: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        targets = [(item, workers[i % len(workers)]) for i, item in enumerate(items)]
        futures = [submit(client, function, placed, _Parcel(item), worker=worker) for item, worker in targets]
        return (future.result() for future in futures)

    return spread
