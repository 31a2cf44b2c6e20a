"""Each fitted row's predictive distribution given all the other rows, and the checks that rest on it."""

import numpy as np
from scipy import special

from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.diagnostics.cavity import Marginals
from pymc_blocknngp.inference.diagnostics.pointwise import left_out_terms
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.prediction.streaming import REDRAWING_BUDGET, REDRAWN_CLUSTERS, fewest_clusters
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import Part, parts_of
from pymc_blocknngp.regression.results.fitted import Advance, Fitted
from pymc_blocknngp.regression.results.predictive import Predictive

RESIDUAL_DRAWS = 16  # values of the hyperparameters behind leave-one-out residuals, which hardly depend on them
CHECKED_DRAWS = 2  # the same behind the check of a total, which needs only the sum over the rows

_FAR = 1.25  # the ratio of the expected total to the observed one, either way, from which there may be a warning


def _response(fitted: Fitted, most_groups: int, advance: Advance) -> Predictive:
    field, y = find_field(fitted.model, None), fitted.data.y
    draws = fitted.draws().thinned(16 * RESIDUAL_DRAWS)
    evaluate = draws.evaluator([field.parameters, field.nugget, field.variable - field.mu])
    groups = cluster_draws(draws.covariance_features(field), min(fewest_clusters([field]), most_groups))
    means, variances = np.empty((2, len(y), len(groups)))
    for k, (representative, _) in enumerate(groups):
        parameters, nugget, residual = evaluate([representative])
        diagonal, weighted = left_out_terms(field, parameters[0], nugget[0], residual)
        means[:, k], variances[:, k] = y - weighted[0] / diagonal, 1 / diagonal
        advance(1)
    link = Mixture(np.array([len(each.members) for each in groups]) / draws.count, means, variances)
    return Predictive(fitted.data.family, link, None, {"nugget": np.zeros((1, 1))}, np.ones(len(y)))


def _latent(fitted: Fitted, part: Part, most_groups: int, advance: Advance) -> Mixture:
    """One normal a row. All is integrated out but the hyperparameters, on which one row has little effect."""
    data, draws = fitted.data, fitted.draws()
    model = build_model(data, fitted.specification._replace(method="inla"), [part])
    parsed_model = parse_model(model)
    values = {rv.name: draws.values[rv.name] for rv in parsed_model.hyper.free_RVs}
    hyper = Draws(model, values, draws.shape, draws.backend)
    given, kept = FieldsGivenDraws(hyper, parsed_model), part.rows(data)
    affordable = max(int(REDRAWING_BUDGET / given.marginal.conditional_cost), REDRAWN_CLUSTERS)
    groups = cluster_draws(given.features(), min(affordable, most_groups))
    means, variances = np.empty((2, len(kept), len(groups)))
    states = given.states(
        [e.representative for e in groups], lambda state: (state.point, given.marginal.variances(state))
    )
    for k, (point, variance) in enumerate(states):
        marginals = Marginals(point.eta, variance, point.derivatives.slope, point.derivatives.curvature)
        means[:, k], variances[:, k] = marginals.cavity()
        advance(1)
    found, moments = (
        Mixture(np.array([len(each.members) for each in groups]) / draws.count, means, variances),
        np.empty((2, len(data.y), 1)),
    )
    moments[:, kept, 0] = found.mean(), found.sd() ** 2
    if len(others := np.setdiff1d(np.arange(len(data.y)), kept)):  # a hurdle's zeros say nothing of the positive part
        (found,) = fitted.links(draws.thinned(256), data.rows.take(others), [part], Workers(), lambda steps: None)
        moments[:, others, 0] = found.mean(), found.sd() ** 2
    return Mixture(np.ones(1), *moments)


@one_blas_thread()
def left_out(fitted: Fitted, advance: Advance, most_groups: int = RESIDUAL_DRAWS) -> Predictive:
    """It averages over at most so many values of the hyperparameters."""
    if not fitted.specification.latent:
        return _response(fitted, most_groups, advance)
    links = [_latent(fitted, part, most_groups, advance) for part in parts_of(fitted.data)]
    return fitted.around(links, fitted.draws(), fitted.data.rows)


def randomised_pit(predictive: Predictive, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cdf at y, or a uniform point in its jump there."""
    below, up_to = predictive.cdf(y)
    return below + rng.random(len(y)) * (up_to - below)


def normal_scores(pit: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(pit, 1e-16, 1 - 1e-16))


def warn_of_biased_total(predictive: Predictive, y: np.ndarray) -> None:
    """A rough field takes up noise, and under a log link its tail then inflates every cell that was not sampled."""
    known = ~predictive.rests_on_ceiling()  # a row of which the model knows next to nothing shows no bias
    expected, y = predictive.expected()[known], y[known]
    ratio, error = expected.sum() / (y.sum() + 1e-300), np.sqrt(((y - expected) ** 2).sum())
    if not (1 / _FAR < ratio < _FAR or abs(expected.sum() - y.sum()) <= error):
        warn(
            f"by leave-one-out, the model expects {ratio:.2f} times the total that was observed at the fitted rows, so "
            "its totals elsewhere may be off as far. A rough field may be standing in for a missing covariate or for "
            "noise: add covariates, try another family, or give the lengthscales priors that keep them longer"
        )
