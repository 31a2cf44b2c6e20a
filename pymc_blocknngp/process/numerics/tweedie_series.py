"""The Tweedie distribution's series, for a power 1 < p < 2 and a dispersion φ.

A Tweedie variable is the sum of a Poisson number j of Gamma variables of shape α = (2−p)/(p−1). Its density and its
distribution function are therefore series in j.

The terms form one bell about the peak j = y^(2−p) / (φ (2−p)), with variance j / (1 + α). Taking every h-th term is the
trapezoidal rule, which is exact to rounding while the stride h is at most half the bell's sd. So the work is bounded.
"""

import math

import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike
from scipy import special

from pymc_blocknngp.process.numerics.compiled import Vector, kernel

# The Gamma functions of the terms with j below this are cached, and shared by rows with the same power.
_CACHED_TERMS = 1024
# The most terms of the density on each side of the peak. 40 suffice, unless rounding has flattened the terms.
_MOST_STEPS = 400
# The density's series stops at a term whose log is this far under the largest, which is about 2e-15 of it.
_NEGLIGIBLE_LOG_TERM = 34

# Below this value of ξ = φ y^(p−2), the saddlepoint expansion's error, about ξ², is under the series' rounding error.
_SADDLEPOINT_XI = 1e-5
# The expansion treats j as continuous, so it is used only if the bell's sd is also above this.
_SADDLEPOINT_SD = 2
# The digamma function's asymptotic series is used from this argument on.
_DIGAMMA_ASYMPTOTIC = 12

# The most terms of a tail probability on each side. There the Poisson's side is wider than the bell, by √(1 + α).
_MOST_TAIL_STEPS = 50 * _MOST_STEPS
# A tail's series stops at a term whose log is this far under that of the sum so far, which is about 1e-11 of it.
_NEGLIGIBLE_LOG_TAIL_TERM = 25
# A Gamma probability with a log below this is close to underflow, so it is computed on the log scale.
_LOG_NEAR_UNDERFLOW = -650


@register_jitable(error_model="numpy")
def _digamma(x: float) -> float:
    """Return ψ(x) for x > 0, by the recurrence ψ(x) = ψ(x + 1) − 1/x and then the asymptotic series in r = 1/x²."""
    value = 0.0
    while x < _DIGAMMA_ASYMPTOTIC:
        value -= 1 / x
        x += 1
    r = 1 / (x * x)
    value += math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    return value


@register_jitable(error_model="numpy")
def _saddlepoint(log_y: float, phi: float, p: float, peak: float, xi: float) -> tuple[float, float, float]:
    """Return log a and its derivatives in φ and p, by the saddlepoint expansion to first order in ξ = φ y^(p−2).

    log a ≈ peak / (p − 1) − ½ log(2π φ y^p) + ξ p (p − 3) / 24.
    """
    leading = peak / (p - 1)
    correction = xi * p * (p - 3) / 24
    log_a = leading - 0.5 * (math.log(2 * math.pi * phi) + p * log_y) + correction
    by_phi = (correction - leading - 0.5) / phi
    by_power = leading * (1 / (2 - p) - 1 / (p - 1) - log_y) + (correction - 0.5) * log_y + xi * (2 * p - 3) / 24
    return log_a, by_phi, by_power


