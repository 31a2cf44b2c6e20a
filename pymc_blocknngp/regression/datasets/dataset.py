"""From a table to the checked arrays of a regression, for the fitted rows and for new ones."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.graph.sites import lonlat_to_xyz
from pymc_blocknngp.regression.datasets.columns import Roles, new_columns, typed
from pymc_blocknngp.regression.datasets.georeference import with_fitted_coordinates
from pymc_blocknngp.regression.datasets.groupings import level_codes
from pymc_blocknngp.regression.datasets.predictors import Predictor, Values, collinear
from pymc_blocknngp.regression.datasets.rows import NewRows, Rows, Terms
from pymc_blocknngp.regression.datasets.typical import varied_table
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.tables.containers import as_table
from pymc_blocknngp.regression.tables.labels import labels
from pymc_blocknngp.regression.tables.table import is_categorical
from pymc_blocknngp.regression.tables.times import as_dates


def group_variable(label: str, part: str) -> str:
    """The name of a group's "effect", "sd" or "level". PyMC and xarray refuse a slash in a name."""
    return f"{label.replace('/', '%2F')}_{part}"


def _is_missing(values: pd.Series) -> np.ndarray:
    return values.isna().to_numpy() if is_categorical(values) else ~np.isfinite(values.to_numpy())


