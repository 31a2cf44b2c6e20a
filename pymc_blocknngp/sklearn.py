"""Estimators for scikit-learn, which wrap `fit`. They need the extra "sklearn"."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_blocknngp.regression.fitting import fit
from pymc_blocknngp.regression.tables.containers import as_table

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError('pymc_blocknngp.sklearn needs scikit-learn 1.6 or later: install the extra "sklearn"') from error

__all__ = ["SpatialClassifier", "SpatialRegressor"]

_RESPONSE = "target"
_COLLINEAR = 1e-6  # a column is left out if earlier ones explain all but this share of its sd

_PARAMETERS = """
    Parameters
    ----------
    sites : sequence of int or str
        The coordinate columns of X, by position or by name. The others are linear covariates.
    family, cov, link, lonlat, priors, draws
        As in `pymc_blocknngp.fit`.
    formula : str, optional
        The right side of a formula, such as ``"s(depth) + C(soil)"``, in place of those linear covariates. The columns
        of an array are named x0, x1 and so on.
    random_state : int or RandomState, optional

    Attributes
    ----------
    fit_ : Fit
        The whole posterior, for summaries, totals and checks.
"""


def _independent_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of all the columns but the numeric ones that a constant and earlier numeric ones explain.

    Encoders make such columns as a matter of course, and `fit` would refuse them.
    """
    basis = np.full((len(table), 1), len(table) ** -0.5)
    names = []
    for name, values in table.items():
        if pd.api.types.is_numeric_dtype(values) and np.isfinite(values.astype(float)).all():
            centred = values.to_numpy(float) - values.to_numpy(float).mean()
            residual = centred - basis @ (basis.T @ centred)
            if np.linalg.norm(residual) <= _COLLINEAR * np.linalg.norm(centred):
                continue
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
        names.append(str(name))
    return names


class _SpatialEstimator(BaseEstimator):
    def __init__(
        self, sites: Sequence[int | str] = (0, 1), family: str = "gaussian", cov: Any = "matern12", *,
        link: str | None = None, lonlat: bool = False, formula: str | None = None,
        priors: Mapping[str, Any] | None = None, draws: int | None = None, random_state: Any = None,
    ) -> None:  # fmt: skip
        self.sites = sites
        self.family = family
        self.cov = cov
        self.link = link
        self.lonlat = lonlat
        self.formula = formula
        self.priors = priors
        self.draws = draws
        self.random_state = random_state

    def _table(self, X: Any, is_fitting: bool) -> pd.DataFrame:
        """Return X under the fitted columns' names. A data frame keeps its types, so that it may hold labels."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=is_fitting, skip_check_array=True)
            table = as_table(X, "X").reset_index(drop=True)
        else:
            least = 2 if is_fitting else 1
            array = validate_data(self, X, reset=is_fitting, dtype=float, ensure_min_samples=least)
            table = pd.DataFrame(array)
        numbered = [f"x{number}" for number in range(table.shape[1])]
        return table.set_axis(getattr(self, "feature_names_in_", numbered), axis=1)

    def _site_names(self, columns: pd.Index) -> list[str]:
        if isinstance(self.sites, str) or not np.iterable(self.sites):
            raise TypeError(f"sites must be a list of columns, such as [0, 1] or ['x', 'y']; got {self.sites!r}")
        names = []
        for site in self.sites:
            is_position = isinstance(site, int | np.integer) and -len(columns) <= site < len(columns)
            if not is_position and site not in columns:
                raise ValueError(
                    f"sites has {site!r}, but X has the {len(columns)} feature(s) {list(columns[:10])}. If an earlier "
                    'step of a pipeline drops the names, give positions, or call set_output(transform="pandas")'
                )
            names.append(str(columns[site] if is_position else site))
        return names

    def _target(self, y: Any, is_numeric: bool) -> np.ndarray:
        """Return y as a checked vector."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        y = np.asarray(y)
        return check_X_y(np.zeros((len(y), 1)), y, y_numeric=is_numeric, estimator=self)[1]

    def _fit(self, table: pd.DataFrame, y: np.ndarray) -> Self:
        check_consistent_length(table, y)
        sites = self._site_names(table.columns)
        right_side = self.formula
        if right_side is None:
            covariates = _independent_columns(table.drop(columns=sites))
            right_side = " + ".join(f"`{name}`" for name in covariates) or "1"
        elif "~" in right_side:
            raise ValueError(
                f'formula is only the right side, such as "s(depth)", since y is given; got {right_side!r}'
            )
        response = _RESPONSE
        while response in table:
            response += "_"
        self.fit_ = fit(
            f"{response} ~ {right_side}", table.assign(**{response: y}), sites=sites, family=self.family, cov=self.cov,
            link=self.link, lonlat=self.lonlat, priors=self.priors, draws=self.draws, progressbar=False,
            random_seed=check_random_state(self.random_state).randint(2**31 - 1),
        )  # fmt: skip
        return self

    def _summary(self, X: Any, scale: str) -> pd.DataFrame:
        check_is_fitted(self, "fit_")
        return self.fit_.predict(self._table(X, is_fitting=False), scale=scale, progressbar=False)


