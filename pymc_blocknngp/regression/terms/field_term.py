"""A `Field` as a term of one linear predictor."""

import functools
import operator
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.prediction.streaming import Summand, Target
from pymc_blocknngp.process.distribution.blocknngp import BlockNNGP
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.regression.priors import POSITIVE_PRIORS, PredictorScale, Prior
from pymc_blocknngp.regression.terms.field import Field
from pymc_blocknngp.regression.terms.field_covariance import covariance_of, stretches
from pymc_blocknngp.regression.terms.persistence import add_rho, decay_rate, extreme_step, step_name, typical_step
from pymc_blocknngp.regression.terms.published import published, sampled
from pymc_blocknngp.regression.terms.rows import Rows, embedded_column
from pymc_blocknngp.regression.terms.specification import Specification
from pymc_blocknngp.regression.terms.term import Dimension, ParameterBuilder, Term

Value = TypeVar("Value")

_PARAMETERS = (
    "variance", "lengthscale", "short_strength", "short_ratio", "time_lengthscale", "rho", "nu", "anisotropy",
)  # fmt: skip
# An exponential prior on 1 / lengthscale is InverseGamma(1, λ). With λ this share of the sites' extent,
# P(lengthscale < extent / 100) = 0.05 (Fuglstad et al. 2019).
_LENGTHSCALE_SHARE = 0.03


def extent(sites: np.ndarray) -> float:
    """Return the diagonal of a box that the sites would fill evenly. It does not change when they are rotated."""
    return float(np.sqrt(12 * sites.var(axis=0).sum())) or 1.0


def _lengthscale_prior(coordinates: np.ndarray) -> Prior:
    """Return the penalised-complexity prior for a lengthscale along these coordinates."""
    return Prior("InverseGamma", {"alpha": 1.0, "beta": _LENGTHSCALE_SHARE * extent(coordinates)})


def _add_smoothness(name: str, prior: Prior) -> None:
    """Add a Matérn's ν, which is tabulated between two bounds. A prior on all positive numbers stays between those."""
    if prior.name in POSITIVE_PRIORS:
        prior.add(name, default_transform=pm.distributions.transforms.Interval(*SMOOTHNESS), initval=1.25)
    else:
        prior.add(name)


def _rows_in(graph: BlockGraph, sites: np.ndarray) -> np.ndarray:
    """Return each site's row in the graph."""
    if graph.sites.shape[1] != sites.shape[1]:
        raise ValueError(f"graph has {graph.sites.shape[1]}-D sites, but the data's are {sites.shape[1]}-D")
    _, codes = unique_sites(np.vstack([graph.sites, sites]))
    graph_codes, site_codes = np.split(codes, [len(graph.sites)])
    is_absent = site_codes > graph_codes.max()
    if is_absent.any():
        raise ValueError(f"graph lacks the sites of {first_rows(is_absent)}; build it on the data's sites")
    _, first_row_of_code = np.unique(graph_codes, return_index=True)
    return first_row_of_code[site_codes]


def _weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    return values if weight is None else weight * values


