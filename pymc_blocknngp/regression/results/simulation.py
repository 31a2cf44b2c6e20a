"""New observations from a fitted model, with its own fields or fresh ones, and with any parameters fixed."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.inference.prediction.joint import Regressors, joint_draws
from pymc_blocknngp.inference.prediction.prior_fields import fresh_fields
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import fields_of
from pymc_blocknngp.regression.results.batches import MapBatches, PredictorBatches, ResponseMap, response_batches
from pymc_blocknngp.regression.results.ceiling import log_ceiling
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.fixed_parameters import with_fixed_parameters
from pymc_blocknngp.regression.results.summary import Naming, terms_of
from pymc_blocknngp.regression.terms.areal_term import ArealTerm

FIELD_CHOICES = ("fitted", "new")


class Scenario:
    """What `Fit.simulate` was asked for: the fit's `posterior`, and the same `draws` with the user's values in them."""

    def __init__(
        self, responses: Sequence[Fitted], naming: Naming, fields: object, parameters: object, rng: np.random.Generator
    ) -> None:
        if not isinstance(fields, str) or fields not in FIELD_CHOICES:
            raise ValueError(f'fields must be "fitted" or "new"; got {fields!r}')
        fitted = responses[0]
        self.rng = rng
        self.has_new_fields = fields == "new"
        self.posterior = Draws.of(fitted.idata, fitted.model)
        self.draws, self.fixed_variables = with_fixed_parameters(responses, naming, self.posterior, parameters, rng)
        of_fields = self.posterior.sources([field.parameters for field in fields_of(fitted.model)])
        areas = [term for term in terms_of(responses) if isinstance(term, ArealTerm)]
        of_fields += [name for term in areas for name in term.parameters]
        without_effect = sorted(self.fixed_variables.intersection(of_fields))
        if without_effect and not self.has_new_fields:
            raise ValueError(
                f"parameters= sets {without_effect}, which cannot change a field that is already fitted; "
                'give fields="new" to draw the fields afresh'
            )
        if self.has_new_fields and areas:
            self.draws = Draws(fitted.model, dict(self.draws.values), self.draws.shape, self.draws.backend)
            for term in areas:
                term.draw_afresh(self.draws, rng)

    def batches(self, maps: Sequence[ResponseMap], count: int) -> MapBatches:
        """Return an iterator over `count` simulations in all.

        The ceiling comes from the fitted responses, so it does not bind a model whose parameters the user has set.
        """
        if self.fixed_variables:
            ceilings = [np.full(response.rows.size, np.inf) for response in maps]
        else:
            ceilings = [log_ceiling(response.fitted.data, response.rows) for response in maps]
        return response_batches(maps, self.draws, self._predictor_batches(maps, count), "response", ceilings, self.rng)

    def _predictor_batches(self, maps: Sequence[ResponseMap], count: int) -> PredictorBatches:
        """Yield the linear predictors: the fields, and the other terms under the same draws of the parameters."""
        targets = []
        for fitted, rows, _ in maps:
            targets += [predictor.target(fitted.model, fitted.specification, rows) for predictor in fitted.predictors]
        other_terms_at = self.draws.evaluator([target.mean for target in targets])
        for numbers, fields in self._field_batches(targets, count):
            yield numbers, [field + others.T for field, others in zip(fields, other_terms_at(numbers), strict=True)]

    def _field_batches(self, targets: list[Target], count: int) -> PredictorBatches:
        """Return the sums of each target's fields. Fitted ones are those of the posterior, whatever was fixed."""
        if self.has_new_fields:
            return fresh_fields(self.draws, targets, count, self.rng)
        zero = pt.zeros(1, "float64")
        fields_alone = [target._replace(mean=zero) for target in targets]
        no_regressors = [Regressors(np.zeros((target.size, 1)), zero) for target in targets]
        return joint_draws(self.posterior, fields_alone, no_regressors, count, self.rng)
