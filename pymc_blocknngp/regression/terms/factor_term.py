"""`Field(factors=k)`: k independent fields of unit variance, which enter each predictor with its own loadings.

This is the spatial factor model, or the intrinsic model of coregionalisation. The p × k loadings Λ have independent
normal priors, and the factors have one covariance, so the posterior is the same under any rotation or reflection of the
factors. That freedom is removed by writing Λ = S Q T. S holds each predictor's prior sd, Q is a fixed orthogonal
matrix, and T is lower triangular with a positive diagonal. By Bartlett's decomposition, T_jj² is χ² with k − j degrees
of freedom, counting from zero, and the entries below it are standard normals.

So neither Q nor the responses' order changes the posterior of ΛΛᵀ. Q only makes that of T nearly normal, by having the
responses' principal components as its first columns. With Q = I, a weak first response would leave T far from normal.
"""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.regression.priors import PredictorScale, Prior
from pymc_blocknngp.regression.terms.field import Field
from pymc_blocknngp.regression.terms.field_term import FieldTerm
from pymc_blocknngp.regression.terms.rows import Rows
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import ParameterBuilder


class _SoftRoot(Transform):
    """The u for which a square is softplus(u)². A root's posterior is nearly normal, and its logarithm's is skewed."""

    name = "softroot"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = pt.sqrt(value)
        return root + pt.log(-pt.expm1(-root))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.softplus(value) ** 2

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(2 * pt.softplus(value)) - pt.softplus(-value)


class FactorTerm(FieldTerm):
    """The factors of the field named `label`. `loaded` has the prefixes of the predictors, a row of Λ for each.

    Each of those predictors holds a copy, made by `entering`, which knows its `row`.
    """

    row = 0

    def __init__(self, label: str, field: Field, lonlat: bool, loaded: Sequence[str]) -> None:
        super().__init__(label, field, lonlat)
        assert field.factors is not None
        self.count = field.factors
        self.loaded = list(loaded)

    def entering(self, prefix: str) -> "FactorTerm":
        """Return the term as a summand of the predictor with this prefix."""
        term = copy.copy(self)
        term.row = self.loaded.index(prefix)
        return term

    @property
    def variables(self) -> list[str]:
        return [self.parameter(f"factor_{number}") for number in range(self.count)]

    def _sd_name(self, row: int) -> str:
        """Return the name of the sd that the factors together give one predictor."""
        return f"{self.loaded[row]}{self.label}_sd"

    def weights(self, model: pm.Model) -> dict[str, Tensor | None]:
        loadings = model[self.parameter("loadings")]
        return {variable: loadings[self.row, number] for number, variable in enumerate(self.variables)}

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        """Return a field's priors, with the loadings' in place of the variance's."""
        priors = super().default_priors(rows, scale)
        priors.pop(self.parameter("variance"), None)
        sds = np.array(scale.residual_sds) / self.typical_multiplier(rows)
        return {self.parameter("loadings"): Prior("Normal", {"mu": 0.0, "sigma": sds.tolist()})} | priors

    def parameter_builders(self, specification: Specification) -> dict[str, ParameterBuilder]:
        def add_loadings(name: str, prior: Prior) -> None:
            self._add_loadings(name, self._prior_sds(name, prior), specification.axes[self.variable])

        return super().parameter_builders(specification) | {self.parameter("loadings"): add_loadings}

    def _prior_sds(self, name: str, prior: Prior) -> np.ndarray:
        """Return the sd of each predictor's loadings. Under any other prior, the rotation would matter."""
        sds = np.asarray(prior.arguments.get("sigma", np.nan), float)
        is_centred = prior.name == "Normal" and not np.any(prior.arguments.get("mu", 1))
        if not is_centred or sds.shape not in ((), (len(self.loaded),)) or not (sds > 0).all():
            raise ValueError(
                f"the prior of '{name}' must be pm.Normal.dist(0, sd), with one sd or one for each of the "
                f"{len(self.loaded)} predictors, since any other depends on the factors' rotation; got {prior}"
            )
        return np.broadcast_to(sds, len(self.loaded))

    def _add_loadings(self, name: str, prior_sds: np.ndarray, axes: np.ndarray) -> None:
        """Add the entries of T, and then Λ and the length of each of its rows, which follow from them."""
        shape = (len(self.loaded), self.count)
        numbers = np.arange(self.count)
        degrees = self.count - numbers
        squares = pm.Gamma(self.parameter("squared_diagonal"), degrees / 2, 0.5, default_transform=_SoftRoot())
        entries = [np.zeros(1), pt.sqrt(squares)]
        places = np.zeros(shape, int)
        places[numbers, numbers] = 1 + numbers
        is_below = np.tri(*shape, k=-1, dtype=bool)
        if is_below.any():
            below = pm.Normal(self.parameter("below_diagonal"), shape=int(is_below.sum()))
            below.tag.is_hyperparameter = True
            below.tag.has_one_mode = True
            entries.append(below)
            places[is_below] = 1 + self.count + np.arange(is_below.sum())
        triangle = pt.concatenate(entries)[places]

        dims = (self.parameter("response"), self.parameter("factor"))
        responses = [prefix.removesuffix("_") for prefix in self.loaded]
        pm.modelcontext(None).add_coords(dict(zip(dims, (responses, numbers), strict=True)))
        loadings = pm.Deterministic(name, pt.dot(prior_sds[:, None] * axes, triangle), dims=dims)
        loadings.tag.is_loadings = True
        sds = pt.sqrt((loadings**2).sum(axis=1))
        for row in range(len(self.loaded)):
            pm.Deterministic(self._sd_name(row), sds[row])

    def first_guess(self) -> dict[str, np.ndarray | float]:
        """Return a diagonal under which the factors explain half of the variance that the priors expect of a field."""
        diagonal = np.full(self.count, len(self.loaded) / (2 * self.count)) ** 0.5
        return {f"{self.parameter('squared_diagonal')}_{_SoftRoot.name}__": np.log(np.expm1(diagonal))}

    def covariance_parameters(self, model: pm.Model, specification: Specification) -> dict[str, Tensor]:
        return super().covariance_parameters(model, specification) | {"variance": pt.constant(1.0, dtype="float64")}

    def hidden_variables(self) -> set[str]:
        return {self.parameter("below_diagonal")}

    def summary_names(self, specification: Specification) -> dict[str, list[str]]:
        in_place_of_diagonal = {self.parameter("squared_diagonal"): [self._sd_name(self.row)]}
        return super().summary_names(specification) | in_place_of_diagonal

    def _with_unit_variance(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**draws, self.parameter("variance"): np.ones_like(draws[self._sd_name(self.row)])}

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        quantities = super().derived_quantities(self._with_unit_variance(draws))
        quantities.pop(self.parameter("sd"), None)
        return quantities

    def implied_parameters(
        self, given: Mapping[str, float], draws: Mapping[str, np.ndarray], specification: Specification
    ) -> dict[str, np.ndarray]:
        for name in map(self._sd_name, range(len(self.loaded))):
            if name in given:
                raise ValueError(f"parameters= cannot set '{name}', which follows from the factors' loadings")
        return super().implied_parameters(given, self._with_unit_variance(draws), specification)
