"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

# The largest share of the process's memory limit that one piece of work may be expected to take.
_USABLE_SHARE = 0.8


class _ControlGroup(NamedTuple):
    """A Linux control group (cgroup), by which containers and batch jobs limit their memory."""

    controllers: str  # version 1 of the interface names its controllers; in version 2 this is empty
    path: str


def _control_groups() -> set[_ControlGroup]:
    """Return the control groups that may limit this process's memory."""
    # A container sees its own group as the root, whatever /proc calls it.
    groups = {_ControlGroup(controllers="", path="/"), _ControlGroup(controllers="memory", path="/")}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():  # each is "number:controllers:path"
            _, _, description = line.partition(":")
            controllers, _, path = description.partition(":")
            if not path.startswith("/"):
                continue
            if not controllers:
                groups.add(_ControlGroup(controllers, path))
            elif "memory" in controllers.split(","):
                groups.add(_ControlGroup(controllers, path))
                groups.add(_ControlGroup("memory", path))
    return groups


def _control_group_limits() -> list[int]:
    """Return the memory limits, in bytes, of this process's control groups and of all above them.

    Those above matter because Slurm limits the job, and runs each task further down.
    """
    limits = []
    for group in _control_groups():
        file_name = "memory.limit_in_bytes" if group.controllers else "memory.max"
        path = PurePosixPath(group.path)
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
                limit_file = Path("/sys/fs/cgroup", group.controllers, *folder.parts[1:], file_name)
                limits.append(int(limit_file.read_text()))
    return [limit for limit in limits if limit > 0]


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of the machine's, a container's or job's, and its own."""
    limits = [psutil.virtual_memory().total, *_control_group_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        soft_limit, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
        if soft_limit > 0:
            limits.append(soft_limit)
    return min(limits)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise a ValueError if `size` bytes cannot be had. Its message names `what` needs them, and gives the `remedy`."""
    usable = _USABLE_SHARE * memory_limit()
    if size > usable:
        raise ValueError(
            f"{what} would take about {size / 1e9:,.1f} GB, and {usable / 1e9:,.1f} GB can be had. {remedy}"
        )
