"""The PyMC model behind `fit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import double_precision
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.structure.predictor import PredictorMarker
from pymc_blocknngp.process.covariance.local import LocallyScaled
from pymc_blocknngp.process.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.regression.datasets.dataset import Dataset, group_variable
from pymc_blocknngp.regression.datasets.rows import Rows, Terms
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.modelling.field import covariance_of, multiplier_of, sites_of, stretches
from pymc_blocknngp.regression.modelling.persistence import add_rho, decay_rate
from pymc_blocknngp.regression.modelling.priors import POSITIVE_PRIORS, Prior
from pymc_blocknngp.regression.modelling.specification import MEAN, PRESENCE, Part, Specification, parts_of

_FIELD_PARAMETERS = (
    "variance",
    "lengthscale",
    "short_strength",
    "short_ratio",
    "time_lengthscale",
    "rho",
    "nu",
    "anisotropy",
)


def _rows_in(graph: BlockGraph, sites: np.ndarray) -> np.ndarray:
    """Each site's row in the graph."""
    if graph.sites.shape[1] != sites.shape[1]:
        raise ValueError(f"graph has {graph.sites.shape[1]}-D sites, but the data's are {sites.shape[1]}-D")
    index = unique_sites(np.vstack([graph.sites, sites]))[1]
    known, found = index[: len(graph.sites)], index[len(graph.sites) :]
    if (found > known.max()).any():
        raise ValueError(f"graph lacks the sites of {first_rows(found > known.max())}; build it on the data's sites")
    return np.unique(known, return_index=True)[1][found]


def effect_of(model: Any, part: Part, label: str, terms: Terms) -> Tensor:
    """A smooth's penalised part, or a grouping's effects. A level that was not fitted gets none."""
    effect = model[part.variable(group_variable(label, "effect"))]
    if label in terms.smooths:
        return terms.smooths[label] @ effect
    codes, weights = terms.groups[label]
    return effect[np.maximum(codes, 0)] * (weights * (codes >= 0))


def mean_of(model: Any, part: Part, rows: Rows) -> Tensor:
    """The predictor without the fields."""
    terms = rows.predictors[part.name]
    mean = pt.as_tensor_variable(np.broadcast_to(terms.offset, len(rows.sites)).astype(float))
    if terms.x.shape[1]:
        mean = mean + terms.x @ model[part.variable("beta")]
    return sum((effect_of(model, part, label, terms) for label in (*terms.smooths, *terms.groups)), mean)


def dense_design_of(model: pm.Model, part: Part, rows: Rows) -> tuple[np.ndarray, Tensor]:
    """The offset, the fixed design and the smooths' bases as one matrix, and the coefficients of its columns."""
    terms = rows.predictors[part.name]
    offset = np.broadcast_to(terms.offset, len(rows.sites))
    coefficients = [pt.ones(1, "float64")]
    if terms.x.shape[1]:
        coefficients.append(model[part.variable("beta")])
    coefficients += [model[part.variable(group_variable(label, "effect"))] for label in terms.smooths]
    return np.column_stack([offset, terms.x, *terms.smooths.values()]), pt.concatenate(coefficients)


def group_effects_of(model: pm.Model, part: Part, rows: Rows) -> Tensor:
    """What `mean_of` has beyond `dense_design_of`."""
    terms = rows.predictors[part.name]
    return sum((effect_of(model, part, label, terms) for label in terms.groups), pt.zeros(1, "float64"))


def own_parameters(model: Any, data: Dataset, rows: Rows, local: Any = 1.0) -> dict[str, Tensor]:
    """The family's, at these rows. The Gaussian nugget is times the `local` variance, plus the rows' known noise."""
    family = data.family
    own = {name: model[name] for name in family.parameters if name in model.named_vars}
    if (terms := rows.predictors.get("dispersion")) is not None and (name := family.dispersion):
        value = pt.exp(terms.offset + terms.x @ model[f"{name}_beta"])
        own[name] = family.rescaled(value, own, data.y.mean()) if family.rescaled else value
    return own | (
        {"nugget": (own["nugget"] * local if np.ndim(local) else own["nugget"]) + rows.noise_variance}
        if "nugget" in own
        else {}
    )


def _labels(data: Dataset, kept: np.ndarray) -> dict[str, pd.Categorical]:
    """The rows' levels, by which an engine's warning can name them. A column of few numbers counts too."""
    table = data.columns[list(dict.fromkeys([*data.formula.covariate_columns, *data.roles.groups]))]
    table = table.iloc[np.flatnonzero(data.kept)[kept]] if len(data.y) == data.kept.sum() else table[[]]
    few = {name: each for name, each in table.items() if name in data.levels or each[:1000].nunique() <= 20}
    return {str(name): pd.Categorical(each) for name, each in few.items()}


