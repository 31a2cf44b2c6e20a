"""Running one of the engines on a regression's model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace, groups_of, new_trace
from pymc_blocknngp.arguments import as_generator
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import CHAINS, inla_trace
from pymc_blocknngp.inference.engines.mcmc import sample_collapsed, sample_full
from pymc_blocknngp.inference.engines.trace import traced_variables
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.notices import ignored_warnings
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.guess import first_guess
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import Specification, parts_of

STORED_FIELD = 5_000_000  # draws × sites up to which `fit` keeps a latent field: 40 MB in the trace and in a file

METHODS = ("inla", "nuts", "collapsed", "full")
_NUTS_CHAINS, _NUTS_TUNING = 2, 1000
_NUTPIE_VALUES = 50_000_000  # 400 MB. nutpie stores every free variable at every draw, whatever var_names says
Placer = Callable[[ParsedModel, Dataset, str], tuple[ParsedModel, Marginal, Workers]]


def _traced(model: Any, draws: int) -> list[str] | None:
    """All the variables, but for the latent fields if they would make the trace large."""
    fields = [each for each in fields_of(model) if each.data is None]
    if CHAINS * draws * sum(len(each.graph.sites) for each in fields) <= STORED_FIELD:
        return None
    large = {each for field in fields for each in (field.variable, field.white)}
    return [each.name for each in model.unobserved_RVs if each not in large]


def joined(traces: list[Trace]) -> Trace:
    """The trace of independent parts together. Their densities, and their evaluations, add up."""
    if len(traces) == 1:
        return traces[0]
    parts = [groups_of(each) for each in traces]
    groups = {name: xr.merge([e[name] for e in parts]) for name in parts[0] if name != "sample_stats"}
    groups["sample_stats"] = parts[0]["sample_stats"].assign(lp=sum(each["sample_stats"]["lp"] for each in parts))
    attrs = [each["posterior"].attrs for each in parts]
    total = {name: sum(each[name] for each in attrs) for name in ("log_marginal_likelihood", "density_evaluations")}
    for name in ("integration_error", "backend_error"):
        total |= {name: max(each.get(name, 0) for each in attrs)} if any(name in each for each in attrs) else {}
    for name in ("backend", "approximation"):
        total[name] = ", ".join(dict.fromkeys(each[name] for each in attrs))
    return new_trace(
        groups | {name: groups[name].assign_attrs(attrs[0] | total) for name in ("posterior", "sample_stats")}
    )


def sample(
    data: Dataset, specification: Specification, model: Any, place: Placer, draws: int, random_seed: Any,
    progressbar: bool, start: dict[str, np.ndarray],
) -> Trace:  # fmt: skip
    """INLA takes a hurdle's parts one by one: they share nothing, and two small integrals are easier than one."""
    names, rng, method = _traced(model, draws), as_generator(random_seed), specification.method
    if method == "inla":
        traces, parts = [], parts_of(data)
        for part in parts:
            own = build_model(data, specification, [part]) if len(parts) > 1 else model
            wanted = traced_variables(own, names and [name for name in names if name in own.named_vars], CHAINS * draws)
            placed = place(parse_model(own), data, specification.backend)
            guess = None if start else first_guess(data, specification, part)
            approximation = specification.approximation
            traces.append(inla_trace(*placed, draws, wanted, rng, progressbar, approximation, start, guess))
        return joined(traces)
    options = {"model": model, "var_names": names, "random_seed": rng, "progressbar": progressbar}
    if method == "full":
        return sample_full(draws, **options)
    if method == "collapsed":
        return sample_collapsed(
            draws, backend=specification.backend, approximation=specification.approximation, **options
        )
    return _sample_nuts(model, names, draws, rng, progressbar)


def _sample_nuts(
    model: pm.Model, names: list[str] | None, draws: int, rng: np.random.Generator, progressbar: bool
) -> Trace:
    """Sample by nutpie, or by PyMC's own NUTS where nutpie would hold too much of a field that is not wanted."""
    stored_draws = _NUTS_CHAINS * (draws + _NUTS_TUNING)
    traced_variables(model, names, stored_draws)
    free_values = stored_draws * sum(size_of(variable) for variable in model.free_RVs)
    sampler = "nutpie" if names is None or free_values <= _NUTPIE_VALUES else "pymc"
    with ignored_warnings(".*is faster on contiguous arrays"):  # from PyTensor 2's own matrix product
        trace = pm.sample(
            draws, tune=_NUTS_TUNING, chains=_NUTS_CHAINS, cores=_NUTS_CHAINS, nuts_sampler=sampler, model=model,
            var_names=names, random_seed=int(rng.integers(2**31)), progressbar=progressbar,
        )  # fmt: skip
    if names is None:
        return trace
    groups = {name: group for name, group in groups_of(trace).items() if not name.startswith("warmup")}
    groups["posterior"] = groups["posterior"][names]
    return new_trace(groups)
