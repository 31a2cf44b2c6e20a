"""From a table to the checked arrays of a regression, for the fitted rows and for new ones."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.datasets.columns import Roles, new_columns, typed
from pymc_blocknngp.families.catalogue import FAMILIES
from pymc_blocknngp.formulas.formula import Formula
from pymc_blocknngp.graph.sites import lonlat_to_xyz
from pymc_blocknngp.tables.containers import GEOMETRY, as_table, with_geometry
from pymc_blocknngp.tables.labels import labels, positions
from pymc_blocknngp.tables.table import is_categorical

_LONGITUDE, _LATITUDE = (
    re.compile(rf"(.*[ _.]|decimal)?({name})([ _.].*)?", re.I) for name in ("lon|long|lng|longitude", "lat|latitude")
)


class Rows(NamedTuple):
    """A regression's inputs. `groups` holds each row's level, or −1 for one that was not fitted."""

    sites: np.ndarray
    x: np.ndarray
    offset: np.ndarray | float
    trials: np.ndarray | float
    noise_variance: np.ndarray | float
    groups: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """Rows without groups, one part after another."""
        arrays = (np.concatenate(each) if np.ndim(each[0]) else each[0] for each in list(zip(*parts, strict=True))[:5])
        return cls(*arrays, groups={})  # type: ignore[misc, arg-type]

    def take(self, rows: Any) -> "Rows":
        arrays = (each[rows] if np.ndim(each) else each for each in self[:5])  # type: ignore[index]
        return Rows(*arrays, groups={name: codes[rows] for name, codes in self.groups.items()})  # type: ignore[misc, arg-type]


class NewRows(NamedTuple):
    """A new table's index, which rows are complete, their arrays if there are any, and what the others lack."""

    labels: pd.Index
    complete: np.ndarray
    rows: Rows | None
    fault: str | None


def group_variable(column: str, part: str) -> str:
    """The name of a group's "effect", "sd" or "level". PyMC and xarray refuse a slash in a name."""
    return f"{column.replace('/', '%2F')}_{part}"


def warn_of_degrees(sites: list[str]) -> None:
    if all(any(pattern.fullmatch(str(name)) for name in sites) for pattern in (_LONGITUDE, _LATITUDE)):
        warnings.warn(
            f"sites={sites} look like longitude and latitude, but are taken as plane coordinates. "
            "Give lonlat=True for distances on the globe, in km",
            stacklevel=3,
        )


def warn_of_raw_offset(data: "Dataset") -> None:
    """An exposure as it stands is never negative; and its exponential is vast, or fits far worse than no offset."""
    offset, y = np.asarray(data.rows.offset), data.y
    if data.roles.offset is None or data.family.inverse_link is not np.exp or offset.min() < 0:
        return

    def deviance(exposure: np.ndarray) -> float:
        return special.kl_div(y, exposure * y.sum() / exposure.sum()).sum()

    if offset.max() > 30 or (np.ptp(offset) > 3 and deviance(np.exp(offset)) > 2 * deviance(np.ones(len(y)))):
        warnings.warn(
            f"the offset '{data.roles.offset}' runs from {offset.min():.3g} to {offset.max():.3g}, and looks like an "
            "exposure that was not logged. An offset is on the link scale: give a column of np.log(exposure)",
            stacklevel=3,
        )


def _is_missing(values: pd.Series) -> np.ndarray:
    return values.isna().to_numpy() if is_categorical(values) else ~np.isfinite(values.to_numpy())


