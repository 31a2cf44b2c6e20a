"""From tables to a regression's arrays, under the levels, knots and centres that were learnt from the fitted rows."""

import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.graph.sites import lonlat_to_xyz
from pymc_blocknngp.regression.barriers.embedding import Embedding
from pymc_blocknngp.regression.datasets.columns import ColumnTypes, new_columns, typed
from pymc_blocknngp.regression.datasets.declaration import DISPERSION, Declaration, RightSide
from pymc_blocknngp.regression.datasets.georeference import with_fitted_coordinates
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.families.family import MEAN
from pymc_blocknngp.regression.tables.containers import as_table
from pymc_blocknngp.regression.tables.labels import labels
from pymc_blocknngp.regression.tables.table import is_categorical
from pymc_blocknngp.regression.terms.areal_term import ArealTerm
from pymc_blocknngp.regression.terms.field import is_common
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.grouping import Grouping
from pymc_blocknngp.regression.terms.levels import level_codes
from pymc_blocknngp.regression.terms.rows import NewRows, Rows, embedded_column
from pymc_blocknngp.regression.terms.term import Covariates, Term

_RESPONSE, _DESIGN = 0, 1  # the two sides of a `Formula`


def require_in_rows(holds: np.ndarray, among: np.ndarray, fault: str, remedy: str) -> None:
    """Raise unless something holds in all rows. They are the true entries of `among` in the user's table."""
    if not holds.all():
        offending = among.copy()
        offending[among] = ~holds
        raise ValueError(f"{fault} in {first_rows(offending)}; {remedy}")


def _is_missing(values: pd.Series) -> np.ndarray:
    """Return which rows have no label, or no finite number."""
    return values.isna().to_numpy() if is_categorical(values) else ~np.isfinite(values.to_numpy())


def _is_finite(covariates: Covariates) -> pd.DataFrame:
    """Return a column of flags for each column of the fixed design, and for each term's expression."""
    designs = [covariates.fixed, covariates.values, *covariates.by.values()]
    return pd.concat([np.isfinite(design) for design in designs], axis=1).astype(bool)


def _taken(by_predictor: Mapping[str, Covariates], is_taken: np.ndarray) -> dict[str, Covariates]:
    """Return each linear predictor's covariates in some of the rows."""
    return {
        name: covariates._replace(
            table=covariates.table[is_taken],
            values=covariates.values[is_taken],
            fixed=covariates.fixed[is_taken],
            by={label: design[is_taken] for label, design in covariates.by.items()},
        )
        for name, covariates in by_predictor.items()
    }


