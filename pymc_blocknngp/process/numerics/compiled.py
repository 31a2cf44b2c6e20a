"""`@kernel`: a Numba function that is compiled once, cached on disk and called through a named symbol.

Numba copies a callee's code into each caller and optimises it again, so every new PyMC model would
recompile the whole package. A call through a symbol costs the caller one declaration.

A kernel has one signature, which is read from its annotations, and takes its arguments by position only. Many kernels
cast an index to `np.uint64`, which spares Numba's test for a negative index in an inner loop.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import inspect
import logging
import threading
import typing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.base import BaseContext
from numba.core.callconv import Status
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.core.typing.templates import ConcreteTemplate
from numba.extending import lower_builtin, typeof_impl

# A kernel's signature is read from these annotations. All arrays are C-contiguous; `Out` ones are written.
Vector = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]
Matrix = Annotated[np.ndarray, types.Array(types.float64, 2, "C", readonly=True)]
Index = Annotated[np.ndarray, types.Array(types.int64, 1, "C", readonly=True)]
Index32 = Annotated[np.ndarray, types.Array(types.int32, 1, "C", readonly=True)]
Table = Annotated[np.ndarray, types.Array(types.int64, 2, "C", readonly=True)]
OutVector = Annotated[np.ndarray, types.float64[::1]]
OutMatrix = Annotated[np.ndarray, types.float64[:, ::1]]
OutIndex = Annotated[np.ndarray, types.int64[::1]]

_SCALAR_TYPES: dict[object, types.Type] = {int: types.int64, float: types.float64, bool: types.boolean}

# One thread compiles at a time. The lock is re-entrant because a kernel compiles those that it calls.
_COMPILE_LOCK = threading.RLock()


def _digest(text: str) -> str:
    """Return a short hash of a text, fit to be part of a name."""
    return hashlib.sha256(text.encode()).hexdigest()[:10]


# The files that define intrinsics. `fingerprint` cannot look inside those, so it includes the text of these files.
_LOW_LEVEL = ("registers.py", "strips.py", "tiles.py", "threads.py", "blas.py", "products.py", "indexed.py")
_LOW_LEVEL_DIGEST = _digest("".join(Path(__file__).with_name(name).read_text("utf-8") for name in _LOW_LEVEL))


def fingerprint(value: object) -> str:
    """Return a text that changes when a function, or anything that it takes from other files, changes.

    Numba's cache watches only a function's own file. This follows the global names that the function reads: a kernel
    counts by its symbol and signature, a plain function by its code, and a number by its value. Asking for a kernel's
    signature loads or compiles it, so all that the function calls are ready afterwards.
    """
    if isinstance(value, Kernel):
        return f"{value.symbol}{value.signature}"
    if inspect.isfunction(value):
        instructions = dis.get_instructions(value)
        global_names = {instruction.argval for instruction in instructions if instruction.opname == "LOAD_GLOBAL"}
        dependencies = [fingerprint(value.__globals__.get(name)) for name in sorted(global_names)]
        code = value.__code__
        return _digest(f"{_LOW_LEVEL_DIGEST}{code.co_code!r}{code.co_consts}{dependencies}")
    if isinstance(value, int | float):
        return repr(value)
    return ""


def numba_type(annotation: object) -> types.Type:
    """Return the Numba type of one of the array annotations above, of a scalar type, or of a tuple of them."""
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([numba_type(item) for item in typing.get_args(annotation)])
    if annotation in _SCALAR_TYPES:
        return _SCALAR_TYPES[annotation]
    _, array_type = typing.get_args(annotation)
    return array_type


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Switch the garbage collector off for a while.

    Compiling makes many objects, and each full collection walks all of PyMC's. That took a fifth of a first run.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _CompilationNotice(event.Listener):
    """Says, once in a process, that a kernel was not in the cache."""

    is_given = False

    def on_start(self, event: event.Event) -> None:
        if not _CompilationNotice.is_given:
            _CompilationNotice.is_given = True
            logging.getLogger("pymc_blocknngp").warning(
                "pymc-blocknngp is compiling its kernels. Later runs reuse them."
            )

    def on_end(self, event: event.Event) -> None:
        pass


@functools.cache
def _say_that_nothing_is_cached() -> None:
    """Warn, once in a process, that the cache cannot be written."""
    logging.getLogger("pymc_blocknngp").warning(
        "pymc-blocknngp cannot write its compiled kernels to disk, so every run will compile them. "
        "Set NUMBA_CACHE_DIR to a writable folder with some free space."
    )


def _compile(function: Callable[..., object], argument_types: tuple[types.Type, ...]) -> Dispatcher:
    """Return Numba's dispatcher for a function, from its cache on disk if that can be used."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but pymc-blocknngp's kernels exist only as compiled code. Unset that variable"
        )
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(argument_types, cache=True, **options)(function)
    except (RuntimeError, OSError) as error:  # there is no writable folder; or the disk is full
        if isinstance(error, RuntimeError) and "cannot cache" not in str(error):
            raise
    _say_that_nothing_is_cached()
    return numba.njit(argument_types, **options)(function)


