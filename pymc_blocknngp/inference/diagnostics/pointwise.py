"""`compute_log_likelihood`: a log-likelihood for each observation and draw."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace, group, set_group
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, shape_of, value_of, with_constant_parameters
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.inference.diagnostics.cavity import LEAVE_ONE_OUT_BUDGET, Pointwise, latent_values, normal_logp
from pymc_blocknngp.inference.diagnostics.trend import add_trend
from pymc_blocknngp.inference.engines.given import FieldsGivenDraws, read_given
from pymc_blocknngp.inference.engines.trace import trace_group
from pymc_blocknngp.inference.prediction.fitted_values import covariance_reader, fitted_values
from pymc_blocknngp.inference.prediction.streaming import fewest_clusters
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.distribution.clustering import DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import precision_diagonal, root_times
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.threads import one_blas_thread

_ARRAYS_WITH_REPLICATES = 3  # arrays of draws × observations: the log-likelihoods, the predictors and the replicates

# In the response form, each draw has its own covariance if that takes less than this share of the budget. Otherwise
# the draws are put in so many times the fewest clusters that prediction would use.
_EXACT_SHARE_OF_BUDGET = 0.5
_CLUSTERS_OVER_FEWEST = 2
_BATCH_SIZE = 32  # the most draws whose residuals are held at once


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
    groups = {"log_likelihood": {name: pointwise.log_likelihood for name, pointwise in values.items()}}
    if replicates:
        groups["posterior_predictive"] = {name: np.asarray(pointwise.replicates) for name, pointwise in values.items()}
    for group_name, arrays in groups.items():
        dataset = trace_group(model, arrays, draws.shape).assign_coords(coordinates)
        set_group(idata, group_name, dataset)
    return idata


@one_blas_thread()
def pointwise_values(
    draws: Draws, kind: str, advance: Callable[..., None], with_replicates: bool = False
) -> dict[str, Pointwise]:
    """Return each observed variable's log-likelihoods, and maybe replicates, with the draws along the first axis.

    There are three cases: a `BlockNNGP` in the response form, a variable from which latent fields are integrated out,
    and a variable whose density can be read from the trace as it is.
    """
    if kind not in ("loo", "field"):
        raise ValueError(f'kind must be "loo" or "field"; got {kind!r}')
    if with_replicates and kind != "loo":
        raise ValueError('replicates=True is for kind="loo"; pm.sample_posterior_predictive draws given the field')
    _check_values_fit_in_memory(draws, with_replicates)
    model = draws.model
    fields = fields_of(model)

    values = {}
    for field in fields:
        if field.data is not None:
            values[field.name] = _response_values(draws, field, kind, with_replicates, advance)

    other_observed = [rv for rv in model.observed_RVs if not hasattr(rv.owner.op, "graph")]  # not `BlockNNGP`s
    for field in fields:
        remaining = [rv for rv in other_observed if rv.name not in values]
        if not (_is_integrated_out(draws, field, kind) and depends(remaining, field.variable)):
            continue
        given = FieldsGivenDraws(draws, read_given(draws, [field], levels=kind == "loo"))
        for name, pointwise in latent_values(given, kind, with_replicates, advance).items():
            log_likelihood = pointwise.log_likelihood.reshape(draws.count, *_shape_of_logp(model[name]))
            values.setdefault(name, Pointwise(log_likelihood, pointwise.replicates))

    for rv in other_observed:
        if rv.name not in values:
            values[rv.name] = _values_given_trace(draws, rv, with_replicates)
    return values


def _check_values_fit_in_memory(draws: Draws, with_replicates: bool) -> None:
    """Refuse to start if the arrays of draws × observations would not fit in memory."""
    model = draws.model
    n_observations = 0
    for rv in model.observed_RVs:
        shape = shape_of(model.rvs_to_values[rv])
        n_observations += 1 if shape is None else math.prod(shape)
    n_bytes = 8.0 * draws.count * n_observations
    if with_replicates:
        n_bytes *= _ARRAYS_WITH_REPLICATES
    check_memory(n_bytes, "the log-likelihood", "Thin the draws, or use Fit.lpml and Fit.waic, which do.")


def _is_integrated_out(draws: Draws, field: ModelField, kind: str) -> bool:
    """Return whether a field is latent and its posterior must be worked out: to leave one out, or for want of draws."""
    if field.data is not None:
        return False
    return kind == "loo" or bool(draws.missing([field.variable]))


def _shape_of_logp(rv: Tensor) -> tuple[int, ...]:
    """Return the shape of a variable's log density: its own, less the axes of one multivariate observation."""
    shape = shape_of(rv)
    if shape is None:
        return ()
    return shape[: len(shape) - rv.owner.op.ndim_supp]


def _values_given_trace(draws: Draws, rv: Tensor, with_replicates: bool) -> Pointwise:
    """Return the pointwise values of an observed variable from which nothing is integrated out."""
    draw_numbers = range(draws.count)
    logp = pm.logp(with_constant_parameters(rv), draws.model.rvs_to_values[rv], warn_rvs=False)
    (log_likelihood,) = draws.evaluator([logp])(draw_numbers)
    if not with_replicates:
        return Pointwise(log_likelihood)
    (replicates,) = draws.evaluator([rv], sampled=[rv], seed=0)(draw_numbers)
    return Pointwise(log_likelihood, replicates)


