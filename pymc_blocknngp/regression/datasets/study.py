"""`Study`: the datasets of several responses, joined by the terms that they share."""

import copy
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fields_in, fitted_rows_of
from pymc_blocknngp.regression.datasets.shared_formula import SharedFormula
from pymc_blocknngp.regression.priors import PredictorScale, Prior, owning_prefix
from pymc_blocknngp.regression.tables.times import WORDS
from pymc_blocknngp.regression.terms.collinearity import collinear_given
from pymc_blocknngp.regression.terms.factor_term import FactorTerm
from pymc_blocknngp.regression.terms.field import Field, is_common
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.fixed import COMMUNITY_SLOPE_WIDTH
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.term import Term


class Study:
    """The `datasets` by their responses' names, all the user's `named_fields`, and any `shared` formula.

    It gives each dataset its shared terms. A shared field or formula enters the predictor that takes the offset, so
    under a log link it multiplies the expected response, a hurdle's too. Factors enter every predictor.
    """

    prefix = ""  # its summary shows every parameter under its full name

    def __init__(
        self, datasets: Mapping[str, Dataset], named_fields: Mapping[str, Field], shared: SharedFormula | None
    ) -> None:
        self.by_name = dict(datasets)
        self.named_fields = named_fields
        self.shared = shared
        self.shared_terms: list[Term] = []
        self._align_times()
        if shared is not None:
            self._share_formula(shared)
            self._identify_coefficients(shared)
        for label, field in named_fields.items():
            if is_common(field):
                self._share_field(label, field)

    @property
    def datasets(self) -> list[Dataset]:
        return list(self.by_name.values())

    def outcomes(self) -> list[Outcome]:
        return [outcome for data in self.datasets for outcome in data.outcomes()]

    def terms(self) -> list[Term]:
        """Return the terms of all the linear predictors. One that is shared comes once for each."""
        return [term for data in self.datasets for term in data.terms()]

    def fields(self) -> list[FieldTerm]:
        return fields_in(self.outcomes())

    def prefixes(self) -> list[str]:
        """Return what the names of the parameters start with: one text for each predictor and each shared term."""
        own = [prefix for data in self.datasets for prefix in data.prefixes()]
        return own + list(dict.fromkeys(term.parameter_prefix for term in self.shared_terms))

    def restricted(self, positions_in: Callable[[Dataset], np.ndarray]) -> "Study":
        """Return the study with a `subset` of each dataset."""
        part = copy.copy(self)
        part.by_name = {name: data.subset(positions_in(data)) for name, data in self.by_name.items()}
        return part

    def default_priors(self) -> dict[str, Prior]:
        """Return the shared terms' priors and then each response's, after checking that their names do not clash."""
        outcomes = self.outcomes()
        scales = {predictor: outcome.scale(predictor) for outcome in outcomes for predictor in outcome.predictors}
        by_owner: list[tuple[list[str], dict[str, Prior]]] = []
        for term in self.shared_terms:
            of_holders = [scale for predictor, scale in scales.items() if predictor.holds(term)]
            priors = term.default_priors(fitted_rows_of(term, outcomes), _joint_scale(of_holders))
            by_owner.append(([term.parameter_prefix], priors))
        by_owner += [(data.prefixes(), data.default_priors()) for data in self.datasets]

        prefixes = self.prefixes()
        for own_prefixes, priors in by_owner:
            for name in priors:
                prefix = owning_prefix(name, prefixes)
                if prefix not in own_prefixes or prefixes.count(prefix) > 1:
                    raise ValueError(
                        f"the parameter '{name}' could belong to two parts of the model, as the name "
                        f"'{prefix.removesuffix('_')}' starts it; rename that response or field"
                    )
        return {name: prior for _, priors in by_owner for name, prior in priors.items()}

    def _align_times(self) -> None:
        """Make the fields' times mean the same in every table. Those that are labels get one list of levels."""
        names = dict.fromkeys(name for data in self.datasets for name in data.declaration.time_columns)
        for name in names:
            holders = [data for data in self.datasets if name in data.declaration.time_columns]
            kinds = sorted({data.encoder.types.times[name] for data in holders})
            if len(kinds) > 1:
                words = " and as ".join(WORDS.get(kind, "labels") for kind in kinds)
                raise ValueError(f"the responses' tables hold the time '{name}' as {words}; give all the same type")
            if kinds == ["label"]:
                levels = pd.Index(np.concatenate([data.encoder.levels[name] for data in holders])).unique()
                for data in holders:
                    data.use_time_levels(name, levels)

    def _share_formula(self, shared: SharedFormula) -> None:
        self.shared_terms += shared.predictor.terms
        start = 0
        for data in self.datasets:
            stop = start + len(data.y)
            data.share(shared, shared.rows.take(slice(start, stop)))
            start = stop

    def _identify_coefficients(self, shared: SharedFormula) -> None:
        """Drop an intercept that the others make redundant, and refuse any other collinear coefficients.

        The shared intercept goes if there is one. Otherwise, as with a shared effect for each year, the first
        response's goes, and the others' are then differences from it.
        """
        own = [(data.exposed_predictor.fixed, data.rows) for data in self.datasets]
        fixed = shared.predictor.fixed
        if all(term.spans_constant(rows) for term, rows in own) and fixed.spans_constant(shared.rows):
            with_intercepts = [term for term in (fixed, *(term for term, _ in own)) if term.has_intercept]
            for term in with_intercepts[:1]:
                term.drop_intercept()
        tied = collinear_given(fixed.matrix(shared.rows), [term.matrix(rows) for term, rows in own], fixed.coefficients)
        if tied:
            raise ValueError(
                f"the shared covariates {tied} are collinear with each other, or with the responses' own; drop them "
                "from shared=, or from one response's formula"
            )

    def _share_field(self, label: str, field: Field) -> None:
        holders = [data for data in self.datasets if label in data.declaration.fields]
        lonlat = holders[0].roles.lonlat
        rows = Rows.stacked([data.rows for data in holders])
        if field.factors is None:
            term = FieldTerm(label, field, lonlat)
            term.learn_start(rows)
            for data in holders:
                data.exposed_predictor.shared_terms.append(term)
        else:
            predictors = [data.predictors[name] for data in holders for name in data.family.predictors]
            term = FactorTerm(label, field, lonlat, loaded=[predictor.prefix for predictor in predictors])
            term.learn_start(rows)
            for predictor in predictors:
                predictor.shared_terms.append(term.entering(predictor.prefix))
            for data in holders:
                if not data.family.link.is_linear:
                    for name in data.family.predictors:
                        data.predictors[name].fixed.slope_width = COMMUNITY_SLOPE_WIDTH
        self.shared_terms.append(term)


def _joint_scale(scales: list[PredictorScale]) -> PredictorScale:
    """Return a scale that is wide enough for each of the predictors that share a term."""
    return PredictorScale(
        level=scales[0].level,
        sd=max(scale.sd for scale in scales),
        residual_sd=max(scale.residual_sd for scale in scales),
        residual_sds=tuple(scale.residual_sd for scale in scales),
    )


Data: TypeAlias = Dataset | Study  # all that one model is fitted to
