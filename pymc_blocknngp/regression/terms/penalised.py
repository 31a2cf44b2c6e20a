"""Terms whose effects are independent normals with an sd that is estimated."""

import abc

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.joint import Regressors
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Dimension, FormulaTerm


class PenalisedTerm(FormulaTerm):
    """A term with the effects `{label}_effect` ~ N(0, `{label}_sd`²). A subclass says how they enter the rows."""

    is_noncentred_for_nuts = False  # NUTS mixes better so if the data say little about each effect

    @abc.abstractmethod
    def effect_labels(self, rows: Rows) -> list[str] | list[int]:
        """Return a label for each effect."""

    def typical_weight(self, rows: Rows) -> float:
        """Return the sd that effects of unit variance give the predictor."""
        return 1.0

    def variable(self, role: str) -> str:
        """Return the name of its "effect", "sd", "white" or "level". PyMC and xarray refuse a slash in a name."""
        return f"{self.prefix}{self.label.replace('/', '%2F')}_{role}"

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        return {self.variable("sd"): Prior("Exponential", {"scale": scale.residual_sd / self.typical_weight(rows)})}

    def dimensions(self, rows: Rows) -> dict[str, Dimension]:
        return {self.variable("effect"): Dimension(self.variable("level"), self.effect_labels(rows))}

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        sd = model[self.variable("sd")]
        dims = self.variable("level")
        if self.is_noncentred_for_nuts and specification.method == "nuts":
            pm.Deterministic(self.variable("effect"), sd * pm.Normal(self.variable("white"), dims=dims), dims=dims)
        else:
            pm.Normal(self.variable("effect"), 0, sd, dims=dims)

    def redraw_effects(self, draws: Draws, fixed: set[str], rng: np.random.Generator) -> None:
        if self.variable("sd") not in fixed:
            return
        values = draws.values
        white = rng.standard_normal(values[self.variable("effect")].shape)
        values[self.variable("effect")] = values[self.variable("sd")][:, None] * white
        if self.variable("white") in values:
            values[self.variable("white")] = white

    def hidden_variables(self) -> set[str]:
        return {self.variable("effect"), self.variable("white")}

    def reserved_names(self) -> set[str]:
        names = {self.variable(role).removeprefix(self.prefix) for role in ("sd", "effect", "level")}
        return {self.label, *names}


class BasisTerm(PenalisedTerm):
    """A penalised term whose design is a dense matrix, with a column for each effect and a mean square of one a row."""

    is_noncentred_for_nuts = True

    def basis(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.designs[self.key])

    def effect_labels(self, rows: Rows) -> list[int]:
        return list(range(self.basis(rows).shape[1]))

    def value(self, model: pm.Model, rows: Rows) -> Tensor:
        return self.basis(rows) @ model[self.variable("effect")]

    def regressors(self, model: pm.Model, rows: Rows) -> Regressors:
        return Regressors(self.basis(rows), model[self.variable("effect")])

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        """Enter its value, plus any unpenalised column that the fixed effects entered under its label."""
        unpenalised = components.pop(self.label).mean if self.label in components else 0.0
        components[self.label] = Target(rows.size, unpenalised + self.value(model, rows), [])
