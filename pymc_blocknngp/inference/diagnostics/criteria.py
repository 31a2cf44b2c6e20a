"""LPML and WAIC. Both are on the scale of a log density, so higher is better."""

import dataclasses

import numpy as np
import xarray as xr
from scipy import special

from pymc_blocknngp.adapters.bridge.compat import Trace, group, smoothed_loo
from pymc_blocknngp.notices import keeps_warning_filters, warn

SMOOTHED_ROWS = 5000  # above so many, only the rows whose importance weights spread widely get Pareto smoothing

_CHUNK = 4096  # observations at a time


@dataclasses.dataclass(frozen=True)
class _Criterion:
    value: float
    se: float
    pointwise: xr.DataArray = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class LPML(_Criterion):
    """`pointwise` is each observation's log CPO, and `pareto_k` tells how far it can be trusted."""

    pareto_k: xr.DataArray = dataclasses.field(repr=False)

    @property
    def cpo(self) -> xr.DataArray:
        return np.exp(self.pointwise)  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class WAIC(_Criterion):
    """`p_waic` is the effective number of parameters."""

    p_waic: float

    @property
    def deviance(self) -> float:
        """The paper's scale, on which lower is better."""
        return -2 * self.value


def _log_likelihood(idata: Trace, var_name: str | None) -> xr.DataArray:
    found = group(idata, "log_likelihood")
    if found is None:
        raise ValueError(
            "the trace has no log_likelihood group; call pymc_blocknngp.compute_log_likelihood(idata) first"
        )
    names = list(found.data_vars)
    if var_name not in names and (var_name is not None or len(names) != 1):
        raise ValueError(f"var_name must be one of {names}")
    values = found[var_name or names[0]]
    if values.size == values.sizes["chain"] * values.sizes["draw"]:
        raise ValueError(
            f"the log-likelihood of '{values.name}' is joint, with one number a draw; "
            "call pymc_blocknngp.compute_log_likelihood(idata) for a pointwise one"
        )
    return values


def _chunks(values: xr.DataArray) -> tuple[xr.DataArray, list[np.ndarray]]:
    """An array shaped like the observations, and (draws, observations) views of the values."""
    template = values.isel(chain=0, draw=0, drop=True)
    flat = values.transpose("chain", "draw", ...).to_numpy().reshape(-1, template.size)
    return template, [flat[:, start : start + _CHUNK] for start in range(0, template.size, _CHUNK)]


def _shaped(template: xr.DataArray, parts: list[np.ndarray]) -> xr.DataArray:
    return template.copy(data=np.concatenate(parts).reshape(template.shape))


def _total(pointwise: xr.DataArray) -> tuple[float, float, xr.DataArray]:
    return float(pointwise.values.sum()), float(np.sqrt(pointwise.size * pointwise.values.var())), pointwise


def pareto_threshold(draws: int) -> float:
    """The greatest Pareto k at which so many draws give a reliable estimate, as in ArviZ."""
    return min(1 - 1 / np.log10(max(draws, 2)), 0.7)


def count_unstable(log_likelihood: np.ndarray, pareto_k: np.ndarray) -> int:
    """How many columns' importance weights cannot be trusted. Those within a factor of e are safe whatever their k."""
    is_unstable = (pareto_k > pareto_threshold(len(log_likelihood))) & (np.ptp(log_likelihood, axis=0) > 1)
    return int(is_unstable.sum())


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
    template, chunks = _chunks(_log_likelihood(idata, var_name))
    logs, shapes, unstable = [], [], 0
    for chunk in chunks:
        spread = np.ptp(chunk, axis=0)
        logs.append(chunk[0] - np.log(np.exp(np.minimum(chunk[0] - chunk, 700)).mean(axis=0)))
        shapes.append(np.zeros(len(spread)))
        if (varies := spread > (1 if template.size > SMOOTHED_ROWS else 1e-10)).any():
            logs[-1][varies], shapes[-1][varies] = smoothed_loo(chunk[:, varies])
        unstable += count_unstable(chunk, shapes[-1])
    if unstable:
        threshold = pareto_threshold(len(chunks[0]))
        warn(f"{unstable:,} observation(s) have a Pareto k above {threshold:.2g}, so their CPO is unreliable")
    return LPML(*_total(_shaped(template, logs)), _shaped(template, shapes))


@keeps_warning_filters
def waic(idata: Trace, *, var_name: str | None = None) -> WAIC:
    """Compute the widely applicable information criterion, as an expected log density like ``az.loo``'s.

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
    template, chunks = _chunks(_log_likelihood(idata, var_name))
    penalty = _shaped(template, [chunk.var(axis=0) for chunk in chunks])
    fitted = _shaped(template, [special.logsumexp(chunk, axis=0) - np.log(len(chunk)) for chunk in chunks])
    return WAIC(*_total(fitted - penalty), float(penalty.sum()))
