"""A fit's draws at new rows, joint over the rows, the fields, the coefficients and the hyperparameters."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.inference.prediction.joint import joint_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.families.conditional_law import Parameters
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling, warn_of_rows
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.request import coordinate, warn_of_fault
from pymc_blocknngp.regression.terms.rows import NewRows, Rows


def map_batches(
    fitted: Fitted, rows: Rows, count: int, scale: str, rng: np.random.Generator, tally: Tally
) -> Iterator[np.ndarray]:
    """Yield `count` draws in all, as arrays (rows, a few draws). Rows that share a new level share its effect."""
    model = fitted.model
    draws = Draws.of(fitted.idata, model)
    predictors = fitted.predictors[:1] if scale == "link" else fitted.predictors
    ceiling = log_ceiling(fitted.data, rows)
    parameters_at = fitted.parameter_evaluator(draws, rows)
    targets = []
    all_regressors = []
    new_effects = []
    for number, predictor in enumerate(predictors):
        regressors, rest = predictor.dense_and_rest(model, rows)
        targets.append(predictor.target(model, fitted.specification, rows)._replace(mean=rest))
        all_regressors.append(regressors)
        for levels in predictor.new_levels(model, rows):
            _, level_of_row = np.unique(levels.codes, return_inverse=True)
            new_effects.append((number, draws.evaluator([levels.sd]), level_of_row))
    for numbers, etas in joint_draws(draws, targets, all_regressors, count, rng):
        for number, sds_at, level_of_row in new_effects:
            (sds,) = sds_at(numbers)
            etas[number] += sds.T * rng.standard_normal((level_of_row.max() + 1, len(numbers)))[level_of_row]
        if scale == "link":
            yield etas[0]
        else:
            yield through_link(
                fitted.data.family, etas, parameters_at(numbers), rows.trials, ceiling, scale, rng, tally
            )


def through_link(
    family: Family, etas: list[np.ndarray], parameters: Parameters, trials: np.ndarray | float, ceiling: np.ndarray,
    scale: str, rng: np.random.Generator, tally: Tally,
) -> np.ndarray:  # fmt: skip
    """Return expected responses or new observations, from each linear predictor's draws of shape (rows, draws)."""
    is_capped = etas[0] > ceiling[:, None]
    if is_capped.any():
        etas = [np.minimum(etas[0], ceiling[:, None]), *etas[1:]]
    expected = family.expected(etas, parameters)
    tally.add(expected, is_capped)
    if scale == "mean":
        return expected
    return family.new_observations(rng, etas, parameters, np.reshape(trials, (-1, 1)))


def draw_maps(
    fitted: Fitted, new: NewRows, count: int, scale: str, rng: np.random.Generator, progressbar: bool
) -> xr.DataArray:
    """Return the answer of `Fit.draws` for a table, with NaN in its incomplete rows."""
    row_count = len(new.labels)
    check_memory(8.0 * count * row_count, f"{count:,} draws of {row_count:,} rows", "Lower count, or use aggregate.")
    values = np.full((count, row_count), np.nan)
    if new.rows is not None:
        tally = Tally(new.rows.size)
        start = 0
        with one_blas_thread(), progress("Drawing maps", count, progressbar) as advance:
            for batch in map_batches(fitted, new.rows, count, scale, rng, tally):
                stop = start + batch.shape[1]
                values[start:stop, new.complete] = batch.T
                advance(stop - start)
                start = stop
        warn_of_rows(tally.resting_rows(), new.complete)
    rng.shuffle(values)  # the draws came in clusters of like hyperparameters
    warn_of_fault(new)
    return xr.DataArray(values, {"draw": np.arange(count), "row": coordinate(new.labels)}, ("draw", "row"), scale)
