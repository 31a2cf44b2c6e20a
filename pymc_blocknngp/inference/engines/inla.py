"""`sample_inla`: integrated nested Laplace approximation (Rue, Martino and Chopin 2009).

It finds the modes of the hyperparameters θ, integrates over θ about each, and then draws the fields and coefficients
given θ. Similar draws of θ form a cluster, and share the conditional posterior at the cluster's representative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.inference.engines.approximation import approximation_of, check_approximation, switch_to_ep_if_needed
from pymc_blocknngp.inference.engines.chains import draw_by_chains
from pymc_blocknngp.inference.engines.completion import (
    Values,
    complete_draws,
    has_sensitive_field,
    needs_fields,
    separate_conditionals,
)
from pymc_blocknngp.inference.engines.determinant import backend_record, correct_determinant
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, HyperPosterior
from pymc_blocknngp.inference.engines.integration import Integral, integrate, rough_draws
from pymc_blocknngp.inference.engines.integration_rounds import GREATEST_MISS, is_poor
from pymc_blocknngp.inference.engines.many import (
    has_many_hyperparameters,
    normal_approximation,
)
from pymc_blocknngp.inference.engines.mode import Guess, Mode, find_mode, no_progress
from pymc_blocknngp.inference.engines.multimodal import find_modes
from pymc_blocknngp.inference.engines.onesided import warn_of_one_sided
from pymc_blocknngp.inference.engines.trace import build_trace, trace_group, traced_variables
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION, Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.process.distribution.clustering import (
    CONDITIONAL_RANGE,
    DrawCluster,
    cluster_draws,
    cluster_hyperparameters,
    fewest_clusters_for,
    tight_clusters,
)
from pymc_blocknngp.process.numerics.threads import one_blas_thread

# The draws are independent, but a trace lays them out as so many chains.
CHAINS = 4
# The budget, in about seconds, for the factorisations that the clusters of draws share.
CONDITIONALS_BUDGET = 0.35
# The number of draws × sites that a fit works on at once, which take 240 MB.
FIT_VALUES = 30_000_000

# If the interpolant fits a model with factors poorly, chains take over, unless an evaluation costs more than this.
_COSTLIEST_FOR_CHAINS = 0.05
# If a conditional costs less than this, in about seconds, `quick_trace` makes more clusters for each hyperparameter.
_CHEAP_CONDITIONAL = 0.01
_CLUSTERS_PER_HYPERPARAMETER = 2
# Earlier draws give a guess at the covariance of θ only if there are more than so many for each hyperparameter.
_LEAST_DRAWS_PER_HYPERPARAMETER = 3
# What is added to that covariance's diagonal, so that it can be factored.
_COVARIANCE_JITTER = 1e-10


@keeps_warning_filters
def sample_inla(
    draws: int = 1000,
    *,
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    client: Any = None,
    backend: str = "auto",
    approximation: str = "auto",
) -> Trace:
    """Approximate the posterior by INLA, in either form and under any likelihood, and draw from it.

    The fields and coefficients are integrated out as in `collapse`. The hyperparameters' posterior is
    interpolated, skew and ridges included, from a few dozen to a few hundred evaluations.

    Parameters
    ----------
    draws : int
        The draws in each of four chains. They are no Markov chain, so there is nothing to tune or to converge.
    var_names : list of str, optional
        The variables to keep. Leave the field out to save memory; `predict` does not need it.
    random_seed, progressbar, model
        As in ``pm.sample``.
    client : dask.distributed.Client, optional
        Spread the response form's blocks, or the latent form's integration points, over its workers.
    backend : str
        As in `collapse`. INLA corrects the iterative log-determinant, so its "auto" iterates whenever that is faster.
    approximation : {"auto", "laplace", "ep"}
        For a likelihood that is not Normal. Laplace's understates the field's variance under presences and low
        counts. Expectation propagation does not, and takes about twice as long. "auto" uses it where the
        log-likelihood is concave and it would move the hyperparameters by more than 0.2 posterior sds.

    Returns
    -------
    What ``pm.sample`` returns. ``posterior.attrs`` and ``sample_stats.attrs`` hold
    ``log_marginal_likelihood``, ``density_evaluations`` and ``integration_error``: by how much the
    interpolated log density missed new points. There is a warning above 0.4, or 0.4 √(d/5) for
    d > 5 hyperparameters. They also hold the ``approximation``, which is "exact" if none was needed; the
    ``backend``; and for the iterative one ``backend_error``: by how many posterior sds
    its log-determinant, once corrected, is estimated to move a hyperparameter.
    """
    model = pm.modelcontext(model)
    workers = workers_of(client)
    wanted = traced_variables(model, var_names, CHAINS * as_count(draws, "draws", 1))
    check_approximation(approximation)
    parsed_model, marginal, free_workers = workers.marginal(parse_model(model), backend)
    return inla_trace(parsed_model, marginal, free_workers, draws, wanted, random_seed, progressbar, approximation)


@one_blas_thread()
def inla_trace(
    parsed_model: ParsedModel,
    marginal: Marginal,
    workers: Workers,
    draws: int,
    wanted: list[pt.TensorVariable],
    random_seed: Any,
    progressbar: bool,
    approximation: str,
    start: dict[str, np.ndarray] | None = None,
    guess: Guess | None = None,
) -> Trace:
    """Run INLA on a parsed model, and return a trace of the `wanted` variables with so many `draws` in each chain.

    The `workers` evaluate the integration points. A `start` has all the value variables, and lies near the only mode.
    Without one, the search for the modes begins at the `guess`.
    """
    posterior = HyperPosterior(parsed_model, marginal)
    rng = as_generator(random_seed)
    if guess is None:
        guess = Guess({})
    posterior.start_from(guess.point)
    if has_many_hyperparameters(posterior):
        with progress("Finding the mode", None, progressbar) as advance:
            mode = normal_approximation(posterior, approximation, advance)
            (mode,), backend_error = correct_determinant(posterior, [mode])
        return _trace_by_chains(posterior, mode, backend_error, draws, wanted, rng, progressbar)

    with progress("Finding the mode", None, progressbar) as advance:
        if start:
            modes = [find_mode(posterior, advance, posterior.vector(start))]
        else:
            modes = find_modes(posterior, advance, guess.root)
        warn_of_one_sided(parsed_model, marginal, modes[0].at.state)
        if marginal.cost > COSTLY_EVALUATION:
            posterior.tolerance = LOOSE_TOLERANCE
        modes = switch_to_ep_if_needed(posterior, modes, approximation, advance)
        modes, backend_error = correct_determinant(posterior, modes)

    with progress("Integrating", None, progressbar) as advance:
        integral = integrate(posterior, modes, CHAINS * draws, rng, advance, workers)
    may_run_chains = parsed_model.has_factors() and posterior.marginal.cost < _COSTLIEST_FOR_CHAINS
    if may_run_chains and is_poor(integral.error, dimension=len(integral.mode.root)):
        return _trace_by_chains(posterior, integral.mode, backend_error, draws, wanted, rng, progressbar)
    integral, values = _complete(posterior, integral, wanted, rng, progressbar)

    if is_poor(integral.error, dimension=len(integral.mode.root)):
        if may_run_chains:
            return _trace_by_chains(posterior, integral.mode, backend_error, draws, wanted, rng, progressbar)
        if len(modes) == 1:
            integral, values = _better_of_two_tries(posterior, integral, values, wanted, rng, workers, progressbar)
    _warn_if_unreliable(integral)

    attrs: dict[str, str | float] = {
        "log_marginal_likelihood": integral.log_evidence,
        "integration_error": integral.error,
    }
    return _packed(posterior, values, integral.logp, attrs, backend_error)


def _complete(
    posterior: HyperPosterior, integral: Integral, wanted: list[pt.TensorVariable], rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Integral, Values]:  # fmt: skip
    """Draw the `wanted` variables at each θ. Return the integral, whose error those draws have tested too, and them."""
    integral, clusters = _clustered(posterior, integral, wanted)
    with progress("Drawing", len(integral.thetas), progressbar) as advance:
        values, true_logps = complete_draws(
            posterior, integral.thetas, clusters, integral.mode.at, wanted, rng, advance
        )
    error = max(integral.error, _error_at_representatives(integral, clusters, true_logps))
    return integral._replace(error=error), values


def _better_of_two_tries(
    posterior: HyperPosterior, first: Integral, first_values: Values, wanted: list[pt.TensorVariable],
    rng: np.random.Generator, workers: Workers, progressbar: bool,
) -> tuple[Integral, Values]:  # fmt: skip
    """Integrate again along the axes of the first draws, and return the integral with the lesser error and its values.

    The curvature at the mode is a bad guide to a bent or flat-topped posterior, and the draws show its axes better.
    Drawing the values tests an integral, so both are completed before their errors are compared.
    """
    root = _covariance_root(first.thetas)
    if root is None or not np.isfinite(first.error):
        return first, first_values
    with progress("Integrating again", None, progressbar) as advance:
        remeasured = first.mode._replace(root=root)
        second = integrate(posterior, [remeasured], len(first.thetas), rng, advance, workers)
    second, second_values = _complete(posterior, second, wanted, rng, progressbar)
    if second.error < first.error:
        return second, second_values
    return first, first_values


def _trace_by_chains(
    posterior: HyperPosterior, mode: Mode, backend_error: float | None, draws: int, wanted: list[pt.TensorVariable],
    rng: np.random.Generator, progressbar: bool,
) -> Trace:  # fmt: skip
    """Return the trace of a model whose hyperparameters are too many, or too far from normal, to interpolate."""
    with progress("Drawing", None, progressbar) as advance:
        result = draw_by_chains(posterior, mode, (CHAINS, draws), wanted, rng, advance)
    return _packed(posterior, result.values, result.logp, result.attrs, backend_error)


def _packed(
    posterior: HyperPosterior, values: Values, logp: np.ndarray, attrs: dict[str, str | float],
    backend_error: float | None,
) -> Trace:  # fmt: skip
    """Return draws and their log densities as a trace, with the attributes that every run has beside these."""
    attrs = attrs | {"density_evaluations": posterior.evaluations, "approximation": approximation_of(posterior)}
    attrs |= backend_record(posterior, backend_error)
    shape = (CHAINS, len(logp) // CHAINS)
    stats = trace_group(pm.Model(model=None), {"lp": logp}, shape)
    return build_trace(posterior.parsed_model.model, values, shape, stats, attrs)


def _clustered(
    posterior: HyperPosterior, integral: Integral, wanted: list[pt.TensorVariable]
) -> tuple[Integral, list[DrawCluster]]:
    """Cluster the integral's draws as finely as the budget allows, and return the integral and the clusters.

    The clusters are tighter if a field is wanted. If that field cannot share a covariance, each draw of θ in the
    integral is replaced by its representative's.
    """
    thetas = integral.thetas
    n_clusters = int(np.clip(CONDITIONALS_BUDGET / posterior.marginal.conditional_cost, *CONDITIONAL_RANGE))
    if not needs_fields(posterior.parsed_model, wanted):
        return integral, cluster_hyperparameters(thetas, max(n_clusters, fewest_clusters_for(thetas)))
    clusters = tight_clusters(thetas, n_clusters)
    if has_sensitive_field(posterior, thetas, clusters):
        representatives, clusters = separate_conditionals(posterior, thetas)
        integral = integral._replace(thetas=thetas[representatives], logp=integral.logp[representatives])
    return integral, clusters


def _error_at_representatives(integral: Integral, clusters: list[DrawCluster], true_logps: dict[int, float]) -> float:
    """Return the surrogate's root mean square miss at the representatives, weighted by the sizes of their clusters.

    They were evaluated for their conditionals, so they test the finished surrogate at no cost.
    """
    misses = [true_logps[cluster.representative] - integral.logp[cluster.representative] for cluster in clusters]
    squares = np.clip(misses, -GREATEST_MISS, GREATEST_MISS) ** 2
    sizes = [len(cluster.members) for cluster in clusters]
    return float(np.average(squares, weights=sizes) ** 0.5)


def _warn_if_unreliable(integral: Integral) -> None:
    """Warn if the search for the mode did not converge, or else if the surrogate's error is large."""
    advice = (
        'The draws may be wrong. Use MCMC instead: method="collapsed" in fit, or sample_collapsed. Also check that the '
        "priors are proper and informative."
    )
    if not integral.mode.found:
        warn(f"INLA did not find the hyperparameters' mode. {advice}")
    elif is_poor(integral.error, dimension=len(integral.mode.root)):
        warn(f"INLA's integration is poor, with an error of {integral.error:.2f}. {advice}")


