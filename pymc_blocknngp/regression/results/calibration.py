"""Calibrating a map by the fit's leave-one-out record.

This is the model-calibration estimator of survey sampling (Wu and Sitter 2001). The observed responses y are regressed
on their leave-one-out expectations m, as E y = m exp f(x), where x is the logarithm of the expected rate. Each cell of
the map is then multiplied by exp f at its own expected rate.

f is a cubic in x that levels off beyond the data. Its coefficients solve the Poisson score equations, which weight each
row by its share of the total, and have the sandwich covariance. A normal prior shrinks them toward zero, which is no
correction, and its scale is estimated. The curve is then made increasing, and scaled to match the observed total.

The posterior already has the noise of that total, as the model sees it. If the errors are larger than the model says,
as with rare and huge catches, their excess is added to the variance of the curve's level.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.results.record import Record

_REACH = 2.5  # sds of x, over which the curve levels off
# The least sd of x that is used. Among nearly equal rates, leaving out a large response makes its own the lowest, which
# would look like a falling curve.
_LEAST_SPREAD = 0.5
_RELATIVE_SDS = np.array([1, 1, 0.5, 0.25])  # of the four coefficients' priors, so that a straighter curve is likelier
_PRIOR_SCALES = np.geomspace(1e-3, 1, 25)  # they are equally likely beforehand; the least is as good as no correction
_FEWEST_POSITIVE = 10  # responses above zero, without which the record says nothing of a curve
_MOST_STEPS = 50  # of Newton's method, each of which changes no coefficient by more than one
_VARIANCE_BINS = 8  # of the rows, from which the growth of the variance with the mean is estimated
_CURVE_POINTS = np.linspace(-4 * _REACH, 4 * _REACH, 401)  # sds of x, at which the curve is kept


def check_calibration(calibrate: object, data: Dataset, scale: str) -> None:
    """Refuse an argument that is not a flag, and a calibration of anything but a positive rate."""
    if not isinstance(calibrate, bool | np.bool_):
        raise TypeError(f"calibrate must be True or False; got {calibrate!r:.80}")
    family = data.family
    if calibrate and data.marks.has_censoring:
        raise ValueError(
            "calibrate=True needs the observed total, which censored rows do not give; leave calibrate out"
        )
    if calibrate and not family.link.is_multiplicative:
        raise ValueError(
            f'calibrate=True corrects the upper tail of a log link, and family="{family.name}" has the '
            f"{family.link_name} link; leave calibrate out"
        )
    if calibrate and scale == "link":
        raise ValueError('calibrate=True corrects the response, so scale must be "mean" or "response"')


def _basis(scores: np.ndarray) -> np.ndarray:
    """Return the first four Hermite polynomials of unit variance, a column each, at scores that level off."""
    levelled = _REACH * np.tanh(scores / _REACH)
    return np.polynomial.hermite_e.hermevander(levelled, 3) / np.sqrt([1, 1, 2, 6])


def _variances(observed: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each row's variance as φ meanᵖ, with p between 1 and 2, and with the sum of the squared errors."""
    squares = (observed - means) ** 2
    order = np.argsort(means)
    shares = np.cumsum(means[order]) / means.sum()
    bin_of_row = np.minimum(np.sqrt(shares) * _VARIANCE_BINS, _VARIANCE_BINS - 1).astype(int)
    bins = [order[bin_of_row == number] for number in np.unique(bin_of_row)]
    log_means = np.log([means[rows].mean() + 1e-300 for rows in bins])
    log_squares = np.log([squares[rows].mean() + 1e-300 for rows in bins])
    deviations = log_means - log_means.mean()
    power = np.clip(deviations @ log_squares / (deviations @ deviations + 1e-12), 1, 2)
    return means**power * squares.sum() / np.sum(means**power)


