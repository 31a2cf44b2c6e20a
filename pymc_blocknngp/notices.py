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
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The list into which `warn` puts its messages within `collected_warnings`, and None elsewhere.
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)

# The packages whose frames may lie between the user's line of code and a warning.
_LIBRARY_PACKAGES = ("pymc_blocknngp", "pymc", "pytensor", "contextlib", "functools", "numpy")


class _FilterGuard:
    """Remembers the process's warning filters while any public call is under way."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads: list[int] = []  # the thread of each call that is under way
        self.have_overlapped = False  # whether calls in different threads have run at once since the filters were saved
        self.filters = warnings.filters  # the list itself, which `catch_warnings` swaps for another
        self.entries = list(warnings.filters)  # a copy of what it held

    def enter(self) -> None:
        """Record the start of a call, and save the filters if no other is under way."""
        with self.lock:
            if not self.threads:
                self.have_overlapped = False
                self.filters = warnings.filters
                self.entries = list(warnings.filters)
            self.threads.append(threading.get_ident())
            if len(set(self.threads)) > 1:
                self.have_overlapped = True

    def repair(self) -> None:
        """Put the filters back, if calls in several threads may have mixed them up."""
        with self.lock:
            if self.threads and self.have_overlapped:
                self.filters[:] = self.entries  # type: ignore[index]
                warnings.filters = self.filters

    def leave(self) -> None:
        """Record the end of a call, after repairing the filters."""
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


def _is_in_library(frame: FrameType) -> bool:
    """Return whether a frame runs the code of this package or of a library around it, and not the user's."""
    module_name = frame.f_globals.get("__name__", "")
    package, _, _ = module_name.partition(".")
    return package in _LIBRARY_PACKAGES


def warn(message: str) -> None:
    """Give a UserWarning that points at the user's own line of code, unless warnings are being collected."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_in_library(frame):
        frame = frame.f_back
        level += 1
    _guard.repair()
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back this thread's calls of `warn`, and yield the list that receives their messages."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def map_responses(work: Callable[[str], _Result], names: Iterable[str]) -> dict[str, _Result]:
    """Do some work for each named response, and say in its errors and warnings which responses they are about."""
    results = {}
    names_by_message: dict[str, list[str]] = {}
    for name in names:
        with collected_warnings() as messages:
            try:
                results[name] = work(name)
            except (ValueError, TypeError) as error:
                kind = ValueError if isinstance(error, ValueError) else TypeError
                raise kind(f"for the response '{name}': {error}") from error
        for message in messages:
            names_by_message.setdefault(message, []).append(name)
    for message, warned in names_by_message.items():
        warn(f"for the response(s) {list(dict.fromkeys(warned))}: {message}")
    return results


class _PatternInThread:
    """Stands for a regular expression in a warning filter, but matches only in one thread, and only while active."""

    pattern = "(?!)"  # never matches; joblib and scikit-learn copy the filters to their workers by this attribute

    def __init__(self, expression: str) -> None:
        self.expression = expression
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        """Return whether the message starts with the expression, and arose in this pattern's thread."""
        return threading.get_ident() == self.thread and re.match(self.expression, message) is not None


@contextlib.contextmanager
def ignored_warnings(expression: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose text starts with a regular expression; by default all of them."""
    pattern = _PatternInThread(expression)
    entry = ("ignore", pattern, Warning, None, 0)  # the action, message, category, module and line of a filter
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the list
        with contextlib.suppress(ValueError):
            filters.remove(entry)
