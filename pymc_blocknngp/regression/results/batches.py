"""A fit's draws at new rows, joint over the rows, the fields, the coefficients and the hyperparameters."""

from collections.abc import Iterator

import numpy as np

from pymc_blocknngp.inference.prediction.joint import Regressors, joint_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.datasets.rows import Rows
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.modelling.model import dense_design_of, group_effects_of
from pymc_blocknngp.regression.modelling.specification import MEAN, parts_of
from pymc_blocknngp.regression.results.ceiling import Tally, log_ceiling
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.predictive import expected_response, new_observations


def map_batches(
    fitted: Fitted, rows: Rows, count: int, scale: str, rng: np.random.Generator, tally: Tally
) -> Iterator[np.ndarray]:
    """Arrays of shape (rows, a few draws). Rows that share a new level of a group share its effect."""
    ceiling = log_ceiling(fitted.data, rows)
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
    targets = [fitted.target(part, rows)._replace(mean=group_effects_of(fitted.model, part, rows)) for part in parts]
    designs = [Regressors(*dense_design_of(fitted.model, part, rows)) for part in parts]
    for some, links in joint_draws(draws, targets, designs, count, rng):
        for number, sd_of, codes in levels:
            links[number] += sd_of(some)[0].T * rng.standard_normal((codes.max() + 1, len(some)))[codes]
        if scale == "link":
            yield links[0]
        else:
            yield responses(family, links, own_of(some), rows.trials, ceiling, scale, rng, tally)


def responses(
    family: Family, links: list[np.ndarray], own: dict[str, np.ndarray], trials: np.ndarray | float,
    ceiling: np.ndarray, scale: str, rng: np.random.Generator, tally: Tally,
) -> np.ndarray:  # fmt: skip
    """Expected responses or new observations, from draws of each part's predictor, of shape (rows, draws)."""
    is_capped = links[0] > ceiling[:, None]
    eta = np.minimum(links[0], ceiling[:, None]) if is_capped.any() else links[0]
    presence_logit = links[1] if len(links) > 1 else None
    expected = expected_response(family, eta, presence_logit, own)
    tally.add(expected, is_capped)
    if scale == "mean":
        return expected
    return new_observations(family, rng, eta, presence_logit, own, np.reshape(trials, (-1, 1)))
