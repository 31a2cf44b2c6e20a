"""Each fitted row's predictive distribution given all the other rows, and the checks that rest on it."""

import numpy as np
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import Trace, new_trace
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.diagnostics.cavity import Marginals
from pymc_blocknngp.inference.diagnostics.pointwise import left_out_terms, pointwise_values
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws
from pymc_blocknngp.inference.engines.trace import trace_group
from pymc_blocknngp.inference.marginal.latent import LatentState
from pymc_blocknngp.inference.prediction.fitted_values import REDRAWING_BUDGET, REDRAWN_CLUSTERS
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.prediction.streaming import fewest_clusters
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.results.fitted import Advance, Fitted, silently

RESIDUAL_DRAWS = 16  # values of the hyperparameters behind leave-one-out residuals, which hardly depend on them
CHECKED_DRAWS = 2  # those behind the check of a total, which needs only the sum over the rows
_CLUSTERED_DRAWS = 256  # from which those values are chosen, and from which rows with no observation are predicted
_FAR = 1.25  # the ratio of the expected total to the observed one, either way, from which there may be a warning


def _cluster_weights(clusters: list[DrawCluster], draws: Draws) -> np.ndarray:
    """Return each cluster's share of the draws."""
    return np.array([len(cluster.members) for cluster in clusters]) / draws.count


def _in_response_form(fitted: Fitted, most_clusters: int, advance: Advance) -> Predictive:
    """Return the exact normal distribution of each observation given the others, mixed over the hyperparameters."""
    field = find_field(fitted.model, None)
    y = fitted.data.y
    draws = fitted.draws().thinned(_CLUSTERED_DRAWS)
    evaluate = draws.evaluator([field.parameters, field.nugget, field.variable - field.mu])
    clusters = cluster_draws(draws.covariance_features(field), min(fewest_clusters([field]), most_clusters))
    means, variances = np.empty((2, len(y), len(clusters)))
    for number, cluster in enumerate(clusters):
        parameters, nugget, residual = evaluate([cluster.representative])
        terms = left_out_terms(field, parameters[0], nugget[0], residual)
        means[:, number] = terms.mean(y)[0]
        variances[:, number] = terms.variance()
        advance(1)
    return fitted.predictive_with_noise(Mixture(_cluster_weights(clusters, draws), means, variances))


def _cavities(fitted: Fitted, response: Response, most_clusters: int, advance: Advance) -> Mixture:
    """Return the predictor at each of a response's observations given the others, mixed over the hyperparameters.

    All is integrated out but the hyperparameters, on which one row has little effect.
    """
    draws = fitted.draws()
    model = build_model(fitted.data, fitted.specification._replace(method="inla"), [response])
    parsed_model = parse_model(model)
    hyperparameters = {variable.name: draws.values[variable.name] for variable in parsed_model.hyper.free_RVs}
    given = FieldsGivenDraws(Draws(model, hyperparameters, draws.shape, draws.backend), parsed_model)
    affordable = max(int(REDRAWING_BUDGET / given.marginal.conditional_cost), REDRAWN_CLUSTERS)
    clusters = cluster_draws(given.features(), min(affordable, most_clusters))

    def cavity(state: LatentState) -> tuple[np.ndarray, np.ndarray]:
        derivatives = state.point.derivatives
        variances = given.marginal.variances(state)
        return Marginals(state.point.eta, variances, derivatives.slope, derivatives.curvature).cavity()

    means, variances = np.empty((2, len(response.y), len(clusters)))
    for number, moments in enumerate(given.states([cluster.representative for cluster in clusters], cavity)):
        means[:, number], variances[:, number] = moments
        advance(1)
    return Mixture(_cluster_weights(clusters, draws), means, variances)


def _left_out_predictor(fitted: Fitted, response: Response, most_clusters: int, advance: Advance) -> Mixture:
    """Return one normal for each fitted row. Where the response has no observation, nothing need be left out."""
    row_count = len(fitted.data.y)
    means, variances = np.empty((2, row_count, 1))
    observed = _cavities(fitted, response, most_clusters, advance)
    means[response.positions, 0] = observed.mean()
    variances[response.positions, 0] = observed.sd() ** 2
    others = np.setdiff1d(np.arange(row_count), response.positions)
    if len(others):
        draws = fitted.draws().thinned(_CLUSTERED_DRAWS)
        (predicted,) = fitted.mixtures(draws, fitted.data.rows.take(others), [response.predictor], Workers(), silently)
        means[others, 0] = predicted.mean()
        variances[others, 0] = predicted.sd() ** 2
    return Mixture(np.ones(1), means, variances)


@one_blas_thread()
def left_out(fitted: Fitted, advance: Advance, most_clusters: int = RESIDUAL_DRAWS) -> Predictive:
    """Return each row's distribution given the others, averaged over at most so many values of the hyperparameters."""
    if not fitted.specification.latent:
        return _in_response_form(fitted, most_clusters, advance)
    mixtures = [_left_out_predictor(fitted, response, most_clusters, advance) for response in fitted.data.responses()]
    return fitted.predictive_given(mixtures, fitted.draws(), fitted.data.rows)


def pointwise_log_likelihood(fitted: Fitted, kind: str, progressbar: bool) -> Trace:
    """Return a trace with each row's log-likelihood. The responses are independent, so a row's terms add up."""
    draws = fitted.draws(2 * len(fitted.data.y))
    responses = fitted.data.responses()
    with progress("Log-likelihood", draws.count * len(responses), progressbar) as advance:
        by_variable = pointwise_values(draws, kind, advance)
    *partial, whole = responses
    total = by_variable[whole.variable].log_likelihood
    for response in partial:
        total[:, response.positions] += by_variable[response.variable].log_likelihood
    return new_trace({"log_likelihood": trace_group(fitted.model, {"y": total}, draws.shape)})


def randomised_pit(predictive: Predictive, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the cdf at y, or a uniform point in its jump there (Dunn and Smyth 1996)."""
    below, up_to = predictive.cdf(y)
    return below + rng.random(len(y)) * (up_to - below)


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """Return the standard normal quantiles of these probabilities, kept finite."""
    return special.ndtri(np.clip(pit, 1e-16, 1 - 1e-16))


def warn_of_biased_total(predictive: Predictive, y: np.ndarray) -> None:
    """Warn if the leave-one-out expectations miss the observed total by far, and by more than their standard error.

    A rough field takes up noise, and under a log link its tail then inflates every cell that was not sampled.
    """
    is_known = ~predictive.rests_on_ceiling()  # a row of which the model knows next to nothing shows no bias
    expected = predictive.expected()[is_known]
    observed = y[is_known]
    ratio = expected.sum() / (observed.sum() + 1e-300)
    standard_error = np.sqrt(((observed - expected) ** 2).sum())
    if 1 / _FAR < ratio < _FAR or abs(expected.sum() - observed.sum()) <= standard_error:
        return
    warn(
        f"by leave-one-out, the model expects {ratio:.2f} times the total that was observed at the fitted rows, so "
        "its totals elsewhere may be off as far. A rough field may be standing in for a missing covariate or for "
        "noise: add covariates, try another family, or give the lengthscales priors that keep them longer"
    )
