"""An `Areal` effect as a term of a predictor: sd (√φ u + √(1 − φ) v), for a scaled ICAR u and white noise v."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.streaming import Target
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.markov_fields import SparseNormal, sparse_normal_draws
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.areal import Areal, adjacency_of, icar_of
from pymc_blocknngp.regression.terms.levels import level_codes
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Covariates, Dimension, ParameterBuilder, Term

# That of Riebler et al. (2016), under which the mixing is below `upper` with at least this probability.
_MIXING_PRIOR = Prior("PenalisedComplexity", {"upper": 0.5, "probability": 2 / 3})


def mixing_log_density(mixing: Tensor, eigenvalues: np.ndarray, counts: np.ndarray) -> Tensor:
    """Return the log density of the penalised-complexity prior of φ, given the spectrum γ of the ICAR's covariance.

    The distance from φ = 0 is d = √(2 KL), where d² = Σ φ(γ − 1) − log(1 + φ(γ − 1)). It has an exponential prior,
    which is cut off at φ = 1.
    """
    excess = eigenvalues - 1

    def distance(phi: Tensor | float) -> Tensor:
        return pt.sqrt((counts * (phi * excess - pt.log1p(phi * excess))).sum())

    rate = -np.log1p(-_MIXING_PRIOR.arguments["probability"]) / distance(_MIXING_PRIOR.arguments["upper"])
    slope = (counts * mixing * excess**2 / (1 + mixing * excess)).sum() / (2 * distance(mixing))
    return pt.log(rate * slope) - rate * distance(mixing) - pt.log1mexp(-rate * distance(1.0))


class ArealTerm(Term):
    """The areal field that the user named `label`. Its `{label}_effect` has an entry for every district."""

    is_covariate_effect = False

    def __init__(self, label: str, areal: Areal) -> None:
        self.label = label
        self.areal = areal
        self.districts = adjacency_of(areal).labels
        self.has_mixing = areal.model == "bym2"

    def variable(self, role: str) -> str:
        return f"{self.prefix}{self.label}_{role}"

    @property
    def parameters(self) -> set[str]:
        return {self.variable("sd"), self.variable("mixing")}

    def design(self, covariates: Covariates) -> np.ndarray:
        values = covariates.table[self.areal.column]
        codes = level_codes(values, self.districts)
        is_unknown = codes >= len(self.districts)
        if is_unknown.any():
            raise ValueError(
                f"column '{self.areal.column}' has the districts {list(values[is_unknown].unique()[:5])}, which the "
                f"neighbours of the field '{self.label}' lack. Those are labelled like {list(self.districts[:3])}; "
                "polygons take their labels from their index"
            )
        return codes

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        priors = {self.variable("sd"): Prior("Exponential", {"scale": scale.residual_sd})}
        if self.has_mixing:
            priors[self.variable("mixing")] = _MIXING_PRIOR
        return priors

    def dimensions(self, rows: Rows) -> dict[str, Dimension]:
        return {self.variable("effect"): Dimension(self.variable("level"), list(self.districts))}

    def parameter_builders(self, specification: Specification) -> dict[str, ParameterBuilder]:
        return {self.variable("mixing"): self._add_mixing}

    def _add_mixing(self, name: str, prior: Prior) -> None:
        if prior.name != _MIXING_PRIOR.name:
            prior.add(name)
            return
        mixing = pm.Uniform(name, 0.0, 1.0)
        pm.Potential(f"{name}_prior", mixing_log_density(mixing, *icar_of(self.areal).spectrum))

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        """Add the effects themselves, which hardly depend on the parameters given the data; or for NUTS, u and v."""
        icar = icar_of(self.areal)
        structure = (icar.root, icar.groups, icar.log_det)
        dims = self.variable("level")
        sd = model[self.variable("sd")]
        mixing = model[self.variable("mixing")] if self.has_mixing else 1.0
        if specification.method == "nuts":
            effect = sd * mixing**0.5 * SparseNormal(self.variable("spatial"), *structure, 1.0, dims=dims)
            if self.has_mixing:
                effect += sd * (1 - mixing) ** 0.5 * pm.Normal(self.variable("white"), dims=dims)
            pm.Deterministic(self.variable("effect"), effect, dims=dims)
        elif self.has_mixing:
            spatial = SparseNormal(self.variable("spatial"), *structure, sd * mixing**0.5, dims=dims)
            pm.Normal(self.variable("effect"), spatial, sd * (1 - mixing) ** 0.5, dims=dims)
        else:
            SparseNormal(self.variable("effect"), *structure, sd, dims=dims)

    def value(self, model: pm.Model, rows: Rows) -> Tensor:
        return model[self.variable("effect")][rows.designs[self.key]]

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        name = f"{self.label} (field)" if self.label in components else self.label
        components[name] = Target(rows.size, self.value(model, rows), [])

    def hidden_variables(self) -> set[str]:
        return {self.variable(role) for role in ("effect", "spatial", "white")}

    def draw_afresh(self, draws: Draws, rng: np.random.Generator) -> None:
        """Replace its effects in `draws` by some from their prior, under each draw's parameters."""
        icar = icar_of(self.areal)
        spatial = sparse_normal_draws(rng, icar.root, icar.groups, draws.count)
        mixing = draws.values[self.variable("mixing")][:, None] if self.has_mixing else 1.0
        unit = np.sqrt(mixing) * spatial + np.sqrt(1 - mixing) * rng.standard_normal(spatial.shape)
        for name in self.hidden_variables():
            draws.values.pop(name, None)
        draws.values[self.variable("effect")] = draws.values[self.variable("sd")][:, None] * unit

    def description(self, specification: Specification) -> str:
        return (
            f"{self.prefix}{self.label}: {self.areal.model} on {len(self.districts):,} districts of {self.areal.column}"
        )
