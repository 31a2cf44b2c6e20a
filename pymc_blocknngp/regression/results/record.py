"""A fit's leave-one-out record: what it expected in each row without having seen it, and what the row held."""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.families.predictive import Predictive

# The standard errors by which the expected total may miss the observed one before there is a warning. A true model
# misses by more in 5% of the surveys that benchmarks/survey_totals.py simulates for this purpose.
_FAR_MISS = 1.4
_LEAST_MISS = 0.05  # a miss of a smaller share of the total is not worth a warning, however sure it is


class Record(NamedTuple):
    """The `observed` and `expected` response, the `offset`, and the predictive `variance` of each fitted row.

    A row whose expectation rests on the ceiling is left out: the model knows next to nothing of it, which is no bias.
    A row with the weight w stands for the sum of w such rows.
    """

    observed: np.ndarray
    expected: np.ndarray
    offset: np.ndarray
    variance: np.ndarray | float = np.inf

    @classmethod
    def of(cls, data: Dataset, left_out: Predictive) -> "Record":
        weights, _ = data.marks.filled(len(data.y))
        is_known = ~left_out.rests_on_ceiling() & (weights > 0)
        expected, variance = left_out.moments()
        observed, expected, variance = ((weights * values)[is_known] for values in (data.y, expected, variance))
        return cls(observed, expected, data.offset(data.rows)[is_known] + np.log(weights[is_known]), variance)

    def ratio(self) -> float:
        """Return the expected total over the observed one."""
        return float(self.expected.sum() / (self.observed.sum() + 1e-300))

    def miss(self) -> float:
        """Return the expected total less the observed one, in standard errors that take the rows as independent."""
        errors = self.expected - self.observed
        return float(errors.sum() / (np.linalg.norm(errors) + 1e-300))

    def excess_variance(self) -> float:
        """Return by how much the squared errors exceed the model's variances, over the squared total, or else zero."""
        squared_errors = np.sum((self.observed - self.expected) ** 2)
        return float(max(squared_errors - np.sum(self.variance), 0) / self.observed.sum() ** 2)

    def is_biased(self) -> bool:
        """Return whether the totals differ by more than chance, and by enough to matter."""
        return abs(self.miss()) > _FAR_MISS and abs(self.ratio() - 1) > _LEAST_MISS

    def warn_if_biased(self, family: Family) -> None:
        """Warn of a biased total. A rough field takes up noise, and under a log link its tail then inflates the map."""
        if not self.is_biased():
            return
        remedies = []
        if self.ratio() > 1 and family.link_name == "log":
            remedies.append('fit with link="softplus"')
        if family.link.is_multiplicative:
            remedies.append("give aggregate calibrate=True")
        advice = f". To correct it, {', and '.join(remedies)}" if remedies else ""
        warn(
            f"by leave-one-out, the model expects {self.ratio():.2f} times the total that was observed at the fitted "
            f"rows, so its totals elsewhere may be off as far. The last panel of plot_residuals shows where{advice}"
        )
