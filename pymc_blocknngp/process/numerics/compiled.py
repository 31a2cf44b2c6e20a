"""`@kernel`: a Numba function that is compiled once, cached on disk and called through a named symbol.

Numba copies a callee's code into each caller and optimises it again, so every new PyMC model would
recompile the whole package. A call through a symbol costs the caller one declaration.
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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils, event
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

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_LOCK = threading.RLock()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


_LOW_LEVEL = ("registers.py", "strips.py", "tiles.py", "threads.py", "blas.py", "products.py", "indexed.py")
_INTRINSICS = _digest("".join(Path(__file__).with_name(name).read_text("utf-8") for name in _LOW_LEVEL))


def fingerprint(value: Any) -> str:
    """A digest of all that a function takes from other files, which Numba's cache misses. Loads its callees."""
    if isinstance(value, Kernel):
        return f"{value.symbol}{value.signature}"
    if inspect.isfunction(value):
        names = {step.argval for step in dis.get_instructions(value) if step.opname == "LOAD_GLOBAL"}
        used = [fingerprint(value.__globals__.get(name)) for name in sorted(names)]
        return _digest(f"{_INTRINSICS}{value.__code__.co_code!r}{value.__code__.co_consts}{used}")
    return repr(value) if isinstance(value, int | float) else ""


def numba_type(annotation: Any) -> Any:
    """The Numba type of one of the annotations above, a scalar type, or a tuple of them."""
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([numba_type(item) for item in typing.get_args(annotation)])
    return _SCALARS.get(annotation) or annotation.__metadata__[0]


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes many objects, and each full collection walks all of PyMC's: a fifth of a first run."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Notice(event.Listener):
    """Says once that a kernel was not in the cache."""

    is_given = False

    def on_start(self, event: Any) -> None:
        if not _Notice.is_given:
            _Notice.is_given = True
            logging.getLogger("pymc_blocknngp").warning(
                "pymc-blocknngp is compiling its kernels. Later runs reuse them."
            )

    def on_end(self, event: Any) -> None:
        pass


@functools.cache
def _say_that_nothing_is_cached() -> None:
    logging.getLogger("pymc_blocknngp").warning(
        "pymc-blocknngp cannot write its compiled kernels to disk, so every run will compile them. "
        "Set NUMBA_CACHE_DIR to a writable folder with some free space."
    )


def _compile(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    """Numba's dispatcher for a function, from its cache on disk if that can be used."""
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

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = function.__name__
        self.__doc__ = function.__doc__
        hints = typing.get_type_hints(function, include_extras=True)
        self.argument_types = tuple(numba_type(hint) for name, hint in hints.items() if name != "return")
        self.symbol = f"blocknngp_{self.name}_{_digest(f'{function.__module__}{hints}')}"

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Load or compile the kernels that this one calls, then itself, and publish its symbol."""
        with _LOCK, _collector_paused():
            if "dispatcher" in self.__dict__:
                return self.__dict__["dispatcher"]
            self.function.__qualname__ = f"{self.name}_{fingerprint(self.function)}"
            with event.install_listener("numba:compile", _Notice()):
                dispatcher = _compile(self.function, self.argument_types)
            (result,) = dispatcher.overloads.values()
            address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
            llvmlite.binding.add_symbol(self.symbol, address)
            self.__dict__["dispatcher"] = dispatcher
            return dispatcher

    @property
    def signature(self) -> Any:
        return self.dispatcher.nopython_signatures[0]

    def emit_call(self, context: Any, builder: Any, arguments: Any) -> tuple[Any, Any]:
        """Write a call to this kernel into LLVM code, and return its (status, value)."""
        returns, takes = self.signature.return_type, self.signature.args
        prototype = context.call_conv.get_function_type(returns, takes)
        callee = cgutils.get_or_insert_function(builder.module, prototype, self.symbol)
        return context.call_conv.call_function(builder, callee, returns, takes, arguments)

    @functools.cached_property
    def callable_type(self) -> Any:
        @lower_builtin(self, *self.signature.args)
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            status, value = self.emit_call(context, builder, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        return types.Function(type(self.name, (ConcreteTemplate,), {"key": self, "cases": [self.signature]}))


kernel = Kernel
typeof_impl.register(Kernel)(lambda value, context: value.callable_type)