class Dataset:
    """The fitted rows. `columns` is `fitted_columns`' result, and is all that a saved fit needs of the table."""

    sample: pd.DataFrame | None = None  # the rows that fixed the design, if they are not these

    def __init__(self, columns: pd.DataFrame, roles: Roles, formula: Formulas) -> None:
        roles = roles._replace(times=roles.time_kinds())
        self.columns, self.roles, self.formula, self.family = columns, roles, formula, FAMILIES[roles.family]
        self.kept = columns[formula.response_columns].notna().all(axis=1).to_numpy()
        if not self.kept.any():
            raise ValueError(f"the response {formula.response_columns} has no values")
        table = columns[self.kept].reset_index(drop=True)
        for name in table:
            self._require(
                ~_is_missing(table[name]), f"column '{name}' is missing or infinite", "drop or fill those rows"
            )
        self._labelled = {*roles.groups, *formula.group_columns, *formula.factor_columns}
        for name in table:
            if is_categorical(table[name]):
                table[name] = table[name].cat.remove_unused_categories()
        self.levels = {
            name: labels(table[name]).categories
            for name in table
            if name in self._labelled or is_categorical(table[name])
        }
        for name in roles.multipliers:
            if np.ptp(table[name].to_numpy()) == 0:
                raise ValueError(f"a field's by='{name}' is constant, so no effect of it can vary; leave by= out")
        if roles.kinds is None:
            formula.response.read_as_floats()
        self._read_response(table)
        values = self._fitted_values(table)
        # A presence with no formula of its own has the mean's terms.
        is_shared = {key: side.fixed.text == formula.text for key, side in formula.sides.items()}
        self.predictors = {
            key: Predictor(side, values[key], table, self.levels, roles.groups if is_shared[key] else ())
            for key, side in formula.sides.items()
        }
        for predictor in self.predictors.values():
            predictor.coefficients = self.with_dates(predictor.coefficients)
        self.rows = self._rows(table, self._terms(table, values), self.kept)
        self.offsets = {name: table[name].to_numpy() for name in filter(None, [roles.offset])}
        self.offsets |= {name: values["mean"].singles[name].to_numpy() for name in formula.sides["mean"].parts.offsets}
        self._check_response()
        self._check_ranks()

    def _dated_columns(self) -> dict[str, str]:
        """The fields' times that were given as datetimes, and are kept as days since 1970."""
        return {name: kind for name, kind in self.roles.time_kinds().items() if kind in ("naive", "aware")}

    def with_dates(self, coefficients: list[str]) -> list[str]:
        """Coefficients' names, with dates in place of days where the levels of C(...) are a field's times."""
        for column, kind in self._dated_columns().items():
            level = re.compile(rf"(C\({re.escape(str(column))}(?:,[^:]*)?\)\[(?:[A-Z]\.)?)(-?[\d.]+)\]")

            def dated(match: re.Match[str], kind: str = kind) -> str:
                return f"{match[1]}{as_dates([match[2]], kind)[0]}]"

            renamed = [level.sub(dated, name) for name in coefficients]
            if len(set(renamed)) == len(set(coefficients)):
                coefficients = renamed
        return coefficients

    def level_names(self, predictor: Predictor, label: str) -> list[str]:
        """The levels of a random term, as the user knows them."""
        (columns,) = (term.columns for term in predictor.randoms if term.label == label)
        levels = list(predictor.levels[label])
        kind = self._dated_columns().get(columns[0])
        if kind is None or len(columns) > 1:
            return levels
        dates = as_dates(levels, kind)
        return dates if len(set(dates)) == len(levels) else levels

    def _read_response(self, table: pd.DataFrame) -> None:
        own = self._typed(0, table)
        response = self.formula.response.matrix(0, own)
        if response.shape[1] != 1:
            raise ValueError(f"the formula must have one response; it has {list(response)}")
        self._require_finite(np.isfinite(response))
        self.response, self.y = response.columns[0], response.to_numpy()[:, 0]
        if self.roles.kinds is not None:
            self.formula.response.check_rowwise(0, own)
        if self.family.is_count:
            # A count that was computed, such as a share times its trials, is whole only up to rounding.
            whole = np.round(self.y)
            self.y = np.where(np.abs(self.y - whole) <= np.clip(2e-7 * whole, 1e-9, 1e-3), whole, self.y)

    def _fitted_values(self, table: pd.DataFrame) -> dict[str, Values]:
        own, values = self._typed(1, table), {}
        for key, side in self.formula.sides.items():
            values[key] = Values.of(side, own)
            self._require_finite(values[key].finite())
            if self.roles.kinds is not None:
                for each in (side.fixed, *side.singles.values()):
                    each.check_rowwise(1, own)
        return values

    def _typed(self, side: int, table: pd.DataFrame) -> pd.DataFrame:
        names = self.formula.computed_covariates if side else self.formula.response_columns
        return typed(table, names, self.roles, self.formula)

    def _require_finite(self, finite: pd.DataFrame) -> None:
        for name, holds in finite.items():
            self._require(holds.to_numpy(), f"the term '{name}' is not finite", "check its transformation")

    def _require(self, holds: np.ndarray, fault: str, remedy: str, kept: np.ndarray | None = None) -> None:
        """Raise unless something holds in all the rows that were `kept`, counting rows as in the user's table."""
        if not holds.all():
            offending = (self.kept if kept is None else kept).copy()
            offending[offending] = ~holds
            raise ValueError(f"{fault} in {first_rows(offending)}; {remedy}")

    def _terms(self, table: pd.DataFrame, values: dict[str, Values]) -> dict[str, Terms]:
        given = {} if self.roles.offset is None else {"mean": table[self.roles.offset].to_numpy()}
        return {
            key: each.arrays(values[key], table, given.get(key, np.array(0.0))) for key, each in self.predictors.items()
        }

    def _rows(self, table: pd.DataFrame, predictors: dict[str, Terms], kept: np.ndarray) -> Rows:
        roles = self.roles
        trials, noise = (
            table[name].to_numpy() if name in table else np.array(default)
            for name, default in ((roles.trials, 1.0), (roles.noise_sd, 0.0))
        )
        self._require((trials >= 0) & (trials % 1 == 0), f"column '{roles.trials}' is not a count", "mend them", kept)
        self._require(noise >= 0, f"column '{roles.noise_sd}' is negative", "it must be an sd", kept)
        sites = table[roles.sites].to_numpy(float)
        if roles.lonlat and roles.sites:
            swapped = f"are the columns swapped? sites={roles.sites} must be [longitude, latitude]"
            self._require(np.abs(sites[:, 1]) <= 90, f"the latitude '{roles.sites[1]}' is beyond ±90", swapped, kept)
            sites = lonlat_to_xyz(*sites.T)
        columns = {
            name: np.asarray(
                level_codes(table[name], self.levels[name]) if is_categorical(table[name]) else table[name], float
            )
            for name in (*roles.time_kinds(), *roles.multipliers)
        }
        return Rows(np.ascontiguousarray(sites), columns, trials, noise**2, predictors)

    def _check_response(self) -> None:
        fault = f"the response '{self.response}' is outside the {self.roles.family} family's support"
        self._require(self.family.supports(self.y, self.rows.trials), fault, f"it must hold {self.family.support}")
        if self.family.is_hurdle and (self.y.all() or not self.y.any()):
            fault = (
                "no zeros; use a family with no hurdle" if self.y.all() else "only zeros, so there is nothing to fit"
            )
            raise ValueError(
                f"a hurdle needs zeros and positive values, but the response '{self.response}' has {fault}"
            )
        shares = self.y / np.maximum(self.rows.trials, 1)
        if np.ptp(shares) == 0 and (self.roles.trials is None or shares[0] in (0, 1)):
            raise ValueError(f"the response '{self.response}' is constant, so there is nothing to fit")

    def _check_ranks(self) -> None:
        for key, each in self.predictors.items():
            if tied := collinear(self.rows.predictors[key].x, each.coefficients):
                whose = "formula" if key == "mean" else f"{key}'s formula"
                raise ValueError(f"the covariates {tied} are collinear; drop one of them from the {whose}")
        x, names = self.rows.predictors["mean"].x, self.predictors["mean"].coefficients
        if self.family.is_hurdle and (tied := collinear(x[self.y > 0], names)):
            warn(
                f"the rows where '{self.response}' is positive cannot determine the coefficients {tied}, so those "
                "follow their priors. Merge the levels that have only zeros, or drop the term"
            )

    def subset(self, rows: Any) -> "Dataset":
        """These positions among the kept rows, with the levels, knots and centres of the whole."""
        part = copy.copy(self)
        part.y, part.rows, part.kept = self.y[rows], self.rows.take(rows), np.zeros_like(self.kept)
        part.kept[np.flatnonzero(self.kept)[rows]] = True
        part.offsets = {name: each[rows] for name, each in self.offsets.items()}
        return part

    def widened(self, columns: pd.DataFrame) -> "Dataset":
        """More rows, under the levels, knots and centres that the formulas learnt from these."""
        whole = Dataset(columns, self.roles, self.formula)
        whole.sample = self.columns
        return whole

    def needed(self) -> list[str]:
        """The columns that new rows may have to hold."""
        roles = self.roles
        return list(
            dict.fromkeys([*self.formula.covariate_columns, *roles.groups, *roles.numeric(), *roles.time_kinds()])
        )

    def varied(self, column: str, count: int = 100) -> tuple[pd.Index, Rows]:
        """Values across a column's fitted range, and rows with no groups in which all else is typical."""
        choices = list(dict.fromkeys(name for each in self.predictors.values() for name in each.columns))
        if column not in choices:
            raise ValueError(f"no fixed term or smooth uses the column {column!r}; choose among {choices}")
        fitted = self.columns[self.kept]
        shown, table = varied_table(fitted, column, count, self.roles, self.formula)
        self._match_levels(table)
        own = self._typed(1, table)
        values = {key: Values.of(side, own, side.parts.smooths) for key, side in self.formula.sides.items()}
        usable = np.all([each.finite().all(axis=1) for each in values.values()], axis=0)
        predictors = {
            key: each.curves(values[key].take(usable), float(np.median(self.rows.predictors[key].offset)))
            for key, each in self.predictors.items()
        }
        # A median of trials need not be a count.
        plain = table[usable].assign(**dict.fromkeys(filter(None, [self.roles.trials]), 1.0))
        return shown[usable], self._rows(plain, predictors, usable)._replace(trials=1.0, noise_variance=0.0)

    def responses(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of another table have a response, and its values there."""
        new = new_columns(table, self.formula.response_columns, self.columns, self.roles, self._labelled)
        present = new.notna().all(axis=1).to_numpy()
        if not present.any():
            return present, np.empty(0)
        return present, self.formula.response.matrix(0, self._typed(0, new[present])).to_numpy()[:, 0]

    def new_rows(self, data: Any, with_trials: bool = True) -> NewRows:
        table, roles = as_table(data, "new_data"), self.roles
        table = with_fitted_coordinates(table, data, roles)
        used = {*self.formula.covariate_columns, *roles.multipliers}
        optional = {roles.noise_sd} - set(table.columns) | (set() if with_trials else {roles.trials}) - used
        names = [name for name in self.needed() if name not in optional]
        new = new_columns(table, names, self.columns, roles, self._labelled)
        missing = pd.DataFrame({name: _is_missing(new[name]) for name in new}, new.index, dtype=bool)
        complete = ~missing.any(axis=1).to_numpy()
        new, faulty, rows = new[complete].reset_index(drop=True), list(missing.columns[missing.any()]), None
        if len(new):
            self._match_levels(new)
            own = self._typed(1, new)
            values = {key: Values.of(side, own) for key, side in self.formula.sides.items()}
            finite = pd.concat([each.finite() for each in values.values()], axis=1)
            faulty += list(dict.fromkeys(finite.columns[~finite.all(axis=0).to_numpy(bool)]))
            complete[complete] = usable = finite.all(axis=1).to_numpy(bool)
            if usable.any():
                terms = self._terms(new[usable], {key: each.take(usable) for key, each in values.items()})
                rows = self._rows(new[usable], terms, complete)
                self._warn_of_strangers(new, terms)
        splines = any(re.search(r"\b(bs|cr|cc|cs)\(", name) for name in faulty)
        beyond = ", or beyond the range that the spline was fitted on," * splines
        fault = f"{faulty} are missing or infinite{beyond} in {first_rows(~complete)}" if faulty else None
        return NewRows(table.index, complete, rows, fault)

    def _warn_of_strangers(self, new: pd.DataFrame, terms: dict[str, Terms]) -> None:
        codes = {label: each.codes for own in terms.values() for label, each in own.groups.items()}
        groups = {each.columns: each.label for own in self.predictors.values() for each in own.randoms}
        for name, *others in (columns for columns, label in groups.items() if (codes[label] < 0).all()):
            if not others:  # new combinations of known labels are no sign of a slip
                warn(
                    f"no new row matches any fitted level of the group '{name}', so all get effects from its prior. "
                    f"New labels: {list(labels(new[name]).categories[:3])}; fitted: {list(self.levels[name][:3])}"
                )

    def _match_levels(self, new: pd.DataFrame) -> None:
        for name in self.formula.computed_covariates:
            if is_categorical(new[name]):
                new[name] = new[name].cat.remove_unused_categories()
                if (self.roles.kinds or {}).get(name, "text") in ("text", "ordered"):
                    if len(unseen := new[name].cat.categories.difference(self.levels[name])):
                        raise ValueError(f"column '{name}' has levels that the fit did not see: {list(unseen[:5])}")
                    new[name] = new[name].cat.set_categories(self.levels[name])
