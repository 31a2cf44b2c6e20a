"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path

import psutil


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, a container's, or its own limit's."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (soft := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(soft)
    return min(limits)


def check_memory(size: float, what: str, remedy: str) -> None:
    if size > (limit := 0.8 * memory_limit()):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB, and {limit / 1e9:,.1f} GB can be had. {remedy}"
        )