class Encoder:
    """Turns tables into `Rows`, once its three `learn` methods have seen the fitted rows, in their order.

    `template` has no rows, but the fitted columns' types and categories. `levels` has the labels that were fitted.
    Among several responses, `time_levels` has all their labels of a field's copies, and `shared` encodes shared terms.
    `embeddings` give the coordinates of the fields that have a barrier, by their names.
    """

    def __init__(self, declaration: Declaration, types: ColumnTypes, template: pd.DataFrame) -> None:
        self.declaration = declaration
        self.formulas = declaration.formulas
        self.roles = declaration.roles
        self.types = types
        self.template = template
        self.levels: dict[str, pd.Index] = {}
        self.time_levels: dict[str, pd.Index] = {}
        self.embeddings: dict[str, Embedding] = {}
        self.shared: Encoder | None = None
        self.predictors: dict[str, LinearPredictor] = {}

    def learn_levels(self, table: pd.DataFrame, kept: np.ndarray) -> None:
        """Check the fitted rows, drop their unused categories in place, and keep the levels."""
        for name in table:
            fault = f"column '{name}' is missing or infinite"
            require_in_rows(~_is_missing(table[name]), kept, fault, "drop or fill those rows")
        for name in table:
            if is_categorical(table[name]):
                table[name] = table[name].cat.remove_unused_categories()
            if is_categorical(table[name]) or name in self.declaration.labelled_columns:
                self.levels[name] = labels(table[name]).categories
        for name in self.declaration.multiplier_columns:
            if np.ptp(table[name].to_numpy()) == 0:
                raise ValueError(f"a field's by='{name}' is constant, so no effect of it can vary; leave by= out")

    def learn_response(self, table: pd.DataFrame, kept: np.ndarray) -> pd.Series:
        """Return the fitted rows' checked responses, named by the formula's left side. Named classes count from 0."""
        classes = self.named_classes()
        if classes is not None:
            return table[classes.name].cat.codes.astype(float).rename(classes.name)
        typed_table = typed(table, self.formulas.response_columns, self.types, self.formulas)
        response = self.formulas.response.matrix(_RESPONSE, typed_table)
        if response.shape[1] != 1:
            raise ValueError(f"the formula must have one response; it has {list(response)}")
        _require_finite(np.isfinite(response), kept)
        if self.types.known:
            self.formulas.response.check_rowwise(_RESPONSE, typed_table)
        return response.iloc[:, 0]

    def named_classes(self) -> pd.Index | None:
        """Return the response's classes, under its name, if it is an ordinal one that does not hold numbers."""
        for name in self.formulas.response_columns:
            is_named = self.types.kinds.get(name) == "ordered" and name in self.formulas.bare_columns
            if self.declaration.family.has_classes and is_named and name in self.levels:
                return self.levels[name].rename(name)
        return None

    def learn_terms(self, table: pd.DataFrame, kept: np.ndarray) -> dict[str, Covariates]:
        """Make the linear predictors. Return each one's covariates at the fitted rows."""
        typed_table = self._typed(table)
        by_predictor = {}
        for name, side in self.formulas.sides.items():
            by_predictor[name] = self._covariates(side, table, typed_table, side.labels)
            _require_finite(_is_finite(by_predictor[name]), kept)
            if self.types.known:
                for formula in side.formulas():
                    formula.check_rowwise(_DESIGN, typed_table)
        for name, side in self.formulas.sides.items():
            self.predictors[name] = self._predictor(name, side, by_predictor[name])
        return by_predictor

    def _predictor(self, name: str, side: RightSide, covariates: Covariates) -> LinearPredictor:
        """Return one linear predictor. The argument groups= adds to every one that shares the first formula."""
        prefix = self.declaration.prefix
        if name == DISPERSION:
            return LinearPredictor(name, f"{prefix}{self.declaration.family.dispersion}_", side, [], [], covariates)
        if name != MEAN:
            prefix += f"{name}_"
        groups = [Grouping((column,)) for column in self.roles.groups if side.text == self.formulas.text]
        own_fields = {label: field for label, field in self.declaration.fields.items() if not is_common(field)}
        fields = [FieldTerm(label, field, self.roles.lonlat) for label, field in own_fields.items()]
        areas = [ArealTerm(label, areal) for label, areal in self.declaration.areas.items()]
        return LinearPredictor(name, prefix, side, groups, fields, covariates, areas)

    def _typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates in the types that the formulas must see."""
        return typed(table, self.formulas.computed_covariates, self.types, self.formulas)

    def _covariates(
        self, side: RightSide, table: pd.DataFrame, typed_table: pd.DataFrame, wanted: Container[str]
    ) -> Covariates:
        """Evaluate a side's fixed terms, and the formulas of the `wanted` labels. Some values may not be finite."""
        values = {}
        for label, formula in side.expressions.items():
            if label not in wanted:
                continue
            matrix = formula.matrix(_DESIGN, typed_table)
            if matrix.shape[1] != 1 or formula.has_labels:
                raise ValueError(
                    f"the term '{label}' needs one column of numbers, but gets labels or several columns from "
                    f"{formula.covariate_columns}. For an effect of each label write (1 | g) or (1 | g:h)"
                )
            values[label] = matrix.to_numpy()[:, 0]
        return Covariates(
            table=table,
            values=pd.DataFrame(values, pd.RangeIndex(len(table)), dtype=float),
            fixed=side.fixed.matrix(_DESIGN, typed_table),
            levels=self.levels,
            dated=self.types.dated(),
            by={label: formula.matrix(_DESIGN, typed_table) for label, formula in side.by.items() if label in wanted},
        )

    def named_offsets(self, name: str, covariates: Covariates) -> dict[str, np.ndarray]:
        """Return the parts of one predictor's offset, by the names that the user gave them."""
        offsets = {}
        if name == self.declaration.family.exposed_predictor and self.roles.offset is not None:
            offsets[self.roles.offset] = covariates.table[self.roles.offset].to_numpy()
        for label in self.formulas.sides[name].offsets:
            offsets[label] = covariates.values[label].to_numpy()
        return offsets

    def rows(self, by_predictor: Mapping[str, Covariates], among: np.ndarray) -> Rows:
        """Return the arrays of complete rows, which are the true entries of `among` in the user's table."""
        rows = self._bare_rows(by_predictor[MEAN].table, among)
        for name, covariates in by_predictor.items():
            rows.offsets[name] = sum(self.named_offsets(name, covariates).values(), np.array(0.0))
            _add_designs(rows, self.predictors[name].own_terms, covariates)
        return rows

    def _bare_rows(self, table: pd.DataFrame, among: np.ndarray) -> Rows:
        """Return checked rows that have no offsets or designs yet."""
        roles = self.roles
        trials = table[roles.trials].to_numpy() if roles.trials in table else np.array(1.0)
        noise_sd = table[roles.noise_sd].to_numpy() if roles.noise_sd in table else np.array(0.0)
        is_count = (trials >= 0) & (trials % 1 == 0)
        require_in_rows(is_count, among, f"column '{roles.trials}' is not a count", "mend them")
        require_in_rows(noise_sd >= 0, among, f"column '{roles.noise_sd}' is negative", "it must be an sd")
        sites = table[roles.sites].to_numpy(float)
        if roles.lonlat and roles.sites:
            remedy = f"are the columns swapped? sites={roles.sites} must be [longitude, latitude]"
            require_in_rows(np.abs(sites[:, 1]) <= 90, among, f"the latitude '{roles.sites[1]}' is beyond ±90", remedy)
            sites = lonlat_to_xyz(*sites.T)
        columns = {}
        for name in (*self.declaration.time_columns, *self.declaration.multiplier_columns):
            values = table[name]
            if is_categorical(values):
                values = level_codes(values, self.time_levels.get(name, self.levels[name]))
            columns[name] = np.asarray(values, float)
        return Rows(np.ascontiguousarray(sites), columns, trials, noise_sd**2, offsets={}, designs={})

    def as_fitted(self, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """Return these columns of another table in the form of the fitted ones."""
        return new_columns(table, names, self.template, self.types, self.declaration.labelled_columns)

    def responses_in(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of another table have a response, and its values there."""
        columns = self.as_fitted(table, self.formulas.response_columns)
        is_present = columns.notna().all(axis=1).to_numpy()
        if not is_present.any():
            return is_present, np.empty(0)
        typed_table = typed(columns[is_present], self.formulas.response_columns, self.types, self.formulas)
        return is_present, self.formulas.response.matrix(_RESPONSE, typed_table).to_numpy()[:, 0]

    def new_rows(self, data: Any, with_trials: bool = True) -> NewRows:
        """Encode a user's table. Rows that lack a value, or in which a term is not finite, are marked incomplete."""
        table = with_fitted_coordinates(as_table(data, "new_data"), data, self.roles)
        own = self._embedded(self._own_rows(table, with_trials))
        if self.shared is None:
            return own
        own, shared = NewRows.complete_in_all([own, self.shared.new_rows(table)])
        if own.rows is not None and shared.rows is not None:
            own.rows.designs.update(shared.rows.designs)
        return own

    def _embedded(self, new: NewRows) -> NewRows:
        """Add the coordinates of the fields that have a barrier. Rows that lie well inside one become incomplete."""
        if new.rows is None or not self.embeddings:
            return new
        is_wet = np.ones(new.rows.size, bool)
        for label, embedding in self.embeddings.items():
            coordinates = new.rows.columns[embedded_column(label)] = embedding(new.rows.sites)
            is_wet &= np.isfinite(coordinates[:, 0])
        if is_wet.all():
            return new
        complete = new.complete.copy()
        complete[complete] = is_wet
        fault = (
            f"the sites lie well inside the barrier, or outside the domain, in {first_rows(new.complete ^ complete)}"
        )
        rows = new.rows.take(is_wet) if is_wet.any() else None
        return NewRows(new.labels, complete, rows, "; and ".join(filter(None, (new.fault, fault))))

    def _own_rows(self, table: pd.DataFrame, with_trials: bool) -> NewRows:
        """Encode a table that has the fitted coordinates, for all but the shared terms."""
        columns = self.as_fitted(table, self._columns_to_read(table, with_trials))
        is_missing = pd.DataFrame({name: _is_missing(columns[name]) for name in columns}, columns.index, dtype=bool)
        complete = ~is_missing.any(axis=1).to_numpy()
        faulty = list(is_missing.columns[is_missing.any()])
        columns = columns[complete].reset_index(drop=True)
        rows = None
        if len(columns):
            self._match_levels(columns)
            typed_table = self._typed(columns)
            sides = self.formulas.sides.items()
            by_predictor = {name: self._covariates(side, columns, typed_table, side.labels) for name, side in sides}
            is_finite = pd.concat([_is_finite(covariates) for covariates in by_predictor.values()], axis=1)
            faulty += list(dict.fromkeys(is_finite.columns[~is_finite.all(axis=0).to_numpy(bool)]))
            is_usable = is_finite.all(axis=1).to_numpy(bool)
            complete[complete] = is_usable
            if is_usable.any():
                rows = self.rows(_taken(by_predictor, is_usable), complete)
                self._warn_of_unknown_labels(columns, is_usable)
        return NewRows(table.index, complete, rows, _describe_fault(faulty, complete))

    def _columns_to_read(self, table: pd.DataFrame, with_trials: bool) -> list[str]:
        """Return the columns to read: not an absent noise sd, nor trials that nothing needs."""
        optional = set()
        if self.roles.noise_sd not in table.columns:
            optional.add(self.roles.noise_sd)
        used_by_terms = {*self.formulas.covariate_columns, *self.declaration.multiplier_columns}
        if not with_trials and self.roles.trials not in used_by_terms:
            optional.add(self.roles.trials)
        return [name for name in self.declaration.needed_columns if name not in optional]

    def _warn_of_unknown_labels(self, columns: pd.DataFrame, is_usable: np.ndarray) -> None:
        """Warn of a grouping column with no fitted label. New combinations of known labels are no sign of a slip."""
        terms = [term for predictor in self.predictors.values() for term in predictor.formula_terms]
        for name in dict.fromkeys(term.grouping_columns[0] for term in terms if len(term.grouping_columns) == 1):
            levels = self.levels[name]
            if (level_codes(columns[name][is_usable], levels) >= len(levels)).all():
                warn(
                    f"no new row matches any fitted level of the group '{name}', so all get effects from its prior. "
                    f"New labels: {list(labels(columns[name]).categories[:3])}; fitted: {list(levels[:3])}"
                )

    def _match_levels(self, columns: pd.DataFrame) -> None:
        """Give the covariates that hold text their fitted categories, in place. A level that is new is refused."""
        for name in self.formulas.computed_covariates:
            if not is_categorical(columns[name]):
                continue
            columns[name] = columns[name].cat.remove_unused_categories()
            if self.types.kinds.get(name, "text") in ("text", "ordered"):
                unseen = columns[name].cat.categories.difference(self.levels[name])
                if len(unseen):
                    raise ValueError(f"column '{name}' has levels that the fit did not see: {list(unseen[:5])}")
                columns[name] = columns[name].cat.set_categories(self.levels[name])

    def covariate_rows(self, table: pd.DataFrame, offsets: Mapping[str, float]) -> tuple[np.ndarray, Rows]:
        """Return where a made-up table's terms are finite, and there the arrays of the covariates' effects alone."""
        self._match_levels(table)
        typed_table = self._typed(table)
        if self.roles.trials:
            table = table.assign(**{self.roles.trials: 1.0})  # a median of trials need not be a count
        by_predictor = {}
        for name, side in self.formulas.sides.items():
            wanted = [term.label for term in side.terms if term.is_covariate_effect]
            by_predictor[name] = self._covariates(side, table, typed_table, wanted)
        is_usable = np.all([_is_finite(covariates).all(axis=1) for covariates in by_predictor.values()], axis=0)
        rows = self._bare_rows(table[is_usable], is_usable)
        rows = rows._replace(trials=1.0, noise_variance=0.0, offsets=dict(offsets))
        for name, covariates in _taken(by_predictor, is_usable).items():
            terms = [term for term in self.predictors[name].own_terms if term.is_covariate_effect]
            _add_designs(rows, terms, covariates)
        return is_usable, rows


def _add_designs(rows: Rows, terms: Iterable[Term], covariates: Covariates) -> None:
    """Enter the design of each term that has one into the rows."""
    for term in terms:
        design = term.design(covariates)
        if design is not None:
            rows.designs[term.key] = design


def _require_finite(is_finite: pd.DataFrame, kept: np.ndarray) -> None:
    """Raise for the first term, a column of these flags, that is not finite in some fitted row."""
    for name, holds in is_finite.items():
        require_in_rows(holds.to_numpy(), kept, f"the term '{name}' is not finite", "check its transformation")


def _describe_fault(faulty: list[str], complete: np.ndarray) -> str | None:
    """Return what is wrong with the incomplete rows, given the names of the columns and terms that are at fault."""
    if not faulty:
        return None
    fault = "missing or infinite"
    if any(re.search(r"\b(bs|cr|cc|cs)\(", name) for name in faulty):
        fault += ", or beyond the range that the spline was fitted on,"
    return f"{faulty} are {fault} in {first_rows(~complete)}"
