"""Each new site's predictive distribution, as a mixture of a few normals that is built up draw by draw."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Mixture(NamedTuple):
    """`weights` has shape (components,); `means` and `variances` have shape (sites, components)."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def mean(self) -> np.ndarray:
        return self.means @ self.weights

    def sd(self) -> np.ndarray:
        return np.sqrt((self.variances + (self.means - self.mean()[:, None]) ** 2) @ self.weights)

    def rows(self, rows: slice | np.ndarray) -> "Mixture":
        return Mixture(self.weights, self.means[rows], self.variances[rows])

    def _standardised(self, values: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        sds = np.sqrt(self.variances) + 1e-150
        return np.clip((np.reshape(values, (-1, 1)) - self.means) / sds, -38, 38), sds

    def exceedance(self, threshold: np.ndarray | float) -> np.ndarray:
        return special.ndtr(-self._standardised(threshold)[0]) @ self.weights

    def quantile(self, level: float) -> np.ndarray:
        """By Newton's method, kept inside a shrinking bracket: the least and greatest component's quantile."""
        ends, sd = self.means + special.ndtri(level) * np.sqrt(self.variances), self.sd()
        low, high = ends.min(axis=1), ends.max(axis=1)
        result, active = np.clip(self.mean() + special.ndtri(level) * sd, low, high), np.arange(len(sd))
        for _ in range(60):
            x = result[active]
            z, sds = self.rows(active)._standardised(x)
            excess = special.ndtr(z) @ self.weights - level
            low[active], high[active] = np.where(excess < 0, x, low[active]), np.where(excess < 0, high[active], x)
            with np.errstate(all="ignore"):
                step = x - excess * np.sqrt(2 * np.pi) / ((np.exp(-0.5 * z**2) / sds) @ self.weights)
            inside = (low[active] <= step) & (step <= high[active])
            result[active] = np.where(inside, step, 0.5 * (low[active] + high[active]))
            active = active[np.abs(result[active] - x) > np.where(inside, 1e-5, 1e-9) * sd[active]]
            if not len(active):
                break
        return result

    def summary(self, prob: float) -> dict[str, np.ndarray]:
        """Mean, sd and the central interval of probability `prob`."""
        columns = np.empty((4, len(self.means)))
        for start in range(0, len(self.means), 4096):
            part = self.rows(rows := slice(start, start + 4096))
            columns[:, rows] = part.mean(), part.sd(), part.quantile((1 - prob) / 2), part.quantile((1 + prob) / 2)
        return dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))


class MixtureBuilder:
    """Merges each draw's normal into its component, keeping the mean and variance exactly."""

    def __init__(self, sites: int, labels: np.ndarray) -> None:
        self.labels, self.counts = labels, np.bincount(labels)
        self.sums, self.squares = np.zeros((2, sites, len(self.counts)))
        self.origin = np.full(sites, np.nan)  # each site's first mean, so that large means do not cancel

    def add(self, start: int, draws: np.ndarray, means: np.ndarray, variances: np.ndarray) -> None:
        """Add the normals of some draws, at the sites from `start` on."""
        rows = slice(start, start + len(means))
        if np.isnan(self.origin[start]):
            self.origin[rows] = means[:, 0]
        shifts = means - self.origin[rows, None]
        squares = shifts**2 + variances
        for label in np.unique(labels := self.labels[draws]):
            self.sums[rows, label] += shifts @ (labels == label)
            self.squares[rows, label] += squares @ (labels == label)

    def finish(self) -> Mixture:
        means, variances = self.sums, self.squares
        means /= self.counts
        variances /= self.counts
        variances -= means**2
        means += self.origin[:, None]
        return Mixture(self.counts / self.counts.sum(), means, np.maximum(variances, 0, out=variances))
