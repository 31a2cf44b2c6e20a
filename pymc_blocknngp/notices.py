"""Giving warnings, and silencing other libraries' warnings, in a way that is safe in threads.

`warnings.catch_warnings` swaps a list that the whole process shares. If two threads use it at once, one of them puts
the other's list back, and every later warning of the process may be lost. So the package never calls it. pandas
does, in most of its conversions, so the public functions also repair the list after calls that ran at once.
"""

import contextlib
import contextvars
import functools
import inspect
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)
_WRAPPERS = ("pymc_blocknngp", "pymc", "pytensor", "contextlib", "functools", "numpy")


class _FilterGuard:
    """Remembers the process's warning filters while any public call is under way."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads: list[int] = []  # an entry for each call
        self.have_overlapped = False
        self.filters = warnings.filters
        self.entries = list(warnings.filters)

    def enter(self) -> None:
        with self.lock:
            if not self.threads:
                self.have_overlapped = False
                self.filters = warnings.filters
                self.entries = list(warnings.filters)
            self.threads.append(threading.get_ident())
            self.have_overlapped |= len(set(self.threads)) > 1

    def repair(self) -> None:
        """Put the filters back, if calls in several threads may have mixed them up."""
        with self.lock:
            if self.threads and self.have_overlapped:
                self.filters[:] = self.entries  # type: ignore[index]
                warnings.filters = self.filters

    def leave(self) -> None:
        self.repair()
        with self.lock:
            self.threads.remove(threading.get_ident())


_guard = _FilterGuard()


def keeps_warning_filters(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public function, so that calling it from several threads leaves the warning filters as they were."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        _guard.enter()
        try:
            return function(*arguments, **options)
        finally:
            _guard.leave()

    return guarded


def warn(message: str) -> None:
    """Give a UserWarning that points at the user's own line of code."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame = frame.f_back
        level += 1
    _guard.repair()
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back this thread's calls of `warn`, and list their messages."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


class _PatternInThread:
    """Stands for a regular expression in a warning filter, but matches only in one thread, and only while active."""

    pattern = "(?!)"  # never matches; joblib and scikit-learn copy the filters to their workers by this attribute

    def __init__(self, expression: str) -> None:
        self.expression = expression
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and re.match(self.expression, message) is not None


@contextlib.contextmanager
def ignored_warnings(expression: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose text starts with a regular expression; by default all of them."""
    pattern = _PatternInThread(expression)
    entry = ("ignore", pattern, Warning, None, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the list
        with contextlib.suppress(ValueError):
            filters.remove(entry)
