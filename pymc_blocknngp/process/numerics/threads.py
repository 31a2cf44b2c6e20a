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
from collections.abc import Iterator
from typing import Any

import llvmlite.binding
import numba
import threadpoolctl
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT, _WORD, _POINTER = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_MOST = 256

# The threads a call may use, the calls under way, and the tasks under way. Those that run at once share the cores out.
_COUNTS = (ctypes.c_int64 * 3)(min(numba.config.NUMBA_NUM_THREADS, _MOST), 0, 0)
_task_lock = threading.Lock()
llvmlite.binding.add_symbol("blocknngp_threads", ctypes.addressof(_COUNTS))


def thread_count() -> int:
    return _COUNTS[0]


def threads_for_task() -> int:
    """The share of the threads that one of the tasks under way may use."""
    return max(1, _COUNTS[0] // max(_COUNTS[2], 1))


@contextlib.contextmanager
def counted_task() -> Iterator[None]:
    """Keep a core for a task that runs beside others, also while it is in Python and in no kernel."""
    with _task_lock:
        _COUNTS[2] += 1
    try:
        yield
    finally:
        with _task_lock:
            _COUNTS[2] -= 1


def set_thread_count(count: int) -> int:
    """Set how many threads a call may use, and return the earlier number."""
    earlier, _COUNTS[0] = _COUNTS[0], max(1, min(count, _MOST))
    return earlier


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # an entry for each caller inside `one_blas_thread`; the first restores the threads


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on the calling thread. Its idle threads spin, and would take the cores from ours."""
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if limit := _blas_limits.pop():
                limit.restore_original_limits()


def _external(builder: Any, name: str, *arguments: Any) -> Any:
    prototype = ir.FunctionType(_INT, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _thread_body(context: Any, module: Any, worker: Any, packed_type: Any) -> Any:
    """A C function that unpacks the worker's arguments, calls it, and returns non-null if it raised."""
    body = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER]), module.get_unique_name("thread_body"))
    body.linkage = "internal"
    builder = ir.IRBuilder(body.append_basic_block())
    packed = builder.load(builder.bitcast(body.args[0], packed_type.as_pointer()))
    status, _ = worker.emit_call(context, builder, cgutils.unpack_tuple(builder, packed))
    builder.ret(builder.inttoptr(builder.zext(status.is_error, _WORD), _POINTER))
    return body


def _start_and_join(builder: Any, body: Any, argument: Any, wanted: Any) -> Any:
    """Run `body` here and on up to `wanted - 1` new threads; true if any of them raised."""
    counts = builder.module.globals.get("blocknngp_threads")
    counts = counts or ir.GlobalVariable(builder.module, ir.ArrayType(_WORD, 3), "blocknngp_threads")
    limit, busy, tasks = (cgutils.gep_inbounds(builder, counts, 0, i) for i in range(3))
    calls = builder.add(builder.atomic_rmw("add", busy, _WORD(1), "monotonic"), _WORD(1))
    tasks = builder.load(tasks)
    share = builder.sdiv(builder.load(limit), builder.select(builder.icmp_signed(">", tasks, calls), tasks, calls))
    share = builder.select(builder.icmp_signed("<", wanted, share), wanted, share)

    handles = cgutils.alloca_once(builder, _POINTER, size=_MOST)
    started = cgutils.alloca_once_value(builder, _WORD(0))
    with cgutils.for_range(builder, builder.sub(share, _WORD(1))):
        handle = builder.gep(handles, [builder.load(started)])
        code = _external(builder, "pthread_create", handle, _POINTER(None), body, argument)
        success = builder.zext(builder.icmp_signed("==", code, _INT(0)), _WORD)
        builder.store(builder.add(builder.load(started), success), started)

    failed = cgutils.alloca_once_value(builder, cgutils.is_not_null(builder, builder.call(body, [argument])))
    result = cgutils.alloca_once(builder, _POINTER)
    with cgutils.for_range(builder, builder.load(started)) as loop:
        _external(builder, "pthread_join", builder.load(builder.gep(handles, [loop.index])), result)
        raised = cgutils.is_not_null(builder, builder.load(result))
        builder.store(builder.or_(builder.load(failed), raised), failed)
    builder.atomic_rmw("sub", busy, _WORD(1), "monotonic")
    return builder.load(failed)


@intrinsic
def run_threads(typing_context: Any, wanted: Any, worker: Any, arguments: Any) -> Any:
    """Call `worker(*arguments)` on up to `wanted` threads at once. Workers share tasks with `take`."""
    target = worker.typing_key

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[2])
        triples = zip(given, arguments, target.argument_types, strict=True)
        packed = cgutils.make_anonymous_struct(builder, [context.cast(builder, *each) for each in triples])
        body = _thread_body(context, builder.module, target, packed.type)
        argument = builder.bitcast(cgutils.alloca_once_value(builder, packed), _POINTER)
        if os.name == "posix":
            failed = _start_and_join(builder, body, argument, values[0])
        else:
            failed = cgutils.is_not_null(builder, builder.call(body, [argument]))
        with cgutils.if_unlikely(builder, failed):  # allocating scratch space is all that can raise
            context.call_conv.return_user_exc(builder, MemoryError, ("no memory for a block's workspace",))
        return context.get_dummy_value()

    return types.none(types.int64, worker, arguments), emit


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def take(typing_context: Any, counters: Any, index: Any) -> Any:
    """Add one to `counters[index]` atomically, publishing earlier writes, and return the old value."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _entry(context, builder, signature, values), _WORD(1), "acq_rel")

    return types.int64(counters, types.int64), emit


@intrinsic
def wait_for(typing_context: Any, counters: Any, index: Any) -> Any:
    """Return once another thread has called `take(counters, index)`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = _entry(context, builder, signature, values)
        check, pause, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(check)
        with builder.goto_block(check):
            ready = builder.icmp_signed("!=", builder.load_atomic(entry, "acquire", 8), _WORD(0))
            builder.cbranch(ready, done, pause)
        with builder.goto_block(pause):
            if os.name == "posix":
                _external(builder, "sched_yield")
            builder.branch(check)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(counters, types.int64), emit
