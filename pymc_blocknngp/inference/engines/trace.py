"""The trace that an engine returns: which variables it holds, and their dims, coordinates and data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import Trace, new_trace
from pymc_blocknngp.adapters.bridge.symbolic import shape_of, value_of
from pymc_blocknngp.adapters.runtime.memory import check_memory

_BYTES_PER_VALUE = 8.0


def traced_variables(model: pm.Model, var_names: Sequence[str] | None, draws: int) -> list[pt.TensorVariable]:
    """Return the variables that a trace will hold, after checking that so many draws of them fit in memory.

    By default they are all the unobserved ones, but for those that `conditional` added and their descendants.
    """
    predictions = {rv for rv in model.free_RVs if getattr(rv.tag, "for_prediction", False)}
    variables = [variable for variable in model.unobserved_RVs if predictions.isdisjoint(ancestors([variable]))]
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        available = [variable.name for variable in variables]
        unknown = sorted(set(names) - set(available))
        if unknown:
            raise ValueError(f"var_names has {unknown}, which are not among {available}")
        variables = [variable for variable in variables if variable.name in names]

    size = 0
    for variable in variables:
        shape = shape_of(variable)
        size += 1 if shape is None else math.prod(shape)
    check_memory(
        _BYTES_PER_VALUE * size * draws,
        f"a trace of {draws:,} draws of {size:,} values",
        "Lower draws, or leave the field out with var_names; `predict` works without it.",
    )
    return variables


def trace_group(model: pm.Model, values: dict[str, np.ndarray], shape: tuple[int, ...] = ()) -> xr.Dataset:
    """Return the arrays as one group of a trace, with the model's dims and coordinates.

    With a `shape`, which is (chains, draws), the first axis of each array is split into those two.
    """
    sample_dims = ["chain", "draw"][: len(shape)]
    coords = {dim: np.arange(size) for dim, size in zip(sample_dims, shape, strict=True)}
    variables = {}
    for name, value in values.items():
        if shape:
            value = value.reshape(*shape, *value.shape[1:])
        variable_shape = value.shape[len(shape) :]
        dims = _dims_of(model, name, len(variable_shape))
        for dim, size in zip(dims, variable_shape, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(size) if labels is None else pd.Index(labels)
        variables[name] = (sample_dims + dims, value)
    return xr.Dataset(variables, coords)


def _dims_of(model: pm.Model, name: str, ndim: int) -> list[str]:
    """Return the names of a variable's dims. One that the model does not name is named as ArviZ would name it."""
    declared = model.named_vars_to_dims.get(name)
    if not declared:
        declared = [None] * ndim
    return [dim if dim else f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]


def _constant_data(model: pm.Model) -> dict[str, np.ndarray]:
    """Return the values of the model's `pm.Data`, but for those that only hold observations."""
    in_observations = set(ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs]))
    # A random variable's first two inputs are its generator and its size.
    parameters = [parameter for rv in model.basic_RVs for parameter in rv.owner.inputs[2:]]
    only_in_observations = in_observations - set(ancestors(parameters))
    return {data.name: np.array(value_of(data)) for data in model.data_vars if data not in only_in_observations}


def build_trace(
    model: pm.Model,
    values: dict[str, np.ndarray],
    shape: tuple[int, int],
    stats: xr.Dataset,
    attrs: Mapping[str, str | float],
) -> Trace:
    """Pack draws, the sampler's statistics and the model's data as `pm.sample` does.

    `shape` is (chains, draws). The `attrs` go on both the posterior and the statistics.
    """
    observed = {rv.name: np.array(value_of(model.rvs_to_values[rv])) for rv in model.observed_RVs}
    constant = _constant_data(model)
    groups = {"posterior": trace_group(model, values, shape), "sample_stats": stats}
    if observed:
        groups["observed_data"] = trace_group(model, observed)
    if constant:
        groups["constant_data"] = trace_group(model, constant)
    for name in ("posterior", "sample_stats"):
        groups[name].attrs.update(attrs, inference_library="pymc-blocknngp")
    return new_trace(groups)