@one_blas_thread()
def quick_trace(
    parsed_model: ParsedModel,
    backend: str,
    approximation: str,
    near: dict[str, np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> Trace:
    """Return a rougher posterior, for a model whose hyperparameters lie `near` some earlier draws of them.

    It looks for one mode, and does not check its integration. The fields are left out if their draws are too large.
    """
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, backend))
    count = CHAINS * draws
    wanted = parsed_model.model.unobserved_RVs
    if count * parsed_model.structure.sites > FIT_VALUES:
        wanted = [variable for variable in wanted if not needs_fields(parsed_model, [variable])]
    earlier = posterior.unconstrained(near)
    if has_many_hyperparameters(posterior):
        mode = normal_approximation(posterior, approximation, no_progress, start=np.median(earlier, axis=0))
        result = draw_by_chains(posterior, mode, (CHAINS, draws), wanted, rng, no_progress, is_rough=True)
        return build_trace(parsed_model.model, result.values, (CHAINS, draws), stats=xr.Dataset(), attrs={})

    mode = find_mode(posterior, no_progress, start=np.median(earlier, axis=0), root=_covariance_root(earlier))
    if not mode.found:
        warn("INLA did not find the hyperparameters' mode, so the draws may be wrong")
    warn_of_one_sided(parsed_model, posterior.marginal, mode.at.state)
    (mode,) = switch_to_ep_if_needed(posterior, [mode], approximation, no_progress)
    thetas = rough_draws(posterior, mode, count, rng)

    n_clusters = CONDITIONAL_RANGE[0]
    if posterior.marginal.conditional_cost < _CHEAP_CONDITIONAL:
        n_clusters += _CLUSTERS_PER_HYPERPARAMETER * earlier.shape[1]
    clusters = cluster_draws(thetas, n_clusters)
    if needs_fields(parsed_model, wanted) and has_sensitive_field(posterior, thetas, clusters):
        representatives, clusters = separate_conditionals(posterior, thetas)
        thetas = thetas[representatives]
    values, _ = complete_draws(posterior, thetas, clusters, mode.at, wanted, rng, advance=lambda steps: None)
    return build_trace(parsed_model.model, values, (CHAINS, draws), stats=xr.Dataset(), attrs={})


def _covariance_root(thetas: np.ndarray) -> np.ndarray | None:
    """Return the Cholesky factor of the covariance of these draws, or None if they are too few to estimate it."""
    count, dimension = thetas.shape
    if dimension == 0 or count <= _LEAST_DRAWS_PER_HYPERPARAMETER * dimension:
        return None
    covariance = np.cov(thetas.T).reshape(dimension, dimension)
    return np.linalg.cholesky(covariance + _COVARIANCE_JITTER * np.eye(dimension))
