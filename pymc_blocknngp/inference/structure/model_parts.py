"""Taking a model apart into its fields, coefficients, likelihoods and hyperparameters."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, shared
from pymc_blocknngp.inference.marginal.interface import Covariance, Inputs, Process, Structure
from pymc_blocknngp.inference.marginal.likelihood import Likelihood
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.cloning import clone_model, without_predictions
from pymc_blocknngp.inference.structure.coefficients import Uses, find_coefficients
from pymc_blocknngp.inference.structure.gaussians import gaussian_prior
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.observations import (
    Observation,
    reached_observations,
    read_likelihood,
    side_observation,
)
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import USE_NUTS, is_response_form
from pymc_blocknngp.inference.structure.verification import OriginalLikelihood, OriginalPrior, OriginalTerms
from pymc_blocknngp.inference.structure.whitening import Gaussian
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of, find_field
from pymc_blocknngp.process.graph.blockgraph import layout_of

# In a likelihood that no field reaches, up to so many coefficients stay hyperparameters, which is exact.
SIDE_COEFFICIENTS = 8


class ModelParts:
    """The steps of parsing a model, which work on a snapshot of it. Free variables are known by their stand-ins.

    With `only`, just the variables of those names are integrated out, and those whose priors depend on such a field.
    """

    def __init__(self, model: pm.Model, only: Collection[str] | None) -> None:
        self.only = only
        self.snapshot = without_predictions(model)
        fields = _fields_in_order(self.snapshot, names=list(model.named_vars))
        self.has_fields = bool(fields)
        self.latent = [field for field in fields if field.data is None and self._is_requested(field.name)]
        self.opened = Opened(self.snapshot, self.latent)

        # The variables that make up the latent fields. A non-centred field has a second one, its white noise.
        self.field_variables = {field.variable for field in self.latent}
        self.field_variables.update(field.white for field in self.latent if field.white is not None)

        # The other free variables, and all on which each one's prior depends. Both are keyed by the stand-in.
        self.free_rvs = {
            self.opened.stand_ins[rv]: rv for rv in self.snapshot.free_RVs if rv not in self.field_variables
        }
        distributions = {stand_in: self.opened.distribution(rv) for stand_in, rv in self.free_rvs.items()}
        self.parents = {stand_in: set(ancestors([rv])) for stand_in, rv in distributions.items()}

        self.field_descendants = self._find_field_descendants()
        self.required_unknowns = self.opened.fields + self.field_descendants  # these must be integrated out
        self.priors = self._gaussian_priors(model, distributions)

        # The fields in the response form, and each one's mean less its data.
        self.responses: list[ModelField] = []
        self.residuals: list[Tensor] = []
        for field in fields:
            if field.data is None:
                continue
            mean = self.opened(field.mu)
            if only is None or self._required_unknowns_in([mean]):
                self.responses.append(field)
                self.residuals.append(mean - self.opened(field.variable))

        self.covariances = [
            Covariance(parameters=self.opened(field.parameters), nugget=self.opened(field.nugget))
            for field in self.latent + self.responses
        ]
        self._check_fields()

    def _is_requested(self, name: str) -> bool:
        """Return whether the caller allows the variable of this name to be integrated out."""
        return self.only is None or name in self.only

    def _required_unknowns_in(self, expressions: list[Tensor]) -> list[str]:
        """Return the names of the latent fields, and of their descendants, on which the expressions depend."""
        reached = set(ancestors(expressions))
        return [unknown.name for unknown in self.required_unknowns if unknown in reached]

    def _find_field_descendants(self) -> list[Tensor]:
        """Return the free variables whose priors depend on a latent field, directly or through one another."""
        descendants: list[Tensor] = []
        while True:
            reached = {*self.opened.fields, *descendants}
            children = [
                stand_in
                for stand_in, parents in self.parents.items()
                if stand_in not in reached and not parents.isdisjoint(reached)
            ]
            if not children:
                return descendants
            descendants += children

    def _gaussian_priors(self, model: pm.Model, distributions: dict[Tensor, Tensor]) -> dict[Tensor, Gaussian]:
        """Return the prior of each free variable that is Gaussian, and that is allowed to be integrated out."""
        priors = {}
        for stand_in, distribution in distributions.items():
            if stand_in not in self.field_descendants and not self._is_requested(stand_in.name):
                continue
            if getattr(model[stand_in.name].tag, "is_hyperparameter", False):
                continue
            transform = self.snapshot.rvs_to_transforms[self.free_rvs[stand_in]]
            prior = gaussian_prior(distribution, stand_in, transform)
            if prior is not None:
                priors[stand_in] = prior
        return priors

    def _check_fields(self) -> None:
        """Refuse a latent field that has a transform, or enters a Potential, a covariance or a nonlinear mean."""
        forbidden_places = {}
        for potential in self.snapshot.potentials:
            forbidden_places[f"the Potential '{potential.name}'"] = [self.opened(potential)]
        for field, covariance in zip(self.latent + self.responses, self.covariances, strict=True):
            forbidden_places[f"the covariance of '{field.name}'"] = [covariance.parameters, covariance.nugget]
        for field, residual in zip(self.responses, self.residuals, strict=True):
            if not is_affine([residual], self.required_unknowns):
                forbidden_places[f"the mean of '{field.name}', which is not linear in it,"] = [residual]

        for place, expressions in forbidden_places.items():
            names = self._required_unknowns_in(expressions)
            if names:
                raise ValueError(
                    f"{place} depends on the field '{names[0]}', so that cannot be integrated out. {USE_NUTS}"
                )
        for field in self.latent:
            if self.snapshot.rvs_to_transforms.get(field.variable) is not None:
                raise ValueError(f"the field '{field.name}' has a transform, so it is not Gaussian. {USE_NUTS}")

    def observations(self, laplace: bool) -> list[Observation]:
        """Return the observed variables whose predictors hold unknowns, other than those in the response form.

        Without `laplace`, one that no field reaches is taken only if it is normal, so that integrating is exact.
        """
        observed = [rv for rv in self.snapshot.observed_RVs if not is_response_form(rv)]
        reached = reached_observations(observed, self.opened, self.required_unknowns)
        if self.latent and not reached and not self._required_unknowns_in(self.residuals):
            raise ValueError(f"no observed variable depends on the field '{self.latent[0].name}'. {USE_NUTS}")

        by_variable = {observation.variable: observation for observation in reached}
        most_left_as_hyperparameters = SIDE_COEFFICIENTS if self.has_fields and self.only is None else 0
        for rv in observed:
            if rv in by_variable:
                continue
            observation = side_observation(
                rv, self.opened, candidates=list(self.priors), more_than=most_left_as_hyperparameters
            )
            if observation is not None and (laplace or observation.is_normal()):
                by_variable[rv] = observation
        if not self.has_fields and not by_variable:
            raise ValueError(f"the model has no BlockNNGP variable, and no coefficients to integrate out. {USE_NUTS}")
        return [by_variable[rv] for rv in observed if rv in by_variable]

    def _observed_in_marginal(self, observations: list[Observation]) -> list[Tensor]:
        """Return the observed variables whose densities belong to the marginal likelihood."""
        return [observation.variable for observation in observations] + [field.variable for field in self.responses]

    def _terms_outside_marginal(self, observations: list[Observation]) -> list[Tensor]:
        """Return the observed variables and Potentials that stay in the model of the hyperparameters."""
        in_marginal = set(self._observed_in_marginal(observations))
        return [rv for rv in self.snapshot.observed_RVs if rv not in in_marginal] + self.snapshot.potentials

    def coefficients(self, observations: list[Observation]) -> list[Tensor]:
        """Return the free variables to integrate out with the fields. They must include the fields' descendants."""
        coefficients = find_coefficients(self.opened.fields, self.priors, self._uses(observations))
        for descendant in self.field_descendants:
            if descendant not in coefficients:
                parent = next(unknown for unknown in self.required_unknowns if unknown in self.parents[descendant])
                raise ValueError(
                    f"the free variable '{descendant.name}' depends on the field '{parent.name}', and is not Normal "
                    f"about a linear function of it, so the field cannot be integrated out. {USE_NUTS}"
                )
        return coefficients

    def _uses(self, observations: list[Observation]) -> Uses:
        """Return the places where the free variables enter the density: linearly, in priors, or elsewhere."""
        other_terms = [self.opened.distribution(term) for term in self._terms_outside_marginal(observations)]
        for covariance in self.covariances:
            other_terms += [covariance.parameters, covariance.nugget]
        elsewhere = set(ancestors(other_terms))
        for observation in observations:
            beside_predictor = set(ancestors([observation.distribution], blockers=observation.predictors))
            elsewhere |= beside_predictor.difference(observation.predictors)
        predictors = [predictor for observation in observations for predictor in observation.predictors]
        return Uses(linear=predictors + self.residuals, elsewhere=elsewhere, parents=self.parents)

    def structure(self, observations: list[Observation], coefficients: list[Tensor]) -> tuple[Structure, Inputs]:
        """Return the fixed matrices and likelihoods, and the expressions of the stand-ins that complete them."""
        reader = LinearReader(self.opened.fields + coefficients)
        priors = [self.priors[coefficient] for coefficient in coefficients]
        rows = [expression for observation in observations for expression in observation.rows()]
        predictor_design, predictor_values = reader.read(rows)
        prior_design, prior_values = reader.read([prior.white for prior in priors])

        latent_processes = [Process(field.graph, field.covariance.program, residual=None) for field in self.latent]
        observed_processes = []
        residual_values = []
        for field, residual in zip(self.responses, self.residuals, strict=True):
            design, values = reader.read([residual])
            observed_processes.append(Process(field.graph, field.covariance.program, residual=design))
            residual_values.append(values)

        stand_ins = set(self.opened.stand_ins.values())
        likelihoods = [read_likelihood(observation, hyperparameters=stand_ins) for observation in observations]

        structure = Structure(
            latent=latent_processes,
            observed=observed_processes,
            predictor=predictor_design,
            prior=prior_design,
            constraints=self._constraints(reader),
            likelihood=Likelihood([part for part, _ in likelihoods]),
        )
        inputs = Inputs(
            covariances=self._expanded_covariances(),
            predictor=predictor_values,
            residuals=tuple(residual_values),
            prior=prior_values,
            log_constant=sum((prior.log_constant for prior in priors), start=as_real(0.0)),
            psi=tuple(psi for _, psi in likelihoods),
        )
        return structure, inputs

    def _constraints(self, reader: LinearReader) -> np.ndarray:
        """Return the matrix C of the constraints C z = 0, which has a diagonal block for each unknown variable."""
        blocks = [np.empty((0, 0))]
        for unknown in reader.unknowns:
            prior = self.priors.get(unknown)  # a field has none here
            if prior is None or prior.constraints is None:
                blocks.append(np.empty((0, reader.size(unknown))))
            else:
                blocks.append(prior.constraints)
        return linalg.block_diag(*blocks)

    def _expanded_covariances(self) -> tuple[Covariance, ...]:
        """Return each field's covariance, with its parameters as the compiled kernels take them."""
        expanded = []
        for field, covariance in zip(self.latent + self.responses, self.covariances, strict=True):
            parameters = field.covariance.expand(covariance.parameters, layout_of(field.graph), shared)
            expanded.append(covariance._replace(parameters=parameters))
        return tuple(expanded)

    def original_terms(self, observations: list[Observation], coefficients: list[Tensor]) -> OriginalTerms:
        """Return the terms of the density as the model wrote them, against which the structure is checked."""
        priors = {}
        for coefficient in coefficients:
            distribution = self.opened.distribution(self.free_rvs[coefficient])
            priors[coefficient] = OriginalPrior(distribution, gaussian=self.priors[coefficient])
        likelihoods = {
            observation.variable.name: OriginalLikelihood(observation.distribution, observation.data)
            for observation in observations
        }
        return OriginalTerms(
            unknowns=self.opened.fields + coefficients,
            priors=priors,
            likelihoods=likelihoods,
            residuals={field.name: residual for field, residual in zip(self.responses, self.residuals, strict=True)},
        )

    def hyperparameter_model(
        self, observations: list[Observation], coefficients: list[Tensor], inputs: Inputs
    ) -> tuple[pm.Model, Inputs]:
        """Return a model of all that is not integrated out, and the inputs as expressions of it, or as arrays."""
        observed = self._observed_in_marginal(observations)
        coefficient_rvs = [self.free_rvs[coefficient] for coefficient in coefficients]
        removed = {*self.field_variables, *coefficient_rvs, *observed}

        expressions = self.opened.closed([pt.as_tensor_variable(value) for value in inputs.flat()])
        still_used = sorted(variable.name for variable in removed.intersection(ancestors(expressions)))
        if still_used:
            raise ValueError(
                f"{still_used} are used beside the field that they make, so it cannot be integrated out. {USE_NUTS}"
            )

        hyperparameters = [rv for rv in self.free_rvs.values() if rv not in removed]
        deterministics = [
            variable for variable in self.snapshot.deterministics if removed.isdisjoint(ancestors([variable]))
        ]
        kept = hyperparameters + self._terms_outside_marginal(observations) + deterministics
        hyper, expressions = clone_model(self.snapshot, keep=kept, extra=expressions, given=observed)
        return hyper, inputs.like(_evaluated_where_fixed(expressions))


def _fields_in_order(model: pm.Model, names: list[str]) -> list[ModelField]:
    """Return a model's fields in the order of `names`. A batch of fields is refused, by `find_field`."""
    fields = [find_field(model, field.name) for field in fields_of(model)]
    return sorted(fields, key=lambda field: names.index(field.name))


def _evaluated_where_fixed(expressions: list[Tensor]) -> list[Tensor | np.ndarray]:
    """Return the expressions, with a contiguous array in place of each that no hyperparameter enters."""
    fixed = [index for index, expression in enumerate(expressions) if is_fixed(expression)]
    values = interpreted([], [expressions[index] for index in fixed])()
    results = list(expressions)
    for index, value in zip(fixed, values, strict=True):
        results[index] = np.require(value, requirements="C")
    return results
