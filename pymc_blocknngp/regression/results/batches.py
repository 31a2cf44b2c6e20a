"""A fit's draws at new rows, joint over the rows, the responses, the fields, and all the parameters."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.inference.prediction.joint import joint_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.markov_fields import chain_draws
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.families.conditional_law import Parameters
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling, warn_of_rows
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.request import coordinate, warn_of_fault
from pymc_blocknngp.regression.terms.rows import NewRows, Rows, TermKey
from pymc_blocknngp.regression.terms.term import NewLevels


class ResponseMap(NamedTuple):
    """One response at some `rows`. The `tally` records how much of its draws lay at the ceiling."""

    fitted: Fitted
    rows: Rows
    tally: Tally

    @classmethod
    def of(cls, fitted: Fitted, rows: Rows) -> "ResponseMap":
        return cls(fitted, rows, Tally(rows.size))

    def predictors(self, scale: str) -> list[LinearPredictor]:
        """Return the linear predictors that its draws on this scale need."""
        return self.fitted.predictors[:1] if scale == "link" else self.fitted.predictors


PredictorBatches = Iterator[tuple[np.ndarray, list[np.ndarray]]]  # draws' numbers, and each predictor's (rows, draws)
MapBatches = Iterator[list[np.ndarray]]  # for each response, an array of shape (rows, a few draws)


def map_batches(scale: str, rng: np.random.Generator, maps: Sequence[ResponseMap], count: int) -> MapBatches:
    """Return an iterator over `count` draws of the posterior in all."""
    first = maps[0].fitted
    model = first.model
    draws = Draws.of(first.idata, model)
    targets = []
    all_regressors = []
    for response in maps:
        for predictor in response.predictors(scale):
            regressors, rest = predictor.dense_and_rest(model, response.rows)
            targets.append(predictor.target(model, first.specification, response.rows)._replace(mean=rest))
            all_regressors.append(regressors)
    predictors = joint_draws(draws, targets, all_regressors, count, rng)
    ceilings = [log_ceiling(response.fitted.data, response.rows) for response in maps]
    return response_batches(maps, draws, predictors, scale, ceilings, rng)


class NewEffects:
    """Adds the effects of levels that were not fitted. Rows and responses that share such a level share its effect."""

    def __init__(self, by_predictor: Sequence[Sequence[NewLevels]], draws: Draws) -> None:
        self.entries = []
        for number, all_levels in enumerate(by_predictor):
            for levels in all_levels:
                _, level_of_row = np.unique(levels.codes, return_inverse=True)
                outputs = [levels.sd] if levels.correlations is None else [levels.sd, levels.correlations]
                self.entries.append((number, levels.term, draws.evaluator(outputs), level_of_row))

    def add_to(self, etas: list[np.ndarray], numbers: np.ndarray, rng: np.random.Generator) -> None:
        white: dict[TermKey, np.ndarray] = {}
        for number, term, evaluate, level_of_row in self.entries:
            sds, *chained = evaluate(numbers)
            if term not in white and chained:
                (correlations,) = chained
                white[term] = chain_draws(rng, correlations, np.sqrt(np.maximum(1 - correlations**2, 0))).T
            elif term not in white:
                white[term] = rng.standard_normal((level_of_row.max() + 1, len(numbers)))
            etas[number] += sds.T * white[term][level_of_row]


def response_batches(
    maps: Sequence[ResponseMap], draws: Draws, predictors: PredictorBatches, scale: str, ceilings: list[np.ndarray],
    rng: np.random.Generator,
) -> MapBatches:  # fmt: skip
    """Add the effects of new levels to draws of the predictors, and yield each response's values on this scale."""
    evaluators = [response.fitted.parameter_evaluator(draws, response.rows) for response in maps]
    pairs = [(predictor, response.rows) for response in maps for predictor in response.predictors(scale)]
    new_effects = NewEffects([predictor.new_levels(draws.model, rows) for predictor, rows in pairs], draws)
    for numbers, etas in predictors:
        new_effects.add_to(etas, numbers, rng)
        if scale == "link":
            yield etas
            continue
        remaining = iter(etas)
        values = []
        for (fitted, rows, tally), parameters_at, ceiling in zip(maps, evaluators, ceilings, strict=True):
            own = [next(remaining) for _ in fitted.predictors]
            values.append(through_link(fitted.data, rows, own, parameters_at(numbers), ceiling, scale, rng, tally))
        yield values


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
    batches: Callable[[Sequence[ResponseMap], int], MapBatches], responses: Sequence[Fitted],
    encodings: Sequence[NewRows], count: int, rng: np.random.Generator, progressbar: bool,
) -> xr.DataArray:  # fmt: skip
    """Return draws with the dims (draw, response, row), and NaN in the rows that are incomplete.

    There is an encoding of one table for each response. Either all of them have some complete rows, or none has.
    """
    labels = encodings[0].labels
    size = len(labels) * len(responses)
    check_memory(8.0 * count * size, f"{count:,} draws of {size:,} rows", "Lower count, or use aggregate.")
    values = np.full((count, len(responses), len(labels)), np.nan)
    pairs = zip(responses, encodings, strict=True)
    maps = [ResponseMap.of(fitted, new.rows) for fitted, new in pairs if new.rows is not None]
    if maps:
        start = 0
        with one_blas_thread(), progress("Drawing maps", count, progressbar) as advance:
            for by_response in batches(maps, count):
                stop = start + by_response[0].shape[1]
                for number, batch in enumerate(by_response):
                    values[start:stop, number, encodings[number].complete] = batch.T
                advance(stop - start)
                start = stop
        for response, new in zip(maps, encodings, strict=True):
            name = response.fitted.data.prefix.removesuffix("_")
            warn_of_rows(response.tally.resting_rows(), new.complete, what=f" of '{name}'" if name else "")
    rng.shuffle(values)  # the draws came in clusters of like hyperparameters
    warn_of_fault(encodings[0])
    return xr.DataArray(values, {"draw": np.arange(count), "row": coordinate(labels)}, ("draw", "response", "row"))
