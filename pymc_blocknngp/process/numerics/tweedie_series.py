"""The Tweedie distribution's series, for 1 < p < 2: a Poisson number j of Gamma variables of shape α = (2−p)/(p−1).

The terms form one bell about j = y^(2−p) / (φ (2−p)), of variance j / (1 + α). Taking every h-th term is the
trapezoidal rule, which is exact to rounding while h is at most half that sd. So the work is bounded.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from pymc_blocknngp.process.numerics.compiled import Vector, kernel

_REMEMBERED = 1024  # terms whose Gamma functions are shared by rows of one power
_MOST_STEPS = 400  # in each direction; 40 suffice unless rounding has flattened the terms
_SADDLE = 1e-5  # φ y^(p−2) below which the expansion's error, about its square, is under the sum's rounding


@kernel
def log_normaliser(y: Vector, phi: Vector, power: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log a, and its derivatives in φ and p, where a = Σ z^j / (y j! Γ(jα)), and 1 at y = 0 (Dunn and Smyth 2005)."""
    value, by_phi, by_power = np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(y))
    stamps, gammas, digammas = np.zeros(_REMEMBERED), np.zeros(_REMEMBERED), np.zeros(_REMEMBERED)
    for i in range(len(y)):
        p = power[i]
        if not (0 < y[i] < math.inf and 0 < phi[i] < math.inf and 1 < p < 2):
            value[i] = 0.0 if y[i] == 0 else math.nan if math.isnan(y[i]) else -math.inf
            continue
        log_y, alpha = math.log(y[i]), (2 - p) / (p - 1)
        log_peak = (2 - p) * log_y - math.log(phi[i]) - math.log(2 - p)
        peak = math.exp(log_peak)
        xi, sd = 1 / (peak * (2 - p)), math.sqrt(peak * (p - 1))
        if xi < _SADDLE and sd > 2:
            top, skew = peak / (p - 1), xi * p * (p - 3) / 24
            value[i] = top - 0.5 * (math.log(2 * math.pi * phi[i]) + p * log_y) + skew
            by_phi[i] = (skew - top - 0.5) / phi[i]
            by_power[i] = top * (1 / (2 - p) - 1 / (p - 1) - log_y) + (skew - 0.5) * log_y + xi * (2 * p - 3) / 24
            continue
        log_z = (1 + alpha) * log_peak + alpha * math.log(alpha)
        centre, stride = max(1.0, np.floor(peak + 0.5)), max(1.0, np.floor(sd / 2))
        top, total, count, shape = -math.inf, 0.0, 0.0, 0.0
        for side in range(2):
            for step in range(side, _MOST_STEPS):
                j = centre + (1 - 2 * side) * step * stride
                if j < 1:
                    break
                slot = int(j) if j < _REMEMBERED else 0
                if slot == 0 or stamps[slot] != p:
                    x, digamma = j * alpha, 0.0
                    while x < 12:
                        digamma, x = digamma - 1 / x, x + 1
                    r = 1 / (x * x)
                    digamma += math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
                    stamps[slot], digammas[slot] = p, j * digamma
                    gammas[slot] = math.lgamma(j + 1) + math.lgamma(j * alpha)
                term = j * log_z - gammas[slot]
                if term > top:
                    shrink = math.exp(top - term)
                    top, total, count, shape = term, total * shrink, count * shrink, shape * shrink
                elif term < top - 34:
                    break
                weight = math.exp(term - top)
                total, count, shape = total + weight, count + weight * j, shape + weight * digammas[slot]
        count, shape = count / total, shape / total
        value[i] = top + math.log(total * stride) - log_y
        by_phi[i] = -(1 + alpha) * count / phi[i]
        by_power[i] = (shape - count * (log_peak + math.log(alpha) + 1)) / (p - 1) ** 2
        by_power[i] += count * (1 + alpha) * (1 / (2 - p) - log_y)
    return value, by_phi, by_power


def tweedie_log_density(y: Any, eta: Any, phi: Any, p: Any) -> np.ndarray:
    """log f at mean exp(η). The series is summed once for each (y, φ, p), however many η there are."""
    arrays = np.broadcast_arrays(y, phi, p)
    log_a = log_normaliser(*(np.array(each, float).ravel() for each in arrays))[0].reshape(arrays[0].shape)
    return log_a + (y * np.exp((1 - p) * eta) / (1 - p) - np.exp((2 - p) * eta) / (2 - p)) / phi


def _log_gamma_tail(a: np.ndarray, x: np.ndarray, upper: bool) -> np.ndarray:
    if upper:
        return np.log(special.gammaincc(a, x))
    result = np.log(special.gammainc(a, x))
    a, x = a[tiny := result < -650], x[tiny]
    result[tiny] = a * np.log(x) - x - special.gammaln(a + 1) + np.log(special.hyp1f1(1, a + 1, x))
    return result


def _log_tail(y: np.ndarray, eta: np.ndarray, phi: np.ndarray, p: np.ndarray, upper: bool) -> np.ndarray:
    """log Σ P(j) P(Gamma(jα) is beyond y), over j ≥ 1, on the side of y that is away from the mean."""
    alpha, log_rate = (2 - p) / (p - 1), (2 - p) * eta - np.log(phi * (2 - p))
    x, peak = y * np.exp((1 - p) * eta) / (phi * (p - 1)), y ** (2 - p) / (phi * (2 - p))
    centre, stride = np.maximum(1, np.round(peak)), np.maximum(1, np.floor(np.sqrt(peak * (p - 1)) / 2))
    total, rate = np.full(len(y), -np.inf), np.exp(log_rate)
    for side in range(2):
        rows = np.arange(len(y))
        for step in range(side, 50 * _MOST_STEPS):  # the Poisson's side is wider than the bell, by √(1 + α)
            j = centre[rows] + (1 - 2 * side) * step * stride[rows]
            rows, j = rows[j >= 1], j[j >= 1]
            if not len(rows):
                break
            term = j * log_rate[rows] - rate[rows] - special.gammaln(j + 1)
            term += _log_gamma_tail(j * alpha[rows], x[rows], upper)
            total[rows] = np.logaddexp(total[rows], term)
            rows = rows[term > total[rows] - 25]
    return total + np.log(stride)


@np.errstate(all="ignore")
def tweedie_log_cdf(y: Any, eta: Any, phi: Any, p: Any) -> np.ndarray:
    """log P(Y ≤ y) at mean exp(η), with either tail's own relative accuracy."""
    shape = np.broadcast(y, eta, phi, p).shape
    y, eta, phi, p = (np.broadcast_to(np.asarray(each, float), shape).ravel() for each in (y, eta, phi, p))
    result = np.select([y < 0, y == np.inf, y >= 0], [-np.inf, 0, -np.exp((2 - p) * eta) / (phi * (2 - p))], np.nan)
    inside, above = (y > 0) & (y < np.inf) & (phi > 0) & (p > 1) & (p < 2), np.log(y) > eta
    rows = inside & ~above
    result[rows] = np.logaddexp(result[rows], _log_tail(y[rows], eta[rows], phi[rows], p[rows], False))
    rows = inside & above
    result[rows] = np.log1p(-np.exp(_log_tail(y[rows], eta[rows], phi[rows], p[rows], True)))
    return np.minimum(result, 0).reshape(shape)
