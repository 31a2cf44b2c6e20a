"""`sample_collapsed` and `sample_full`, the paper's two samplers."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.inference.engines.approximation import approximation_of, check_approximation
from pymc_blocknngp.inference.engines.collapse import collapsed_model
from pymc_blocknngp.inference.engines.completion import Derived, complete, has_sensitive_field, needs_fields
from pymc_blocknngp.inference.engines.determinant import backend_record, uncorrected_error
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.steps import JointMetropolis, MarginalMetropolis
from pymc_blocknngp.inference.engines.trace import build_trace, traced_variables
from pymc_blocknngp.inference.marginal.choice import marginal_of
from pymc_blocknngp.inference.structure.cloning import without_predictions
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.distribution.clustering import cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.numerics.threads import one_blas_thread

CORRECTED_CONDITIONALS = 200  # after MCMC under a skewed likelihood, where each costs several evaluations


def _options(draws: int, tune: int, chains: int | None, cores: int | None, progressbar: bool) -> dict[str, Any]:
    """Arguments for `pm.sample`, whose own guess at the cores would halve them."""
    cores = min(4, os.cpu_count() or 1) if cores is None else as_count(cores, "cores", 1)
    chains = max(2, cores) if chains is None else as_count(chains, "chains", 1)
    counts = {"draws": as_count(draws, "draws", 1), "tune": as_count(tune, "tune", 0)}
    return counts | {"chains": chains, "cores": min(cores, chains), "progressbar": progressbar}


def _run(model: Any, step: MarginalMetropolis, options: dict[str, Any], rng: np.random.Generator, **more: Any) -> Trace:
    """Run the chains from points scattered about the mode, sharing the threads between them."""
    step.threads, mode, starts = max(1, step.threads // options["cores"]), step.mode, []
    for _ in range(options["chains"]):
        at = step.posterior.evaluate(mode.at.theta + mode.root @ rng.normal(size=len(mode.root)), mode.at)
        starts.append(step.posterior.point((at if at.logp > mode.at.logp - 50 else mode.at).theta))
    with model:  # PyMC evaluates the model only to record draws, which is not worth compiling
        return pm.sample(
            step=step, initvals=starts, random_seed=rng, compile_kwargs={"mode": "FAST_COMPILE"}, **options, **more
        )


@keeps_warning_filters
def sample_collapsed(
    draws: int = 1000, *, tune: int = 500, chains: int | None = None, cores: int | None = None,
    sampler: str = "metropolis", var_names: Sequence[str] | None = None, random_seed: Any = None,
    progressbar: bool = True, model: pm.Model | None = None, backend: str = "auto", approximation: str = "auto",
) -> Trace:  # fmt: skip
    """Sample the hyperparameters with the field and coefficients integrated out, then draw those given them.

    The result is exact for a Normal likelihood and for the response form. Other likelihoods get Laplace's
    approximation or expectation propagation.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, progressbar, model
        As in ``pm.sample``.
    sampler : {"metropolis", "nuts"}
        Adaptive Metropolis gives more effective draws a second for a few hyperparameters; NUTS suits many.
    var_names : list of str, optional
        The variables to keep. Leave the field out to save memory; `predict` does not need it.
    backend : str
        As in `collapse`.
    approximation : str
        As in `sample_inla`.

    Returns
    -------
    What ``pm.sample`` returns, with the model's own variables.
    """
    if sampler not in ("metropolis", "nuts"):
        raise ValueError(f'sampler must be "metropolis" or "nuts"; got {sampler!r}')
    check_approximation(approximation)
    model, rng = pm.modelcontext(model), as_generator(random_seed)
    options = _options(draws, tune, chains, cores, progressbar)
    wanted = traced_variables(model, var_names, options["chains"] * draws)
    parsed_model = parse_model(model)
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, backend, is_for_sampler=True))
    if not posterior.shapes:
        raise ValueError("the model has no hyperparameters for a chain to move; sample_inla draws from it exactly")
    step = MarginalMetropolis(posterior, parsed_model.hyper.value_vars, None, approximation)
    transformed = {"idata_kwargs": {"include_transformed": True}}
    if sampler == "metropolis":
        chain = _run(parsed_model.hyper, step, options, rng, **transformed)
    else:
        start = posterior.point(step.mode.at.theta)
        chain = pm.sample(
            model=collapsed_model(parsed_model, posterior.marginal),
            nuts_sampler="pymc",
            initvals=start,
            random_seed=rng,
            **options,
            **transformed,
        )
    found = Draws.of(chain, parsed_model.hyper)
    thetas = np.hstack([found.values[name].reshape(found.count, -1) for name in posterior.shapes])
    groups = cluster_draws(thetas, found.count if posterior.marginal.exact else CORRECTED_CONDITIONALS)
    with one_blas_thread(), progress("Drawing", found.count, progressbar) as advance:
        if needs_fields(parsed_model, wanted) and has_sensitive_field(posterior, thetas, groups):
            groups = cluster_draws(thetas, found.count)
        attrs = backend_record(posterior, uncorrected_error(posterior, step.mode))
        attrs["approximation"] = approximation_of(posterior)
        values, _ = complete(posterior, thetas, groups, step.mode.at, wanted, rng, advance)
    return build_trace(model, values, found.shape, groups_of(chain)["sample_stats"], attrs)


@keeps_warning_filters
def sample_full(
    draws: int = 1000, *, tune: int = 500, chains: int | None = None, cores: int | None = None,
    var_names: Sequence[str] | None = None, random_seed: Any = None, progressbar: bool = True,
    model: pm.Model | None = None,
) -> Trace:  # fmt: skip
    """Sample all of a model with a Normal likelihood, by `JointMetropolis`.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, progressbar, model
        As in ``pm.sample``.
    var_names : list of str, optional
        The variables to keep. Leave the field out to save memory; `predict` does not need it.

    Returns
    -------
    What ``pm.sample`` returns.
    """
    model, rng = pm.modelcontext(model), as_generator(random_seed)
    options = _options(draws, tune, chains, cores, progressbar)
    wanted = traced_variables(model, var_names, options["chains"] * (draws + tune))
    snapshot = without_predictions(model)
    names = [each.name for each in wanted]
    recorded = names if all(name in snapshot.named_vars for name in names) else None
    chain = _run(snapshot, JointMetropolis(model=snapshot), options, rng, var_names=recorded)
    found = Draws.of(chain, snapshot)
    values = Derived(model, wanted, list(found.values), rng)(found.values, found.count)
    return build_trace(model, {name: values[name] for name in names}, found.shape, groups_of(chain)["sample_stats"], {})
