"""Timing, memory and reporting. Each contestant runs in a process of its own, one at a time."""

import importlib
import json
import os
import re
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
FIGURES = ROOT / "docs" / "figures"
RELEASE = "fca8c66"  # the commit of version 0.2.0
QUIET = {"random_seed": 0, "progressbar": False}


def isolated(function, *arguments, timeout=None, python=sys.executable, **environment):
    """Call a function in a new process and return its JSON result. Thread pools slow each other down.

    The project's folder comes last on the path, so another `python` imports the package from its own environment.
    """
    module = _module(function)
    call = (
        f"import json, sys; sys.path.append({str(ROOT)!r}); import {module} as m; "
        f"print('\\n' + json.dumps(m.{function.__name__}(*{arguments!r})))"
    )
    done = subprocess.run(
        [python, "-I", "-c", call],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def released():
    """The interpreter of an environment that holds version 0.2.0. The first call makes it."""
    folder = ROOT / "build" / "released"
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", f"git+{ROOT.as_uri()}@{RELEASE}"], check=True)
        (folder / "ready").touch()
    return python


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


def rounded(value):
    """To three digits, which is as many as the noise allows."""
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def report(title, rows):
    """Print dictionaries as a Markdown table, and write it into the manual."""
    rows = [print(row, file=sys.stderr, flush=True) or row for row in rows]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([rounded(row.get(name, "")) for name in names] for row in rows)]
    table = "".join("| " + " | ".join(line) + " |\n" for line in lines)
    print(f"\n### {title}\n\n{table}", flush=True)
    write_table(title, table)


def write_table(title, table):
    """Put it in place of the table that follows the comment with its title, on whichever page has one."""
    pattern = re.compile(rf"(<!-- {re.escape(title)} -->\n\n)((\|.*\n)+\n?)?")
    for page in (ROOT / "docs").glob("*.md"):
        if pattern.search(text := page.read_text("utf-8")):
            page.write_text(pattern.sub(lambda found: found[1] + table + "\n", text), "utf-8")


def on_two_cores(function, cases):
    """Call a function for each tuple of arguments, in two processes of one thread each."""
    with ThreadPoolExecutor(2) as pool:
        threads = dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        halves = [
            pool.submit(isolated, call_each, _module(function), function.__name__, cases[i::2], **threads)
            for i in range(2)
        ]
    results = [None] * len(cases)
    results[::2], results[1::2] = (half.result() for half in halves)
    return results


def call_each(module, name, cases):
    return [getattr(importlib.import_module(module), name)(*case) for case in cases]


def _module(function):
    return sys.modules[function.__module__].__spec__.name


def simulated_table(n):
    """Uniform sites with y = 1 + 0.5 x + an exponential field (variance 1, lengthscale 0.05) + N(0, 0.1)."""
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import checked_factors
    from pymc_blocknngp.process.graph.blockgraph import layout_of
    from pymc_blocknngp.process.numerics.factors import colour

    rng, sites = np.random.default_rng(1), uniform_sites(n)
    graph = bn.multiscale_graph(sites, block_size=24, n_neighbors=56)  # not the graph that will be fitted
    field = colour(*layout_of(graph)[1:], checked_factors(graph, pm.gp.cov.Matern12(2, 0.05)), rng.normal(size=(1, n)))[
        0
    ]
    table = pd.DataFrame({"east": sites[:, 0], "north": sites[:, 1], "x": rng.normal(size=n), "w": field})
    return table.assign(y=1 + 0.5 * table.x + field + np.sqrt(0.1) * rng.normal(size=n))


def estimates(fit):
    return {name: f"{row['mean']:.4f} ± {row['sd']:.4f}" for name, row in fit.summary().iterrows()}


def scalars(posterior, names):
    """Draws of shape (chain, draw) by name: positive parameters on the log scale, and fields at every tenth site."""
    columns = {}
    for name in names:
        draws = posterior[name].to_numpy()
        if draws.ndim == 2:
            columns[name] = np.log(draws)
            continue
        entries = draws[..., ::10] if draws.shape[-1] > 100 else draws
        columns |= {f"{name}[{number}]": entries[..., number] for number in range(entries.shape[-1])}
    return columns


def agreement(inla, nuts):
    """How far one trace is from the other, as columns of a table."""
    import arviz as az
    import xarray as xr

    names = [str(variable) for variable in inla.posterior.data_vars if variable in nuts.posterior]
    ours, theirs = (scalars(trace.posterior, names) for trace in (inla, nuts))
    shifts = pd.Series({key: (ours[key].mean() - draws.mean()) / draws.std() for key, draws in theirs.items()}).abs()
    ratios = pd.Series({key: ours[key].std() / draws.std() for key, draws in theirs.items()})
    sizes = az.ess(xr.Dataset({key: (("chain", "draw"), draws) for key, draws in theirs.items()}))
    return {
        "approximation": inla.posterior.attrs["approximation"],
        "NUTS's least ESS": min(float(size) for size in sizes.data_vars.values()),
        "means differ (sds)": shifts.max(),
        "most in": shifts.idxmax(),
        "sds over NUTS's": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }
