"""Bringing the posterior of a fit that version 0.2 or earlier saved into line with the model that is built today."""

import pymc as pm
import xarray as xr

from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.persistence import extreme_step, step_name
from pymc_blocknngp.regression.modelling.specification import Specification, parts_of


def upgraded_posterior(
    posterior: xr.Dataset, data: Dataset, specification: Specification, model: pm.Model
) -> xr.Dataset:
    """Add the correlation across a step where the model samples it, move draws of ν that strayed beyond its bounds
    back onto them, and name coefficients by their dates.
    """
    for name, prior in specification.priors.items():
        step = extreme_step(prior)
        is_missing = step_name(name) in model.named_vars and step_name(name) not in posterior
        if step is not None and is_missing and name in posterior and posterior[name].dtype.kind == "f":
            posterior = posterior.assign({step_name(name): posterior[name] ** step})
    for part in parts_of(data):
        for field in specification.fields:
            name = part.parameter(field, "nu")
            if name in specification.priors and name in posterior and posterior[name].dtype.kind == "f":
                posterior = posterior.assign({name: posterior[name].clip(*SMOOTHNESS)})
    for dim in model.coords:
        if dim.endswith("coef") and dim in posterior.indexes:
            names = [str(name) for name in posterior.indexes[dim]]
            if data.with_dates(names) != names:
                posterior = posterior.assign_coords({dim: data.with_dates(names)})
    return posterior
