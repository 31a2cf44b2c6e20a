"""Seeded fuzzing of `load` and of the formula check, under caps on memory and time.

Run `python -m tests.regression.results.fuzz FOLDER [SEED [TIMES]]`.

Each case must work, or be refused by one of the package's own checks: a ValueError from NumPy is a bug.
The last line of output says which case was running.
"""

import collections
import faulthandler
import json
import random
import resource
import shutil
import sys
import traceback
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil

import pymc_blocknngp as bn
from pymc_blocknngp.regression.formulas.formula import Formula
from pymc_blocknngp.regression.results import netcdf as container
from pymc_blocknngp.regression.results.safety import check_safe

NUMBERS = ["0", "1", "2", "4", "4", "-1", "2.5", "40", "499", "999999999", "10**9", "9**9**9", "1e308", "True", "None"]
ODD = [None, True, -1, 10**30, float("nan"), "", "x", "a" * 9999, [], {}, [[1]], ["e"] * 9999, {"a": {}}, [None, None]]


def expression(rng, depth):
    if not depth:
        return rng.choice(["x", "x", "x", "k", "soil", "`a b`", "'a'", "[1, 2]", rng.choice(NUMBERS)])
    a, b, number = expression(rng, depth - 1), expression(rng, rng.randrange(depth)), rng.choice(NUMBERS)
    return rng.choice([
        f"I({a} {rng.choice(['+', '*', '**', '%', '/', '>', '==', '&'])} {b})", f"maximum({a}, {b})",
        f"{rng.choice(['log', 'C', 'center', 'scale', 'square'])}({a})", f"C({a}, levels={b})", f"scale({a}, {b})",
        f"{rng.choice(['bs', 'cr', 'cc', 'poly'])}({a}, {number})", f"bs({a}, {rng.choice(['degree', 'knots'])}={b})",
    ])  # fmt: skip


def terms(rng, depth):
    if not depth:
        return expression(rng, rng.choice([0, 1, 1, 2, 3]))
    symbol = rng.choice(["+", "+", "-", "*", ":", "/", "**"])
    return f"({terms(rng, depth - 1)} {symbol} {rng.choice(NUMBERS) if symbol == '**' else terms(rng, depth - 1)})"


def formula(rng):
    text = f"y ~ {terms(rng, rng.choice([0, 0, 1, 1, 2, 3]))}"
    at = rng.randrange(len(text))
    return text[:at] + rng.choice("`'\"()[]{}|~^#\\\0.,=") + text[at:] if rng.random() < 0.15 else text


def evaluate(text, table):
    check_safe(text, table)
    try:
        Formula(text).matrix(1, table)
    except Exception as error:  # a safe formula may still be senseless, but must not have run out of memory
        assert "MemoryError" not in repr(error) and "Unable to allocate" not in str(error)


def flip_bytes(rng, path):
    raw = bytearray(path.read_bytes())
    marks = [at for at in range(len(raw)) if raw[at : at + 4] in (b"GCOL", b"OHDR", b"FRHP", b"BTHD")]
    for _ in range(rng.choice([1, 3, 20])):
        at = rng.choice(marks) + rng.randrange(200) if rng.random() < 0.5 else rng.randrange(len(raw))
        raw[at : at + 4] = rng.choice([bytes(4), b"\xff\xff\xff\x7f", rng.randbytes(4)])
    path.write_bytes(raw)


def change_header(rng, header):
    holder = header
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.8):
            break
        holder = holder[key]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = rng.choice(ODD)


def change_array(rng, groups):
    group = rng.choice(sorted(groups))
    name = rng.choice(sorted(groups[group].variables))
    old = groups[group][name].to_numpy()
    new = rng.choice([old.ravel()[1:], old[None], old.astype(str), np.zeros(old.shape), np.full(old.shape, np.nan),
                      np.full(old.shape, rng.choice([-5, 2**62])), np.array([1])])  # fmt: skip
    dims = groups[group][name].dims if new.shape == old.shape else [f"odd_{k}" for k in range(new.ndim)]
    groups[group] = groups[group].drop_vars(name).assign({name: (dims, new)})


def declare_array(rng, path):
    with h5py.File(path, "r+") as file:
        shape = rng.choice([(10**9,), (10**6, 10**6), (0, 10**12)])
        file[rng.choice(sorted(file))].create_dataset("huge", shape, rng.choice(["f8", "S999", h5py.string_dtype()]))


def is_deliberate(error):
    """Whether a refusal comes from a `raise` in the package, or from HDF5's reading of damaged bytes."""
    frames = traceback.extract_tb(error.__traceback__)
    if frames[-1].name == "_read_arrays":
        return not isinstance(error.__cause__, MemoryError)
    if error.__cause__ is not None:
        return is_deliberate(error.__cause__)
    return "pymc_blocknngp" in Path(frames[-1].filename).parts and frames[-1].line.startswith("raise ")


def main(folder, seed=0, times=1):
    rng, path, counts = random.Random(seed), Path(folder) / "fuzzed.nc", collections.Counter()
    originals = [Path(__file__).parent / "saved" / name for name in ("version1_poisson.nc", "version2_hurdle.nc")]
    for original in originals:
        bn.load(original)
    x = np.random.default_rng(seed).uniform(1, 9, 400)
    table = pd.DataFrame({"y": x, "x": x, "a b": -x, "k": x // 3, "soil": pd.Categorical(list("abcd") * 100)})
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
    warnings.simplefilter("ignore")

    def attempt(kind, label, function, *arguments):
        print(kind, ascii(label), flush=True)
        faulthandler.dump_traceback_later(20, exit=True)
        try:
            function(*arguments)
            counts[f"{kind} accepted"] += 1
        except ValueError as error:
            if not is_deliberate(error) or (kind != "formula" and not isinstance(error, container.InvalidFile)):
                raise
            counts[f"{kind} refused"] += 1

    for _ in range(2000 * times):
        attempt("formula", text := formula(rng), evaluate, text, table)
    for number in range(50 * times):
        kind = ("bytes", "header", "array", "bytes", "header", "array", "declared")[number % 7]
        original = originals[number % 2]
        if kind in ("bytes", "declared"):
            shutil.copyfile(original, path)
            (flip_bytes if kind == "bytes" else declare_array)(rng, path)
        else:
            contents, arrays = container.read_file(original)
            change_header(rng, contents) if kind == "header" else change_array(rng, arrays)
            container.write_file(path, contents, arrays)
        attempt(kind, number, bn.load, path)
    print(json.dumps(counts))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
