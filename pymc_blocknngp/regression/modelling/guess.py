"""Where the search for a regression's posterior mode begins."""

import dataclasses

import numpy as np
from scipy import stats

from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import Guess, find_mode
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.graph.blockgraph import scale_of
from pymc_blocknngp.process.graph.spatial import kd_cells
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.choices import with_graphs
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import Part, Specification

_FEWEST_ROWS = 50_000  # with fewer, building a second model takes as long as the steps that it saves
_PATCHES = 8  # spread over the domain, and each wide enough to show the range
_THINNING = 12  # the patches hold one row in so many


def first_guess(data: Dataset, specification: Specification, part: Part) -> Guess:
    """The priors' medians; or for a large table, the mode of a fit to some patches of it."""
    medians = _prior_medians(specification)
    if not specification.fields or len(part.rows(data)) < _FEWEST_ROWS:
        return Guess(medians)
    try:
        return _from_patches(data, specification, part, medians)
    except (ValueError, RuntimeError):  # if the whole table has the same fault, its own fit will name it
        return Guess(medians)


def _prior_medians(specification: Specification) -> dict[str, np.ndarray | float]:
    """The unconstrained medians of the default kinds of prior, as a first guess for several fields.

    PyMC would start a variance at its prior's mean and a lengthscale at its mode. Several fields then start far too
    rough and too strong, and the search for the mode takes twice as many steps.
    """
    medians: dict[str, np.ndarray | float] = {}
    for name, prior in specification.priors.items() if len(specification.fields) > 1 else ():
        if prior.name not in ("Weibull", "InverseGamma"):
            continue
        shape, scale = prior.arguments.get("alpha"), prior.arguments.get("beta")
        if name.endswith(("_variance", "_lengthscale")) and isinstance(shape, float) and isinstance(scale, float):
            family = stats.weibull_min if prior.name == "Weibull" else stats.invgamma
            medians[f"{name}_log__"] = float(np.log(family.median(shape, scale=scale)))
    return medians


def patches(sites: np.ndarray) -> np.ndarray:
    """The rows in a few compact cells. A random sample would thin the sites, and hide the field's short scales."""
    cells = kd_cells(sites, _PATCHES * _THINNING).split()
    return np.sort(np.concatenate(cells[_THINNING // 2 :: _THINNING]))


@one_blas_thread()
def _from_patches(
    data: Dataset, specification: Specification, part: Part, medians: dict[str, np.ndarray | float]
) -> Guess:
    """The patches' mode, and their posterior sds shrunk to those of a table that is so many times as long."""
    rows = part.rows(data)
    some = data.subset(rows[patches(data.rows.sites[rows])])
    fields = {name: dataclasses.replace(field, graph=None) for name, field in specification.fields.items()}
    scales = {name: scale_of(graph) for name, graph in specification.graphs.items()}
    parsed_model = parse_model(
        build_model(some, with_graphs(some, specification._replace(fields=fields), scales), [part])
    )
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, specification.backend))
    posterior.start_from(medians)
    mode = find_mode(posterior, lambda: None)
    if not mode.found:
        return Guess(medians)
    return Guess(dict(posterior.point(mode.at.theta)), mode.root / np.sqrt(_THINNING))
