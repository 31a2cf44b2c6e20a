"""Where the search for a regression's posterior mode begins."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import Guess, find_mode
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.graph.spatial import kd_cells
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.modelling.choices import scales_of, with_graphs
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.terms.specification import Specification

_FEWEST_ROWS = 50_000  # with fewer, building a second model takes as long as the steps that it saves
_PATCHES = 8  # spread over the domain, and each wide enough to show the range
_THINNING = 12  # the patches hold one row in so many
_DEFAULT_KINDS = {
    "Weibull": stats.weibull_min,
    "InverseGamma": stats.invgamma,
}  # of variances' and lengthscales' priors


def first_guess(data: Dataset, specification: Specification, responses: Sequence[Response]) -> Guess:
    """Return the priors' medians; or for a large table, the mode of a fit of these responses to some patches of it."""
    field_count = len(data.declaration.fields)
    medians = _prior_medians(specification) if field_count > 1 else {}
    positions = max((response.positions for response in responses), key=len)
    if not field_count or len(positions) < _FEWEST_ROWS:
        return Guess(medians)
    sample = data.subset(positions[patches(data.rows.sites[positions])])
    try:
        return _from_patches(sample, specification, [response.name for response in responses], medians)
    except (ValueError, RuntimeError):  # if the whole table has the same fault, its own fit will name it
        return Guess(medians)


def _prior_medians(specification: Specification) -> dict[str, np.ndarray | float]:
    """Return the log medians of the default kinds of prior, as a first guess for several fields.

    PyMC would start a variance at its prior's mean and a lengthscale at its mode. Several fields then start far too
    rough and too strong, and the search for the mode takes twice as many steps.
    """
    medians: dict[str, np.ndarray | float] = {}
    for name, prior in specification.priors.items():
        if prior.name not in _DEFAULT_KINDS or not name.endswith(("_variance", "_lengthscale")):
            continue
        shape = prior.arguments.get("alpha")
        scale = prior.arguments.get("beta")
        if isinstance(shape, float) and isinstance(scale, float):
            medians[f"{name}_log__"] = float(np.log(_DEFAULT_KINDS[prior.name].median(shape, scale=scale)))
    return medians


def patches(sites: np.ndarray) -> np.ndarray:
    """Return the rows in a few compact cells. A random sample would thin the sites, and hide the short scales."""
    cells = kd_cells(sites, _PATCHES * _THINNING).split()
    return np.sort(np.concatenate(cells[_THINNING // 2 :: _THINNING]))


@one_blas_thread()
def _from_patches(
    sample: Dataset, specification: Specification, names: list[str], medians: dict[str, np.ndarray | float]
) -> Guess:
    """Return the named responses' mode on the patches, with posterior sds shrunk to those of the whole table."""
    specification = with_graphs(sample, specification, scales_of(specification), use_given=False)
    responses = [response for response in sample.responses() if response.name in names]
    parsed_model = parse_model(build_model(sample, specification, responses))
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, specification.backend))
    posterior.start_from(medians)
    mode = find_mode(posterior, lambda: None)
    if not mode.found:
        return Guess(medians)
    return Guess(dict(posterior.point(mode.at.theta)), mode.root / np.sqrt(_THINNING))
