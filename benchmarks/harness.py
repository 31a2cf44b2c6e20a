"""Timing, memory and reporting. Each contestant runs in a process of its own, one at a time."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent


def isolated(function, *arguments, **environment):
    """Call a function in a new process and return its JSON result. Thread pools slow each other down."""
    module = sys.modules[function.__module__].__spec__.name
    call = f"import json, {module} as m; print('\\n' + json.dumps(m.{function.__name__}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", call], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function, repeats):
    function()
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def peak_gb():
    """This process's peak memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def uniform_sites(n):
    return np.random.default_rng(0).random((n, 2))


def real_data(name):
    return pd.read_csv(Path(os.environ["BLOCKNNGP_DATA"]) / name)


def report(title, rows):
    """Print dictionaries as a Markdown table."""

    def cell(value):
        return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}") if isinstance(value, float) else str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(name, "")) for name in names] for row in rows)]
    print(f"\n### {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)
