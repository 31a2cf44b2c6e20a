"""The little that is asked of a Dask client. Dask itself is imported only where a Dask table is given."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

import cloudpickle

from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.process.numerics.threads import one_blas_thread, set_thread_count

if TYPE_CHECKING:
    from distributed import Client as Client
    from distributed import Future as Future
else:  # Dask is optional, and these names serve only in annotations
    Client = object
    Future = object

Value = TypeVar("Value")
Item = TypeVar("Item")
Result = TypeVar("Result")
Shared = TypeVar("Shared", covariant=True)


class SharedMap(Protocol[Shared]):
    """A `map` that yields `function(shared, item)` for each item in order, where `shared` was fixed beforehand."""

    def __call__(self, function: Callable[[Shared, Item], Result], items: Iterable[Item], /) -> Iterator[Result]: ...


def is_dask(data: object) -> bool:
    """Return whether the data are a Dask table, without importing Dask."""
    return hasattr(data, "map_partitions")


def slots(client: Client) -> list[str]:
    """Return each worker's address once for each of its threads, taking the workers in turn."""
    threads_by_address = client.nthreads()
    if not threads_by_address:
        raise ValueError("the client has no workers yet; call client.wait_for_workers(1) first")
    addresses = []
    for thread in range(max(threads_by_address.values())):
        for address in sorted(threads_by_address):
            if thread < threads_by_address[address]:
                addresses.append(address)
    return addresses


class _Parcel(Generic[Value]):
    """A value that travels as plain bytes. Dask would otherwise search it for tasks, and misalign its arrays."""

    def __init__(self, value: Value) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return _unpickle_parcel, (cloudpickle.dumps(self.value),)


def _unpickle_parcel(pickled: bytes) -> _Parcel[object]:
    return _Parcel(cloudpickle.loads(pickled))


def _unwrapped(argument: object) -> object:
    """Return a parcel's value, and any other argument as it is."""
    if isinstance(argument, _Parcel):
        return argument.value
    return argument


def on_worker(origin: int, function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function with no more threads than its worker has, and with parcels replaced by their values.

    `origin` is the id of the client's process. A worker that lives in that process leaves its thread count alone.
    """
    if os.getpid() != origin:
        from distributed import get_worker

        set_thread_count(get_worker().state.nthreads)
    with one_blas_thread():
        return function(*map(_unwrapped, arguments))


def submit(client: Client, function: Callable[..., object], *arguments: object, worker: str | None = None) -> Future:
    """Start a task, on the `worker` of this address if possible, and return its future.

    The scheduler keeps how the task was made, so the result survives the loss of a worker.
    """
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    # Dask advises scattering large arguments, but scattered data could not be recovered.
    with ignored_warnings("Sending large graph"):
        return client.submit(
            on_worker, os.getpid(), function, *arguments, key=key, workers=worker, allow_other_workers=bool(worker)
        )


def _keep(value: Value) -> Value:
    """Return the value. As a task, this leaves it in a worker's memory."""
    return value


def place(client: Client, value: object, worker: str | None = None) -> Future:
    """Send a value to the cluster once, and return a future that any number of tasks can take in its place."""
    return submit(client, _keep, _Parcel(value), worker=worker)


def mapper(client: Client, shared: Value) -> SharedMap[Value]:
    """Send `shared` to the cluster, and return a `SharedMap` that deals its items to the workers' threads in turn."""
    # Placing it takes off one parcel. This second one guards the value when it passes from worker to worker.
    placed = place(client, _Parcel(shared))
    addresses = slots(client)

    def map_on_workers(function: Callable[[Value, Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        futures = []
        for number, item in enumerate(list(items)):
            address = addresses[number % len(addresses)]
            futures.append(submit(client, function, placed, _Parcel(item), worker=address))
        return (future.result() for future in futures)

    return map_on_workers