class SpatialRegressor(RegressorMixin, _SpatialEstimator):
    __doc__ = f"A Bayesian regression with a spatial field, for measurements or counts.\n{_PARAMETERS}"

    def fit(self, X: Any, y: Any) -> Self:
        """Find the posterior, given an array or a data frame X that holds the sites and any covariates."""
        return self._fit(self._table(X, is_fitting=True), self._target(y, is_numeric=True))

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean; and with ``return_std``, also the sd of a new observation, noise included."""
        summary = self._summary(X, "response")
        mean = np.array(summary["mean"])
        return (mean, np.array(summary["sd"])) if return_std else mean


class SpatialClassifier(ClassifierMixin, _SpatialEstimator):
    __doc__ = f"A Bayesian logistic regression with a spatial field, for two classes.\n{_PARAMETERS}"

    def __init__(
        self, sites: Sequence[int | str] = (0, 1), family: str = "bernoulli", cov: Any = "matern12", *,
        link: str | None = None, lonlat: bool = False, formula: str | None = None,
        priors: Mapping[str, Any] | None = None, draws: int | None = None, random_state: Any = None,
    ) -> None:  # fmt: skip
        super().__init__(
            sites, family, cov, link=link, lonlat=lonlat, formula=formula, priors=priors, draws=draws,
            random_state=random_state,
        )  # fmt: skip

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family == "ordinal"
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Find the posterior. With ``family="ordinal"``, y may have more classes, in their sorted order."""
        if self.family not in ("bernoulli", "ordinal"):
            raise ValueError(f'a classifier\'s family must be "bernoulli" or "ordinal"; got {self.family!r}')
        table = self._table(X, is_fitting=True)
        labels = self._target(y, is_numeric=False)
        check_classification_targets(labels)
        if self.family == "bernoulli" and type_of_target(labels) != "binary":
            raise ValueError(
                'Only binary classification is supported. Give family="ordinal" for ordered classes, or wrap this in '
                "OneVsRestClassifier"
            )
        if self.family == "ordinal" and labels.dtype.kind not in "biuf":
            raise ValueError('family="ordinal" needs classes that are numbers, since text would be sorted by alphabet')
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) == 1:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}")
        return self._fit(table, codes)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the posterior probability of each of ``classes_``."""
        if self.family == "ordinal":
            check_is_fitted(self, "fit_")
            return np.array(self.fit_.probabilities(self._table(X, is_fitting=False), progressbar=False))
        probability = self._summary(X, "mean")["mean"].to_numpy()
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class."""
        probabilities = self.predict_proba(X)
        if np.isnan(probabilities).any():
            raise ValueError("X has missing values, so some rows have no class; predict_proba gives those NaN")
        return self.classes_[probabilities.argmax(axis=1)]
