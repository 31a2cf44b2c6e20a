"""Running one of the engines on a regression's model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import CHAINS, inla_trace
from pymc_blocknngp.inference.engines.mcmc import sample_collapsed, sample_full
from pymc_blocknngp.inference.engines.trace import trace_group, traced_variables
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsed_model import ParsedModel
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.datasets.outcomes import independent_groups
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.modelling.choices import with_graphs
from pymc_blocknngp.regression.modelling.guess import first_guess
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.stacking import can_stack
from pymc_blocknngp.regression.terms.specification import Specification

METHODS = ("inla", "nuts", "collapsed", "full")
STORED_FIELD = 5_000_000  # draws × sites up to which `fit` keeps a latent field: 40 MB in the trace and in a file
STORED_FACTORS = 30_000_000  # the same for a community's factors, which are slow to draw again for each prediction
_FEW_LOADED = 4  # a community has more predictors than this
_NUTS_CHAINS = 2
_NUTS_TUNING = 1000
_NUTPIE_VALUES = 50_000_000  # 400 MB. nutpie stores every free variable at every draw, whatever var_names says

# From a parsed model, its data and a back end's name to its marginal, wherever the rows are.
MarginalMaker = Callable[[ParsedModel, Data, str], tuple[ParsedModel, Marginal, Workers]]


class SamplingOptions(NamedTuple):
    """The draws in each chain, and as in `fit`. `start` has all value variables near the only mode, or is empty."""

    draws: int
    rng: np.random.Generator
    progressbar: bool
    start: dict[str, np.ndarray]


def sample(
    data: Data, specification: Specification, model: pm.Model, make_marginal: MarginalMaker, options: SamplingOptions
) -> Trace:
    """Return the posterior, by the specification's method."""
    has_many_loadings = any(len(axes) > _FEW_LOADED for axes in specification.axes.values())
    names = _traced_names(model, options.draws, STORED_FACTORS if has_many_loadings else STORED_FIELD)
    if specification.method == "inla":
        return _sample_inla(data, specification, model, make_marginal, names, options)
    if specification.method == "nuts":
        return _sample_nuts(model, names, options)
    if specification.method == "full":
        return sample_full(
            options.draws, model=model, var_names=names, random_seed=options.rng, progressbar=options.progressbar
        )
    return sample_collapsed(
        options.draws, model=model, var_names=names, random_seed=options.rng, progressbar=options.progressbar,
        backend=specification.backend, approximation=specification.approximation,
    )  # fmt: skip


def _traced_names(model: pm.Model, draws: int, most_values: int) -> list[str] | None:
    """Return None for all the variables; or all but the latent fields, if those would make the trace large."""
    fields = [field for field in fields_of(model) if field.data is None]
    if CHAINS * draws * sum(len(field.graph.sites) for field in fields) <= most_values:
        return None
    large = {variable for field in fields for variable in (field.variable, field.white)}
    return [variable.name for variable in model.unobserved_RVs if variable not in large]


def _sample_inla(
    data: Data, specification: Specification, model: pm.Model, make_marginal: MarginalMaker,
    names: list[str] | None, options: SamplingOptions,
) -> Trace:  # fmt: skip
    """Fit outcomes that share nothing one by one, since two small integrals are easier than one large one.

    Gaussian responses whose fields are too large to keep are fitted in the stacked response form, if they can be.
    """
    groups = independent_groups(data.outcomes())
    traces = []
    for outcomes in groups:
        is_stacked = isinstance(data, Study) and names is not None and can_stack(outcomes)
        form = specification
        if is_stacked:
            form = with_graphs(data, specification._replace(latent=False), {}, outcomes=outcomes)
        submodel = model if len(groups) == 1 and not is_stacked else build_model(data, form, outcomes)
        subnames = None if names is None else [name for name in names if name in submodel.named_vars]
        wanted = traced_variables(submodel, subnames, CHAINS * options.draws)
        parsed_model, marginal, workers = make_marginal(parse_model(submodel), data, specification.backend)
        guess = None if options.start else first_guess(data, form, outcomes)
        trace = inla_trace(
            parsed_model, marginal, workers, options.draws, wanted, options.rng, options.progressbar,
            specification.approximation, options.start, guess,
        )  # fmt: skip
        if is_stacked:
            observed = trace_group(model, {outcome.variable: outcome.y for outcome in outcomes})
            trace = new_trace(groups_of(trace) | {"observed_data": observed})
        traces.append(trace)
    return traces[0] if len(traces) == 1 else _joined(traces)


def _joined(traces: list[Trace]) -> Trace:
    """Return one trace for independent parts of a model. Their log densities, and their evaluations, add up."""
    parts = [groups_of(trace) for trace in traces]
    groups = {name: xr.merge([part[name] for part in parts]) for name in parts[0] if name != "sample_stats"}
    groups["sample_stats"] = parts[0]["sample_stats"].assign(lp=sum(part["sample_stats"]["lp"] for part in parts))
    records = [part["posterior"].attrs for part in parts]
    attrs = dict(records[0])
    for name in ("log_marginal_likelihood", "density_evaluations"):
        attrs[name] = sum(record[name] for record in records)
    for name in ("integration_error", "backend_error", "importance_sd"):
        if any(name in record for record in records):
            attrs[name] = max(record.get(name, 0) for record in records)
    for name in ("backend", "approximation"):
        attrs[name] = ", ".join(dict.fromkeys(record[name] for record in records))
    for name in ("posterior", "sample_stats"):
        groups[name] = groups[name].assign_attrs(attrs)
    return new_trace(groups)


def _sample_nuts(model: pm.Model, names: list[str] | None, options: SamplingOptions) -> Trace:
    """Sample by nutpie, or by PyMC's own NUTS where nutpie would hold too much of a field that is not wanted."""
    stored_draws = _NUTS_CHAINS * (options.draws + _NUTS_TUNING)
    traced_variables(model, names, stored_draws)  # refuses a trace that would not fit in memory
    free_values = stored_draws * sum(size_of(variable) for variable in model.free_RVs)
    sampler = "nutpie" if names is None or free_values <= _NUTPIE_VALUES else "pymc"
    with ignored_warnings(".*is faster on contiguous arrays"):  # from PyTensor 2's own matrix product
        trace = pm.sample(
            options.draws, tune=_NUTS_TUNING, chains=_NUTS_CHAINS, cores=_NUTS_CHAINS, nuts_sampler=sampler,
            model=model, var_names=names, random_seed=int(options.rng.integers(2**31)), progressbar=options.progressbar,
        )  # fmt: skip
    if names is None:
        return trace
    groups = {name: group for name, group in groups_of(trace).items() if not name.startswith("warmup")}
    groups["posterior"] = groups["posterior"][names]
    return new_trace(groups)
