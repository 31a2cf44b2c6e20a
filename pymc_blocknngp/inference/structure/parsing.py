"""Taking a model apart into its fields, coefficients, likelihoods and hyperparameters."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pymc_blocknngp.adapters.bridge.compat import double_precision
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, shared
from pymc_blocknngp.inference.marginal.interface import Covariance, Inputs, Process, Structure
from pymc_blocknngp.inference.marginal.likelihood import Likelihood
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.cloning import clone_model, initial_point, without_predictions
from pymc_blocknngp.inference.structure.coefficients import Uses, find_coefficients
from pymc_blocknngp.inference.structure.gaussians import Gaussian, gaussian_prior
from pymc_blocknngp.inference.structure.limits import check_form, check_likelihoods
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.observations import (
    Observation,
    reached_observations,
    read_likelihood,
    side_observation,
)
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.refusals import check_variables
from pymc_blocknngp.inference.structure.verification import Original, Point, check_against_pymc, scattered
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of, find_field
from pymc_blocknngp.process.graph.blockgraph import layout_of

SIDE_COEFFICIENTS = 8  # up to so many of a likelihood that no field reaches stay hyperparameters, which is exact


class ParsedModel(NamedTuple):
    """A model as the engines see it.

    The unknowns z are the latent `fields`, and then the `coefficients`, given by their shapes. `observed` names the
    variables of the form's likelihood. `hyper` is a new model of all that is not integrated out, and `inputs` are
    expressions of its variables, or arrays where they are fixed.
    """

    model: Any
    fields: list[ModelField]
    responses: list[ModelField]
    coefficients: dict[str, tuple[int, ...]]
    observed: list[str]
    hyper: Any
    structure: Structure
    inputs: Inputs
    observations: list[Observation]

    def moving(self) -> list[Tensor]:
        return [each for each in self.inputs.flat() if isinstance(each, pt.Variable)]

    def filled(self, moving: Any) -> Inputs:
        """The inputs, given the values of those that move."""
        values = (np.require(each, requirements="C") for each in moving)
        return self.inputs.like(next(values) if isinstance(each, pt.Variable) else each for each in self.inputs.flat())

    def moving_gradients(self, gradient: Inputs) -> list[np.ndarray | None]:
        pairs = zip(gradient.flat(), self.inputs.flat(), strict=True)
        return [value for value, each in pairs if isinstance(each, pt.Variable)]


@double_precision()
def parse_model(model: Any, *, only: Collection[str] | None = None, laplace: bool = True) -> ParsedModel:
    """Read a model. With `only`, just those variables are integrated out, given the others.

    Without `laplace`, a likelihood that no field reaches is integrated only if that is exact.
    """
    check_variables(model)
    parts = _Parts(model, only)
    observations = parts.observations(laplace)
    coefficients = parts.coefficients(observations)
    structure, inputs = parts.structure(observations, coefficients)
    hyper, inputs = parts.hyperparameters(observations, coefficients, inputs)
    fields, responses = ([find_field(model, each.name) for each in group] for group in (parts.latent, parts.responses))
    shapes, names = {each.name: each.type.shape for each in coefficients}, [each.variable.name for each in observations]
    parsed_model = ParsedModel(model, fields, responses, shapes, names, hyper, structure, inputs, observations)
    check_form(parsed_model)
    start, *others = _test_points(parsed_model)
    check_likelihoods(parsed_model, start.inputs)
    check_against_pymc(parts.original(observations, coefficients), structure, others)
    return parsed_model


def _test_points(parsed_model: ParsedModel) -> list[Point]:
    """The initial point, and then some random ones. Their covariances are left out, as they can be costly."""
    hyper = parsed_model.hyper
    parsed_model = parsed_model._replace(inputs=parsed_model.inputs._replace(covariances=()))
    named = list(
        dict.fromkeys([*hyper.free_RVs, *(field.variable for field in fields_of(hyper) if field.data is None)])
    )
    evaluate = interpreted(hyper.value_vars, hyper.replace_rvs_by_values([*named, *parsed_model.moving()]))
    start = initial_point(hyper)
    points = []
    for point in (start, *scattered(start)):
        values = evaluate(*(point[variable.name] for variable in hyper.value_vars))
        hyperparameters = {variable.name: value for variable, value in zip(named, values, strict=False)}
        points.append(Point(hyperparameters, parsed_model.filled(values[len(named) :])))
    return points


class _Parts:
    """The steps of a reading, on a snapshot of the model. Coefficients are known by their stand-ins."""

    def __init__(self, model: Any, only: Collection[str] | None) -> None:
        self.snapshot, self.only, order = without_predictions(model), only, list(model.named_vars)
        fields = sorted(
            (find_field(self.snapshot, e.name) for e in fields_of(self.snapshot)), key=lambda e: order.index(e.name)
        )
        self.latent = [each for each in fields if each.data is None and (only is None or each.name in only)]
        self.opened = opened = Opened(self.snapshot, self.latent)
        self.hidden = {each for field in self.latent for each in (field.variable, field.white)}
        self.free = {opened.stand_ins[rv]: rv for rv in self.snapshot.free_RVs if rv not in self.hidden}
        distributions = {x: opened.distribution(rv) for x, rv in self.free.items()}
        self.parents = {x: set(ancestors([rv])) for x, rv in distributions.items()}
        self.followers = self._followers()
        self.priors: dict[Tensor, Gaussian] = {}
        for x, rv in distributions.items():
            is_wanted = x in self.followers or only is None or x.name in only
            if is_wanted and not getattr(model[x.name].tag, "is_hyperparameter", False):
                prior = gaussian_prior(rv, x, self.snapshot.rvs_to_transforms[self.free[x]])
                self.priors |= {} if prior is None else {x: prior}
        self.anchors, self.has_fields = opened.fields + self.followers, bool(fields)
        means = {each.name: opened(each.mu) for each in fields if each.data is not None}
        wanted = [name for name, mean in means.items() if only is None or self._reaches([mean])]
        self.responses = [each for each in fields if each.name in wanted]
        self.residuals = [means[each.name] - opened(each.variable) for each in self.responses]
        self.covariances = [Covariance(opened(e.parameters), opened(e.nugget)) for e in self.latent + self.responses]
        self._check_fields()

    def _reaches(self, expressions: list[Tensor]) -> list[str]:
        """The names of the fields, and of their followers, on which the expressions depend."""
        reached = set(ancestors(expressions))
        return [each.name for each in self.anchors if each in reached]

    def _followers(self) -> list[Tensor]:
        """The free variables whose priors depend on a latent field. They must be integrated out with it."""
        found: list[Tensor] = []
        while more := [x for x, up in self.parents.items() if x not in found and up & {*self.opened.fields, *found}]:
            found += more
        return found

    def _check_fields(self) -> None:
        uses = {f"the Potential '{each.name}'": [self.opened(each)] for each in self.snapshot.potentials}
        for field, covariance in zip(self.latent + self.responses, self.covariances, strict=True):
            uses[f"the covariance of '{field.name}'"] = list(covariance)
        for field, residual in zip(self.responses, self.residuals, strict=True):
            if not is_affine([residual], self.anchors):
                uses[f"the mean of '{field.name}', which is not linear in it,"] = [residual]
        for what, expressions in uses.items():
            if names := self._reaches(expressions):
                raise ValueError(
                    f"{what} depends on the field '{names[0]}', so that cannot be integrated out. {USE_NUTS}"
                )
        for field in self.latent:
            if self.snapshot.rvs_to_transforms.get(field.variable) is not None:
                raise ValueError(f"the field '{field.name}' has a transform, so it is not Gaussian. {USE_NUTS}")

    def observations(self, laplace: bool) -> list[Observation]:
        """The observed variables, other than in the response form, whose predictors hold unknowns."""
        plain = [rv for rv in self.snapshot.observed_RVs if not hasattr(rv.owner.op, "graph")]
        found = {each.variable: each for each in reached_observations(plain, self.opened, self.anchors)}
        if self.latent and not found and not self._reaches(self.residuals):
            raise ValueError(f"no observed variable depends on the field '{self.latent[0].name}'. {USE_NUTS}")
        least = SIDE_COEFFICIENTS if self.has_fields and self.only is None else 0
        for rv in plain:
            if rv not in found and (side := side_observation(rv, self.opened, list(self.priors), least)):
                found |= {rv: side} if laplace or side.is_normal() else {}
        if not self.has_fields and not found:
            raise ValueError(f"the model has no BlockNNGP variable, and no coefficients to integrate out. {USE_NUTS}")
        return [found[rv] for rv in plain if rv in found]

    def _integrated(self, observations: list[Observation]) -> list[Tensor]:
        return [each.variable for each in observations] + [each.variable for each in self.responses]

    def _others(self, observations: list[Observation]) -> list[Tensor]:
        """The terms of the density that stay with the hyperparameters."""
        taken = set(self._integrated(observations))
        return [each for each in self.snapshot.observed_RVs if each not in taken] + self.snapshot.potentials

    def coefficients(self, observations: list[Observation]) -> list[Tensor]:
        opened, others = self.opened, self._others(observations)
        elsewhere = set(ancestors([*map(opened.distribution, others), *(each for c in self.covariances for each in c)]))
        for each in observations:
            elsewhere |= set(ancestors([each.distribution], [each.predictor])) - {each.predictor}
        linear = [*(each.predictor for each in observations), *self.residuals]
        found = find_coefficients(opened.fields, self.priors, Uses(linear, elsewhere, self.parents))
        if lost := [each for each in self.followers if each not in found]:
            source = next(each.name for each in self.anchors if each in self.parents[lost[0]])
            raise ValueError(
                f"the free variable '{lost[0].name}' depends on the field '{source}', and is not Normal about a "
                f"linear function of it, so the field cannot be integrated out. {USE_NUTS}"
            )
        return found

    def structure(self, observations: list[Observation], coefficients: list[Tensor]) -> tuple[Structure, Inputs]:
        """The fixed matrices and likelihoods, and the expressions that complete them."""
        reader, priors = LinearReader(self.opened.fields + coefficients), [self.priors[each] for each in coefficients]
        predictor, prior = reader.read([e.predictor for e in observations]), reader.read([e.white for e in priors])
        residuals = [reader.read([each]) for each in self.residuals]
        likelihoods = [read_likelihood(each, set(self.opened.stand_ins.values())) for each in observations]
        blocks = [np.empty((0, reader.size(each))) for each in reader.unknowns]
        for i, each in enumerate(priors, len(self.latent)):
            blocks[i] = blocks[i] if each.constraints is None else each.constraints
        structure = Structure(
            latent=[Process(each.graph, each.covariance.program, None) for each in self.latent],
            observed=[
                Process(e.graph, e.covariance.program, r[0]) for e, r in zip(self.responses, residuals, strict=True)
            ],
            predictor=predictor[0],
            prior=prior[0],
            constraints=linalg.block_diag(np.empty((0, 0)), *blocks),
            likelihood=Likelihood([part for part, _ in likelihoods]),
        )
        covariances = (
            own._replace(parameters=field.covariance.expand(own.parameters, layout_of(field.graph), shared))
            for field, own in zip(self.latent + self.responses, self.covariances, strict=True)
        )
        return structure, Inputs(
            covariances=tuple(covariances),
            predictor=predictor[1],
            residuals=tuple(values for _, values in residuals),
            prior=prior[1],
            log_constant=sum((each.log_constant for each in priors), as_real(0.0)),
            psi=tuple(psi for _, psi in likelihoods),
        )

    def original(self, observations: list[Observation], coefficients: list[Tensor]) -> Original:
        return Original(
            unknowns=self.opened.fields + coefficients,
            priors={x: (self.opened.distribution(self.free[x]), self.priors[x]) for x in coefficients},
            likelihoods={each.variable.name: (each.distribution, each.data) for each in observations},
            residuals={field.name: residual for field, residual in zip(self.responses, self.residuals, strict=True)},
        )

    def hyperparameters(
        self, observations: list[Observation], coefficients: list[Tensor], inputs: Inputs
    ) -> tuple[Any, Inputs]:
        """A model of what is left, and the inputs as expressions of it, or as arrays."""
        observed = self._integrated(observations)
        gone: set[Any] = {*self.hidden, *(self.free[each] for each in coefficients), *observed}
        flat = self.opened.closed([pt.as_tensor_variable(each) for each in inputs.flat()])
        if used := sorted(each.name for each in gone.intersection(ancestors(flat))):
            raise ValueError(
                f"{used} are used beside the field that they make, so it cannot be integrated out. {USE_NUTS}"
            )
        kept = [each for each in self.snapshot.deterministics if gone.isdisjoint(ancestors([each]))]
        parameters = [rv for rv in self.free.values() if rv not in gone]
        hyper, flat = clone_model(self.snapshot, parameters + self._others(observations) + kept, flat, given=observed)
        values = iter(interpreted([], [each for each in flat if is_fixed(each)])())
        return hyper, inputs.like(np.require(next(values), requirements="C") if is_fixed(e) else e for e in flat)
