"""The PyMC model behind `fit`, and the choice of its form and graph."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp import budgets
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.bridge.compat import double_precision
from pymc_blocknngp.bridge.symbolic import Tensor
from pymc_blocknngp.covariance.functions import Matern, Spherical
from pymc_blocknngp.covariance.paths import read_covariance
from pymc_blocknngp.datasets.dataset import Dataset, Rows, group_variable
from pymc_blocknngp.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.graph.blockgraph import BlockGraph, check_graph
from pymc_blocknngp.graph.builders import multiscale_graph
from pymc_blocknngp.graph.sites import unique_sites
from pymc_blocknngp.regression.priors import Prior

COVARIANCES = {
    "matern12": pm.gp.cov.Matern12,
    "matern32": pm.gp.cov.Matern32,
    "matern52": pm.gp.cov.Matern52,
    "matern": Matern,
    "spherical": Spherical,
}


class Specification(NamedTuple):
    """All that decides the model, beside the data."""

    cov: Any
    priors: dict[str, Prior]
    method: str
    latent: bool
    graph: BlockGraph


def _rows_in(graph: BlockGraph, sites: np.ndarray) -> np.ndarray:
    """Each site's row in the graph."""
    if graph.sites.shape[1] != sites.shape[1]:
        raise ValueError(f"graph has {graph.sites.shape[1]}-D sites, but the data's are {sites.shape[1]}-D")
    index = unique_sites(np.vstack([graph.sites, sites]))[1]
    known, found = index[: len(graph.sites)], index[len(graph.sites) :]
    if (found > known.max()).any():
        raise ValueError(f"graph lacks the sites of {first_rows(found > known.max())}; build it on the data's sites")
    return np.unique(known, return_index=True)[1][found]


def choose_form(data: Dataset, method: str, graph: BlockGraph | None) -> bool:
    """Whether the model must, or had better, be in the latent form."""
    if graph is not None:
        check_graph(graph)
        if not np.array_equal(graph.sites, data.rows.sites):
            return True
    levels = sum(len(data.levels[name]) for name in data.roles.groups)
    return data.roles.family != "gaussian" or method == "full" or levels > budgets.RESPONSE_LEVELS


def default_graph(sites: np.ndarray, latent: bool, scale: np.ndarray | None) -> BlockGraph:
    sites = unique_sites(sites)[0] if latent else sites
    if latent and len(sites) > budgets.LARGE_LATENT:
        return multiscale_graph(sites, scale=scale, **budgets.THIN_GRAPH)
    return multiscale_graph(sites, scale=scale)


def _covariance(cov: Any, variables: dict[str, Tensor], d: int) -> Any:
    if not isinstance(cov, str):
        return _own_covariance(cov, d)
    kind, ls = COVARIANCES[cov], variables["lengthscale"]
    options = {"nu": variables["nu"]} if "nu" in variables else {}
    if "time_lengthscale" not in variables:
        return variables["variance"] * kind(d, ls=ls, **options)
    if kind is Spherical:  # it is valid in three dimensions at most, so time gets a factor of its own
        space = kind(d, ls=ls, active_dims=range(d - 1))
        return variables["variance"] * space * kind(d, ls=variables["time_lengthscale"], active_dims=[d - 1])
    return variables["variance"] * kind(d, ls=pt.stack([ls] * (d - 1) + [variables["time_lengthscale"]]), **options)


def _own_covariance(cov: Any, d: int) -> Any:
    """The user's covariance, or the one that their function makes, with its random parameters in the model."""
    model = pm.modelcontext(None)
    if callable(cov) and not isinstance(cov, pm.gp.cov.BaseCovariance):
        cov = cov()
    for each in list(ancestors([read_covariance(cov, d)[1]]))[::-1]:
        if (
            each.owner
            and hasattr(each.owner.op, "dist_params")
            and each is each.owner.default_output()
            and each not in model.free_RVs
        ):
            model.register_rv(each, each.name or f"cov_{len(model.free_RVs)}")
    return cov


def mean_of(model: Any, rows: Rows) -> Tensor:
    """The predictor without the field. A group that was not fitted gets no effect."""
    mean = pt.as_tensor_variable(np.broadcast_to(rows.offset, len(rows.sites)).copy())
    if rows.x.shape[1]:
        mean = mean + rows.x @ model["beta"]
    for name, codes in rows.groups.items():
        mean = mean + model[group_variable(name, "effect")][codes] * (codes >= 0)
    return mean


def _labels(data: Dataset, subset: Any) -> dict[str, pd.Categorical]:
    """The rows' levels, by which an engine's warning can name them. A column of few numbers counts too."""
    table = data.columns[data.kept][[*data.formula.covariate_columns, *data.roles.groups]].iloc[subset]
    few = {name: each for name, each in table.items() if name in data.levels or each[:1000].nunique() <= 20}
    return {str(name): pd.Categorical(each) for name, each in few.items()}


@double_precision()
def build_model(data: Dataset, specification: Specification, subset: Any = slice(None)) -> pm.Model:
    """The regression, on all the rows or a subset. Its variables are `w`, if latent, and `y`."""
    cov, priors, method, latent, graph = specification
    rows, y, family = data.rows.take(subset), data.y[subset], data.family
    coords = {"coef": data.coefficients} | {
        group_variable(name, "level"): list(data.levels[name]) for name in rows.groups
    }
    with pm.Model(coords=coords, model=None) as model:
        variables = {name: prior.add(name, "coef" if name == "beta" else None) for name, prior in priors.items()}
        for name in rows.groups:
            pm.Normal(
                group_variable(name, "effect"),
                0,
                variables[group_variable(name, "sd")],
                dims=group_variable(name, "level"),
            )
        cov_func, mean = _covariance(cov, variables, rows.sites.shape[1]), mean_of(model, rows)
        own = variables[family.parameter] + rows.noise_variance if family.parameter else None
        if latent:
            w = BlockNNGP("w", cov_func=cov_func, graph=graph, noncentered=method == "nuts")
            observed = family.observe("y", mean + w[_rows_in(graph, rows.sites)], own, rows.trials, observed=y)
            observed.tag.labels = _labels(data, subset)
        else:
            BlockNNGP("y", mean, cov_func=cov_func, graph=graph, nugget=own, observed=y)
    return model
