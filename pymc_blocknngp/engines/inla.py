"""`sample_inla`: integrated nested Laplace approximation."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.bridge.compat import Trace
from pymc_blocknngp.bridge.symbolic import Tensor, depends
from pymc_blocknngp.cluster.client import check_client
from pymc_blocknngp.cluster.shards import sharded
from pymc_blocknngp.distribution.groups import group_draws, tightened
from pymc_blocknngp.engines.completion import complete
from pymc_blocknngp.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.engines.integration import integrate
from pymc_blocknngp.engines.mode import find_mode
from pymc_blocknngp.engines.onesided import warn_of_one_sided
from pymc_blocknngp.engines.trace import build_trace, dataset, traced_variables
from pymc_blocknngp.numerics.threads import one_blas_thread
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.structure.reading import Reading, read_model

CHAINS = 4
_MOST_HYPERPARAMETERS = 20
_POOR = 0.4  # the error in the log density from which there is a warning
_CONDITIONALS = 1.0  # the budget for them, in a marginal's `conditional_cost`


def sample_inla(
    draws: int = 1000, *, var_names: Sequence[str] | None = None, random_seed: Any = None, progressbar: bool = True,
    model: pm.Model | None = None, client: Any = None,
) -> Trace:  # fmt: skip
    """Approximate the posterior by INLA, in either form and under any likelihood, and draw from it.

    The field and coefficients are integrated out as in `collapse`. The hyperparameters' posterior is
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

    Returns
    -------
    What ``pm.sample`` returns. ``posterior.attrs`` and ``sample_stats.attrs`` hold
    ``log_marginal_likelihood``, ``density_evaluations`` and ``integration_error``: by how much the
    interpolated log density missed new points. Above 0.4 there is a warning.
    """
    model = pm.modelcontext(model)
    check_client(client)
    wanted = traced_variables(model, var_names, CHAINS * as_count(draws, "draws", 1))
    reading = read_model(model)
    if client is not None and not reading.marginal.sites:
        reading, client = sharded(reading, client), None
    return inla_trace(reading, draws, wanted, random_seed, progressbar, client)


@one_blas_thread()
def inla_trace(
    reading: Reading, draws: int, wanted: list[Tensor], random_seed: Any, progressbar: bool, client: Any = None
) -> Trace:
    """INLA on a model that has been read. A `client` takes the integration points."""
    posterior, rng, shape = HyperPosterior(reading), as_generator(random_seed), (CHAINS, draws)
    if len(posterior.start) > _MOST_HYPERPARAMETERS:
        raise ValueError(
            f"{list(posterior.shapes)} make {len(posterior.start)} hyperparameters, and INLA integrates over at "
            f"most {_MOST_HYPERPARAMETERS}. Only Normal and Flat variables that enter the predictor linearly are "
            'integrated out. sample_collapsed(sampler="nuts") can fit this model.'
        )
    with progress("Finding the mode", None, progressbar) as advance:
        mode = find_mode(posterior, advance)
    with progress("Integrating", None, progressbar) as advance:
        integral = integrate(posterior, mode, CHAINS * draws, rng, advance, client)
    conditionals = int(np.clip(_CONDITIONALS / posterior.marginal.conditional_cost, 6, 128))
    groups = group_draws(integral.thetas, conditionals)
    if reading.marginal.sites and depends(wanted, reading.field.variable):
        groups = tightened(groups, integral.thetas, conditionals)
    values, logps = complete(posterior, integral.thetas, groups, integral.mode.at, wanted, rng, progressbar)
    # The leaders were evaluated for their conditionals, so they test the finished surrogate at no cost.
    misses = np.clip([logps[leader] - integral.logp[leader] for leader, _ in groups], -3, 3)
    error = max(integral.error, float(np.average(misses**2, weights=[len(rows) for _, rows in groups]) ** 0.5))

    warn_of_one_sided(reading, integral.mode.at.state)
    advice = "The draws may be wrong: check that the priors are proper and informative, or use sample_collapsed."
    if not integral.mode.found:
        warnings.warn(f"INLA did not find the hyperparameters' mode. {advice}", stacklevel=4)
    elif error > _POOR:
        warnings.warn(f"INLA's integration is poor, with an error of {error:.2f}. {advice}", stacklevel=4)
    attrs = {
        "log_marginal_likelihood": integral.log_evidence,
        "integration_error": error,
        "density_evaluations": posterior.evaluations,
    }
    return build_trace(reading.model, values, shape, dataset(pm.Model(model=None), {"lp": integral.logp}, shape), attrs)
