"""`Response`: some observations, their family, and the linear predictors that explain them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.families.family import MEAN, Family
from pymc_blocknngp.regression.families.knee import KNEE, knee_prior
from pymc_blocknngp.regression.priors import RELATIVE, Prior
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.term import Term


class Response(NamedTuple):
    """The values `y` at these `positions` among the `fitted` rows. A hurdle makes two responses.

    There is one linear predictor, or two if each observation depends on both.
    """

    family: Family
    predictors: list[LinearPredictor]
    dispersion: LinearPredictor | None
    fitted: Rows
    positions: np.ndarray
    y: np.ndarray

    @property
    def name(self) -> str:
        return self.predictors[0].name

    @property
    def variable(self) -> str:
        """The name of its observed variable in the model."""
        return "y" if self.name == MEAN else self.name

    @property
    def terms(self) -> list[Term]:
        """The terms of its predictors, and of any dispersion's."""
        predictors = self.predictors if self.dispersion is None else [*self.predictors, self.dispersion]
        return [term for predictor in predictors for term in predictor.terms]

    @property
    def fields(self) -> list[FieldTerm]:
        return [field for predictor in self.predictors for field in predictor.fields]

    def rows(self) -> Rows:
        """Return the fitted rows that it has observations for."""
        return self.fitted.take(self.positions)

    def default_priors(self) -> dict[str, Prior]:
        """Return those of the fixed effects, the fields, the family and the other terms, in the model's order."""
        rows = self.rows()
        priors: dict[str, Prior] = {}
        for predictor in self.predictors:
            design = predictor.fixed.matrix(rows)
            scale = self.family.predictor_scale(predictor.name, self.y, rows.offsets[predictor.name], design)
            for term in (predictor.fixed, *predictor.fields):
                priors |= term.default_priors(self.fitted, scale)
            if predictor.name == self.name:
                priors |= self._family_priors(scale.residual_sd)
            for term in predictor.formula_terms:
                priors |= term.default_priors(self.fitted, scale)
        return priors

    def _family_priors(self, residual_sd: float) -> dict[str, Prior]:
        """Return the family's priors. A dispersion may have coefficients, or be sampled without units."""
        family = self.family
        priors = {}
        for name, prior in family.priors(self.y, residual_sd).items():
            if name == family.dispersion and self.dispersion is not None:
                mean_offset = np.mean(self.fitted.offsets[self.dispersion.name])
                level = float(family.typical_log_dispersion(residual_sd) - mean_offset)
                priors[self.dispersion.fixed.variable] = self.dispersion.fixed.dispersion_prior(self.fitted, level)
            elif name == family.dispersion and family.dispersion_has_units:
                priors[RELATIVE + name] = prior
            else:
                priors[name] = prior
        if family.has_knee:
            priors[KNEE] = knee_prior(self.y, self.rows().offsets[self.name])
        return priors

    def family_parameters(
        self, model: pm.Model, rows: Rows, local_variance: np.ndarray | float = 1.0
    ) -> dict[str, Tensor]:
        """Return the family's parameters at these rows.

        A normal noise's variance is multiplied by the `local_variance`, and then gains the rows' known noise.
        """
        family = self.family
        parameters = {name: model[name] for name in family.parameters if name in model.named_vars}
        if family.has_knee:
            parameters[KNEE] = model[KNEE]
        if self.dispersion is not None and family.dispersion is not None:
            fixed = self.dispersion.fixed
            dispersion = pt.exp(rows.offsets[self.dispersion.name] + fixed.matrix(rows) @ model[fixed.variable])
            parameters[family.dispersion] = family.with_units(dispersion, parameters, self.y.mean())
        if family.noise is not None:
            variance = parameters[family.noise]
            if np.ndim(local_variance):
                variance = variance * local_variance
            parameters[family.noise] = variance + rows.noise_variance
        return parameters


def independent_groups(responses: Sequence[Response]) -> list[list[Response]]:
    """Split the responses into groups that share no term, and so have independent posteriors."""
    group_of = list(range(len(responses)))
    first_holder: dict[Term, int] = {}
    for number, response in enumerate(responses):
        for term in response.terms:
            merged = group_of[number]
            kept = group_of[first_holder.setdefault(term, number)]
            group_of = [kept if group == merged else group for group in group_of]
    groups: dict[int, list[Response]] = {}
    for group, response in zip(group_of, responses, strict=True):
        groups.setdefault(group, []).append(response)
    return list(groups.values())
