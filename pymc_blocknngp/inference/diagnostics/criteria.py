"""LPML and WAIC. Both are on the scale of a log density, so higher is better."""

import dataclasses

import numpy as np
import xarray as xr
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import Trace, group, smoothed_loo
from pymc_blocknngp.notices import keeps_warning_filters, warn

SMOOTHED_ROWS = 5000  # above so many, only the rows whose importance weights spread widely get Pareto smoothing

# An observation's spread is the range of its log-likelihood over the draws, and so of its log importance weights.
_SAFE_SPREAD = 1  # weights that lie within a factor of e are safe whatever their Pareto k
_CONSTANT_SPREAD = 1e-10  # up to this the weights count as equal, and have no tail to smooth

_LARGEST_RELIABLE_K = 0.7  # no number of draws makes a greater Pareto k reliable
_LARGEST_LOG_WEIGHT = 700  # log weights are capped here, a little below where their exponential overflows
_CHUNK_SIZE = 4096  # observations that are handled at a time, which bounds the size of the temporary arrays


@dataclasses.dataclass(frozen=True)
class _Criterion:
    """The sum `value` of the `pointwise` terms, one for each observation, and its standard error."""

    value: float
    se: float
    pointwise: xr.DataArray = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class LPML(_Criterion):
    """`pointwise` is each observation's log CPO, and `pareto_k` tells how far it can be trusted."""

    pareto_k: xr.DataArray = dataclasses.field(repr=False)

    @property
    def cpo(self) -> xr.DataArray:
        """Each observation's conditional predictive ordinate: its density given all the others."""
        return np.exp(self.pointwise)  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class WAIC(_Criterion):
    """`p_waic` is the effective number of parameters."""

    p_waic: float

    @property
    def deviance(self) -> float:
        """The paper's scale, on which lower is better."""
        return -2 * self.value


def _pointwise_log_likelihood(idata: Trace, var_name: str | None) -> xr.DataArray:
    """Return the log-likelihood of the named variable, or of the only one. Refuse it if it is not pointwise."""
    dataset = group(idata, "log_likelihood")
    if dataset is None:
        raise ValueError(
            "the trace has no log_likelihood group; call pymc_blocknngp.compute_log_likelihood(idata) first"
        )
    names = list(dataset.data_vars)
    if var_name is None and len(names) == 1:
        values = dataset[names[0]]
    elif var_name in names:
        values = dataset[var_name]
    else:
        raise ValueError(f"var_name must be one of {names}")
    if values.size == values.sizes["chain"] * values.sizes["draw"]:
        raise ValueError(
            f"the log-likelihood of '{values.name}' is joint, with one number a draw; "
            "call pymc_blocknngp.compute_log_likelihood(idata) for a pointwise one"
        )
    return values


def _split_into_chunks(values: xr.DataArray) -> tuple[xr.DataArray, list[np.ndarray]]:
    """Return a template that is labelled like the observations, and the values in chunks of (draws, observations)."""
    template = values.isel(chain=0, draw=0, drop=True)
    matrix = values.transpose("chain", "draw", ...).to_numpy().reshape(-1, template.size)
    chunks = [matrix[:, start : start + _CHUNK_SIZE] for start in range(0, template.size, _CHUNK_SIZE)]
    return template, chunks


def _join_chunks(template: xr.DataArray, results: list[np.ndarray]) -> xr.DataArray:
    """Join the chunks' results, which have one number for each observation, and label them like the template."""
    return template.copy(data=np.concatenate(results).reshape(template.shape))


def _sum_and_error(pointwise: xr.DataArray) -> tuple[float, float]:
    """Return the sum of n pointwise terms, and its standard error, √(n × their variance)."""
    terms = pointwise.values
    return float(terms.sum()), float(np.sqrt(terms.size * terms.var()))


def pareto_threshold(draws: int) -> float:
    """Return the greatest Pareto k at which so many draws give a reliable estimate.

    It is min(1 − 1 / log₁₀ draws, 0.7), as in ArviZ (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
    """
    return min(1 - 1 / np.log10(max(draws, 2)), _LARGEST_RELIABLE_K)