def _add_smoothness(name: str, prior: Prior) -> None:
    """A Matérn's ν is tabulated between two bounds. A prior on all positive numbers is sampled between those."""
    if prior.name in POSITIVE_PRIORS:
        prior.add(name, default_transform=pm.distributions.transforms.Interval(*SMOOTHNESS), initval=1.25)
    else:
        prior.add(name)


def _add_parameters(model: Any, data: Dataset, specification: Specification, part: Part) -> None:
    """The part's priors, in their order, and then its smooths' and groups' effects."""
    predictor, terms, family = data.predictors[part.name], data.rows.predictors[part.name], data.family
    coords: dict[str, tuple[str, Any]] = {part.variable("beta"): (part.variable("coef"), predictor.coefficients)}
    if part == MEAN and "dispersion" in data.predictors:
        coords[f"{family.dispersion}_beta"] = f"{family.dispersion}_coef", data.predictors["dispersion"].coefficients
    for name in (name for name, field in specification.fields.items() if field.anisotropic):
        axes = ["cos", "sin"][: len(stretches(data.rows.sites, data.roles.lonlat))]
        coords[part.parameter(name, "anisotropy")] = part.parameter(name, "anisotropy_axis"), axes
    for label in (*terms.smooths, *terms.groups):
        levels = range(terms.smooths[label].shape[1]) if label in terms.smooths else data.level_names(predictor, label)
        coords[part.variable(group_variable(label, "effect"))] = (
            part.variable(group_variable(label, "level")),
            list(levels),
        )
    model.add_coords(dict(coords.values()))
    dims = {name: dim for name, (dim, _) in coords.items()}
    rhos = [part.parameter(name, "rho") for name in specification.fields]
    smoothnesses = [part.parameter(name, "nu") for name in specification.fields]
    for name, prior in specification.priors.items():
        if (family.is_hurdle and name.startswith(PRESENCE.variable(""))) != (part == PRESENCE):
            continue
        if name in rhos:
            add_rho(name, prior)
        elif name in smoothnesses:
            _add_smoothness(name, prior)
        else:
            prior.add(name, dims.get(name))
    if part == MEAN and (name := family.dispersion or "") and f"{name}_beta" in dims:
        model[f"{name}_beta"].tag.is_hyperparameter = True
    elif part == MEAN and f"relative_{name}" in specification.priors and family.rescaled:
        own = {each: model[each] for each in family.parameters if each != name}
        pm.Deterministic(name, family.rescaled(model[f"relative_{name}"], own, data.y.mean()))
    for label in (*terms.smooths, *terms.groups):
        sd, name, white = (part.variable(group_variable(label, each)) for each in ("sd", "effect", "white"))
        if label in terms.smooths and specification.method == "nuts":
            pm.Deterministic(name, model[sd] * pm.Normal(white, dims=dims[name]), dims=dims[name])
        else:
            pm.Normal(name, 0, model[sd], dims=dims[name])


def _add_likelihood(model: Any, data: Dataset, specification: Specification, part: Part) -> None:
    rows, y = data.rows.take(kept := part.rows(data)), data.y[kept]
    if (local := specification.local) and np.ndim(rows.noise_variance):  # the graph will multiply it, as it should not
        rows = rows._replace(noise_variance=rows.noise_variance / local.fitted)
    eta, own = mean_of(model, part, rows), own_parameters(model, data, rows) if part == MEAN else {}
    for name, field in specification.fields.items():
        graph, names = specification.graphs[part.field(name)], {e: part.parameter(name, e) for e in _FIELD_PARAMETERS}
        parameters = {key: model[each] for key, each in names.items() if each in specification.priors}
        if "rho" in parameters:
            parameters["decay_rate"] = decay_rate(model, names["rho"], specification.priors[names["rho"]])
        cov_func = covariance_of(field, parameters, sites_of(field, data.rows), data.roles.lonlat)
        if not specification.latent:
            cov_func = LocallyScaled(cov_func, local) if local else cov_func
            BlockNNGP("y", eta, cov_func=cov_func, graph=graph, nugget=own["nugget"], observed=y)
            return
        w = BlockNNGP(part.field(name), cov_func=cov_func, graph=graph, noncentered=specification.method == "nuts")
        w = w[_rows_in(graph, sites_of(field, rows))]
        eta = eta + (w if field.by is None else w * multiplier_of(field, rows))
    family, y = (data.family, y) if part == MEAN else (FAMILIES["bernoulli"], (y > 0).astype(float))
    family.observe(part.observed, PredictorMarker()(eta), own, rows.trials, observed=y).tag.labels = _labels(data, kept)


@double_precision()
def build_model(data: Dataset, specification: Specification, parts: Sequence[Part] | None = None) -> pm.Model:
    """The regression, or some of its independent `parts`."""
    with pm.Model(model=None) as model:
        for part in parts or parts_of(data):
            _add_parameters(model, data, specification, part)
            _add_likelihood(model, data, specification, part)
    return model