def _likelihood(basis: np.ndarray, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal likelihood of the coefficients θ, as h and P in exp(hᵀθ − ½ θᵀPθ).

    With the score U, its slope J and its covariance M at a rough estimate θ₀, U + Jθ₀ is N(Jθ, M). That estimate is
    made under the widest prior, without which it may not exist.
    """
    mean = record.observed.mean()  # dividing by it makes the steps the same in any unit
    observed = record.observed / mean
    expected = record.expected / mean
    dispersion = np.mean((observed - expected) ** 2)
    penalty = np.diag(dispersion / (_PRIOR_SCALES[-1] * _RELATIVE_SDS) ** 2)
    coefficients = np.zeros(basis.shape[1])
    for _ in range(_MOST_STEPS):
        means = expected * np.exp(basis @ coefficients)
        score = basis.T @ (observed - means)
        slope = (basis.T * means) @ basis
        step = np.linalg.solve(slope + penalty, score - penalty @ coefficients)
        if np.abs(step).max() < 1e-8:
            break
        coefficients += step / max(1, np.abs(step).max())
    weighted_slope = slope @ np.linalg.pinv((basis.T * _variances(observed, means)) @ basis, hermitian=True)
    return weighted_slope @ (score + slope @ coefficients), weighted_slope @ slope


def _posterior(linear: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients' posterior mean and covariance under that likelihood, mixed over the prior's scales."""
    prior_variances = np.outer(_PRIOR_SCALES, _RELATIVE_SDS) ** 2
    covariances = np.linalg.inv(precision + np.eye(len(linear)) / prior_variances[:, None])
    means = covariances @ linear
    log_evidence = 0.5 * (means @ linear + np.linalg.slogdet(covariances)[1] - np.log(prior_variances).sum(axis=1))
    weights = special.softmax(log_evidence)
    mean = weights @ means
    deviations = means - mean
    return mean, np.tensordot(weights, covariances, axes=1) + (deviations.T * weights) @ deviations


class Calibration(NamedTuple):
    """The `curve` f at fixed scores (x − `centre`) / `spread`, and a `root` of the covariance of its coefficients."""

    centre: float
    spread: float
    curve: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, record: Record) -> "Calibration":
        positive_count = np.count_nonzero(record.observed)
        if positive_count < _FEWEST_POSITIVE:
            raise ValueError(
                f"calibrate=True needs {_FEWEST_POSITIVE} fitted rows with a positive response that the other rows "
                f"can predict, and this fit has {positive_count}"
            )
        log_rates = np.log(record.expected + 1e-300) - record.offset
        centre = np.average(log_rates, weights=record.expected)
        spread = max(np.sqrt(np.average((log_rates - centre) ** 2, weights=record.expected)), _LEAST_SPREAD)
        scores = (log_rates - centre) / spread
        coefficients, covariance = _posterior(*_likelihood(_basis(scores), record))

        curve = _increasing(spread * _CURVE_POINTS + _basis(_CURVE_POINTS) @ coefficients) - spread * _CURVE_POINTS
        calibrated_total = record.expected @ np.exp(np.interp(scores, _CURVE_POINTS, curve))
        curve += np.log(record.observed.sum() / calibrated_total)
        covariance[0, 0] += np.log1p(record.excess_variance())
        return cls(centre, spread, curve, np.linalg.cholesky(covariance))

    def applied(self, maps: Iterable[np.ndarray], rates: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield batches of maps, of shape (rows, draws), each times its own draw of the factors for these rates."""
        scores = (np.log(rates + 1e-300) - self.centre) / self.spread
        loadings = _basis(scores) @ self.root
        log_medians = np.interp(scores, _CURVE_POINTS, self.curve) - 0.5 * (loadings**2).sum(axis=1)
        for batch in maps:
            yield batch * np.exp(
                log_medians[:, None] + loadings @ rng.standard_normal((len(self.root), batch.shape[1]))
            )


def _increasing(values: np.ndarray) -> np.ndarray:
    """Return the mean of the least increasing sequence above the values, and of the greatest one below them."""
    return (np.maximum.accumulate(values) + np.minimum.accumulate(values[::-1])[::-1]) / 2
