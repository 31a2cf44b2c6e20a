"""A fit's draws at new rows, joint over the rows, the fields, the coefficients and the hyperparameters."""

from collections.abc import Iterator

import numpy as np

from pymc_blocknngp.datasets.rows import Rows
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.prediction.joint import joint_draws
from pymc_blocknngp.regression.specification import MEAN, parts_of
from pymc_blocknngp.results.fitted import Fitted
from pymc_blocknngp.results.predictive import expected_response, new_observations


def map_batches(fitted: Fitted, rows: Rows, count: int, scale: str, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Arrays of shape (rows, a few draws). Rows that share a new level of a group share its effect."""
    draws, family = Draws.of(fitted.idata, fitted.model), fitted.data.family
    parts, own_of = [MEAN] if scale == "link" else parts_of(fitted.data), fitted.own(draws, rows)
    levels = [
        (
            number,
            draws.evaluator([sd]),
            np.unique(rows.predictors[part.name].groups[label].codes, return_inverse=True)[1],
        )
        for number, part in enumerate(parts)
        for label, sd in fitted.new_levels(part, rows).items()
    ]
    for some, links in joint_draws(draws, [fitted.target(part, rows) for part in parts], count, rng):
        for number, sd_of, codes in levels:
            links[number] += sd_of(some)[0].T * rng.standard_normal((codes.max() + 1, len(some)))[codes]
        arguments = links[0], links[1] if len(links) > 1 else None, own_of(some)
        if scale == "response":
            yield new_observations(family, rng, *arguments, np.reshape(rows.trials, (-1, 1)))
        else:
            yield links[0] if scale == "link" else expected_response(family, *arguments)
