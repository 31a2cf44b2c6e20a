"""Leaving one observation out of a latent model, by taking its term out of its predictor's normal marginal.

What is left is called the cavity distribution, as in expectation propagation. See Vehtari, Mononen, Tolvanen, Sivula
and Winther (2016) for its use in leave-one-out cross-validation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import is_input, shape_of, substitute
from pymc_blocknngp.inference.diagnostics.trend import add_trend
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws
from pymc_blocknngp.inference.marginal import paired
from pymc_blocknngp.inference.marginal.latent import LatentState
from pymc_blocknngp.inference.marginal.likelihood import LikelihoodPart, PairedPart, entries_of_observations
from pymc_blocknngp.inference.marginal.tilted import Marginals, tilted_pairs
from pymc_blocknngp.inference.structure.observations import Observation
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws

# What the factorisations for a pointwise log-likelihood may cost, in about seconds, before draws share them.
LEAVE_ONE_OUT_BUDGET = 8.0
LEAVE_ONE_OUT_CLUSTERS = 8  # the clusters of draws that a latent model is allowed whatever they cost

_BATCH_SIZE = 16  # the most draws whose predictors are shifted by one solve

_SMALLEST_VARIANCE = 1e-300  # a predictor's variance is kept above this, since it is divided by
_SMALLEST_PRECISION_SHARE = 1e-12  # the cavity keeps at least this share of the marginal's precision

# Gauss–Hermite quadrature for a standard normal: E f(Z) ≈ Σ weight × f(node). The number is odd, so zero is a node.
_N_NODES = 15
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_N_NODES)
_WEIGHTS /= np.sqrt(2 * np.pi)


def normal_logp(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return log N(residual | 0, variance), entry by entry."""
    return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


class Pointwise(NamedTuple):
    """An observed variable's values, each of shape (draws, observations). The replicates are made only if asked for."""

    log_likelihood: np.ndarray
    replicates: np.ndarray | None = None


def cavity_moments(part: LikelihoodPart, marginals: Marginals) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each of a likelihood's entries of η, once its own term is taken out."""
    if isinstance(part, PairedPart):
        cavities = _pair_cavities(marginals)
        return marginals.mean + paired.values_on_rows(cavities.shifts), paired.variances_on_rows(cavities.covariances)
    shift, variance = _cavity_about_mean(marginals.variance, marginals.slope, marginals.curvature)
    return marginals.mean + shift, variance


class _PairCavities(NamedTuple):
    """Each cavity's mean less its marginal's, its covariance, and log E exp(−t) under the marginal."""

    shifts: np.ndarray
    covariances: np.ndarray
    log_normalisers: np.ndarray


def _pair_cavities(marginals: Marginals) -> _PairCavities:
    """Divide each pair's marginal N(m, LLᵀ) by exp t, where t has the gradient g and the curvature W at m.

    With A = I − LᵀWL, that leaves the covariance V = LA⁻¹Lᵀ, the mean m − Vg, and the normaliser exp(½ gᵀVg) / √|A|.
    """
    roots = paired.covariance_roots(marginals.variance)
    gradients = paired.gradients_of(marginals.slope)
    shares, axes = np.linalg.eigh(np.eye(2) - roots.mT @ paired.curvatures_of(marginals.curvature) @ roots)
    shares = np.maximum(shares, _SMALLEST_PRECISION_SHARE)
    directions = roots @ axes
    covariances = (directions / shares[:, None]) @ directions.mT
    shifts = -(covariances @ gradients[..., None])[..., 0]
    log_normalisers = -0.5 * (gradients * shifts + np.log(shares)).sum(axis=1)
    return _PairCavities(shifts, covariances, log_normalisers)


