"""The fitted rows of a regression."""

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_blocknngp.notices import warn
from pymc_blocknngp.regression.barriers.embedding import Embedding
from pymc_blocknngp.regression.datasets.columns import ColumnTypes
from pymc_blocknngp.regression.datasets.declaration import DISPERSION, Declaration
from pymc_blocknngp.regression.datasets.encoder import Encoder, require_in_rows
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.datasets.outcomes import Outcome
from pymc_blocknngp.regression.datasets.reading_marks import read_marks
from pymc_blocknngp.regression.datasets.shared_formula import SharedFormula
from pymc_blocknngp.regression.datasets.typical import varied_tables
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.regression.terms.collinearity import collinear
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.levels import level_codes
from pymc_blocknngp.regression.terms.rows import NewRows, Rows, embedded_column
from pymc_blocknngp.regression.terms.term import Term

_EFFECT_POINTS = 100  # across a covariate's range


def _rounded_counts(y: np.ndarray) -> np.ndarray:
    """Return counts with rounding errors removed. One that was computed, as a share times its trials, has some."""
    whole = np.round(y)
    tolerance = np.clip(2e-7 * whole, 1e-9, 1e-3)  # single precision's
    return np.where(np.abs(y - whole) <= tolerance, whole, y)


class Dataset:
    """The responses `y` and the arrays `rows` of the rows that were `kept`, which are those that have a response.

    `columns` and `types` come from `fitted_columns`, and are all that a saved fit needs of the table. `offsets` has the
    parts of the first formula's offset by name, and `label` is the formula's left side. `marks` has the rows' weights
    and censoring.
    """

    sample: pd.DataFrame | None = None  # the rows that fixed the design, if they are not these
    shared: SharedFormula | None = None  # the terms that it has in common with other responses

    def __init__(self, declaration: Declaration, columns: pd.DataFrame, types: ColumnTypes) -> None:
        self.declaration = declaration
        self.family = declaration.family
        self.roles = declaration.roles
        self.prefix = declaration.prefix
        self.columns = columns
        response_columns = declaration.formulas.response_columns
        self.kept = columns[response_columns].notna().all(axis=1).to_numpy()
        if not self.kept.any():
            raise ValueError(f"the response {response_columns} has no values")
        table = columns[self.kept].reset_index(drop=True)
        self.encoder = Encoder(declaration, types, columns[:0])
        self.encoder.learn_levels(table, self.kept)
        response = self.encoder.learn_response(table, self.kept)
        self.label = str(response.name)
        self.y = _rounded_counts(response.to_numpy()) if self.family.is_count else response.to_numpy()
        classes = self.encoder.named_classes()
        self.family = self.family.with_classes(self.y, None if classes is None else list(classes))
        self.marks = read_marks(declaration.formulas, table, self.kept)
        covariates = self.encoder.learn_terms(table, self.kept)
        self.predictors = self.encoder.predictors
        self.rows = self.encoder.rows(covariates, self.kept)
        for field in self.fields():
            field.learn_start(self.rows)
        exposed = self.family.exposed_predictor
        self.offsets = self.encoder.named_offsets(exposed, covariates[exposed])
        self._check_response()
        self._check_ranks()

    @property
    def datasets(self) -> list["Dataset"]:
        """Itself alone, so that it can stand where a `Study` of several does."""
        return [self]

    @property
    def exposed_predictor(self) -> LinearPredictor:
        return self.predictors[self.family.exposed_predictor]

    @property
    def needed_columns(self) -> list[str]:
        """The columns that new rows may have to hold, for its own terms and for shared ones."""
        of_shared = [] if self.shared is None else self.shared.declaration.needed_columns
        return list(dict.fromkeys([*self.declaration.needed_columns, *of_shared]))

    def share(self, shared: SharedFormula, rows: Rows) -> None:
        """Take on the shared terms, whose designs at the fitted rows are in `rows`."""
        self.shared = shared
        self.encoder.shared = shared.encoder
        self.exposed_predictor.shared_terms += shared.predictor.terms
        self.rows.designs.update(rows.designs)

    def use_time_levels(self, name: str, levels: pd.Index) -> None:
        """Number the labels of a field's copies by these levels, which other responses use too."""
        self.encoder.time_levels[name] = levels
        self.rows.columns[name] = level_codes(self.columns[name][self.kept], levels).astype(float)

    def use_embedding(self, label: str, embedding: Embedding) -> None:
        """Give the field of this name the coordinates that go round its barrier."""
        self.encoder.embeddings[label] = embedding
        self.rows.columns[embedded_column(label)] = embedding(self.rows.sites)
        for field in self.fields():
            if field.label == label:
                field.has_barrier = True

    def outcomes(self) -> list[Outcome]:
        """Return the outcomes that the family makes of `y`. The first has the mean's predictor."""
        outcomes = []
        for names, family, positions, y in self.family.observations(self.y):
            dispersion = self.predictors.get(DISPERSION) if MEAN in names else None
            predictors = [self.predictors[name] for name in names]
            marks = self.marks.take(positions)
            outcomes.append(Outcome(family, predictors, dispersion, self.rows, positions, y, self.prefix, marks))
        return outcomes

    def prefixes(self) -> list[str]:
        """Return what the names of its parameters start with, one text for each of the family's predictors."""
        return [self.predictors[name].prefix for name in self.family.predictors]

    def offset(self, rows: Rows) -> np.ndarray:
        """Return the first formula's offset at any rows. Under a log link, it is the logarithm of their exposure."""
        return self.exposed_predictor.offset(rows)

    def default_priors(self) -> dict[str, Prior]:
        return {name: prior for outcome in self.outcomes() for name, prior in outcome.default_priors().items()}

    def terms(self) -> list[Term]:
        """Return the terms of all the linear predictors."""
        return [term for predictor in self.predictors.values() for term in predictor.terms]

    def fields(self) -> list[FieldTerm]:
        """Return the field terms of all the linear predictors. A hurdle has each field twice."""
        return [field for predictor in self.predictors.values() for field in predictor.fields]

    def subset(self, positions: np.ndarray | slice) -> "Dataset":
        """Return these positions among the kept rows, with the levels, knots and centres of the whole."""
        part = copy.copy(self)
        part.y = self.y[positions]
        part.marks = self.marks.take(positions)
        part.rows = self.rows.take(positions)
        part.kept = np.zeros_like(self.kept)
        part.kept[np.flatnonzero(self.kept)[positions]] = True
        part.offsets = {name: offset[positions] for name, offset in self.offsets.items()}
        return part

    def restricted(self, positions_in: Callable[["Dataset"], np.ndarray]) -> "Dataset":
        """Return the `subset` that a function chooses, as a `Study` does for each of its datasets."""
        return self.subset(positions_in(self))

    def widened(self, columns: pd.DataFrame) -> "Dataset":
        """Return more rows, under the levels, knots and centres that the formulas learnt from these."""
        whole = Dataset(self.declaration, columns, self.encoder.types)
        whole.sample = self.columns
        return whole

    def varied(self, column: str, count: int = _EFFECT_POINTS) -> tuple[pd.Index, Rows]:
        """Return values across a column's fitted range, and rows for them in which all else is typical."""
        sources = [(self.encoder, self.columns[self.kept])]
        if self.shared is not None:
            sources.append((self.shared.encoder, self.shared.columns))
        values, tables = varied_tables(sources, column, count)
        offsets = {name: float(np.median(offset)) for name, offset in self.rows.offsets.items()}
        encodings = []
        for (encoder, _), table in zip(sources, tables, strict=True):
            is_usable, rows = encoder.covariate_rows(table, offsets)
            encodings.append(NewRows(values, is_usable, rows, fault=None))
        own, *others = NewRows.complete_in_all(encodings)
        assert own.rows is not None
        for other in others:
            own.rows.designs.update(other.rows.designs if other.rows is not None else {})
        return values[own.complete], own.rows

    def _check_response(self) -> None:
        """Refuse responses that the family cannot have, or that do not vary."""
        family = self.family
        fault = f"the response '{self.label}' is outside the {family.name} family's support"
        require_in_rows(family.supports(self.y, self.rows.trials), self.kept, fault, f"it must hold {family.support}")
        family.check_response(self.y, self.label)
        shares = self.y / np.maximum(self.rows.trials, 1)
        if np.ptp(shares) == 0 and (self.roles.trials is None or shares[0] in (0, 1)):
            detail = "" if self.y.any() else " at zero, as for a species that was never seen"
            raise ValueError(f"the response '{self.label}' is constant{detail}, so there is nothing to fit")

    def _check_ranks(self) -> None:
        """Refuse collinear covariates, and warn of those that are so in the rows of a response that has only some."""
        for name, predictor in self.predictors.items():
            tied = collinear(predictor.fixed.matrix(self.rows), predictor.fixed.coefficients)
            if tied:
                whose = "formula" if name == MEAN else f"{name}'s formula"
                raise ValueError(f"the covariates {tied} are collinear; drop one of them from the {whose}")
        for outcome in self.outcomes():
            if len(outcome.y) == len(self.y):
                continue
            fixed = outcome.predictors[0].fixed
            tied = collinear(fixed.matrix(self.rows)[outcome.positions], fixed.coefficients)
            if tied:
                warn(
                    f"the rows where '{self.label}' is positive cannot determine the coefficients {tied}, so those "
                    "follow their priors. Merge the levels that have only zeros, or drop the term"
                )
