"""Run a kernel on several threads that live for one call.

Numba's own layers do not survive what samplers do: workqueue aborts when two chains call it at once, and
GNU OpenMP aborts after a fork. Plain POSIX threads have neither fault and start in tens of microseconds.
Where there are none (Windows) the work runs on the calling thread.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import llvmlite.binding
import numba
import threadpoolctl
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_blocknngp.process.numerics.compiled import Kernel

_INT = ir.IntType(32)
_WORD = ir.IntType(64)
_POINTER = ir.IntType(8).as_pointer()

# What the definition of an intrinsic returns to Numba: its signature, and the function that emits its instructions.
_Definition: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

_MOST_THREADS = 256  # a call keeps its threads' handles in an array of this length, on the stack

# Three counters that Python and compiled code both read. Calls and tasks that run at once share the cores out.
_LIMIT = 0  # the threads that a call may use
_ACTIVE_CALLS = 1  # the calls of `run_threads` under way
_ACTIVE_TASKS = 2  # the tasks inside `counted_task`
_COUNTERS = (ctypes.c_int64 * 3)(min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS), 0, 0)
_COUNTERS_SYMBOL = "blocknngp_threads"
llvmlite.binding.add_symbol(_COUNTERS_SYMBOL, ctypes.addressof(_COUNTERS))
_task_lock = threading.Lock()


def thread_count() -> int:
    """Return how many threads a call may use."""
    return _COUNTERS[_LIMIT]


def threads_for_task() -> int:
    """Return the share of the threads that one of the tasks under way may use."""
    return max(1, _COUNTERS[_LIMIT] // max(_COUNTERS[_ACTIVE_TASKS], 1))


@contextlib.contextmanager
def counted_task() -> Iterator[None]:
    """Keep a core for a task that runs beside others, also while it is in Python and in no kernel."""
    with _task_lock:
        _COUNTERS[_ACTIVE_TASKS] += 1
    try:
        yield
    finally:
        with _task_lock:
            _COUNTERS[_ACTIVE_TASKS] -= 1


def set_thread_count(count: int) -> int:
    """Set how many threads a call may use, and return the earlier number."""
    earlier = _COUNTERS[_LIMIT]
    _COUNTERS[_LIMIT] = max(1, min(count, _MOST_THREADS))
    return earlier


class _BlasLimit(Protocol):
    """A limit on BLAS's threads, as threadpoolctl returns it."""

    def restore_original_limits(self) -> None: ...


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Return the controller of the loaded libraries' thread pools. The libraries are looked for only once."""
    return threadpoolctl.ThreadpoolController()


_blas_lock = threading.Lock()
# An entry for each caller inside `one_blas_thread`. Only the first is a limit, which the last caller to leave lifts.
_blas_limits: list[_BlasLimit | None] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on the calling thread. Its idle threads spin, and would take the cores from ours."""
    with _blas_lock:
        if _blas_limits:
            _blas_limits.append(None)
        else:
            _blas_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if limit is not None:
                limit.restore_original_limits()


def _call_c_function(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """Emit a call to a function of the C library that returns an int."""
    prototype = ir.FunctionType(_INT, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _thread_body(context: BaseContext, module: ir.Module, worker: Kernel, packed_type: ir.Type) -> ir.Function:
    """Return a C function that unpacks the worker's arguments, calls it, and returns non-null if it raised."""
    body = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER]), module.get_unique_name("thread_body"))
    body.linkage = "internal"
    builder = ir.IRBuilder(body.append_basic_block())
    packed = builder.load(builder.bitcast(body.args[0], packed_type.as_pointer()))
    status, _ = worker.emit_call(context, builder, cgutils.unpack_tuple(builder, packed))
    builder.ret(builder.inttoptr(builder.zext(status.is_error, _WORD), _POINTER))
    return body


def _counter_address(builder: ir.IRBuilder, counter: int) -> ir.Value:
    """Return the address of one of `_COUNTERS` in compiled code."""
    counters = builder.module.globals.get(_COUNTERS_SYMBOL)
    if counters is None:
        counters = ir.GlobalVariable(builder.module, ir.ArrayType(_WORD, len(_COUNTERS)), _COUNTERS_SYMBOL)
    return cgutils.gep_inbounds(builder, counters, 0, counter)


def _share_of_threads(builder: ir.IRBuilder, wanted: ir.Value, n_calls: ir.Value) -> ir.Value:
    """Return how many threads this call may use: min(wanted, limit // max(tasks, calls))."""
    n_tasks = builder.load(_counter_address(builder, _ACTIVE_TASKS))
    limit = builder.load(_counter_address(builder, _LIMIT))
    n_sharing = builder.select(builder.icmp_signed(">", n_tasks, n_calls), n_tasks, n_calls)
    share = builder.sdiv(limit, n_sharing)
    return builder.select(builder.icmp_signed("<", wanted, share), wanted, share)


