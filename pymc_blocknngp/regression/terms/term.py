"""`Term`: the interface between a regression and one summand of a linear predictor."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.joint import Regressors
from pymc_blocknngp.inference.prediction.streaming import Summand, Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.rows import Design, Rows, TermKey
from pymc_blocknngp.regression.terms.specification import Specification

ParameterBuilder = Callable[[str, Prior], object]  # adds the parameter of this name to the present model


class Covariates(NamedTuple):
    """What terms see of some complete rows.

    `table` has the columns that the fit uses, and `values` each term's evaluated `expression`, by its label. `fixed` is
    the design of the formula's fixed terms. `levels` has the fitted labels of each column that has some, and `dated`
    the kind of time of each column of dates, which `table` holds as days. `by` has the design of each term's
    `by_formula`, by its label.
    """

    table: pd.DataFrame
    values: pd.DataFrame
    fixed: pd.DataFrame
    levels: Mapping[str, pd.Index]
    dated: Mapping[str, str]
    by: Mapping[str, pd.DataFrame]


class Dimension(NamedTuple):
    """The name and the labels of a vector variable's axis."""

    name: str
    labels: list[str] | list[int]


class NewLevels(NamedTuple):
    """A term's effects that were not fitted: each row's prior `sd`, and `codes` that are equal where rows share one.

    The effects are independent, or else a Markov chain in the order of their codes, and each then has its entry of
    `correlations` with the one before.
    """

    term: TermKey
    sd: Tensor
    codes: np.ndarray
    correlations: Tensor | None = None


class Term(abc.ABC):
    """A term learns from the table, gives its design and priors, adds itself to the model, and describes itself.

    Its variables' names start with the `prefix` of its linear predictor. Predictors share a term by holding terms with
    the same `key`. Most methods do nothing by default.
    """

    label: str
    prefix = ""
    is_covariate_effect = True  # whether `Fit.effect` includes it, as it does not a grouping or a field

    @property
    def key(self) -> TermKey:
        return TermKey(self.prefix, type(self).__name__, self.label)

    @property
    def parameter_prefix(self) -> str:
        """What the names of its parameters start with."""
        return self.prefix

    def learn(self, covariates: Covariates) -> None:
        """Keep what the fitted rows decide, such as knots or levels. A saved fit learns it again when it is opened."""
        return

    def design(self, covariates: Covariates) -> Design | None:
        """Return the term's arrays for any rows. The other methods find them in `rows.designs[self.key]`."""
        return None

    @abc.abstractmethod
    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        """Return its parameters' priors, by their names in the model."""

    def dimensions(self, rows: Rows) -> dict[str, Dimension]:
        """Return the axis of each of its vector variables."""
        return {}

    def parameter_builders(self, specification: Specification) -> dict[str, ParameterBuilder]:
        """Return a function for each parameter that needs more than `Prior.add`."""
        return {}

    def first_guess(self) -> dict[str, np.ndarray | float]:
        """Return values of PyMC's value variables from which to look for the mode, if the priors' would not do."""
        return {}

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        """Add its effects to a model that has its parameters."""
        return

    def fitted_value(self, model: pm.Model, specification: Specification, rows: Rows) -> Tensor | None:
        """Return what it adds to the predictor at some of the fitted rows, which takes no kriging."""
        return self.value(model, rows)

    def value(self, model: pm.Model, rows: Rows) -> Tensor | None:
        """Return what it adds to the predictor at any rows, or None if that takes kriging or is nothing."""
        return None

    def regressors(self, model: pm.Model, rows: Rows) -> Regressors | None:
        """Return its `value` as a dense matrix and its coefficients, if it is one: joint draws are then faster."""
        return None

    def new_levels(self, model: pm.Model, rows: Rows) -> list[NewLevels]:
        """Return independent sets of the effects that these rows need and the fit has not seen."""
        return []

    def summands(self, model: pm.Model, specification: Specification, rows: Rows) -> list[Summand]:
        """Return the fields that must be kriged to these rows."""
        return []

    @abc.abstractmethod
    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        """Enter what it adds to the predictor under the name that `Fit.components` shows."""

    def hidden_variables(self) -> set[str]:
        """Return the names of its variables that the summary leaves out."""
        return set()

    def summary_names(self, specification: Specification) -> dict[str, list[str]]:
        """Return the variables that the summary shows in place of any of its sampled ones."""
        return {}

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws for further rows of the summary, from the draws of its other rows."""
        return {}

    def implied_parameters(
        self, given: Mapping[str, float], draws: Mapping[str, np.ndarray], specification: Specification
    ) -> dict[str, np.ndarray]:
        """Return draws of its sampled parameters under which its derived quantities have any values that are `given`.

        This undoes `derived_quantities`, for `Fit.simulate`. `draws` has the summary's other rows.
        """
        return {}

    def redraw_effects(self, draws: Draws, fixed: set[str], rng: np.random.Generator) -> None:
        """Replace its effects in `draws` by some from their prior, if a parameter of that prior is `fixed`."""
        return

    def description(self, specification: Specification) -> str | None:
        """Return a line for the fit's repr, if the formula does not describe it."""
        return None


AnyTerm = TypeVar("AnyTerm", bound=Term)


def distinct_terms(terms: Iterable[AnyTerm]) -> list[AnyTerm]:
    """Return the terms in their order, with a shared one only where it first comes."""
    by_key: dict[TermKey, AnyTerm] = {}
    for term in terms:
        by_key.setdefault(term.key, term)
    return list(by_key.values())


class FormulaTerm(Term):
    """A term that is written in a formula, and is saved as that text. `terms/registry.py` lists the kinds."""

    function: str | None = None  # the name that it is written with, as "s" is for s(x)
    advice = ""  # for the error when that function is used inside another term
    expression: str | None = None  # a formula's term for the one column of numbers that it needs, if any
    by_formula: str | None = None  # a formula's right side for further columns that it needs, such as those of by=
    grouping_columns: tuple[str, ...] = ()  # the columns that it needs as labels
    time_columns: tuple[str, ...] = ()  # those that it needs as times, which may be dates
    width = 0  # the most dense columns that its design may have for each of `by_formula`; it bounds a file's work

    @classmethod
    @abc.abstractmethod
    def parse(cls, text: str) -> Sequence[Self]:
        """Return the terms that one summand of a formula stands for, or none if it is of another kind.

        It must not evaluate the text, which may come from a file.
        """

    @classmethod
    def distinct(cls, terms: Sequence[Self]) -> list[Self]:
        """Return one predictor's terms of this kind without repeats."""
        by_label: dict[str, Self] = {}
        for term in terms:
            if vars(by_label.setdefault(term.label, term)) != vars(term):
                raise ValueError(f"the formula has {term.label} twice, with different arguments; keep one")
        return list(by_label.values())

    def unpenalised(self, covariates: Covariates) -> dict[str, np.ndarray]:
        """Return any columns that the fixed effects must span, by the names that their coefficients would have."""
        return {}

    def level_count(self) -> int:
        """Return how many of its effects have a sparse design."""
        return 0

    def reserved_names(self) -> set[str]:
        """Return the names, without the prefix, that no field may have."""
        return {self.label}
