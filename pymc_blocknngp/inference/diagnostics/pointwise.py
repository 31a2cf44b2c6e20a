"""`compute_log_likelihood`: a log-likelihood for each observation and draw."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace, group, set_group
from pymc_blocknngp.adapters.bridge.symbolic import depends, shape_of, value_of, with_constant_parameters
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.inference.diagnostics.cavity import LEAVE_ONE_OUT_BUDGET, Pointwise, latent_values, normal_logp
from pymc_blocknngp.inference.diagnostics.trend import add_trend
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws, read_given
from pymc_blocknngp.inference.engines.trace import trace_group
from pymc_blocknngp.inference.prediction.streaming import fewest_clusters, fitted_values
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import precision_diagonal, root_times
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.threads import one_blas_thread


@keeps_warning_filters
def compute_log_likelihood(
    idata: Trace,
    *,
    kind: str = "loo",
    progressbar: bool = True,
    model: pm.Model | None = None,
    replicates: bool = False,
) -> Trace:
    """Add a ``log_likelihood`` group with one value an observation, for ``az.loo``, `lpml` and `waic`.

    PyMC's own function gives the response form one number a draw, on which ``az.loo`` is meaningless.

    Parameters
    ----------
    idata : what ``pm.sample`` or one of the engines returned
        It is changed in place, and returned.
    kind : {"loo", "field"}
        "loo" is each observation's density given all the others and the parameters, with the field
        integrated out. "field" is the paper's: the density given the field. It makes importance
        sampling unstable, since the field at a site leans on that site's own observation.
    progressbar : bool
    model : pm.Model, optional
    replicates : bool
        Also add a ``posterior_predictive`` group, in which each observation is drawn given all the others.
        ``az.loo_pit`` and ``az.loo_metrics`` need these: PyMC's own replicates do not go with the weights of "loo".
    """
    model = pm.modelcontext(model)
    if group(idata, "posterior") is idata:
        raise TypeError("idata must be a whole trace, to which a group can be added, and not only its posterior")
    draws = Draws.of(idata, model)
    with progress("Log-likelihood", None, progressbar) as advance:
        values = pointwise_values(draws, kind, advance, replicates)
    posterior = group(idata, "posterior")
    assert posterior is not None
    coordinates = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    groups = {"log_likelihood": {name: each.log_likelihood for name, each in values.items()}}
    if replicates:
        groups["posterior_predictive"] = {name: np.asarray(each.replicates) for name, each in values.items()}
    for name, arrays in groups.items():
        set_group(idata, name, trace_group(model, arrays, draws.shape).assign_coords(coordinates))
    return idata


@one_blas_thread()
def pointwise_values(
    draws: Draws, kind: str, advance: Callable[..., None], with_replicates: bool = False
) -> dict[str, Pointwise]:
    """Each observed variable's log-likelihoods, and maybe replicates, with the draws along the first axis."""
    if kind not in ("loo", "field"):
        raise ValueError(f'kind must be "loo" or "field"; got {kind!r}')
    if with_replicates and kind != "loo":
        raise ValueError('replicates=True is for kind="loo"; pm.sample_posterior_predictive draws given the field')
    model = draws.model
    shapes = {rv.name: shape_of(model.rvs_to_values[rv]) or () for rv in model.observed_RVs}
    size = 8.0 * draws.count * sum(map(math.prod, shapes.values())) * (3 if with_replicates else 1)
    check_memory(size, "the log-likelihood", "Thin the draws, or use Fit.lpml and Fit.waic, which do.")
    plain = [rv for rv in model.observed_RVs if not hasattr(rv.owner.op, "graph")]
    result = {}
    for field in fields_of(model):
        if field.data is not None:
            result[field.name] = _response(draws, field, kind, with_replicates, advance)
    for field in fields_of(model):
        waiting = [rv for rv in plain if rv.name not in result]
        is_integrated = field.data is None and (kind == "loo" or draws.missing([field.variable]))
        if is_integrated and depends(waiting, field.variable):
            given = FieldsGivenDraws(draws, read_given(draws, [field], levels=kind == "loo"))
            for name, (values, replicates) in latent_values(given, kind, with_replicates, advance).items():
                result.setdefault(name, Pointwise(values.reshape(draws.count, *_batch(model[name])), replicates))
    for rv in plain:
        if rv.name not in result:
            result[rv.name] = _given_parameters(draws, rv, with_replicates)
    return result


