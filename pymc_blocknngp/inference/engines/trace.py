"""The trace that an engine returns: which variables it holds, and their dims, coordinates and data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import Trace, new_trace
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, shape_of, value_of
from pymc_blocknngp.adapters.runtime.memory import check_memory


def traced_variables(model: Any, var_names: Sequence[str] | None, draws: int) -> list[Tensor]:
    """What the trace will hold: by default all but the variables that `conditional` added and their children."""
    added = {each for each in model.free_RVs if getattr(each.tag, "for_prediction", False)}
    variables = [each for each in model.unobserved_RVs if added.isdisjoint(ancestors([each]))]
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := sorted(set(names) - {each.name for each in variables}):
            raise ValueError(f"var_names has {unknown}, which are not among {[each.name for each in variables]}")
        variables = [each for each in variables if each.name in names]
    size = sum(math.prod(shape_of(each) or ()) for each in variables)
    check_memory(
        8.0 * size * draws, f"a trace of {draws:,} draws of {size:,} values",
        "Lower draws, or leave the field out with var_names; `predict` works without it.",
    )  # fmt: skip
    return variables


def trace_group(model: Any, values: dict[str, np.ndarray], shape: tuple[int, ...] = ()) -> xr.Dataset:
    """Arrays with the model's dims and coordinates. With a `shape`, their first axis becomes (chain, draw)."""
    variables, coords = {}, {name: np.arange(size) for name, size in zip(("chain", "draw"), shape, strict=False)}
    leading = list(coords)
    for name, value in values.items():
        value = value.reshape(*shape, *value.shape[1:]) if shape else value
        given = model.named_vars_to_dims.get(name) or [None] * (value.ndim - len(shape))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        for dim, size in zip(dims, value.shape[len(shape) :], strict=True):
            coords[dim] = np.arange(size) if model.coords.get(dim) is None else pd.Index(model.coords[dim])
        variables[name] = (leading + dims, value)
    return xr.Dataset(variables, coords)


def build_trace(
    model: Any, values: dict[str, np.ndarray], shape: tuple[int, int], stats: xr.Dataset, attrs: dict[str, Any]
) -> Trace:
    """What `pm.sample` returns."""
    observed = {rv.name: np.array(value_of(model.rvs_to_values[rv])) for rv in model.observed_RVs}
    holders = set(ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs]))
    holders -= set(ancestors([each for rv in model.basic_RVs for each in rv.owner.inputs[2:]]))
    constant = {each.name: np.array(value_of(each)) for each in model.data_vars if each not in holders}
    groups = {"posterior": trace_group(model, values, shape), "sample_stats": stats}
    groups |= {
        name: trace_group(model, data)
        for name, data in (("observed_data", observed), ("constant_data", constant))
        if data
    }
    for name in ("posterior", "sample_stats"):
        groups[name].attrs.update(attrs, inference_library="pymc-blocknngp")
    return new_trace(groups)