class Dataset:
    """The fitted rows. `columns` is `fitted_columns`' result, and is all that a saved fit needs of the table."""

    def __init__(self, columns: pd.DataFrame, roles: Roles, formula: Formula) -> None:
        self.columns, self.roles, self.formula, self.family = columns, roles, formula, FAMILIES[roles.family]
        self.kept = columns[formula.response_columns].notna().all(axis=1).to_numpy()
        if not self.kept.any():
            raise ValueError(f"the response {formula.response_columns} has no values")
        table = columns[self.kept].reset_index(drop=True)
        for name in table:
            self._require(
                ~_is_missing(table[name]), f"column '{name}' is missing or infinite", "drop or fill those rows"
            )
        self._labelled = {*roles.groups, *formula.factor_columns}
        for name in table:
            if is_categorical(table[name]):
                table[name] = table[name].cat.remove_unused_categories()
        self.levels = {
            name: labels(table[name]).categories
            for name in table
            if name in self._labelled or is_categorical(table[name])
        }
        if roles.kinds is None:
            formula.read_as_floats()
        sides = self._typed(0, table), self._typed(1, table)
        response, design = formula.matrix(0, sides[0]), formula.matrix(1, sides[1])
        if response.shape[1] != 1:
            raise ValueError(f"the formula must have one response; it has {list(response)}")
        for name, values in [*response.items(), *design.items()]:
            self._require(
                np.isfinite(values.to_numpy()), f"the term '{name}' is not finite", "check its transformation"
            )
        self.response, self.y, self.coefficients = response.columns[0], response.to_numpy()[:, 0], list(design)
        if roles.kinds is not None:
            formula.check_rowwise(0, sides[0])
            formula.check_rowwise(1, sides[1])
        if self.family.supports(np.array([0.0, 0.5]), 1).tolist() == [True, False]:
            # A count that was computed, such as a share times its trials, is whole only up to rounding.
            whole = np.round(self.y)
            self.y = np.where(np.abs(self.y - whole) <= np.clip(2e-7 * whole, 1e-9, 1e-3), whole, self.y)
        self.rows = self._rows(table, design.to_numpy(), self.kept)
        self._check_response()
        _check_rank(self.rows.x, self.coefficients)

    def _typed(self, side: int, table: pd.DataFrame) -> pd.DataFrame:
        names = self.formula.covariate_columns if side else self.formula.response_columns
        return typed(table, names, self.roles, self.formula)

    def _require(self, holds: np.ndarray, fault: str, remedy: str, kept: np.ndarray | None = None) -> None:
        """Raise unless something holds in all the rows that were `kept`, counting rows as in the user's table."""
        if not holds.all():
            offending = (self.kept if kept is None else kept).copy()
            offending[offending] = ~holds
            raise ValueError(f"{fault} in {first_rows(offending)}; {remedy}")

    def _rows(self, table: pd.DataFrame, x: np.ndarray, kept: np.ndarray) -> Rows:
        roles = self.roles
        offset, trials, noise = (
            table[name].to_numpy() if name in table else np.array(default)
            for name, default in ((roles.offset, 0.0), (roles.trials, 1.0), (roles.noise_sd, 0.0))
        )
        self._require((trials >= 0) & (trials % 1 == 0), f"column '{roles.trials}' is not a count", "mend them", kept)
        self._require(noise >= 0, f"column '{roles.noise_sd}' is negative", "it must be an sd", kept)
        sites = table[roles.sites].to_numpy()
        if roles.lonlat:
            swapped = f"are the columns swapped? sites={roles.sites} must be [longitude, latitude]"
            self._require(np.abs(sites[:, 1]) <= 90, f"the latitude '{roles.sites[1]}' is beyond ±90", swapped, kept)
            sites = lonlat_to_xyz(*sites.T)
        if roles.time is not None:
            sites = np.column_stack([sites, table[roles.time]])
        groups = {name: self._codes(table, name) for name in roles.groups}
        return Rows(np.ascontiguousarray(sites), x, offset, trials, noise**2, groups)

    def _codes(self, table: pd.DataFrame, name: str) -> np.ndarray:
        found = labels(table[name])
        return positions(found.categories, self.levels[name], not is_categorical(table[name]))[found.codes]

    def _check_response(self) -> None:
        fault = f"the response '{self.response}' is outside the {self.roles.family} family's support"
        self._require(self.family.supports(self.y, self.rows.trials), fault, f"it must hold {self.family.support}")
        shares = self.y / np.maximum(self.rows.trials, 1)
        if np.ptp(shares) == 0 and (self.roles.trials is None or shares[0] in (0, 1)):
            raise ValueError(f"the response '{self.response}' is constant, so there is nothing to fit")

    def responses(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of another table have a response, and its values there."""
        new = new_columns(table, self.formula.response_columns, self.columns, self.roles, self._labelled)
        present = new.notna().all(axis=1).to_numpy()
        if not present.any():
            return present, np.empty(0)
        return present, self.formula.matrix(0, self._typed(0, new[present])).to_numpy()[:, 0]

    def new_rows(self, data: Any) -> NewRows:
        table, roles = as_table(data, "new_data"), self.roles
        if roles.sites == list(GEOMETRY):
            table = with_geometry(table, data, roles.crs, degrees=roles.kinds is not None and roles.crs is not None)
        numeric = [name for name in roles.numeric() if name != roles.noise_sd or name in table.columns]
        names = [*self.formula.covariate_columns, *roles.groups, *numeric, *filter(None, [roles.time])]
        new = new_columns(table, names, self.columns, roles, self._labelled)
        missing = pd.DataFrame({name: _is_missing(new[name]) for name in new})
        complete = ~missing.any(axis=1).to_numpy()
        new, faulty, rows = new[complete].reset_index(drop=True), list(missing.columns[missing.any()]), None
        if len(new):
            self._match_levels(new)
            design = self.formula.matrix(1, self._typed(1, new))
            finite = np.isfinite(design.to_numpy())
            faulty += list(design.columns[~finite.all(axis=0)])
            complete[complete] = usable = finite.all(axis=1)
            rows = self._rows(new[usable], design.to_numpy()[usable], complete) if usable.any() else None
        splines = any(re.search(r"\b(bs|cr|cc|cs)\(", name) for name in faulty)
        beyond = ", or beyond the range that the spline was fitted on," * splines
        fault = f"{faulty} are missing or infinite{beyond} in {first_rows(~complete)}" if faulty else None
        return NewRows(table.index, complete, rows, fault)

    def _match_levels(self, new: pd.DataFrame) -> None:
        for name in self.roles.groups:
            if (self._codes(new, name) < 0).all():
                warnings.warn(
                    f"no new row matches any fitted level of the group '{name}', so all get effects from its prior. "
                    f"New labels: {list(labels(new[name]).categories[:3])}; fitted: {list(self.levels[name][:3])}",
                    stacklevel=5,
                )
        for name in self.formula.covariate_columns:
            if is_categorical(new[name]):
                new[name] = new[name].cat.remove_unused_categories()
                if (self.roles.kinds or {}).get(name, "text") in ("text", "ordered"):
                    if len(unseen := new[name].cat.categories.difference(self.levels[name])):
                        raise ValueError(f"column '{name}' has levels that the fit did not see: {list(unseen[:5])}")
                    new[name] = new[name].cat.set_categories(self.levels[name])


def _check_rank(x: np.ndarray, names: list[str]) -> None:
    if not x.shape[1]:
        return
    triangle = np.linalg.qr(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), mode="r")
    _, singular, vectors = np.linalg.svd(triangle)
    if len(null := vectors[(singular > 1e-9 * singular[0]).sum() :]):
        tied = [name for name, weight in zip(names, np.abs(null).max(axis=0), strict=True) if weight > 1e-6]
        raise ValueError(f"the covariates {tied} are collinear; drop one of them from the formula")
