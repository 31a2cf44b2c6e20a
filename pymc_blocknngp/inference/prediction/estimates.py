"""The results of `pm.find_MAP` and `pm.fit` as traces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace

_DRAWS = 1000  # from a variational approximation, or of the fields that a point estimate lacks


def as_trace(result: Any, model: pm.Model) -> Trace:
    """Return draws from a variational approximation, a point as a posterior, and anything else unchanged."""
    if isinstance(result, pm.Approximation):
        return result.sample(_DRAWS, random_seed=0)
    if isinstance(result, dict):
        return _point_posterior(result, model)
    return result


def _point_posterior(point: Mapping[str, Any], model: pm.Model) -> xr.Dataset:
    """Return the point as one draw; or as many equal ones, if there are fields to be drawn given it."""
    variables = [variable for variable in model.unobserved_RVs if variable.name in point]
    if not variables:
        raise ValueError(f"the point has {list(point)[:10]}, which are not variables of this model")
    count = 1 if all(rv.name in point for rv in model.free_RVs) else _DRAWS
    arrays = {}
    for variable in variables:
        value = np.asarray(point[variable.name])
        if value.ndim != variable.ndim:
            raise ValueError(f"a dict must hold one value of each variable, but '{variable.name}' is {value.shape}")
        dims = ("chain", "draw", *(f"{variable.name}_dim_{axis}" for axis in range(value.ndim)))
        arrays[variable.name] = (dims, np.broadcast_to(value, (1, count, *value.shape)))
    return xr.Dataset(arrays)