def _start_and_join(builder: ir.IRBuilder, body: ir.Function, argument: ir.Value, wanted: ir.Value) -> ir.Value:
    """Emit code that runs `body` here and on up to `wanted - 1` new threads, and return whether any of them raised."""
    active_calls = _counter_address(builder, _ACTIVE_CALLS)
    n_other_calls = builder.atomic_rmw("add", active_calls, _WORD(1), "monotonic")
    n_threads = _share_of_threads(builder, wanted, n_calls=builder.add(n_other_calls, _WORD(1)))

    # A thread that cannot be started is no error, since the others take its tasks.
    handles = cgutils.alloca_once(builder, _POINTER, size=_MOST_THREADS)
    n_started = cgutils.alloca_once_value(builder, _WORD(0))
    with cgutils.for_range(builder, builder.sub(n_threads, _WORD(1))):
        handle = builder.gep(handles, [builder.load(n_started)])
        error_code = _call_c_function(builder, "pthread_create", handle, _POINTER(None), body, argument)
        one_if_started = builder.zext(builder.icmp_signed("==", error_code, _INT(0)), _WORD)
        builder.store(builder.add(builder.load(n_started), one_if_started), n_started)

    raised_here = cgutils.is_not_null(builder, builder.call(body, [argument]))
    has_failed = cgutils.alloca_once_value(builder, raised_here)
    thread_result = cgutils.alloca_once(builder, _POINTER)
    with cgutils.for_range(builder, builder.load(n_started)) as loop:
        thread = builder.load(builder.gep(handles, [loop.index]))
        _call_c_function(builder, "pthread_join", thread, thread_result)
        raised_there = cgutils.is_not_null(builder, builder.load(thread_result))
        builder.store(builder.or_(builder.load(has_failed), raised_there), has_failed)
    builder.atomic_rmw("sub", active_calls, _WORD(1), "monotonic")
    return builder.load(has_failed)


@intrinsic
def run_threads(
    typing_context: Context, wanted: types.Integer, worker: types.Function, arguments: types.BaseTuple
) -> _Definition:
    """Call the kernel `worker(*arguments)` on up to `wanted` threads at once, and wait for all of them.

    Every thread gets the same arguments. Workers share out their tasks with `take`.
    """
    worker_kernel = worker.typing_key

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        wanted_value, _, argument_tuple = values
        given = cgutils.unpack_tuple(builder, argument_tuple)
        converted = [
            context.cast(builder, value, given_type, needed_type)
            for value, given_type, needed_type in zip(given, arguments, worker_kernel.argument_types, strict=True)
        ]
        # A thread takes one pointer, so the arguments go into a struct on this thread's stack.
        packed = cgutils.make_anonymous_struct(builder, converted)
        body = _thread_body(context, builder.module, worker_kernel, packed.type)
        packed_address = builder.bitcast(cgutils.alloca_once_value(builder, packed), _POINTER)
        if os.name == "posix":
            has_failed = _start_and_join(builder, body, packed_address, wanted_value)
        else:
            has_failed = cgutils.is_not_null(builder, builder.call(body, [packed_address]))
        with cgutils.if_unlikely(builder, has_failed):  # allocating scratch space is all that can raise
            context.call_conv.return_user_exc(builder, MemoryError, ("no memory for a block's workspace",))
        return context.get_dummy_value()

    return types.none(types.int64, worker, arguments), emit


def _entry_address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    """Return the address of `counters[index]`, for an intrinsic whose arguments are (counters, index)."""
    counters, index = values
    array = context.make_array(signature.args[0])(context, builder, counters)
    return builder.gep(array.data, [index])


@intrinsic
def take(typing_context: Context, counters: types.Array, index: types.Integer) -> _Definition:
    """Add one to `counters[index]` atomically, publishing earlier writes, and return the old value."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        counter = _entry_address(context, builder, signature, values)
        return builder.atomic_rmw("add", counter, _WORD(1), "acq_rel")

    return types.int64(counters, types.int64), emit


@intrinsic
def wait_for(typing_context: Context, counters: types.Array, index: types.Integer) -> _Definition:
    """Return once another thread has called `take(counters, index)`. Until then, keep offering the core to others."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        counter = _entry_address(context, builder, signature, values)
        check = builder.append_basic_block()
        pause = builder.append_basic_block()
        done = builder.append_basic_block()
        builder.branch(check)
        with builder.goto_block(check):
            count = builder.load_atomic(counter, "acquire", align=8)
            builder.cbranch(builder.icmp_signed("!=", count, _WORD(0)), done, pause)
        with builder.goto_block(pause):
            if os.name == "posix":
                _call_c_function(builder, "sched_yield")
            builder.branch(check)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(counters, types.int64), emit
