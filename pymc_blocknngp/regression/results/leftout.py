"""Each fitted row's predictive distribution given all the other rows, and the checks that rest on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import Trace, new_trace
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.diagnostics.cavity import cavity_moments
from pymc_blocknngp.inference.diagnostics.pointwise import left_out_terms, pointwise_values
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws
from pymc_blocknngp.inference.engines.trace import trace_group
from pymc_blocknngp.inference.marginal.latent import LatentState
from pymc_blocknngp.inference.marginal.paired import ROWS_PER_PAIR
from pymc_blocknngp.inference.marginal.tilted import Marginals
from pymc_blocknngp.inference.prediction.fitted_values import REDRAWING_BUDGET, REDRAWN_CLUSTERS
from pymc_blocknngp.inference.prediction.mixture import Mixture
from pymc_blocknngp.inference.prediction.streaming import fewest_clusters
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import Outcome, group_of
from pymc_blocknngp.regression.families.knee import KNEE, log_mean_mixture
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.results.fitted import Advance, Fitted, silently

RESIDUAL_DRAWS = 16  # values of the hyperparameters behind leave-one-out residuals, which hardly depend on them
CHECKED_DRAWS = 2  # those behind the check of a total, which needs only the sum over the rows
_CLUSTERED_DRAWS = 256  # from which those values are chosen, and from which rows with no observation are predicted


class Cavity(NamedTuple):
    """An outcome's `predictor` given the other rows, and the numbers of the `draws` at which it was found."""

    predictor: Mixture
    draws: list[int]


Cavities = dict[str, Cavity]  # by the name of an observed variable; responses that share terms come at once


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


def _cavities(fitted: Fitted, group: list[Outcome], most_clusters: int, advance: Advance) -> Cavities:
    """Return each entry of the outcomes' predictors given all other observations, mixed over the hyperparameters.

    All is integrated out but the hyperparameters, on which one row has little effect. Under the softplus link, the
    result is that of the log mean.
    """
    draws = fitted.draws()
    model = build_model(fitted.whole, fitted.specification._replace(method="inla"), group)
    parsed_model = parse_model(model)
    hyperparameters = {variable.name: draws.values[variable.name] for variable in parsed_model.hyper.free_RVs}
    given = FieldsGivenDraws(Draws(model, hyperparameters, draws.shape, draws.backend), parsed_model)
    affordable = max(int(REDRAWING_BUDGET / given.marginal.conditional_cost), REDRAWN_CLUSTERS)
    clusters = cluster_draws(given.features(), min(affordable, most_clusters))
    representatives = [cluster.representative for cluster in clusters]
    likelihood = given.marginal.likelihood

    def cavity(state: LatentState) -> np.ndarray:
        derivatives = state.point.derivatives
        marginals = Marginals(
            state.point.eta, given.marginal.variances(state), derivatives.slope, derivatives.curvature
        )
        parts = zip(likelihood.parts, likelihood.rows, strict=True)
        return np.hstack([cavity_moments(part, marginals.rows(rows)) for part, rows in parts])

    means, variances = np.empty((2, likelihood.rows[-1].stop, len(clusters)))
    for number, moments in enumerate(given.states(representatives, cavity)):
        means[:, number], variances[:, number] = moments
        advance(1)

    rows_of = dict(zip(parsed_model.observed, likelihood.rows, strict=True))
    cavities = {}
    for outcome in group:
        rows = rows_of[outcome.variable]
        mixture = Mixture(_cluster_weights(clusters, draws), means[rows], variances[rows])
        if outcome.family.has_knee:
            knees = draws.values[outcome.prefix + KNEE][representatives]
            mixture = log_mean_mixture(mixture, knees, outcome.predictors[0].offset(outcome.rows()))
        cavities[outcome.variable] = Cavity(_simplified(mixture, outcome), representatives)
    return cavities


def _simplified(mixture: Mixture, outcome: Outcome) -> Mixture:
    """Return one normal for each row, in place of a mixture over the hyperparameters.

    A skewed log mean stays, and so do components that each go with their own cutpoints.
    """
    if outcome.family.has_knee or outcome.family.has_classes:
        return mixture
    return Mixture(np.ones(1), mixture.mean()[:, None], mixture.sd()[:, None] ** 2)


