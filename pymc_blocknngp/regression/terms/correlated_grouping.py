"""(1 + x | g): several random effects for each level, which are correlated with each other.

Their correlation matrix is built from partial correlations, which may take any values between −1 and 1 (Lewandowski,
Kurowicka and Joe 2009). That of two effects is given all those before the first of them.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.formulas.splitting import unquoted
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.grouping import GroupDesign, Grouping, parse_random_term
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, NewLevels

_MOST_CORRELATED = 6  # effects for each level, which have 21 hyperparameters
# Nearly the LKJ(2) prior of two effects. It keeps a correlation that few levels inform away from ±1.
_CORRELATION_PRIOR = Prior("TruncatedNormal", {"mu": 0.0, "sigma": 0.5, "lower": -1.0, "upper": 1.0})


class CorrelatedGrouping(Grouping):
    """A vector of `effects`, such as an intercept and a slope, for each combination of the columns' labels."""

    def __init__(self, columns: tuple[str, ...], slopes: Sequence[str | None]) -> None:
        super().__init__(columns)
        self.group = self.label
        summands = [slope or "1" for slope in slopes]
        self.by_formula = " + ".join(summands if None in slopes else ["0", *summands])
        self.label = f"{unquoted(self.by_formula)}|{self.group}"

    @classmethod
    def parse(cls, text: str) -> list[Self]:
        term = parse_random_term(text)
        if term is None or not term.is_correlated:
            return []
        return [cls(columns, term.slopes) for columns in term.groupings]

    @classmethod
    def distinct(cls, terms: Sequence[Self]) -> list[Self]:
        return list({term.label: term for term in terms}.values())

    @property
    def shown_label(self) -> str:
        return f"({unquoted(self.by_formula)} | {self.group})"

    def learn(self, covariates: Covariates) -> None:
        super().learn(covariates)
        by = covariates.by[self.label]
        self.effects = [str(name) for name in by]
        if len(self.effects) > _MOST_CORRELATED:
            raise ValueError(
                f"{self.shown_label} has {len(self.effects)} correlated effects, and at most {_MOST_CORRELATED} can be "
                "fitted; write some as independent terms, such as (0 + x | g)"
            )
        if not by.any().all():
            raise ValueError(f"in {self.shown_label}, {list(by.columns[~by.any()])} are zero in every row")

    def design(self, covariates: Covariates) -> GroupDesign:
        return GroupDesign(self.crossing.codes(covariates.table), covariates.by[self.label].to_numpy())

    def level_count(self) -> int:
        return super().level_count() * len(self.effects)

    def _name(self, text: str) -> str:
        return self.prefix + text.replace("/", "%2F")

    def _sd_names(self) -> list[str]:
        """Return the names that the sds would have in independent terms."""
        labels = [self.group if effect == "Intercept" else f"{effect}|{self.group}" for effect in self.effects]
        return [self._name(f"{label}_sd") for label in labels]

    def _correlation_name(self, first: int, second: int, is_partial: bool) -> str:
        kind = "partial_correlation" if is_partial and first > 0 else "correlation"
        return self._name(f"{self.group}_{kind}({self.effects[first]}, {self.effects[second]})")

    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.effects)), 2))

    def _parameter_names(self) -> list[str]:
        return self._sd_names() + [self._correlation_name(*pair, is_partial=True) for pair in self._pairs()]

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        priors = dict.fromkeys(self._parameter_names(), _CORRELATION_PRIOR)
        typical_weights = np.mean(self._design_in(rows).weights ** 2, axis=0) ** 0.5
        for name, weight in zip(self._sd_names(), typical_weights, strict=True):
            priors[name] = Prior("Exponential", {"scale": scale.residual_sd / (float(weight) or 1.0)})
        return priors

    def _correlation_root(self, parameters: Mapping[str, Tensor]) -> list[list[Tensor]]:
        """Return the rows of the correlation matrix's Cholesky factor, from draws or from the model's variables."""
        rows = []
        for number in range(len(self.effects)):
            row = []
            unexplained = 1.0
            for earlier in range(number):
                partial = parameters[self._correlation_name(earlier, number, is_partial=True)]
                row.append(partial * unexplained**0.5)
                unexplained = unexplained * (1 - partial**2)
            rows.append([*row, unexplained**0.5] + [0.0] * (len(self.effects) - number - 1))
        return rows

    def _root(self, model: pm.Model) -> Tensor:
        """Return the Cholesky factor of the effects' covariance."""
        rows = [pt.stack([as_real(entry) for entry in row]) for row in self._correlation_root(model.named_vars)]
        return pt.stack([model[name] * row for name, row in zip(self._sd_names(), rows, strict=True)])

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        model.add_coord(self.variable("term"), self.effects)
        dims = (self.variable("level"), self.variable("term"))
        pm.MvNormal(self.variable("effect"), np.zeros(len(self.effects)), chol=self._root(model), dims=dims)

    def value(self, model: pm.Model, rows: Rows) -> Tensor:
        codes, weights = self._design_in(rows)
        effects = model[self.variable("effect")][np.maximum(codes, 0)]
        return (effects * (weights * (codes >= 0)[:, None])).sum(axis=1)

    def new_levels(self, model: pm.Model, rows: Rows) -> list[NewLevels]:
        """Return a new level's effects as a sum over the independent normals that the Cholesky factor multiplies."""
        codes, weights = self._design_in(rows)
        if (codes >= 0).all():
            return []
        sds = pt.dot(weights * (codes < 0)[:, None], self._root(model))
        keys = [self.key._replace(label=f"{self.label} {effect}") for effect in self.effects]
        return [NewLevels(key, sds[:, number], codes) for number, key in enumerate(keys)]

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the correlations that were sampled as partial ones."""
        root = self._correlation_root(draws)
        correlations = {}
        for first, second in self._pairs():
            if first > 0:
                products = [a * b for a, b in zip(root[first], root[second], strict=True)]
                correlations[self._correlation_name(first, second, is_partial=False)] = np.asarray(sum(products))
        return correlations

    def implied_parameters(
        self, given: Mapping[str, float], draws: Mapping[str, np.ndarray], specification: Specification
    ) -> dict[str, np.ndarray]:
        derived = sorted(given.keys() & self.derived_quantities(draws).keys())
        if derived:
            raise ValueError(f"parameters= cannot set {derived}; set the partial correlations, from which they follow")
        return {}

    def redraw_effects(self, draws: Draws, fixed: set[str], rng: np.random.Generator) -> None:
        if fixed.isdisjoint(self._parameter_names()):
            return
        (roots,) = draws.evaluator([self._root(draws.model)])(range(draws.count))
        white = rng.standard_normal(draws.values[self.variable("effect")].shape)
        draws.values[self.variable("effect")] = white @ roots.mT

    def reserved_names(self) -> set[str]:
        return super().reserved_names() | {self.group}
