"""`Outcome`: some observations, their family, and the linear predictors that explain them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.families.family import MEAN, Family
from pymc_blocknngp.regression.families.knee import KNEE, knee_prior
from pymc_blocknngp.regression.families.marks import Marks
from pymc_blocknngp.regression.priors import RELATIVE, PredictorScale, Prior
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.rows import Rows, TermKey
from pymc_blocknngp.regression.terms.term import Term, distinct_terms


class Outcome(NamedTuple):
    """The values `y` at these `positions` among the `fitted` rows. A response makes one outcome, or a hurdle's two.

    There is one linear predictor, or two if each observation depends on both. The names of the family's parameters
    start with the response's `prefix`.
    """

    family: Family
    predictors: list[LinearPredictor]
    dispersion: LinearPredictor | None
    fitted: Rows
    positions: np.ndarray
    y: np.ndarray
    prefix: str
    marks: Marks

    @property
    def name(self) -> str:
        return self.predictors[0].name

    @property
    def variable(self) -> str:
        """The name of its observed variable in the model."""
        return self.prefix + ("y" if self.name == MEAN else self.name)

    @property
    def own_terms(self) -> list[Term]:
        """The terms of its predictors, and of any dispersion's, that no other response has."""
        predictors = self.predictors if self.dispersion is None else [*self.predictors, self.dispersion]
        return [term for predictor in predictors for term in predictor.own_terms]

    @property
    def terms(self) -> list[Term]:
        return self.own_terms + [term for predictor in self.predictors for term in predictor.shared_terms]

    @property
    def fields(self) -> list[FieldTerm]:
        return [field for predictor in self.predictors for field in predictor.fields]

    def rows(self) -> Rows:
        """Return the fitted rows that it has observations for."""
        return self.fitted.take(self.positions)

    def holds(self, term: Term) -> bool:
        return any(own.key == term.key for own in self.terms)

    def scale(self, predictor: LinearPredictor) -> PredictorScale:
        """Return what the observations suggest of the size of one of its predictors."""
        rows = self.rows()
        return self.family.predictor_scale(
            predictor.name, self.y, rows.offsets[predictor.name], predictor.fixed_design(rows)
        )

    def default_priors(self) -> dict[str, Prior]:
        """Return those of its own fixed effects, fields, family and other terms, in the model's order."""
        priors: dict[str, Prior] = {}
        for predictor in self.predictors:
            scale = self.scale(predictor)
            for term in (predictor.fixed, *predictor.own_fields, *predictor.areas):
                priors |= term.default_priors(self.fitted, scale)
            if predictor.name == self.name:
                priors |= self._family_priors(scale.residual_sd)
            for term in predictor.formula_terms:
                of_term = term.default_priors(self.fitted, scale)
                repeated = sorted(priors.keys() & of_term.keys())
                if repeated:
                    raise ValueError(f"two terms have the parameters {repeated}; give each effect only once")
                priors |= of_term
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
                priors[RELATIVE + self.prefix + name] = prior
            else:
                priors[self.prefix + name] = prior
        if family.has_knee:
            priors[self.prefix + KNEE] = knee_prior(self.y, self.rows().offsets[self.name])
        return priors

    def family_parameters(
        self, model: pm.Model, rows: Rows, local_variance: np.ndarray | float = 1.0
    ) -> dict[str, Tensor]:
        """Return the family's parameters at these rows, by the family's own names for them.

        A normal noise's variance is multiplied by the `local_variance`, and then gains the rows' known noise.
        """
        family = self.family
        names = [*family.parameters, KNEE] if family.has_knee else family.parameters
        parameters = {name: model[self.prefix + name] for name in names if self.prefix + name in model.named_vars}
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


def independent_groups(outcomes: Sequence[Outcome]) -> list[list[Outcome]]:
    """Split the outcomes into groups that share no term, and so have independent posteriors."""
    group_numbers = list(range(len(outcomes)))
    first_holder: dict[TermKey, int] = {}
    for number, outcome in enumerate(outcomes):
        for term in outcome.terms:
            merged = group_numbers[number]
            kept = group_numbers[first_holder.setdefault(term.key, number)]
            group_numbers = [kept if group == merged else group for group in group_numbers]
    groups: dict[int, list[Outcome]] = {}
    for group, outcome in zip(group_numbers, outcomes, strict=True):
        groups.setdefault(group, []).append(outcome)
    return list(groups.values())


def fields_in(outcomes: Iterable[Outcome]) -> list[FieldTerm]:
    """Return the outcomes' fields, each once."""
    return distinct_terms(field for outcome in outcomes for field in outcome.fields)


def group_of(outcome: Outcome, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Return those of the outcomes whose observations inform this one's terms, among them itself."""
    groups = independent_groups(outcomes)
    return next(group for group in groups if any(member.variable == outcome.variable for member in group))


def shared_terms_in(outcomes: Iterable[Outcome]) -> list[Term]:
    """Return the terms that the outcomes have in common with those of other responses, each once."""
    predictors = [predictor for outcome in outcomes for predictor in outcome.predictors]
    return distinct_terms(term for predictor in predictors for term in predictor.shared_terms)


def fitted_rows_of(term: Term, outcomes: Iterable[Outcome]) -> Rows:
    """Return the fitted rows of all the responses that have a term, one after another."""
    by_response = {outcome.prefix: outcome.fitted for outcome in outcomes if outcome.holds(term)}
    return Rows.stacked(list(by_response.values()))


def observed_sites_of(field: FieldTerm, outcomes: Iterable[Outcome]) -> np.ndarray:
    """Return the site of each observation that a field enters."""
    return np.vstack([field.sites(outcome.rows()) for outcome in outcomes if outcome.holds(field)])
