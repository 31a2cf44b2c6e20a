"""Comparing the density that the engines assembled with PyMC's own, so that no model is misread in silence.

Parsing a model turns each Gaussian prior into a whitening map, and each predictor into a sparse matrix. Both rest on
how PyMC lays out its graphs, which it may change. So each term is evaluated both ways at a few random points.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import stabilised
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_input, with_constant_parameters
from pymc_blocknngp.inference.marginal.interface import Inputs, Structure
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.whitening import Gaussian

# The number of random points at which the two densities are compared.
_N_RANDOM_POINTS = 2
# The absolute and relative difference that counts as agreement. PyMC keeps some constants in single precision.
_TOLERANCE = 1e-4
# The sd, at the random points, of each term of the predictor and of the unconstrained hyperparameters.
_SPREAD = 0.3


class TrialPoint(NamedTuple):
    """Values of the hyperparameters, by name, and the marginal's inputs there."""

    hyperparameters: dict[str, np.ndarray]
    inputs: Inputs


class OriginalPrior(NamedTuple):
    """A coefficient's distribution in the model, and the Gaussian as which it was parsed."""

    distribution: Tensor
    gaussian: Gaussian


class OriginalLikelihood(NamedTuple):
    """An observed variable's distribution in the model, and its data."""

    distribution: Tensor
    data: Tensor


class OriginalTerms(NamedTuple):
    """The model's own terms, as expressions of stand-ins for its free variables."""

    unknowns: list[Tensor]  # the stand-ins that make up z, in order
    priors: dict[Tensor, OriginalPrior]  # by the coefficient's stand-in
    likelihoods: dict[str, OriginalLikelihood]  # by the observed variable's name
    residuals: dict[str, Tensor]  # the mean less the data of each variable in the response form, by name

    def names(self) -> list[str]:
        """Return the name of each term's variable: the priors first, then the likelihoods, then the residuals."""
        coefficient_names = [coefficient.name for coefficient in self.priors]
        return [*coefficient_names, *self.likelihoods, *self.residuals]