class LeftOutTerms(NamedTuple):
    """The distribution of each entry of a normal vector y given all the others.

    If y has the precision Q and the residuals r = y − E y, then y_i given the rest is normal, with the mean
    y_i − (Qr)_i / Q_ii and the variance 1 / Q_ii (Rasmussen and Williams 2006, section 5.4.2).
    """

    diagonal: np.ndarray  # Q_ii, with shape (sites,)
    weighted: np.ndarray  # (Qr)_i for several r, with shape (draws, sites)

    def error(self) -> np.ndarray:
        """Return y_i less its mean given the rest, with shape (draws, sites)."""
        return self.weighted / self.diagonal

    def mean(self, y: np.ndarray) -> np.ndarray:
        """Return the mean of y_i given the rest, with shape (draws, sites)."""
        return y - self.error()

    def variance(self) -> np.ndarray:
        """Return the variance of y_i given the rest, with shape (sites,)."""
        return 1 / self.diagonal

    def sd(self) -> np.ndarray:
        """Return the sd of y_i given the rest, with shape (sites,)."""
        return self.diagonal**-0.5

    def logp(self) -> np.ndarray:
        """Return the log density of y_i given the rest, with shape (draws, sites)."""
        return normal_logp(self.error(), self.variance())


def left_out_terms(
    field: ModelField, parameters: np.ndarray, nugget: np.ndarray, residuals: np.ndarray
) -> LeftOutTerms:
    """Return Q_ii and (Qr)_i for a field in the response form, for each row r of `residuals`.

    As in prediction, a local variance multiplies the variance given the rest and leaves the mean alone, so it divides
    both terms. The one that is used at site i has not seen y_i.
    """
    layout = layout_of(field.graph)
    factors = block_factors(field.covariance.without_local().problem(layout, parameters, nugget))
    diagonal = precision_diagonal(layout.members, layout.table, factors, len(layout.sites))
    is_white = False  # which asks for Qr
    weighted = root_times(layout.members, layout.table, factors, np.ascontiguousarray(residuals.T), is_white).T
    local = field.covariance.local
    if local is None:
        return LeftOutTerms(diagonal, weighted)
    return LeftOutTerms(diagonal / local.fitted, weighted / local.fitted)


def _logp_given_field(terms: LeftOutTerms, nugget: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the log density of each y_i given a posterior draw of the field at its site.

    y_i less the field is the noise. With the nugget τ², its prior is N(0, τ²), and its posterior is
    N(τ² (Qr)_i, τ² − τ⁴ Q_ii).
    """
    if not nugget.all():
        raise ValueError('kind="field" needs a nugget: without one the field is the data')
    posterior_sds = np.sqrt(np.maximum(nugget - nugget**2 * terms.diagonal, 0))
    noise = rng.normal(nugget * terms.weighted, posterior_sds)
    return normal_logp(noise, nugget)


def _response_values(
    draws: Draws, field: ModelField, kind: str, with_replicates: bool, advance: Callable[..., None]
) -> Pointwise:
    """Return the pointwise values of a `BlockNNGP` in the response form.

    Each draw has its own covariance if the budget allows. Otherwise it takes that of its cluster's representative, and
    `add_trend` makes up for the difference.
    """
    if kind == "field" and field.covariance.local is not None:
        raise ValueError('kind="field" is not defined under the local sd of cov="flexible"; use kind="loo"')
    layout = layout_of(field.graph)
    rng = np.random.default_rng(0)
    fitted = fitted_values(draws, [field], max_clusters=draws.count, rng=rng, other_expressions=[])
    covariance_at = covariance_reader(draws, field)

    is_exact = draws.count * layout.cost() < _EXACT_SHARE_OF_BUDGET * LEAVE_ONE_OUT_BUDGET
    max_clusters = fitted.max_clusters
    if not is_exact:
        max_clusters = min(max_clusters, _CLUSTERS_OVER_FEWEST * fewest_clusters([field]))
    clusters = cluster_draws(fitted.features, max_clusters)
    read_residuals = fitted.reader_for(clusters)

    log_likelihood = np.empty((draws.count, len(layout.sites)))
    replicates = np.empty_like(log_likelihood) if with_replicates else None

    def record(draw_numbers: np.ndarray, residuals: np.ndarray, covariance_draw: int) -> None:
        """Store the values of some draws, given their residuals, under the covariance of one draw."""
        parameters, nugget = covariance_at(covariance_draw)
        terms = left_out_terms(field, parameters, nugget, residuals)
        if kind == "loo":
            log_likelihood[draw_numbers] = terms.logp()
        else:
            log_likelihood[draw_numbers] = _logp_given_field(terms, nugget, rng)
        if replicates is not None:
            replicates[draw_numbers] = rng.normal(terms.mean(value_of(field.data)), terms.sd())

    for representative, members in clusters:
        for batch in np.array_split(members, math.ceil(len(members) / _BATCH_SIZE)):
            residuals = read_residuals(DrawCluster(representative, batch))[field.name]
            if is_exact:
                for row, draw in enumerate(batch):
                    record(batch[[row]], residuals[[row]], covariance_draw=draw)
            else:
                record(batch, residuals, covariance_draw=representative)
            advance(len(batch))

    if kind == "loo" and not is_exact:
        # The trend is measured with the same residuals for all the clusters: the mean of the last batch's.
        typical_residuals = residuals.mean(axis=0, keepdims=True)
        at_representatives = []
        for cluster in clusters:
            parameters, nugget = covariance_at(cluster.representative)
            at_representatives.append(left_out_terms(field, parameters, nugget, typical_residuals).logp()[0])
        add_trend(log_likelihood, fitted.features, clusters, np.array(at_representatives))
    return Pointwise(log_likelihood, replicates)
