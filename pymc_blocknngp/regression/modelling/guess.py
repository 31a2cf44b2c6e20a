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
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fields_in
from pymc_blocknngp.regression.datasets.study import Data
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


def first_guess(data: Data, specification: Specification, outcomes: Sequence[Outcome]) -> Guess:
    """Return the priors' medians; or for a large table, the mode of a fit of these outcomes to some patches of it."""
    fields = fields_in(outcomes)
    has_several_fields = len({term.label for term in fields}) > 1
    point = _prior_medians(specification) if has_several_fields or len(outcomes) > 1 else {}
    for term in fields:
        point |= term.first_guess()
    if not fields or max(len(outcome.y) for outcome in outcomes) < _FEWEST_ROWS:
        return Guess(point)
    sample = _in_patches(data, outcomes)
    variables = [outcome.variable for outcome in outcomes]
    sampled_outcomes = [outcome for outcome in sample.outcomes() if outcome.variable in variables]
    if not all(len(outcome.y) for outcome in sampled_outcomes):
        return Guess(point)
    try:
        return _from_patches(sample, specification, sampled_outcomes, point)
    except (ValueError, RuntimeError):  # if the whole table has the same fault, its own fit will name it
        return Guess(point)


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


def _in_patches(data: Data, outcomes: Sequence[Outcome]) -> Data:
    """Return the rows of these outcomes that lie in patches which all of them share."""
    by_size = sorted(outcomes, key=lambda outcome: len(outcome.y))
    longest = {outcome.prefix: outcome for outcome in by_size}  # of each response
    sites = [outcome.fitted.sites[outcome.positions] for outcome in longest.values()]
    is_taken = np.zeros(sum(map(len, sites)), bool)
    is_taken[patches(np.vstack(sites))] = True
    by_response = np.split(is_taken, np.cumsum([len(own) for own in sites])[:-1])
    positions = {prefix: longest[prefix].positions[own] for prefix, own in zip(longest, by_response, strict=True)}
    return data.restricted(lambda dataset: positions.get(dataset.prefix, np.arange(0)))


@one_blas_thread()
def _from_patches(
    sample: Data, specification: Specification, outcomes: list[Outcome], medians: dict[str, np.ndarray | float]
) -> Guess:
    """Return the outcomes' mode on the patches, with posterior sds shrunk to those of the whole table."""
    specification = with_graphs(sample, specification, scales_of(specification), use_given=False, outcomes=outcomes)
    parsed_model = parse_model(build_model(sample, specification, outcomes))
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, specification.backend))
    posterior.start_from(medians)
    mode = find_mode(posterior, lambda: None)
    if not mode.found:
        return Guess(medians)
    return Guess(dict(posterior.point(mode.at.theta)), mode.root / np.sqrt(_THINNING))
