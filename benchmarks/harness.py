"""Sizes, timing and memory. Each contestant runs in a process of its own, one at a time."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
QUIET = {"random_seed": 0, "progressbar": False}
ONE_THREAD = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# A toy run only shows that a benchmark still works. It has tiny data and few cases, and writes nothing.
IS_TOY = bool(os.environ.get("BLOCKNNGP_TOY"))


def sized(full, toy):
    return toy if IS_TOY else full


def thinned(table, toy_rows):
    """The whole table, or in a toy run so many random rows of it."""
    return table.sample(toy_rows, random_state=0).sort_index() if IS_TOY else table


def isolated(function, *arguments, timeout=None, **environment):
    """Call a function in a new process, and return its result by way of JSON.

    Thread pools slow each other down, and peak memory is that of a process. A toy run saves the time of the imports.
    """
    if IS_TOY:
        return json.loads(json.dumps(function(*arguments)))
    call = (
        f"import json, {function.__module__} as module; "
        f"print('\\n' + json.dumps(module.{function.__name__}(*{arguments!r})))"
    )
    process = subprocess.run(
        [sys.executable, "-c", call],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if process.returncode:
        raise RuntimeError(process.stderr)
    for line in process.stderr.splitlines():
        if "UserWarning" in line:
            print(line, file=sys.stderr)
    return json.loads(process.stdout.splitlines()[-1])


def on_two_cores(function, cases):
    """Call a function for each tuple of arguments, in two processes of one thread each."""
    if IS_TOY:
        return isolated(call_each, function.__module__, function.__name__, cases)
    with ThreadPoolExecutor(2) as pool:
        even, odd = (
            pool.submit(isolated, call_each, function.__module__, function.__name__, half, **ONE_THREAD)
            for half in (cases[::2], cases[1::2])
        )
    results = [None] * len(cases)
    results[::2] = even.result()
    results[1::2] = odd.result()
    return results


def call_each(module, name, cases):
    function = getattr(importlib.import_module(module), name)
    return [function(*case) for case in cases]


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def timed_with_warnings(function):
    """The seconds that one call takes, its result, and how many warnings it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        seconds, result = timed(function)
    messages = [warning.message for warning in caught if warning.category is UserWarning]
    for message in messages:
        print(f"UserWarning: {message}", file=sys.stderr)
    return seconds, result, len(messages)


def median_time(function, repeats):
    function()
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def peak_gb():
    """This process's peak memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def real_data(name):
    return pd.read_csv(Path(os.environ["BLOCKNNGP_DATA"]) / name)