def _left_out_predictors(fitted: Fitted, outcome: Outcome, observed: Mixture) -> dict[tuple[str, ...], Mixture]:
    """Return an outcome's predictor at each fitted row; or its two, and their sum, by the names of the summands.

    `observed` has its cavities. Where the outcome has no observation, nothing need be left out.
    """
    names = tuple(predictor.name for predictor in outcome.predictors)
    if len(names) == 2:
        thirds = np.split(np.arange(len(observed.means)), ROWS_PER_PAIR)
        return dict(zip([names[:1], names[1:], names], map(observed.rows, thirds), strict=True))
    others = np.setdiff1d(np.arange(len(fitted.data.y)), outcome.positions)
    if not len(others):
        return {names: observed}
    draws = fitted.draws().thinned(_CLUSTERED_DRAWS)
    predicted = fitted.law_mixture(draws, fitted.data.rows.take(others), names, Workers(), silently)
    predicted = _simplified(predicted, outcome)
    means = np.vstack([observed.means, predicted.means])
    variances = np.vstack([observed.variances, predicted.variances])
    return {names: Mixture(observed.weights, means, variances).rows(np.argsort(np.append(outcome.positions, others)))}


@one_blas_thread()
def left_out(fitted: Fitted, advance: Advance, most_clusters: int, known: Cavities) -> Predictive:
    """Return each row's distribution given the others, averaged over at most so many values of the hyperparameters.

    Cavities that are not yet `known` are computed, and added there.
    """
    if not fitted.specification.latent:
        return _in_response_form(fitted, most_clusters, advance)
    by_names: dict[tuple[str, ...], Mixture] = {}
    for outcome in fitted.data.outcomes():
        if outcome.variable not in known:
            known.update(_cavities(fitted, group_of(outcome, fitted.whole.outcomes()), most_clusters, advance))
        by_names |= _left_out_predictors(fitted, outcome, known[outcome.variable].predictor)
    mixtures = [by_names[names] for names in fitted.data.family.predictor_sums]
    if fitted.data.family.has_classes:
        gaps = fitted.parameter_evaluator(fitted.draws(), fitted.data.rows)(known[outcome.variable].draws)
        return fitted.data.family.predictive(mixtures, gaps, fitted.data.rows.trials)
    return fitted.predictive_given(mixtures, fitted.draws(), fitted.data.rows)


class LeftOutCache:
    """Keeps what `left_out` has computed from one `trace`, for all the responses of a fit."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._cavities: dict[int, Cavities] = {}
        self._predictives: dict[tuple[str, int], Predictive] = {}

    def predictive(self, fitted: Fitted, most_clusters: int, progressbar: bool) -> Predictive:
        key = fitted.data.prefix, most_clusters
        if key not in self._predictives:
            known = self._cavities.setdefault(most_clusters, {})
            with progress("Leaving out", None, progressbar) as advance:
                self._predictives[key] = left_out(fitted, advance, most_clusters, known)
        return self._predictives[key]


def pointwise_log_likelihood(responses: Sequence[Fitted], kind: str, progressbar: bool) -> Trace:
    """Return a trace with each row's log-likelihood, one response after another. A hurdle's two terms add up."""
    first = responses[0]
    draws = first.draws(2 * sum(len(data.y) for data in first.whole.datasets))
    with progress("Log-likelihood", draws.count * len(first.whole.outcomes()), progressbar) as advance:
        by_variable = pointwise_values(draws, kind, advance)
    totals = []
    for fitted in responses:
        *partial, whole = fitted.data.outcomes()
        total = by_variable[whole.variable].log_likelihood
        for outcome in partial:
            total[:, outcome.positions] += by_variable[outcome.variable].log_likelihood
        totals.append(total)
    values = totals[0] if len(totals) == 1 else np.hstack(totals)
    return new_trace({"log_likelihood": trace_group(first.model, {"y": values}, draws.shape)})


def randomised_pit(predictive: Predictive, data: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Return the cdf at each response, or a uniform point in its jump or its censored tail (Dunn and Smyth 1996)."""
    below, up_to = data.marks.cdf_range(predictive, data.y)
    return below + rng.random(len(data.y)) * (up_to - below)


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """Return the standard normal quantiles of these probabilities, kept finite."""
    return special.ndtri(np.clip(pit, 1e-16, 1 - 1e-16))
