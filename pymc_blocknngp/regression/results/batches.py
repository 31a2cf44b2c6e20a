"""A fit's draws at new rows, joint over the rows, the fields, the coefficients and the hyperparameters."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.inference.prediction.joint import joint_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.families.conditional_law import Parameters
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling, warn_of_rows
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.request import coordinate, warn_of_fault
from pymc_blocknngp.regression.terms.rows import NewRows, Rows

PredictorBatches = Iterator[tuple[np.ndarray, list[np.ndarray]]]  # draws' numbers, and each predictor's (rows, draws)
MapBatches = Callable[[Rows, int, Tally], Iterator[np.ndarray]]  # from rows and a count to arrays (rows, a few draws)


def map_batches(
    fitted: Fitted, scale: str, rng: np.random.Generator, rows: Rows, count: int, tally: Tally
) -> Iterator[np.ndarray]:
    """Return an iterator over `count` draws of the posterior in all, as arrays (rows, a few draws)."""
    model = fitted.model
    draws = Draws.of(fitted.idata, model)
    targets = []
    all_regressors = []
    for predictor in _predictors_for(fitted, scale):
        regressors, rest = predictor.dense_and_rest(model, rows)
        targets.append(predictor.target(model, fitted.specification, rows)._replace(mean=rest))
        all_regressors.append(regressors)
    predictors = joint_draws(draws, targets, all_regressors, count, rng)
    return response_batches(fitted, draws, rows, predictors, scale, log_ceiling(fitted.data, rows), rng, tally)


def _predictors_for(fitted: Fitted, scale: str) -> list[LinearPredictor]:
    return fitted.predictors[:1] if scale == "link" else fitted.predictors


def response_batches(
    fitted: Fitted, draws: Draws, rows: Rows, predictors: PredictorBatches, scale: str, ceiling: np.ndarray,
    rng: np.random.Generator, tally: Tally,
) -> Iterator[np.ndarray]:  # fmt: skip
    """Add the effects of new levels to draws of the predictors, and yield them on this scale.

    Rows that share a new level share its effect.
    """
    parameters_at = fitted.parameter_evaluator(draws, rows)
    new_effects = []
    for number, predictor in enumerate(_predictors_for(fitted, scale)):
        for levels in predictor.new_levels(fitted.model, rows):
            _, level_of_row = np.unique(levels.codes, return_inverse=True)
            new_effects.append((number, draws.evaluator([levels.sd]), level_of_row))
    for numbers, etas in predictors:
        for number, sds_at, level_of_row in new_effects:
            (sds,) = sds_at(numbers)
            etas[number] += sds.T * rng.standard_normal((level_of_row.max() + 1, len(numbers)))[level_of_row]
        if scale == "link":
            yield etas[0]
        else:
            yield through_link(fitted.data, rows, etas, parameters_at(numbers), ceiling, scale, rng, tally)


def through_link(
    data: Dataset, rows: Rows, predictors: list[np.ndarray], parameters: Parameters, ceiling: np.ndarray, scale: str,
    rng: np.random.Generator, tally: Tally,
) -> np.ndarray:  # fmt: skip
    """Return expected responses or new observations, from each linear predictor's draws of shape (rows, draws)."""
    family = data.family
    etas = family.law_predictors(predictors, data.offset(rows), parameters)
    is_capped = etas[0] > ceiling[:, None]
    if is_capped.any():
        etas = [np.minimum(etas[0], ceiling[:, None]), *etas[1:]]
    expected = family.expected(etas, parameters)
    tally.add(expected, is_capped)
    if scale == "mean":
        return expected
    return family.new_observations(rng, etas, parameters, np.reshape(rows.trials, (-1, 1)))


def draw_maps(
    batches: MapBatches, new: NewRows, count: int, name: str, rng: np.random.Generator, progressbar: bool
) -> xr.DataArray:
    """Return the answer of `Fit.draws` or `Fit.simulate` for a table, with NaN in its incomplete rows."""
    row_count = len(new.labels)
    check_memory(8.0 * count * row_count, f"{count:,} draws of {row_count:,} rows", "Lower count, or use aggregate.")
    values = np.full((count, row_count), np.nan)
    if new.rows is not None:
        tally = Tally(new.rows.size)
        start = 0
        with one_blas_thread(), progress("Drawing maps", count, progressbar) as advance:
            for batch in batches(new.rows, count, tally):
                stop = start + batch.shape[1]
                values[start:stop, new.complete] = batch.T
                advance(stop - start)
                start = stop
        warn_of_rows(tally.resting_rows(), new.complete)
    rng.shuffle(values)  # the draws came in clusters of like hyperparameters
    warn_of_fault(new)
    return xr.DataArray(values, {"draw": np.arange(count), "row": coordinate(new.labels)}, ("draw", "row"), name)
