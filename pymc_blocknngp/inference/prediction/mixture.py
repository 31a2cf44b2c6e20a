"""Each new site's predictive distribution, as a mixture of a few normals that is built up draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy import special

_TINY_SD = 1e-150  # added to each sd, so that a component without variance causes no division by zero
_LARGEST_Z = 38  # z-scores are clipped here, where a normal tail is about to underflow

_MAX_QUANTILE_STEPS = 60  # iterations of the search for a quantile
# The search ends at a step of so many of the mixture's sds. Newton's method converges quadratically, so the error that
# it leaves is far smaller than its last step. The error of bisection is as large as its step.
_NEWTON_TOLERANCE = 1e-5
_BISECTION_TOLERANCE = 1e-9

_SUMMARY_SITES = 4096  # sites that are summarised at a time, which bounds the size of the temporary arrays


class Mixture(NamedTuple):
    """At each site, the distribution Σ_k w_k N(m_k, v_k). All the sites have the same weights w.

    `weights` has shape (components,); `means` and `variances` have shape (sites, components).
    """

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def mean(self) -> np.ndarray:
        """Return each site's mean, m = Σ_k w_k m_k."""
        return self.means @ self.weights

    def sd(self) -> np.ndarray:
        """Return each site's sd. By the law of total variance, its square is Σ_k w_k (v_k + (m_k − m)²)."""
        return np.sqrt((self.variances + (self.means - self.mean()[:, None]) ** 2) @ self.weights)

    def rows(self, rows: slice | np.ndarray) -> "Mixture":
        """Return the mixture at some of the sites."""
        return Mixture(self.weights, self.means[rows], self.variances[rows])

    def _standardised(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return the z-scores of one value, or of one for each site, under each component; and the components' sds."""
        sds = np.sqrt(self.variances) + _TINY_SD
        z_scores = (np.reshape(values, (-1, 1)) - self.means) / sds
        return np.clip(z_scores, -_LARGEST_Z, _LARGEST_Z), sds

    def exceedance(self, threshold: np.ndarray | float) -> np.ndarray:
        """Return each site's probability of exceeding the threshold, which is one value or one for each site."""
        z_scores = self._standardised(threshold)[0]
        return special.ndtr(-z_scores) @ self.weights

    def quantile(self, level: float) -> np.ndarray:
        """Return each site's x for which F(x) = `level`, where F is the mixture's cdf.

        The method is Newton's, safeguarded by bisection. It starts at the quantile of a normal with the mixture's mean
        and sd. The root lies between the least and the greatest of the components' quantiles. That bracket shrinks at
        each step, and a step that would leave it goes to its middle instead.
        """
        standard_quantile = special.ndtri(level)
        component_quantiles = self.means + standard_quantile * np.sqrt(self.variances)
        low = component_quantiles.min(axis=1)
        high = component_quantiles.max(axis=1)
        sd = self.sd()
        quantiles = np.clip(self.mean() + standard_quantile * sd, low, high)

        active = np.arange(len(sd))  # the sites that have not yet converged
        for _ in range(_MAX_QUANTILE_STEPS):
            x = quantiles[active]
            z_scores, sds = self.rows(active)._standardised(x)
            excess = special.ndtr(z_scores) @ self.weights - level
            is_below_root = excess < 0
            low[active] = np.where(is_below_root, x, low[active])
            high[active] = np.where(is_below_root, high[active], x)

            with np.errstate(all="ignore"):  # the density may be zero between components
                unnormalised_density = (np.exp(-0.5 * z_scores**2) / sds) @ self.weights
                newton_x = x - excess * np.sqrt(2 * np.pi) / unnormalised_density
            is_in_bracket = (low[active] <= newton_x) & (newton_x <= high[active])
            quantiles[active] = np.where(is_in_bracket, newton_x, 0.5 * (low[active] + high[active]))

            tolerance = np.where(is_in_bracket, _NEWTON_TOLERANCE, _BISECTION_TOLERANCE) * sd[active]
            active = active[np.abs(quantiles[active] - x) > tolerance]
            if len(active) == 0:
                break
        return quantiles

    def summary(self, prob: float) -> dict[str, np.ndarray]:
        """Return each site's mean, its sd, and the ends of its central interval of probability `prob`."""
        n_sites = len(self.means)
        mean, sd, lower, upper = np.empty((4, n_sites))
        for start in range(0, n_sites, _SUMMARY_SITES):
            rows = slice(start, start + _SUMMARY_SITES)
            part = self.rows(rows)
            mean[rows] = part.mean()
            sd[rows] = part.sd()
            lower[rows] = part.quantile((1 - prob) / 2)
            upper[rows] = part.quantile((1 + prob) / 2)
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}


class MixtureBuilder:
    """Merges the normals of many draws into a few components, keeping each component's mean and variance exactly.

    `labels` gives the component of each draw. For each site and component, the builder adds up the first and second
    moments of the draws' normals. They are taken about an origin near the site's mean, so large means do not cancel.
    """

    def __init__(self, n_sites: int, labels: np.ndarray) -> None:
        self.labels = labels
        self.counts = np.bincount(labels)
        self.sums, self.squares = np.zeros((2, n_sites, len(self.counts)))
        self.origin = np.full(n_sites, np.nan)  # becomes the first mean that each site is given

    def add(self, start: int, draw_numbers: np.ndarray, means: np.ndarray, variances: np.ndarray) -> None:
        """Add the normals of some draws, at consecutive sites from `start` on.

        `means` has shape (sites, draws), and `variances` broadcasts to that.
        """
        rows = slice(start, start + len(means))
        if np.isnan(self.origin[start]):
            self.origin[rows] = means[:, 0]
        first_moments = means - self.origin[rows, None]
        second_moments = first_moments**2 + variances
        labels = self.labels[draw_numbers]
        for label in np.unique(labels):
            is_member = labels == label
            self.sums[rows, label] += first_moments @ is_member
            self.squares[rows, label] += second_moments @ is_member

    def finish(self) -> Mixture:
        """Return the mixture. It overwrites the sums to save memory, so the builder cannot be used again."""
        means = self.sums
        means /= self.counts

        variances = self.squares
        variances /= self.counts
        variances -= means**2
        np.maximum(variances, 0, out=variances)

        means += self.origin[:, None]
        return Mixture(weights=self.counts / self.counts.sum(), means=means, variances=variances)
