"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path, PurePosixPath

import psutil


def _cgroup_limits() -> list[int]:
    """Of this process's control group and all above it: Slurm limits the job, and runs each task further down."""
    groups = {("", "/"), ("memory", "/")}  # a container sees its own group as the root, whatever /proc calls it
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            controllers, _, group = line.partition(":")[2].partition(":")
            if group.startswith("/") and (not controllers or "memory" in controllers.split(",")):
                groups |= {(controllers, group), (controllers and "memory", group)}
    limits = []
    for controllers, group in groups:
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 names its controllers; 2 does not
        for folder in (PurePosixPath(group), *PurePosixPath(group).parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int(Path("/sys/fs/cgroup", controllers, *folder.parts[1:], name).read_text()))
    return [each for each in limits if each > 0]


def memory_limit() -> float:
    """The bytes that this process may use: the machine's, a container's or batch job's, or its own limit's."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS") and (soft := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(soft)
    return min(limits)


def check_memory(size: float, what: str, remedy: str) -> None:
    if size > (limit := 0.8 * memory_limit()):
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB, and {limit / 1e9:,.1f} GB can be had. {remedy}"
        )