@register_jitable(error_model="numpy")
def _sum_series(
    log_z: float, p: float, centre: float, stride: float, cache: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> tuple[float, float, float]:
    """Return log Σ W_j for W_j = z^j / (j! Γ(jα)), and the means of j and of j ψ(jα) under the weights W_j.

    The sum takes every `stride`-th term, first upwards from `centre` and then downwards. Slot j of the cache holds the
    power for which it was last filled, log(j! Γ(jα)) and j ψ(jα). All larger j pass through slot 0.
    """
    cached_powers, log_gammas, digammas = cache
    alpha = (2 - p) / (p - 1)
    # The three sums are kept relative to the largest term so far, so that they cannot overflow.
    log_largest = -math.inf
    total = 0.0
    total_j = 0.0
    total_digamma = 0.0
    for side in range(2):
        direction = 1 if side == 0 else -1
        for step in range(side, _MOST_STEPS):  # the second side skips the centre
            j = centre + direction * step * stride
            if j < 1:
                break
            slot = int(j) if j < _CACHED_TERMS else 0
            if slot == 0 or cached_powers[slot] != p:
                cached_powers[slot] = p
                digammas[slot] = j * _digamma(j * alpha)
                log_gammas[slot] = math.lgamma(j + 1) + math.lgamma(j * alpha)
            log_term = j * log_z - log_gammas[slot]
            if log_term > log_largest:
                shrinkage = math.exp(log_largest - log_term)
                log_largest = log_term
                total *= shrinkage
                total_j *= shrinkage
                total_digamma *= shrinkage
            elif log_term < log_largest - _NEGLIGIBLE_LOG_TERM:
                break
            weight = math.exp(log_term - log_largest)
            total += weight
            total_j += weight * j
            total_digamma += weight * digammas[slot]
    return log_largest + math.log(total * stride), total_j / total, total_digamma / total


@kernel
def log_normaliser(y: Vector, phi: Vector, power: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log a and its derivatives in φ and p, for vectors of one length (Dunn and Smyth 2005).

    a is the factor of the density that does not depend on the mean. It is Σ z^j / (y j! Γ(jα)) over j ≥ 1, where
    z = peak^(1+α) α^α, and it is 1 at y = 0. Outside the domain, log a is −∞ (NaN if y is) and the derivatives are 0.
    """
    log_a = np.zeros(len(y))
    by_phi = np.zeros(len(y))
    by_power = np.zeros(len(y))
    cache = (np.zeros(_CACHED_TERMS), np.zeros(_CACHED_TERMS), np.zeros(_CACHED_TERMS))
    for i in range(len(y)):
        p = power[i]
        if not (0 < y[i] < math.inf and 0 < phi[i] < math.inf and 1 < p < 2):
            if math.isnan(y[i]):
                log_a[i] = math.nan
            elif y[i] != 0:
                log_a[i] = -math.inf
            continue

        log_y = math.log(y[i])
        log_peak = (2 - p) * log_y - math.log(phi[i]) - math.log(2 - p)
        peak = math.exp(log_peak)
        xi = 1 / (peak * (2 - p))
        sd = math.sqrt(peak * (p - 1))
        if xi < _SADDLEPOINT_XI and sd > _SADDLEPOINT_SD:
            log_a[i], by_phi[i], by_power[i] = _saddlepoint(log_y, phi[i], p, peak, xi)
            continue

        alpha = (2 - p) / (p - 1)
        log_z = (1 + alpha) * log_peak + alpha * math.log(alpha)
        centre = max(1.0, np.floor(peak + 0.5))
        stride = max(1.0, np.floor(sd / 2))
        log_sum, mean_j, mean_digamma = _sum_series(log_z, p, centre, stride, cache)
        log_a[i] = log_sum - log_y
        # The derivative of the log of a sum is the weighted mean of the derivatives of its terms' logs.
        by_phi[i] = -(1 + alpha) * mean_j / phi[i]
        by_power[i] = (mean_digamma - mean_j * (log_peak + math.log(alpha) + 1)) / (p - 1) ** 2
        by_power[i] += mean_j * (1 + alpha) * (1 / (2 - p) - log_y)
    return log_a, by_phi, by_power


def tweedie_log_density(
    y: np.ndarray | float, eta: np.ndarray | float, phi: np.ndarray | float, p: np.ndarray | float
) -> np.ndarray:
    """Return the log density at the mean μ = exp(η): log a + (y μ^(1−p) / (1−p) − μ^(2−p) / (2−p)) / φ.

    The arguments broadcast together. The series is summed once for each (y, φ, p), however many η there are.
    """
    arrays = np.broadcast_arrays(y, phi, p)
    log_a = log_normaliser(*(np.array(array, float).ravel() for array in arrays))[0]
    log_a = log_a.reshape(arrays[0].shape)
    return log_a + (y * np.exp((1 - p) * eta) / (1 - p) - np.exp((2 - p) * eta) / (2 - p)) / phi


def _log_gamma_tail(a: np.ndarray, x: np.ndarray, upper: bool) -> np.ndarray:
    """Return log P(G > x) if `upper`, or else log P(G ≤ x), for a Gamma variable G of shape a and scale 1.

    A tiny lower tail comes from P(G ≤ x) = x^a e^(−x) M(1, a + 1, x) / Γ(a + 1), where M is Kummer's function.
    """
    if upper:
        return np.log(special.gammaincc(a, x))
    log_tail = np.log(special.gammainc(a, x))
    is_tiny = log_tail < _LOG_NEAR_UNDERFLOW
    a = a[is_tiny]
    x = x[is_tiny]
    log_tail[is_tiny] = a * np.log(x) - x - special.gammaln(a + 1) + np.log(special.hyp1f1(1, a + 1, x))
    return log_tail


def _log_tail(y: np.ndarray, eta: np.ndarray, phi: np.ndarray, p: np.ndarray, upper: bool) -> np.ndarray:
    """Return log P(Y > y) if `upper`, or else log P(0 < Y ≤ y), for vectors of one length.

    It is the sum over j ≥ 1 of the Poisson probability of j, times the tail probability of a Gamma variable of shape
    jα. The tail must be the one away from the mean, whose terms lie about the same peak as the density's.
    """
    alpha = (2 - p) / (p - 1)
    log_rate = (2 - p) * eta - np.log(phi * (2 - p))
    rate = np.exp(log_rate)
    scaled_y = y * np.exp((1 - p) * eta) / (phi * (p - 1))  # in units of the Gamma variables' scale
    peak = y ** (2 - p) / (phi * (2 - p))
    centre = np.maximum(1, np.round(peak))
    stride = np.maximum(1, np.floor(np.sqrt(peak * (p - 1)) / 2))

    log_total = np.full(len(y), -np.inf)
    for direction, first_step in ((1, 0), (-1, 1)):  # the way down skips the centre
        rows = np.arange(len(y))  # the rows whose terms still matter
        for step in range(first_step, _MOST_TAIL_STEPS):
            j = centre[rows] + direction * step * stride[rows]
            is_in_series = j >= 1
            rows = rows[is_in_series]
            j = j[is_in_series]
            if len(rows) == 0:
                break
            log_term = j * log_rate[rows] - rate[rows] - special.gammaln(j + 1)
            log_term += _log_gamma_tail(j * alpha[rows], scaled_y[rows], upper)
            log_total[rows] = np.logaddexp(log_total[rows], log_term)
            rows = rows[log_term > log_total[rows] - _NEGLIGIBLE_LOG_TAIL_TERM]
    return log_total + np.log(stride)


@np.errstate(all="ignore")
def tweedie_log_cdf(y: ArrayLike, eta: ArrayLike, phi: ArrayLike, p: ArrayLike) -> np.ndarray:
    """Return log P(Y ≤ y) at the mean exp(η), for arguments that broadcast together.

    Below the mean the lower tail is summed, and above it the upper one, so that each keeps its relative accuracy.
    """
    shape = np.broadcast(y, eta, phi, p).shape
    vectors = [np.broadcast_to(np.asarray(argument, float), shape).ravel() for argument in (y, eta, phi, p)]
    return _log_cdf_of_vectors(*vectors).reshape(shape)


def _log_cdf_of_vectors(y: np.ndarray, eta: np.ndarray, phi: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return log P(Y ≤ y) for vectors of one length."""
    # Every finite y ≥ 0 starts with log P(Y = 0), which is minus the Poisson rate.
    log_cdf = np.select(
        [y < 0, y == np.inf, y >= 0], [-np.inf, 0, -np.exp((2 - p) * eta) / (phi * (2 - p))], default=np.nan
    )
    needs_series = (y > 0) & (y < np.inf) & (phi > 0) & (p > 1) & (p < 2)
    is_above_mean = np.log(y) > eta

    below = needs_series & ~is_above_mean
    log_lower_tail = _log_tail(y[below], eta[below], phi[below], p[below], upper=False)
    log_cdf[below] = np.logaddexp(log_cdf[below], log_lower_tail)

    above = needs_series & is_above_mean
    log_upper_tail = _log_tail(y[above], eta[above], phi[above], p[above], upper=True)
    log_cdf[above] = np.log1p(-np.exp(log_upper_tail))
    return np.minimum(log_cdf, 0)