class Kernel:
    """A function compiled on first use. Python, other kernels and PyTensor's Numba code can call it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.name = function.__name__
        self.__doc__ = function.__doc__
        hints = typing.get_type_hints(function, include_extras=True)
        self.argument_types = tuple(numba_type(hint) for name, hint in hints.items() if name != "return")
        # The digest tells apart kernels of one name, in different files or with different signatures.
        digest = _digest(f"{function.__module__}{hints}")
        self.symbol = f"blocknngp_{self.name}_{digest}"

    def __call__(self, *arguments: object) -> Any:
        """Run the compiled function. What it returns differs from kernel to kernel."""
        return self.dispatcher(*arguments)

    @functools.cached_property
    def dispatcher(self) -> Dispatcher:
        """Load or compile the kernels that this one calls, then itself, and publish its symbol."""
        with _COMPILE_LOCK, _collector_paused():
            if "dispatcher" in self.__dict__:  # another thread made it while this one waited for the lock
                return self.__dict__["dispatcher"]
            # Numba names its cache files after the function, so a new fingerprint leaves stale ones unread.
            self.function.__qualname__ = f"{self.name}_{fingerprint(self.function)}"
            with event.install_listener("numba:compile", _CompilationNotice()):
                dispatcher = _compile(self.function, self.argument_types)
            (compiled,) = dispatcher.overloads.values()
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            llvmlite.binding.add_symbol(self.symbol, address)
            self.__dict__["dispatcher"] = dispatcher  # before the lock is released
            return dispatcher

    @property
    def signature(self) -> Signature:
        """The argument types, and the return type that Numba inferred."""
        dispatcher = typing.cast(Dispatcher, self.dispatcher)  # mypy mistakes it for a bound method
        return dispatcher.nopython_signatures[0]

    def emit_call(
        self, context: BaseContext, builder: ir.IRBuilder, arguments: Sequence[ir.Value]
    ) -> tuple[Status, ir.Value]:
        """Write a call to this kernel into LLVM code, and return the call's status and its value."""
        return_type = self.signature.return_type
        argument_types = self.signature.args
        prototype = context.call_conv.get_function_type(return_type, argument_types)
        callee = cgutils.get_or_insert_function(builder.module, prototype, self.symbol)
        return context.call_conv.call_function(builder, callee, return_type, argument_types, arguments)

    @functools.cached_property
    def callable_type(self) -> types.Function:
        """The type that Numba gives this kernel in other compiled code. A call there passes any exception on."""

        @lower_builtin(self, *self.signature.args)
        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
        ) -> ir.Value:
            status, value = self.emit_call(context, builder, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        template = type(self.name, (ConcreteTemplate,), {"key": self, "cases": [self.signature]})
        return types.Function(template)


kernel = Kernel


@typeof_impl.register(Kernel)
def _type_of_kernel(value: Kernel, context: object) -> types.Function:
    """Tell Numba the type of a kernel that it meets in the code that it is compiling."""
    return value.callable_type