def random_points_near(start: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Return random points near a model's initial point. Discrete variables stay where they are."""
    rng = np.random.default_rng(0)
    points = []
    for _ in range(_N_RANDOM_POINTS):
        point = dict(start)
        for name, value in start.items():
            if value.dtype.kind == "f":
                point[name] = value + _SPREAD * rng.standard_normal(value.shape)
        points.append(point)
    return points


def check_against_pymc(original: OriginalTerms, structure: Structure, points: list[TrialPoint]) -> None:
    """Refuse the model, and name the variable, if a term of the assembled density differs from PyMC's."""
    rng = np.random.default_rng(0)
    z_at_points = [_random_unknowns(structure, point.inputs, rng) for point in points]
    for stabilise in (False, True):  # PyMC's plain graph may overflow, but rewriting it takes time
        misread_name = _first_difference(original, structure, points, z_at_points, stabilise=stabilise)
        if misread_name is None:
            return
    raise ValueError(
        f"the fast engines cannot read the distribution of '{misread_name}': the density that they assembled differs "
        f"from PyMC's own. {USE_NUTS}"
    )


def _random_unknowns(structure: Structure, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
    """Draw a z that meets the constraints, and at which no term of the predictor is large.

    Each unknown is divided by its largest covariate, if that exceeds one. Then z − Cᵀ C z meets the constraints C,
    whose rows are orthonormal.
    """
    design = structure.predictor.matrix(inputs.predictor)
    largest_covariates = np.ones(structure.size)
    np.fmax.at(largest_covariates, design.indices, np.abs(design.data))
    z = _SPREAD * rng.standard_normal(structure.size) / largest_covariates
    return z - structure.constraints.T @ (structure.constraints @ z)


def _pymc_terms(original: OriginalTerms) -> list[Tensor]:
    """Return PyMC's expressions for each log prior, each vector of log-likelihoods, and each vector of residuals."""
    terms = []
    for coefficient, prior in original.priors.items():
        terms.append(pm.logp(prior.distribution, coefficient, warn_rvs=False).sum())
    for likelihood in original.likelihoods.values():
        distribution = with_constant_parameters(likelihood.distribution)
        terms.append(pm.logp(distribution, likelihood.data, warn_rvs=False).ravel())
    for residual in original.residuals.values():
        terms.append(residual.ravel())
    return terms


@np.errstate(all="ignore")
def _first_difference(
    original: OriginalTerms,
    structure: Structure,
    points: list[TrialPoint],
    z_at_points: list[np.ndarray],
    stabilise: bool,
) -> str | None:
    """Return the name of the first variable whose term differs from PyMC's at some point, or None if all agree."""
    terms = _pymc_terms(original)
    if stabilise:
        terms = [stabilised(term) for term in terms]

    # The structure holds only the sum of the priors' constants, and does not say which rows whiten which coefficient.
    # So each Gaussian's own expressions are evaluated too.
    whites = [prior.gaussian.white for prior in original.priors.values()]
    log_constants = [prior.gaussian.log_constant for prior in original.priors.values()]
    outputs = terms + whites + log_constants
    whites_start = len(terms)
    constants_start = whites_start + len(whites)

    hyperparameters = [
        variable for variable in ancestors(outputs) if is_input(variable) and variable not in original.unknowns
    ]
    evaluate = interpreted([*original.unknowns, *hyperparameters], outputs)

    for point, z in zip(points, z_at_points, strict=True):
        hyperparameter_values = [point.hyperparameters[variable.name] for variable in hyperparameters]
        values = evaluate(*_split_by_variable(z, original.unknowns), *hyperparameter_values)
        assembled = _assembled_priors(
            original,
            structure,
            point.inputs,
            z,
            row_counts=[white.size for white in values[whites_start:constants_start]],
            log_constants=values[constants_start:],
        )
        assembled += _assembled_observations(structure, point.inputs, z)
        for name, ours, theirs in zip(original.names(), assembled, values[:whites_start], strict=True):
            if not _agree(ours, theirs):
                return name
    return None


def _split_by_variable(z: np.ndarray, unknowns: list[Tensor]) -> list[np.ndarray]:
    """Cut the vector z into a value for each of the unknown variables, in that variable's shape."""
    shapes = [unknown.type.shape for unknown in unknowns]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    return [piece.reshape(shape) for shape, piece in zip(shapes, np.split(z, ends), strict=False)]


def _assembled_priors(
    original: OriginalTerms,
    structure: Structure,
    inputs: Inputs,
    z: np.ndarray,
    row_counts: list[int],
    log_constants: list[np.ndarray],
) -> list[np.ndarray]:
    """Return each coefficient's log prior density, from its rows of the whitening matrix.

    It is log_constant − ½ ‖white‖² − ½ d log 2π, for d degrees of freedom. The engines leave out the last term.
    """
    all_white = inputs.prior.offset + structure.prior.matrix(inputs.prior) @ z
    whites = np.split(all_white, np.cumsum(row_counts))
    densities = []
    for (coefficient, prior), white, log_constant in zip(original.priors.items(), whites, log_constants, strict=False):
        degrees_of_freedom = np.prod(coefficient.type.shape)
        if prior.gaussian.constraints is not None:
            degrees_of_freedom -= len(prior.gaussian.constraints)
        densities.append(log_constant - 0.5 * white @ white - 0.5 * degrees_of_freedom * np.log(2 * np.pi))
    return densities


def _assembled_observations(structure: Structure, inputs: Inputs, z: np.ndarray) -> list[np.ndarray]:
    """Return each observed variable's log-likelihoods, and then each residual of the response form."""
    eta = inputs.predictor.offset + structure.predictor.matrix(inputs.predictor) @ z
    terms = [part.pointwise(eta[rows], psi) for part, rows, psi in structure.likelihood.each(inputs.psi)]
    for process, residual in zip(structure.observed, inputs.residuals, strict=True):
        assert process.residual is not None
        terms.append(residual.offset + process.residual.matrix(residual) @ z)
    return terms


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two terms are close wherever both are finite.

    Other entries are ignored, because a random point may lie outside a parameter's domain.
    """
    if np.shape(ours) != np.shape(theirs):
        return False
    is_close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE)
    return bool(np.all(is_close | ~np.isfinite(ours) | ~np.isfinite(theirs)))
