"""`compute_log_likelihood`: a log-likelihood for each observation and draw."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp import budgets
from pymc_blocknngp.bridge.compat import Trace, group, set_group
from pymc_blocknngp.bridge.symbolic import depends, shape_of
from pymc_blocknngp.diagnostics.cavity import latent_values, normal_logp
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field, fields_of
from pymc_blocknngp.distribution.groups import Group, group_draws
from pymc_blocknngp.engines.given import FieldsGivenDraws
from pymc_blocknngp.engines.trace import dataset
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.numerics.cliques import precision_diagonal, root_times
from pymc_blocknngp.numerics.factors import block_factors
from pymc_blocknngp.numerics.threads import one_blas_thread
from pymc_blocknngp.prediction.streaming import fewest_groups, fitted_values
from pymc_blocknngp.runtime.memory import check_memory
from pymc_blocknngp.runtime.progress import progress


def compute_log_likelihood(
    idata: Trace, *, kind: str = "loo", progressbar: bool = True, model: pm.Model | None = None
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
    """
    model = pm.modelcontext(model)
    if group(idata, "posterior") is idata:
        raise TypeError("idata must be a whole trace, to which a group can be added, and not only its posterior")
    draws = Draws.of(idata, model)
    with progress("Log-likelihood", None, progressbar) as advance:
        values, posterior = pointwise_values(draws, kind, advance), group(idata, "posterior")
    assert posterior is not None
    coordinates = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    set_group(idata, "log_likelihood", dataset(model, values, draws.shape).assign_coords(coordinates))
    return idata


@one_blas_thread()
def pointwise_values(draws: Draws, kind: str, advance: Callable[..., None]) -> dict[str, np.ndarray]:
    """Each observed variable's log-likelihoods, with the draws along the first axis."""
    if kind not in ("loo", "field"):
        raise ValueError(f'kind must be "loo" or "field"; got {kind!r}')
    model = draws.model
    shapes = {rv.name: shape_of(model.rvs_to_values[rv]) or () for rv in model.observed_RVs}
    size = 8.0 * draws.count * sum(map(math.prod, shapes.values()))
    check_memory(size, "the log-likelihood", "Thin the draws, or use Fit.lpml and Fit.waic, which do.")
    plain, fields = [rv for rv in model.observed_RVs if not hasattr(rv.owner.op, "graph")], fields_of(model)
    result = {field.name: _response(draws, field, kind, advance) for field in fields if field.data is not None}
    for field in (each for each in fields if each.data is None):
        waiting = [rv for rv in plain if rv.name not in result]
        if (kind == "loo" or draws.missing([field.variable])) and depends(waiting, field.variable):
            found = latent_values(FieldsGivenDraws(draws, [field], kind == "loo"), kind, advance)
            result = {name: each.reshape(draws.count, *_batch(model[name])) for name, each in found.items()} | result
    for rv in (rv for rv in plain if rv.name not in result):
        logp = pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
        result[rv.name] = draws.evaluator([logp])(range(draws.count))[0]
    return result


def _batch(rv: Any) -> tuple[int, ...]:
    shape = shape_of(rv) or ()
    return shape[: len(shape) - rv.owner.op.ndim_supp]


def left_out_terms(
    field: Field, parameters: np.ndarray, nugget: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Q_ii, and (Qr)_i for each row r. Given the rest, y_i has mean y_i − (Qr)_i / Q_ii and variance 1 / Q_ii.

    As in prediction, a local variance multiplies only the second. It is the one that has not seen y_i.
    """
    layout, local = layout_of(field.graph), field.covariance.local
    factors = block_factors(field.covariance.without_local().problem(layout, parameters, nugget))
    diagonal = precision_diagonal(*layout[1:], factors, len(layout.sites))
    weighted = root_times(*layout[1:], factors, np.ascontiguousarray(residuals.T), False).T
    return (diagonal / local.fitted, weighted / local.fitted) if local else (diagonal, weighted)


def _response(draws: Draws, field: Field, kind: str, advance: Callable[..., None]) -> np.ndarray:
    if kind == "field" and field.covariance.local:
        raise ValueError('kind="field" is not defined under the local sd of cov="flexible"; use kind="loo"')
    layout, rng = layout_of(field.graph), np.random.default_rng(0)
    features, most, values_for = fitted_values(draws, [field], draws.count, rng, [])
    evaluate, result = draws.evaluator([field.parameters, field.nugget]), np.empty((draws.count, len(layout.sites)))
    is_exact = draws.count * layout.cost() < budgets.LEAVE_ONE_OUT / 2  # each draw then has its own covariance
    values_of = values_for(groups := group_draws(features, most if is_exact else min(most, 2 * fewest_groups([field]))))
    for leader, members in groups:
        for some in np.array_split(members, -(-len(members) // 32)):
            residuals = values_of(Group(leader, some))[field.name]
            owners = [(each, [k]) for k, each in enumerate(some)] if is_exact else [(leader, list(range(len(some))))]
            for owner, rows in owners:
                parameters, nugget = (each[0] for each in evaluate([owner]))
                diagonal, weighted = left_out_terms(field, parameters, nugget, residuals[rows])
                if kind == "loo":
                    result[some[rows]] = normal_logp(weighted / diagonal, 1 / diagonal)
                elif nugget.all():  # y_i less the field there is the noise, whose posterior is N(τ²Qr, τ² − τ⁴Q_ii)
                    sds = np.sqrt(np.maximum(nugget - nugget**2 * diagonal, 0))
                    result[some[rows]] = normal_logp(rng.normal(nugget * weighted, sds), nugget)
                else:
                    raise ValueError('kind="field" needs a nugget: without one the field is the data')
            advance(len(some))
    return result
