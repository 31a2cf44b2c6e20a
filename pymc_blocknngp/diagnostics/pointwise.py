"""`compute_log_likelihood`: a log-likelihood for each observation and draw."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_blocknngp.bridge.compat import Trace, group, set_group
from pymc_blocknngp.bridge.symbolic import depends, shape_of
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field, fields_of
from pymc_blocknngp.distribution.groups import group_draws
from pymc_blocknngp.engines.given import FieldGivenDraws
from pymc_blocknngp.engines.trace import dataset
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.marginal.latent import LatentState
from pymc_blocknngp.numerics.cliques import precision_diagonal, precision_times
from pymc_blocknngp.numerics.factors import block_factors
from pymc_blocknngp.numerics.threads import one_blas_thread
from pymc_blocknngp.runtime.memory import check_memory
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.structure.predictor import entries_of_observations

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_BUDGET, _FEWEST_GROUPS = 8.0, 8  # of a marginal's `conditional_cost`, before like draws share a factorisation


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
    values, posterior = pointwise_values(draws, kind, progressbar), group(idata, "posterior")
    assert posterior is not None
    coordinates = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    set_group(idata, "log_likelihood", dataset(model, values, draws.shape).assign_coords(coordinates))
    return idata


@one_blas_thread()
def pointwise_values(draws: Draws, kind: str, progressbar: bool) -> dict[str, np.ndarray]:
    """Each observed variable's log-likelihoods, with the draws along the first axis."""
    if kind not in ("loo", "field"):
        raise ValueError(f'kind must be "loo" or "field"; got {kind!r}')
    model, result = draws.model, {}
    shapes = {rv.name: shape_of(model.rvs_to_values[rv]) or () for rv in model.observed_RVs}
    size = 8.0 * draws.count * sum(map(math.prod, shapes.values()))
    check_memory(size, "the log-likelihood", "Thin the draws, or use Fit.lpml and Fit.waic, which do.")
    with progress("Log-likelihood", draws.count, progressbar) as advance:
        for field in sorted(fields_of(model), key=lambda each: each.data is None):
            waiting = [rv for rv in model.observed_RVs if rv.name not in result]
            if field.data is not None:
                result[field.name] = _response(draws, field, kind, advance)
            elif (kind == "loo" or draws.missing([field.variable])) and depends(waiting, field.variable):
                given = FieldGivenDraws(draws, field)
                ends = np.cumsum([math.prod(shapes[name]) for name in given.reading.observed])
                parts = np.split(_latent(given, draws, field, kind, ends[-1], advance), ends[:-1], axis=1)
                for name, part in zip(given.reading.observed, parts, strict=True):
                    result.setdefault(name, part.reshape(-1, *shapes[name]))
        for rv in (rv for rv in model.observed_RVs if rv.name not in result):
            logp = pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
            result[rv.name] = draws.evaluator([logp])(range(draws.count))[0]
    return result


def _response(draws: Draws, field: Field, kind: str, advance: Callable[..., None]) -> np.ndarray:
    """Given the rest, y_i has mean y_i − (Qr)_i / Q_ii and variance 1 / Q_ii."""
    layout, rng = layout_of(field.graph), np.random.default_rng(0)
    evaluate = draws.evaluator([field.parameters, field.nugget, field.data - field.mu])
    result = np.empty((draws.count, len(layout.sites)))
    for draw in range(draws.count):
        parameters, nugget, residual = (each[0] for each in evaluate([draw]))
        factors = block_factors(field.covariance.problem(layout, parameters, nugget))
        diagonal, weighted = (
            precision_diagonal(*layout[1:], factors, len(residual)),
            precision_times(*layout[1:], factors, residual)[1],
        )
        if kind == "loo":
            result[draw] = _normal(weighted / diagonal, 1 / diagonal)
        elif nugget.all():  # y_i less the field there is the noise, whose posterior is N(τ²Qr, τ² − τ⁴Q_ii)
            result[draw] = _normal(
                rng.normal(nugget * weighted, np.sqrt(np.maximum(nugget - nugget**2 * diagonal, 0))), nugget
            )
        else:
            raise ValueError('kind="field" needs a nugget: without one the field is the data')
        advance()
    return result


def _normal(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (residual**2 / variance + np.log(2 * np.pi * variance))


def _latent(
    given: FieldGivenDraws, draws: Draws, field: Field, kind: str, size: int, advance: Callable[..., None]
) -> np.ndarray:
    marginal, result, rng = given.marginal, np.empty((draws.count, size)), np.random.default_rng(0)
    most, entries = max(_FEWEST_GROUPS, int(_BUDGET / marginal.conditional_cost)), None
    for leader, members in group_draws(given.features(draws, field), most):
        state = marginal.corrected(given.state(leader))
        variance, design = np.maximum(marginal.variances(state)[2], 1e-300), marginal.design(state.inputs)
        if entries is None:
            entries = _entries(marginal.likelihood, state)
        for some in np.array_split(members, -(-len(members) // 16)):
            moved, shifts = given.shifts(state, some)
            for draw, change in zip(some, (moved + design @ shifts).T, strict=True):
                if kind == "loo":
                    result[draw] = _left_out(marginal.likelihood, state, variance, change, entries)
                else:  # the field is not in the trace, and each observation needs only its own marginal of it
                    eta = rng.normal(state.point.eta + change, np.sqrt(variance))
                    result[draw] = marginal.likelihood.derivatives(eta, state.inputs.psi).pointwise
            advance(len(some))
    return result


def _entries(likelihood: Any, state: LatentState) -> np.ndarray:
    """Each observation's entry of η. They differ when an index or a broadcast stands outside the link."""
    rows = np.arange(len(state.point.eta))
    if likelihood.quadratic:
        return rows
    with np.errstate(all="ignore"):
        found = entries_of_observations(
            lambda eta: likelihood.derivatives(eta, state.inputs.psi).pointwise, state.point.eta
        )
    if found is None:
        raise ValueError("the log-likelihood needs one predictor an observation, and this model's have several")
    return rows if len(found) == len(rows) and ((found == rows) | (found < 0)).all() else np.maximum(found, 0)


def _left_out(
    likelihood: Any, state: LatentState, variance: np.ndarray, change: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """log ∫ p(y_i | η) q(η) dη, where q is η_i's marginal N(η̂ + change, v) with observation i's term taken out."""

    def at_nodes(centre: np.ndarray) -> np.ndarray:  # placed where the integrand is
        return np.array(
            [likelihood.derivatives(centre + x * np.sqrt(variance), state.inputs.psi).pointwise for x in _NODES]
        )

    own, weights = variance[entries], _WEIGHTS / np.sqrt(2 * np.pi)
    terms = None if likelihood.quadratic else at_nodes(state.point.eta + change)
    if terms is None or (np.bincount(entries) <= 1).all():
        _, slope, curvature, _ = state.point.derivatives
        slope, curvature = (slope - curvature * change)[entries], curvature[entries]
    else:  # observations share an entry, so each one's own expected slope and curvature come from Stein's identity
        level = np.nan_to_num(terms - terms[len(terms) // 2], neginf=0)
        slope, curvature = (weights * _NODES) @ level / np.sqrt(own), (weights * (1 - _NODES**2)) @ level / own
    without = own / np.maximum(1 - own * curvature, 1e-12)
    if terms is None:
        return _normal(slope / curvature + without * slope, without + 1 / curvature)
    steps = _NODES[:, None] * np.sqrt(own)
    terms += np.log(weights)[:, None] + _normal(steps + without * slope, without) - _normal(steps, own)
    return special.logsumexp(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf), axis=0)