def _given_parameters(draws: Draws, rv: Any, with_replicates: bool) -> Pointwise:
    """For an observed variable of which nothing is integrated out."""
    numbers = range(draws.count)
    logp = pm.logp(with_constant_parameters(rv), draws.model.rvs_to_values[rv], warn_rvs=False)
    (values,) = draws.evaluator([logp])(numbers)
    replicates = draws.evaluator([rv], sampled=[rv], seed=0)(numbers)[0] if with_replicates else None
    return Pointwise(values, replicates)


def _batch(rv: Any) -> tuple[int, ...]:
    shape = shape_of(rv) or ()
    return shape[: len(shape) - rv.owner.op.ndim_supp]


def left_out_terms(
    field: ModelField, parameters: np.ndarray, nugget: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Q_ii, and (Qr)_i for each row r. Given the rest, y_i has mean y_i − (Qr)_i / Q_ii and variance 1 / Q_ii.

    As in prediction, a local variance multiplies only the second. It is the one that has not seen y_i.
    """
    layout, local = layout_of(field.graph), field.covariance.local
    factors = block_factors(field.covariance.without_local().problem(layout, parameters, nugget))
    diagonal = precision_diagonal(*layout[1:], factors, len(layout.sites))
    weighted = root_times(*layout[1:], factors, np.ascontiguousarray(residuals.T), False).T
    return (diagonal / local.fitted, weighted / local.fitted) if local else (diagonal, weighted)


def _given_field(
    nugget: np.ndarray, diagonal: np.ndarray, weighted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """y_i less the field there is the noise, whose posterior is N(τ²Qr, τ² − τ⁴Q_ii)."""
    if not nugget.all():
        raise ValueError('kind="field" needs a nugget: without one the field is the data')
    sds = np.sqrt(np.maximum(nugget - nugget**2 * diagonal, 0))
    return normal_logp(rng.normal(nugget * weighted, sds), nugget)


def _response(
    draws: Draws, field: ModelField, kind: str, with_replicates: bool, advance: Callable[..., None]
) -> Pointwise:
    """For a variable in the response form."""
    if kind == "field" and field.covariance.local:
        raise ValueError('kind="field" is not defined under the local sd of cov="flexible"; use kind="loo"')
    layout, rng = layout_of(field.graph), np.random.default_rng(0)
    features, most, values_for = fitted_values(draws, [field], draws.count, rng, [])
    covariance_at = draws.evaluator([field.parameters, field.nugget])
    is_exact = draws.count * layout.cost() < LEAVE_ONE_OUT_BUDGET / 2  # each draw then has its own covariance
    groups = cluster_draws(features, most if is_exact else min(most, 2 * fewest_clusters([field])))
    values_of = values_for(groups)
    values = np.empty((draws.count, len(layout.sites)))
    replicates = np.empty_like(values) if with_replicates else None

    def fill(owner: int, numbers: np.ndarray, residuals: np.ndarray) -> None:
        parameters, nugget = (each[0] for each in covariance_at([owner]))
        diagonal, weighted = left_out_terms(field, parameters, nugget, residuals)
        if kind == "loo":
            values[numbers] = normal_logp(weighted / diagonal, 1 / diagonal)
        else:
            values[numbers] = _given_field(nugget, diagonal, weighted, rng)
        if replicates is not None:
            replicates[numbers] = rng.normal(value_of(field.data) - weighted / diagonal, diagonal**-0.5)

    for representative, members in groups:
        for some in np.array_split(members, -(-len(members) // 32)):
            residuals = values_of(DrawCluster(representative, some))[field.name]
            if is_exact:
                for row, draw in enumerate(some):
                    fill(draw, some[[row]], residuals[[row]])
            else:
                fill(representative, some, residuals)
            advance(len(some))

    if kind == "loo" and not is_exact:
        typical = residuals.mean(axis=0, keepdims=True)
        at_leaders = []
        for representative, _ in groups:
            parameters, nugget = (each[0] for each in covariance_at([representative]))
            diagonal, weighted = left_out_terms(field, parameters, nugget, typical)
            at_leaders.append(normal_logp(weighted[0] / diagonal, 1 / diagonal))
        add_trend(values, features, groups, np.array(at_leaders))
    return Pointwise(values, replicates)