class FieldTerm(Term):
    """The field that the user named `label`. The one field of a call without `fields=` has the label ""."""

    is_covariate_effect = False
    has_barrier = False
    first_time = 0.0  # of a random walk, which starts from zero one `step` before that
    step = 1.0

    def __init__(self, label: str, field: Field, lonlat: bool) -> None:
        self.label = label
        self.field = field
        self.lonlat = lonlat

    @property
    def variable(self) -> str:
        """The name of its values in the latent form, and of its graph."""
        return self.prefix + (self.label or "w")

    @property
    def variables(self) -> list[str]:
        """The names of its independent fields in the latent form, which all have the one graph and covariance."""
        return [self.variable]

    @property
    def parameter_prefix(self) -> str:
        return self.parameter("")

    def parameter(self, name: str) -> str:
        """Return the model's name for one of its parameters, such as "lengthscale"."""
        return f"{self.prefix}{self.label}_{name}" if self.label else self.prefix + name

    @property
    def has_continuous_time(self) -> bool:
        return self.field.time is not None and self.field.dynamics is None

    @property
    def has_multiplier(self) -> bool:
        return self.field.by is not None or self.field.dynamics == "rw"

    def learn_start(self, rows: Rows) -> None:
        """Keep when a random walk starts, from all the fitted rows that it enters."""
        if self.field.dynamics == "rw" and self.field.time is not None:
            self.first_time = float(rows.columns[self.field.time].min())
            self.step = typical_step(rows.columns[self.field.time])

    def _ages(self, rows: Rows) -> np.ndarray:
        """Return the time u for which a random walk has run at each row.

        Its covariance in time is min(u, u′) = √(uu′) exp(−|log u − log u′| / 2). So it is √u times a stationary field
        in log u, and the engines need nothing new.
        """
        times = rows.columns[str(self.field.time)]
        if (times < self.first_time).any():
            raise ValueError(
                f"the field '{self.label}' is a random walk that starts at the first fitted '{self.field.time}', so it "
                'has no earlier values; dynamics="ar1" has'
            )
        return times - self.first_time + self.step

    def sites(self, rows: Rows) -> np.ndarray:
        """Return the rows' coordinates, with those that a barrier adds, and then the time if the field has one."""
        space = rows.columns.get(embedded_column(self.label), rows.sites)
        if self.field.time is None:
            return space
        times = np.log(self._ages(rows)) if self.field.dynamics == "rw" else rows.columns[self.field.time]
        return np.column_stack([space, times])

    def multiplier(self, rows: Rows) -> np.ndarray | float:
        """Return what multiplies the field in each row: its `by` column or 1, times a random walk's sd."""
        by = 1.0 if self.field.by is None else rows.columns[self.field.by]
        return by * np.sqrt(self._ages(rows)) if self.field.dynamics == "rw" else by

    def typical_multiplier(self, rows: Rows) -> float:
        """Return the root mean square of the `multiplier`."""
        return float(np.mean(self.multiplier(rows) ** 2)) ** 0.5

    def weights(self, model: pm.Model) -> dict[str, Tensor | None]:
        """Return the parameter, if there is one, that multiplies each of its `variables` in every row."""
        return {self.variable: None}

    def default_priors(self, rows: Rows, scale: PredictorScale) -> dict[str, Prior]:
        field = self.field
        if not isinstance(field.cov, str):
            return {}
        typical_variance = scale.residual_sd**2 / float(np.mean(self.multiplier(rows) ** 2))
        priors = {
            "variance": Prior("Weibull", {"alpha": 0.5, "beta": typical_variance}),
            "lengthscale": _lengthscale_prior(rows.sites),
        }
        if field.cov == "flexible":
            priors["short_strength"] = Prior("LogNormal", {"mu": -0.5, "sigma": 1.25})
            priors["short_ratio"] = Prior("Beta", {"alpha": 2.5, "beta": 16.0})
        if field.time is not None and field.dynamics is None:
            priors["time_lengthscale"] = _lengthscale_prior(rows.columns[field.time])
        if field.time is not None and field.dynamics == "ar1":  # uniform on the correlation across a typical step
            priors["rho"] = Prior("Beta", {"alpha": typical_step(rows.columns[field.time]), "beta": 1.0})
        if field.cov == "matern":
            priors["nu"] = Prior("LogNormal", {"mu": 0.0, "sigma": 0.7})
        if field.anisotropic:  # P(ratio > 3.4) = 0.05
            priors["anisotropy"] = Prior(
                "Normal", {"mu": [0.0] * len(stretches(rows.sites, self.lonlat)), "sigma": 0.5}
            )
        return {self.parameter(name): prior for name, prior in priors.items()}

    def dimensions(self, rows: Rows) -> dict[str, Dimension]:
        if not self.field.anisotropic:
            return {}
        axes = ["cos", "sin"][: len(stretches(rows.sites, self.lonlat))]
        return {self.parameter("anisotropy"): Dimension(self.parameter("anisotropy_axis"), axes)}

    def parameter_builders(self, specification: Specification) -> dict[str, ParameterBuilder]:
        return {self.parameter("rho"): add_rho, self.parameter("nu"): _add_smoothness}

    def covariance_parameters(self, model: pm.Model, specification: Specification) -> dict[str, Tensor]:
        """Return its parameters in the model, by their short names."""
        priors = specification.priors
        parameters = {name: model[self.parameter(name)] for name in _PARAMETERS if self.parameter(name) in priors}
        if "rho" in parameters:
            parameters["decay_rate"] = decay_rate(model, self.parameter("rho"), priors[self.parameter("rho")])
        return parameters

    def covariance(self, model: pm.Model, specification: Specification, fitted: Rows) -> pm.gp.cov.Covariance:
        """Return its covariance, as an expression of its parameters in the model."""
        parameters = self.covariance_parameters(model, specification)
        return covariance_of(self.field, parameters, self.sites(fitted), self.lonlat)

    def add_effects(self, model: pm.Model, specification: Specification, fitted: Rows) -> None:
        """Add the latent field. In the response form, the response itself has the field's covariance."""
        if not specification.latent:
            return
        graph = specification.graphs[self.variable]
        covariance = self.covariance(model, specification, fitted)
        for variable in self.variables:
            BlockNNGP(variable, cov_func=covariance, graph=graph, noncentered=specification.method == "nuts")

    def fitted_value(self, model: pm.Model, specification: Specification, rows: Rows) -> Tensor | None:
        if not specification.latent:
            return None
        places = _rows_in(specification.graphs[self.variable], self.sites(rows))
        parts = [_weighted(model[variable][places], weight) for variable, weight in self.weights(model).items()]
        at_rows = functools.reduce(operator.add, parts)
        return at_rows * self.multiplier(rows) if self.has_multiplier else at_rows

    def summands(self, model: pm.Model, specification: Specification, rows: Rows) -> list[Summand]:
        if not specification.latent:  # the response is then the model's only field
            return [Summand(find_field(model, None), self.sites(rows), self.multiplier(rows))]
        return [
            Summand(find_field(model, variable), self.sites(rows), _weighted(self.multiplier(rows), weight))
            for variable, weight in self.weights(model).items()
        ]

    def add_components(
        self, components: dict[str, Target], model: pm.Model, specification: Specification, rows: Rows
    ) -> None:
        name = f"{self.label} (field)" if self.label in components else self.label or "field"
        components[name] = Target(rows.size, 0.0, self.summands(model, specification, rows))

    def summary_names(self, specification: Specification) -> dict[str, list[str]]:
        rho = self.parameter("rho")
        if rho in specification.priors and step_name(rho) not in specification.priors:
            return {step_name(rho): [rho, step_name(rho)]}
        return {}

    def derived_quantities(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not isinstance(self.field.cov, str):
            return {}
        return self._with_names(published(self.field, self._without_names(draws)))

    def implied_parameters(
        self, given: Mapping[str, float], draws: Mapping[str, np.ndarray], specification: Specification
    ) -> dict[str, np.ndarray]:
        if not isinstance(self.field.cov, str):
            return {}
        own = self._without_names(given)
        parameters = sampled(self.field, own, self._without_names(draws))
        rho = self.parameter("rho")
        step = extreme_step(specification.priors[rho]) if rho in specification.priors else None
        if step is not None and "rho" in own:
            parameters["step_rho"] = draws[rho] ** step
        return self._with_names(parameters)

    def _with_names(self, by_short_name: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return values under the model's names for its parameters."""
        return {self.parameter(name): values for name, values in by_short_name.items()}

    def _without_names(self, by_name: Mapping[str, Value]) -> dict[str, Value]:
        """Return those values whose names start as its own do, under their short names, such as "lengthscale"."""
        start = self.parameter("")
        return {name.removeprefix(start): value for name, value in by_name.items() if name.startswith(start)}

    def description(self, specification: Specification) -> str:
        field = self.field
        words = [f"{field.cov if isinstance(field.cov, str) else 'own'} covariance"]
        if field.factors:
            words.insert(0, f"{field.factors} factor(s)")
        if field.shared:
            words.insert(0, "shared")
        if field.anisotropic:
            words.append("anisotropic")
        if self.has_barrier:
            words.append("round a barrier")
        if specification.local:
            low, high = np.quantile(specification.local.fitted, [0.01, 0.99]) ** 0.5
            words.append(f"local sd from {low:.2f} to {high:.2f}")
        if field.by:
            words.append(f"times {field.by}")
        if field.time:
            words.append(f"{field.dynamics or 'continuous'} in {field.time}")
        words.append(str(specification.graphs[self.variable]))
        if self.lonlat:
            words.append("distances in km")
        return f"{self.prefix}{self.label or 'field'}: {', '.join(words)}"
