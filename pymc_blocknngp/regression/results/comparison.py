"""`compare`: ranking fits by leave-one-out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_blocknngp.adapters.bridge.compat import compare_by_loo, group
from pymc_blocknngp.inference.diagnostics.criteria import count_unstable, pareto_threshold
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.results.result import Fit


def _check_same(names: tuple[str, str], first: Dataset, second: Dataset) -> None:
    """Raise unless two named fits have the same responses, in the same order and on the same scale."""
    pair = f"the fits '{names[0]}' and '{names[1]}'"
    if len(first.y) != len(second.y):
        raise ValueError(f"{pair} are of different data, with {len(first.y):,} and {len(second.y):,} rows")
    if not np.allclose(first.y, second.y, rtol=1e-6, atol=1e-12 * np.abs(first.y).max()):
        if np.allclose(np.sort(first.y), np.sort(second.y), rtol=1e-6, atol=0):
            raise ValueError(f"{pair} have their rows in different orders; fit them to the same table")
        if first.label != second.label:
            raise ValueError(
                f"{pair} have differently transformed responses, '{first.label}' and '{second.label}', whose "
                'densities cannot be compared. In place of log(y), use family="lognormal" on y'
            )
        raise ValueError(f"{pair} are of different data: their values of '{first.label}' differ")
    if not np.allclose(first.marks.filled(len(first.y)), second.marks.filled(len(second.y))):
        raise ValueError(f"{pair} have different weights or censoring, so their densities cannot be compared")
    if (first.family.has_mass_at(first.y) != second.family.has_mass_at(first.y)).any():
        warn(
            f"of {pair}, one gives probabilities where the other gives densities, as for counts or for exact zeros. "
            "Their ranking then changes with the response's unit: compare their cross-validated scores instead"
        )


@keeps_warning_filters
def compare(fits: Mapping[str, Fit], *, progressbar: bool = True) -> pd.DataFrame:
    """Rank fits of the same data by their expected log density under leave-one-out, the best first.

    That judges prediction beside the other rows. For prediction further away, use `Fit.cross_validate` with blocks.

    Parameters
    ----------
    fits : dict of Fit
        By name; at least two, with the same response in the same rows.
    progressbar : bool

    Returns
    -------
    DataFrame
        The table of ``az.compare``.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError('fits must be a dict such as {"a": fit_a, "b": fit_b}')
    if len(fits) < 2:
        raise ValueError(f"compare needs at least two fits; got {len(fits)}")
    datasets = {name: [fitted.data for fitted in fit._local()._responses] for name, fit in fits.items()}
    first, *others = datasets
    for other in others:
        if len(datasets[first]) != len(datasets[other]):
            raise ValueError(
                f"the fits '{first}' and '{other}' have different numbers of responses; compare one, as fit[name]"
            )
        for first_data, other_data in zip(datasets[first], datasets[other], strict=True):
            _check_same((first, other), first_data, other_data)
    log_likelihoods = {}
    for name, fit in fits.items():
        stored = group(fit._log_likelihood("loo", progressbar), "log_likelihood")
        assert stored is not None
        log_likelihoods[name] = stored["y"].to_numpy().reshape(-1, sum(len(data.y) for data in datasets[name]))
    table, pareto_shapes = compare_by_loo(log_likelihoods)
    for name, log_likelihood in log_likelihoods.items():
        unstable_count = count_unstable(log_likelihood, pareto_shapes[name])
        if unstable_count:
            warn(
                f"under the fit '{name}', {unstable_count:,} observation(s) have a Pareto k above "
                f"{pareto_threshold(len(log_likelihood)):.2g}, so its rank is unreliable; use Fit.cross_validate"
            )
    return table