def _predictor_draw(
    part: LikelihoodPart, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a likelihood's entries of η from normals with these moments, independently for each observation."""
    if not isinstance(part, PairedPart):
        return rng.normal(mean, np.sqrt(variance))
    roots = paired.covariance_roots(variance)
    return mean + paired.coloured(roots, rng.standard_normal((len(roots), 2)))


def _cavity_about_mean(variance: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the cavity's mean m' lies from the marginal's mean m, and the cavity's variance v'.

    Dividing N(η | m, v) by exp(g (η − m) − ½ W (η − m)²) leaves a normal with v' = 1 / (1/v − W) and m' − m = −v'g.
    """
    cavity_variance = variance / np.maximum(1 - variance * curvature, _SMALLEST_PRECISION_SHARE)
    return -cavity_variance * slope, cavity_variance


def _left_out_logp(
    part: LikelihoodPart, psi: Sequence[np.ndarray], entries: np.ndarray, marginals: Marginals
) -> np.ndarray:
    """Return log ∫ p(y_i | η) q(η) dη for each observation i, where q is the cavity of its entry of the predictor.

    `psi` holds the likelihood's other inputs, and `entries` gives each observation's entry.
    """
    if part.quadratic:
        return _left_out_normal_logp(marginals)
    if isinstance(part, PairedPart):  # the cavity is the marginal times exp(−t), over its normaliser
        return tilted_pairs(part, psi, marginals).log_normalisers - _pair_cavities(marginals).log_normalisers
    return _left_out_logp_by_quadrature(part, psi, entries, marginals)


def _left_out_normal_logp(marginals: Marginals) -> np.ndarray:
    """Return `_left_out_logp` for a normal likelihood, in closed form.

    The noise's variance is 1/W, and y − m = g/W. Given the others, y is N(m', v' + 1/W).
    """
    shift, cavity_variance = _cavity_about_mean(marginals.variance, marginals.slope, marginals.curvature)
    error = marginals.slope / marginals.curvature - shift
    return normal_logp(error, cavity_variance + 1 / marginals.curvature)


def _left_out_logp_by_quadrature(
    part: LikelihoodPart, psi: Sequence[np.ndarray], entries: np.ndarray, marginals: Marginals
) -> np.ndarray:
    """Return `_left_out_logp` by adaptive Gauss–Hermite quadrature.

    The integrand's mass lies under the marginal N(m, v), so the nodes are put there, and the integral is taken as the
    marginal's expectation of p(y_i | η) q(η) / N(η | m, v).
    """
    sds = np.sqrt(marginals.variance)
    log_terms = np.array([part.pointwise(marginals.mean + node * sds, psi) for node in _NODES])  # (nodes, observations)

    variance = marginals.variance[entries]
    if _has_shared_entries(entries):
        slope, curvature = _expected_derivatives(log_terms, variance)
    else:
        slope = marginals.slope[entries]
        curvature = marginals.curvature[entries]
    shift, cavity_variance = _cavity_about_mean(variance, slope, curvature)

    steps = _NODES[:, None] * np.sqrt(variance)  # η − m
    log_terms += np.log(_WEIGHTS)[:, None] + normal_logp(steps - shift, cavity_variance) - normal_logp(steps, variance)
    return special.logsumexp(np.nan_to_num(log_terms, nan=-np.inf, neginf=-np.inf), axis=0)


def _has_shared_entries(entries: np.ndarray) -> bool:
    """Return whether several observations depend on the same entry of the predictor."""
    return bool(np.bincount(entries).max() > 1)


def _expected_derivatives(at_nodes: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's own share of its entry's slope and curvature, from its log-likelihood ℓ at the nodes.

    With η = m + √v Z, Stein's identity gives E ℓ' = E[Z ℓ] / √v and −E ℓ'' = E[(1 − Z²) ℓ] / v. `at_nodes` has shape
    (nodes, observations).
    """
    at_mean = at_nodes[len(at_nodes) // 2]
    differences = np.nan_to_num(at_nodes - at_mean, neginf=0)
    slope = (_WEIGHTS * _NODES) @ differences / np.sqrt(variance)
    curvature = (_WEIGHTS * (1 - _NODES**2)) @ differences / variance
    return slope, curvature


def _marginals_by_draw(
    given: FieldsGivenDraws, state: LatentState, variance: np.ndarray, draw_numbers: np.ndarray
) -> Iterator[Marginals]:
    """Yield, for each draw, the marginals at its own coefficients and the state's hyperparameters.

    The coefficients move the predictor's mean by some δ, which is found to first order. The slope then moves by −Wδ.
    """
    derivatives = state.point.derivatives
    design = given.marginal.structure.predictor.matrix(state.inputs.predictor)
    for batch in np.array_split(draw_numbers, math.ceil(len(draw_numbers) / _BATCH_SIZE)):
        offset_shifts, latent_shifts = given.shifts(state, batch)
        for shift in (offset_shifts + design @ latent_shifts).T:
            yield Marginals(
                mean=state.point.eta + shift,
                variance=variance,
                slope=derivatives.slope - derivatives.curvature * shift,
                curvature=derivatives.curvature,
            )


class _Recorder:
    """Collects one observed variable's values, draw by draw.

    The variable has the likelihood `part`, and takes these `rows` of the whole predictor. The methods are given the
    marginals of the whole predictor, and the likelihood's other inputs `psi` at the cluster's representative.
    """

    def __init__(
        self, part: LikelihoodPart, rows: slice, entries: np.ndarray, n_draws: int, with_replicates: bool
    ) -> None:
        self.part = part
        self.rows = rows
        self.entries = entries
        self.log_likelihood = np.empty((n_draws, len(entries)))
        self.cavity_draws = np.empty((n_draws, part.size)) if with_replicates else None
        self.at_representatives: list[np.ndarray] = []  # what `add_trend` takes

    def record_draw(
        self, draw: int, kind: str, marginals: Marginals, psi: Sequence[np.ndarray], rng: np.random.Generator
    ) -> None:
        """Store a draw's log-likelihoods and, for replicates, a draw of each predictor from its cavity."""
        marginals = marginals.rows(self.rows)
        if kind == "loo":
            self.log_likelihood[draw] = _left_out_logp(self.part, psi, self.entries, marginals)
        else:  # the field is not in the trace, and each observation needs only its own marginal of it
            eta = _predictor_draw(self.part, marginals.mean, marginals.variance, rng)
            self.log_likelihood[draw] = self.part.pointwise(eta, psi)
        if self.cavity_draws is not None:
            cavity_mean, cavity_variance = cavity_moments(self.part, marginals)
            self.cavity_draws[draw] = _predictor_draw(self.part, cavity_mean, cavity_variance, rng)

    def record_representative(self, marginals: Marginals, psi: Sequence[np.ndarray]) -> None:
        """Store the next cluster's row of `at_representatives`."""
        self.at_representatives.append(_left_out_logp(self.part, psi, self.entries, marginals.rows(self.rows)))


def _new_recorders(given: FieldsGivenDraws, state: LatentState, with_replicates: bool) -> list[_Recorder]:
    """Return a recorder for each observed variable. Refuse one whose observations cannot be left out one by one."""
    recorders = []
    likelihoods = given.marginal.likelihood.each(state.inputs.psi)
    for name, (part, rows, psi) in zip(given.parsed_model.observed, likelihoods, strict=True):
        entries = entries_of_observations(part, state.point.eta[rows], psi)
        if entries is None:
            raise ValueError(f"the log-likelihood needs one predictor an observation, and '{name}' has several")
        if with_replicates and _has_shared_entries(entries):
            raise ValueError(
                f"replicates=True needs a predictor for each observation of '{name}'. Put the index inside the link, "
                "as in exp(w[index]) and not exp(w)[index]"
            )
        recorders.append(_Recorder(part, rows, entries, given.draws.count, with_replicates))
    return recorders


def latent_values(
    given: FieldsGivenDraws, kind: str, with_replicates: bool, advance: Callable[..., None]
) -> dict[str, Pointwise]:
    """Return the pointwise values of the observed variables that depend on the fields, by name.

    `kind` is as in `compute_log_likelihood`. The fields' posterior is factorised once for each cluster of draws.
    """
    marginal = given.marginal
    rng = np.random.default_rng(0)
    features = given.features()
    max_clusters = max(LEAVE_ONE_OUT_CLUSTERS, int(LEAVE_ONE_OUT_BUDGET / marginal.conditional_cost))
    clusters = cluster_draws(features, max_clusters)

    # A trend is needed if the hyperparameters vary within a cluster. It is measured at one draw's coefficients.
    needs_trend = kind == "loo" and any(np.ptp(features[cluster.members], axis=0).any() for cluster in clusters)
    reference_draw = np.array([clusters[len(clusters) // 2].representative])

    recorders: list[_Recorder] = []
    representatives = [cluster.representative for cluster in clusters]
    states = given.states(representatives, lambda state: (state, marginal.variances(state)))
    for cluster, (state, variance) in zip(clusters, states, strict=True):
        variance = np.maximum(variance, _SMALLEST_VARIANCE)
        if not recorders:
            recorders = _new_recorders(given, state, with_replicates)
        marginals_by_draw = _marginals_by_draw(given, state, variance, cluster.members)
        for draw, marginals in zip(cluster.members, marginals_by_draw, strict=True):
            for recorder, psi in zip(recorders, state.inputs.psi, strict=True):
                recorder.record_draw(draw, kind, marginals, psi, rng)
            advance(1)
        if needs_trend:
            (marginals,) = _marginals_by_draw(given, state, variance, reference_draw)
            for recorder, psi in zip(recorders, state.inputs.psi, strict=True):
                recorder.record_representative(marginals, psi)

    values = {}
    parsed_model = given.parsed_model
    for name, observation, recorder in zip(parsed_model.observed, parsed_model.observations, recorders, strict=True):
        if needs_trend:
            add_trend(recorder.log_likelihood, features, clusters, np.array(recorder.at_representatives))
        replicates = None
        if recorder.cavity_draws is not None:
            replicates = _simulate_observations(observation, given.draws, recorder.cavity_draws)
        values[name] = Pointwise(recorder.log_likelihood, replicates)
    return values


def _simulate_observations(observation: Observation, draws: Draws, predictors: np.ndarray) -> np.ndarray:
    """Draw new observations, given a row of `predictors` for each draw and that draw's own hyperparameters."""
    etas = [predictor.type() for predictor in observation.predictors]
    (distribution,) = substitute([observation.distribution], dict(zip(observation.predictors, etas, strict=True)))
    # The distribution's other inputs stand in for the model's variables of the same names.
    stand_ins = [variable for variable in ancestors([distribution]) if is_input(variable) and variable not in etas]
    simulate = interpreted([*etas, *stand_ins], [distribution], seed=0)
    evaluate_hyperparameters = draws.evaluator([draws.model[stand_in.name] for stand_in in stand_ins])

    shapes = [shape_of(predictor) for predictor in observation.predictors]
    replicates = []
    for draw, predictor in enumerate(predictors):
        hyperparameters = [values[0] for values in evaluate_hyperparameters([draw])]
        pieces = np.split(predictor, len(observation.rows()))  # the sum that follows a pair is not needed
        values = [
            piece.reshape(shape).astype(eta.dtype) for eta, shape, piece in zip(etas, shapes, pieces, strict=False)
        ]
        outputs = simulate(*values, *hyperparameters)
        replicates.append(outputs[0])
    return np.array(replicates)