def count_unstable(log_likelihood: np.ndarray, pareto_k: np.ndarray) -> int:
    """Count the observations whose importance weights have a high Pareto k and also spread widely.

    `log_likelihood` has shape (draws, observations), and `pareto_k` has shape (observations,).
    """
    has_heavy_tail = pareto_k > pareto_threshold(len(log_likelihood))
    is_wide = np.ptp(log_likelihood, axis=0) > _SAFE_SPREAD
    return int((has_heavy_tail & is_wide).sum())


def _log_cpo(log_likelihood: np.ndarray, smoothed_spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's log conditional predictive ordinate and Pareto k, from values (draws, observations).

    The CPO is p(y_i | all the others), and its plain estimate is the harmonic mean of the likelihood over the draws.
    Where the spread exceeds `smoothed_spread`, Pareto-smoothed importance sampling replaces it (Vehtari, Gelman and
    Gabry 2017). Elsewhere k is zero.
    """
    first_draw = log_likelihood[0]  # the weights are taken relative to this draw's
    mean_weight = np.exp(np.minimum(first_draw - log_likelihood, _LARGEST_LOG_WEIGHT)).mean(axis=0)
    log_cpo = first_draw - np.log(mean_weight)
    pareto_k = np.zeros(len(log_cpo))
    is_smoothed = np.ptp(log_likelihood, axis=0) > smoothed_spread
    if is_smoothed.any():
        log_cpo[is_smoothed], pareto_k[is_smoothed] = smoothed_loo(log_likelihood[:, is_smoothed])
    return log_cpo, pareto_k


@keeps_warning_filters
def lpml(idata: Trace, *, var_name: str | None = None) -> LPML:
    """Compute the log pseudo-marginal likelihood, the sum of the log CPOs, with ArviZ's Pareto smoothing.

    Of more than 5,000 observations, those whose weights all lie within a factor of e need none, and get a k of zero.

    Parameters
    ----------
    idata : a trace, after `compute_log_likelihood`
    var_name : str, optional
        Which observed variable, if there are several.

    Returns
    -------
    An object with ``value``, ``se``, and for each observation ``pointwise`` (log CPO), ``cpo`` and ``pareto_k``.
    """
    template, chunks = _split_into_chunks(_pointwise_log_likelihood(idata, var_name))
    smoothed_spread = _SAFE_SPREAD if template.size > SMOOTHED_ROWS else _CONSTANT_SPREAD
    log_cpos = []
    pareto_ks = []
    n_unstable = 0
    for chunk in chunks:
        log_cpo, pareto_k = _log_cpo(chunk, smoothed_spread)
        log_cpos.append(log_cpo)
        pareto_ks.append(pareto_k)
        n_unstable += count_unstable(chunk, pareto_k)
    if n_unstable > 0:
        threshold = pareto_threshold(draws=len(chunks[0]))
        warn(f"{n_unstable:,} observation(s) have a Pareto k above {threshold:.2g}, so their CPO is unreliable")

    pointwise = _join_chunks(template, log_cpos)
    value, se = _sum_and_error(pointwise)
    return LPML(value=value, se=se, pointwise=pointwise, pareto_k=_join_chunks(template, pareto_ks))


@keeps_warning_filters
def waic(idata: Trace, *, var_name: str | None = None) -> WAIC:
    """Compute the widely applicable information criterion, as an expected log density like ``az.loo``'s.

    An observation's term is the log of its mean likelihood over the draws, less the variance of its log-likelihood
    (Watanabe 2010).

    Parameters
    ----------
    idata : a trace, after `compute_log_likelihood`
    var_name : str, optional
        Which observed variable, if there are several.

    Returns
    -------
    An object with ``value``, ``se``, ``pointwise``, ``p_waic`` (the effective number of parameters) and
    ``deviance``, which is ``-2 * value``.
    """
    template, chunks = _split_into_chunks(_pointwise_log_likelihood(idata, var_name))
    penalty = _join_chunks(template, [chunk.var(axis=0) for chunk in chunks])
    log_means = [special.logsumexp(chunk, axis=0) - np.log(len(chunk)) for chunk in chunks]
    pointwise = _join_chunks(template, log_means) - penalty
    value, se = _sum_and_error(pointwise)
    return WAIC(value=value, se=se, pointwise=pointwise, p_waic=float(penalty.sum()))
