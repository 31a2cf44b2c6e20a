"""A linear predictor: an offset plus a sum of terms."""

import copy
from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.inference.prediction.joint import Regressors
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.regression.datasets.declaration import RightSide
from pymc_blocknngp.regression.terms.areal_term import ArealTerm
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.fixed import FixedEffects
from pymc_blocknngp.regression.terms.registry import arranged
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, FormulaTerm, NewLevels, Term

SHARED = "shared_"  # the prefix of the terms in a formula that several responses share


class LinearPredictor:
    """The terms of one right side, the `extra` ones that arguments of `fit` add, the `fields` and the `areas`.

    It takes copies of the terms, lets them learn from the fitted `covariates`, and starts their variables' names with
    its `prefix`. `columns` are those of the table whose effects `Fit.effect` can show. A study of several responses
    adds the `shared_terms`, which keep their own names.
    """

    def __init__(
        self, name: str, prefix: str, side: RightSide, extra: Sequence[FormulaTerm], fields: Sequence[FieldTerm],
        covariates: Covariates, areas: Sequence[ArealTerm] = (),
    ) -> None:  # fmt: skip
        self.name = name
        self.prefix = prefix
        self.side = side
        self.formula_terms = arranged([copy.copy(term) for term in (*extra, *side.terms)])
        self.fixed = FixedEffects(side.fixed, self.formula_terms)
        self.shared_terms: list[Term] = []
        self.own_fields = [copy.copy(field) for field in fields]
        self.areas = list(areas)
        for term in (*self.formula_terms, self.fixed, *self.own_fields, *self.areas):
            term.prefix = prefix
            term.learn(covariates)
        effects = [term for term in side.terms if term.is_covariate_effect]
        formulas = [side.fixed]
        formulas += [side.expressions[term.label] for term in effects if term.expression]
        formulas += [side.by[term.label] for term in effects if term.by_formula]
        columns = [column for formula in formulas for column in formula.covariate_columns]
        self.columns = list(dict.fromkeys(columns + [column for term in effects for column in term.time_columns]))

    @property
    def own_terms(self) -> list[Term]:
        return [self.fixed, *self.formula_terms, *self.own_fields, *self.areas]

    @property
    def terms(self) -> list[Term]:
        """All its terms, in the order in which they are added up."""
        return self.own_terms + self.shared_terms

    @property
    def fields(self) -> list[FieldTerm]:
        return [term for term in self.terms if isinstance(term, FieldTerm)]

    @property
    def shared_fields(self) -> list[FieldTerm]:
        return [term for term in self.shared_terms if isinstance(term, FieldTerm)]

    def holds(self, term: Term) -> bool:
        return any(own.key == term.key for own in self.terms)

    def fixed_design(self, rows: Rows) -> np.ndarray:
        """Return the columns of its fixed effects, and then those of any that it shares."""
        matrices = [term.matrix(rows) for term in self.terms if isinstance(term, FixedEffects)]
        return matrices[0] if len(matrices) == 1 else np.hstack(matrices)

    @property
    def covariate_terms(self) -> list[Term]:
        """The terms that are functions of covariates alone, such as fixed effects and smooths."""
        return [term for term in self.terms if term.is_covariate_effect]

    def offset(self, rows: Rows) -> np.ndarray:
        """Return the offset with an entry for each row."""
        return np.broadcast_to(rows.offsets[self.name], rows.size)

    def total(self, rows: Rows, values: Iterable[Tensor | None]) -> Tensor:
        """Return the offset plus those of the terms' values that exist."""
        total = pt.as_tensor_variable(self.offset(rows).astype(float))
        for value in values:
            if value is not None:
                total = total + value
        return total

    def target(self, model: pm.Model, specification: Specification, rows: Rows) -> Target:
        """Return what prediction needs: the terms that are known, the fields to krige, and new levels' variance."""
        mean = self.total(rows, [term.value(model, rows) for term in self.terms])
        variance = sum((levels.sd**2 for levels in self.new_levels(model, rows)), as_real(0.0))
        summands = [summand for term in self.terms for summand in term.summands(model, specification, rows)]
        return Target(rows.size, mean, summands, variance)

    def new_levels(self, model: pm.Model, rows: Rows) -> list[NewLevels]:
        return [levels for term in self.terms for levels in term.new_levels(model, rows)]

    def dense_and_rest(self, model: pm.Model, rows: Rows) -> tuple[Regressors, Tensor]:
        """Return the `target`'s mean in two parts: the offset and all dense designs as one matrix, and the rest."""
        matrices = [self.offset(rows)]
        coefficients = [pt.ones(1, "float64")]
        rest = pt.zeros(1, "float64")
        for term in self.terms:
            regressors = term.regressors(model, rows)
            if regressors is not None:
                matrices.append(regressors.design)
                coefficients.append(regressors.coefficients)
                continue
            value = term.value(model, rows)
            if value is not None:
                rest = rest + value
        return Regressors(np.column_stack(matrices), pt.concatenate(coefficients)), rest

    def components(self, model: pm.Model, specification: Specification, rows: Rows) -> dict[str, Target]:
        """Return named targets that add up to the `target`: covariates' effects, the offset, and then the others."""
        components: dict[str, Target] = {}
        shared_components: dict[str, Target] = {}

        def add(term: Term) -> None:
            term.add_components(shared_components if term.prefix == SHARED else components, model, specification, rows)

        for term in self.covariate_terms:
            add(term)
        offset = rows.offsets[self.name]
        if np.ndim(offset) or offset:
            components["offset"] = Target(rows.size, pt.as_tensor_variable(np.asarray(offset, float)), [])
        for term in self.terms:
            if not term.is_covariate_effect:
                add(term)
        components |= {SHARED + label: target for label, target in shared_components.items()}
        return {self.prefix + label: target for label, target in components.items()}
