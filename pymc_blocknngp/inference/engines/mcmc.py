"""`sample_collapsed` and `sample_full`, the paper's two samplers."""

import os
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.inference.engines.approximation import approximation_of, check_approximation
from pymc_blocknngp.inference.engines.collapse import collapsed_model
from pymc_blocknngp.inference.engines.completion import (
    DerivedVariables,
    complete_draws,
    has_sensitive_field,
    needs_fields,
)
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

# The most conditionals that are made after MCMC under a skewed likelihood, where each costs several evaluations.
CORRECTED_CONDITIONALS = 200
# The defaults for the most cores and the fewest chains, which are those of `pm.sample`.
_MOST_DEFAULT_CORES = 4
_LEAST_DEFAULT_CHAINS = 2
# A chain starts at the mode itself if the log density at its random start is so far under the mode's.
_HOPELESS_START = 50


class _ChainOptions(TypedDict):
    """Checked keyword arguments for `pm.sample`."""

    draws: int
    tune: int
    chains: int
    cores: int
    progressbar: bool


def _chain_options(draws: int, tune: int, chains: int | None, cores: int | None, progressbar: bool) -> _ChainOptions:
    """Check the counts, and fill in their defaults. The guess that `pm.sample` makes at the cores would halve them."""
    default_cores = min(_MOST_DEFAULT_CORES, os.cpu_count() or 1)
    cores = default_cores if cores is None else as_count(cores, "cores", 1)
    default_chains = max(_LEAST_DEFAULT_CHAINS, cores)
    chains = default_chains if chains is None else as_count(chains, "chains", 1)
    return _ChainOptions(
        draws=as_count(draws, "draws", 1),
        tune=as_count(tune, "tune", 0),
        chains=chains,
        cores=min(cores, chains),
        progressbar=progressbar,
    )


def _random_start(step: MarginalMetropolis, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw a chain's start from the Gaussian at the mode. Return the mode instead if the density there is tiny."""
    mode = step.mode
    theta = mode.at.theta + mode.root @ rng.normal(size=len(mode.root))
    if step.posterior.evaluate(theta, near=mode.at).logp > mode.at.logp - _HOPELESS_START:
        return step.posterior.point(theta)
    return step.posterior.point(mode.at.theta)


def _run_metropolis(
    model: pm.Model, step: MarginalMetropolis, options: _ChainOptions, rng: np.random.Generator, **keywords: object
) -> Trace:
    """Run the chains from points scattered about the mode, sharing the threads between them.

    The `keywords` are passed on to `pm.sample`.
    """
    step.threads = max(1, step.threads // options["cores"])
    starts = [_random_start(step, rng) for _ in range(options["chains"])]
    with model:
        return pm.sample(
            step=step,
            initvals=starts,
            random_seed=rng,
            # PyMC evaluates the model only to record draws, which is not worth compiling.
            compile_kwargs={"mode": "FAST_COMPILE"},
            **options,
            **keywords,
        )


def _sample_hyperparameters(
    step: MarginalMetropolis, sampler: str, options: _ChainOptions, rng: np.random.Generator
) -> Trace:
    """Run the chains of the hyperparameters, and keep their unconstrained values. NUTS starts at the step's mode."""
    posterior = step.posterior
    idata_kwargs = {"include_transformed": True}
    if sampler == "metropolis":
        return _run_metropolis(posterior.parsed_model.hyper, step, options, rng, idata_kwargs=idata_kwargs)
    return pm.sample(
        model=collapsed_model(posterior.parsed_model, posterior.marginal),
        nuts_sampler="pymc",
        initvals=posterior.point(step.mode.at.theta),
        random_seed=rng,
        idata_kwargs=idata_kwargs,
        **options,
    )


@keeps_warning_filters
def sample_collapsed(
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int | None = None,
    cores: int | None = None,
    sampler: str = "metropolis",
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    backend: str = "auto",
    approximation: str = "auto",
) -> Trace:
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
    model = pm.modelcontext(model)
    rng = as_generator(random_seed)
    options = _chain_options(draws, tune, chains, cores, progressbar)
    wanted = traced_variables(model, var_names, options["chains"] * draws)
    parsed_model = parse_model(model)
    posterior = HyperPosterior(parsed_model, marginal_of(parsed_model.structure, backend, is_for_sampler=True))
    if not posterior.shapes:
        raise ValueError("the model has no hyperparameters for a chain to move; sample_inla draws from it exactly")

    # Making the step finds the mode and chooses the approximation, which NUTS needs too.
    step = MarginalMetropolis(posterior, parsed_model.hyper.value_vars, approximation=approximation)
    hyper_trace = _sample_hyperparameters(step, sampler, options, rng)
    hyper_draws = Draws.of(hyper_trace, parsed_model.hyper)
    count = hyper_draws.count
    thetas = np.hstack([hyper_draws.values[name].reshape(count, -1) for name in posterior.shapes])

    most_clusters = count if posterior.marginal.exact else CORRECTED_CONDITIONALS
    clusters = cluster_draws(thetas, most_clusters)
    with one_blas_thread(), progress("Drawing", count, progressbar) as advance:
        if needs_fields(parsed_model, wanted) and has_sensitive_field(posterior, thetas, clusters):
            clusters = cluster_draws(thetas, count)
        attrs = backend_record(posterior, uncorrected_error(posterior, step.mode))
        attrs["approximation"] = approximation_of(posterior)
        values, _ = complete_draws(posterior, thetas, clusters, step.mode.at, wanted, rng, advance)
    return build_trace(model, values, hyper_draws.shape, groups_of(hyper_trace)["sample_stats"], attrs)


@keeps_warning_filters
def sample_full(
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int | None = None,
    cores: int | None = None,
    var_names: Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Trace:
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
    model = pm.modelcontext(model)
    rng = as_generator(random_seed)
    options = _chain_options(draws, tune, chains, cores, progressbar)
    wanted = traced_variables(model, var_names, options["chains"] * (draws + tune))
    names = [variable.name for variable in wanted]

    # A wanted variable that the sampled model lacks is derived afterwards, and may need any of the others.
    sampled_model = without_predictions(model)
    recorded_names = names if all(name in sampled_model.named_vars for name in names) else None
    trace = _run_metropolis(sampled_model, JointMetropolis(model=sampled_model), options, rng, var_names=recorded_names)

    recorded = Draws.of(trace, sampled_model)
    add_derived = DerivedVariables(model, wanted, present=list(recorded.values), rng=rng)
    values = add_derived(recorded.values, recorded.count)
    wanted_values = {name: values[name] for name in names}
    return build_trace(model, wanted_values, recorded.shape, groups_of(trace)["sample_stats"], attrs={})
