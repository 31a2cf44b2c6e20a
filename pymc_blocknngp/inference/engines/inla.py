"""`sample_inla`: integrated nested Laplace approximation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.inference.engines.approximation import approximation_of, check_approximation, refine
from pymc_blocknngp.inference.engines.completion import (
    complete,
    has_sensitive_field,
    needs_fields,
    separate_conditionals,
)
from pymc_blocknngp.inference.engines.determinant import backend_record, correct_determinant
from pymc_blocknngp.inference.engines.hills import find_hills
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, HyperPosterior
from pymc_blocknngp.inference.engines.integration import integrate, is_poor, sketch
from pymc_blocknngp.inference.engines.mode import Guess, find_mode
from pymc_blocknngp.inference.engines.onesided import warn_of_one_sided
from pymc_blocknngp.inference.engines.trace import build_trace, trace_group, traced_variables
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION, Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.process.distribution.clustering import (
    CONDITIONAL_RANGE,
    cluster_draws,
    cluster_hyperparameters,
    fewest_clusters_for,
    tight_clusters,
)
from pymc_blocknngp.process.numerics.threads import one_blas_thread

MOST_HYPERPARAMETERS = 40  # the interpolant's matrix has about 4d² rows, and takes seconds to factor from here
CONDITIONALS_BUDGET = 0.35  # cost of the factorisations that like draws share
FIT_VALUES = 30_000_000  # draws × sites that a fit works on at once: 240 MB

CHAINS = 4


@keeps_warning_filters
def sample_inla(
    draws: int = 1000, *, var_names: Sequence[str] | None = None, random_seed: Any = None, progressbar: bool = True,
    model: pm.Model | None = None, client: Any = None, backend: str = "auto", approximation: str = "auto",
) -> Trace:  # fmt: skip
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
    model, workers = pm.modelcontext(model), workers_of(client)
    wanted = traced_variables(model, var_names, CHAINS * as_count(draws, "draws", 1))
    check_approximation(approximation)
    placed = workers.marginal(parse_model(model), backend)
    return inla_trace(*placed, draws, wanted, random_seed, progressbar, approximation)


@one_blas_thread()
def inla_trace(
    parsed_model: ParsedModel, marginal: Marginal, workers: Workers, draws: int, wanted: list[Tensor], random_seed: Any,
    progressbar: bool, approximation: str, start: dict[str, np.ndarray] | None = None,
    guess: Guess | None = None,
) -> Trace:  # fmt: skip
    """INLA on a model that has been read. The `workers` take the integration points.

    `start` has all the value variables, near the only mode. Otherwise the search begins at the `guess`.
    """
    posterior, rng, shape = HyperPosterior(parsed_model, marginal), as_generator(random_seed), (CHAINS, draws)
    guess = guess or Guess({})
    posterior.start_from(guess.point)
    if len(posterior.start) > MOST_HYPERPARAMETERS:
        raise ValueError(
            f"{list(posterior.shapes)} make {len(posterior.start)} hyperparameters, and INLA integrates over at "
            f"most {MOST_HYPERPARAMETERS}. Only Gaussian variables that enter the predictor linearly are "
            'integrated out. sample_collapsed(sampler="nuts") can fit this model.'
        )
    with progress("Finding the mode", None, progressbar) as advance:
        if start:
            hills = [find_mode(posterior, advance, posterior.vector(start))]
        else:
            hills = find_hills(posterior, advance, guess.root)
        warn_of_one_sided(parsed_model, marginal, hills[0].at.state)
        if marginal.cost > COSTLY_EVALUATION:
            posterior.tolerance = LOOSE_TOLERANCE
        hills = refine(posterior, hills, approximation, advance)
        hills, backend_error = correct_determinant(posterior, hills)
    with progress("Integrating", None, progressbar) as advance:
        integral = integrate(posterior, hills, CHAINS * draws, rng, advance, workers)
    conditionals = int(np.clip(CONDITIONALS_BUDGET / posterior.marginal.conditional_cost, *CONDITIONAL_RANGE))
    if not needs_fields(parsed_model, wanted):
        groups = cluster_hyperparameters(integral.thetas, max(conditionals, fewest_clusters_for(integral.thetas)))
    else:
        groups = tight_clusters(integral.thetas, conditionals)
        if has_sensitive_field(posterior, integral.thetas, groups):
            sources, groups = separate_conditionals(posterior, integral.thetas)
            integral = integral._replace(thetas=integral.thetas[sources], logp=integral.logp[sources])
    with progress("Drawing", CHAINS * draws, progressbar) as advance:
        values, logps = complete(posterior, integral.thetas, groups, integral.mode.at, wanted, rng, advance)
    # The leaders were evaluated for their conditionals, so they test the finished surrogate at no cost.
    misses = np.clip([logps[representative] - integral.logp[representative] for representative, _ in groups], -3, 3)
    error = max(integral.error, float(np.average(misses**2, weights=[len(rows) for _, rows in groups]) ** 0.5))

    advice = "The draws may be wrong: check that the priors are proper and informative, or use sample_collapsed."
    if not integral.mode.found:
        warn(f"INLA did not find the hyperparameters' mode. {advice}")
    elif is_poor(error, len(posterior.start)):
        warn(f"INLA's integration is poor, with an error of {error:.2f}. {advice}")
    attrs: dict[str, Any] = {
        "log_marginal_likelihood": integral.log_evidence,
        "integration_error": error,
        "density_evaluations": posterior.evaluations,
        "approximation": approximation_of(posterior),
    }
    attrs |= backend_record(posterior, backend_error)
    return build_trace(
        parsed_model.model, values, shape, trace_group(pm.Model(model=None), {"lp": integral.logp}, shape), attrs
    )


@one_blas_thread()
def quick_trace(
    parsed_model: ParsedModel,
    backend: str,
    approximation: str,
    near: dict[str, np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> Trace:
    """A rougher posterior, for a model whose hyperparameters lie `near` those of some earlier draws."""
    posterior, count = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, backend)), CHAINS * draws
    earlier = posterior.unconstrained(near)
    centre, d = np.median(earlier, axis=0), earlier.shape[1]
    root = np.linalg.cholesky(np.cov(earlier.T).reshape(d, d) + 1e-10 * np.eye(d)) if len(earlier) > 3 * d > 0 else None
    if not (mode := find_mode(posterior, lambda: None, centre, root=root)).found:
        warn("INLA did not find the hyperparameters' mode, so the draws may be wrong")
    warn_of_one_sided(parsed_model, posterior.marginal, mode.at.state)
    (mode,) = refine(posterior, [mode], approximation, lambda: None)
    thetas, wanted = sketch(posterior, mode, count, rng), parsed_model.model.unobserved_RVs
    if count * parsed_model.structure.sites > FIT_VALUES:
        wanted = [each for each in wanted if not needs_fields(parsed_model, [each])]
    groups = cluster_draws(thetas, CONDITIONAL_RANGE[0] + 2 * (posterior.marginal.conditional_cost < 0.01) * d)
    if needs_fields(parsed_model, wanted) and has_sensitive_field(posterior, thetas, groups):
        sources, groups = separate_conditionals(posterior, thetas)
        thetas = thetas[sources]
    values = complete(posterior, thetas, groups, mode.at, wanted, rng, lambda steps: None)[0]
    return build_trace(parsed_model.model, values, (CHAINS, draws), xr.Dataset(), {})
