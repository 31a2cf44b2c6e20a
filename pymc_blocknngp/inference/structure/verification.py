"""Comparing the density that the engines assembled with PyMC's own, so that no model is misread in silence.

Reading a model turns each Gaussian prior into a whitening map, and each predictor into a sparse matrix. Both rest on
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
from pymc_blocknngp.inference.structure.gaussians import Gaussian
from pymc_blocknngp.inference.structure.predictor import USE_NUTS

_POINTS = 2
_TOLERANCE = 1e-4  # absolute and relative; it allows for constants that PyMC keeps in single precision
_SPREAD = 0.3  # of each term of the predictor, and of the unconstrained hyperparameters


class Point(NamedTuple):
    """Values of the hyperparameters, by name, and the marginal's inputs there."""

    hyperparameters: dict[str, np.ndarray]
    inputs: Inputs


class Original(NamedTuple):
    """The model's own terms, as expressions of stand-ins for its free variables.

    `unknowns` are the stand-ins that make up z, in order. `priors` has each coefficient's distribution and the Gaussian
    that it was read as. `likelihoods` has each observed variable's distribution and data, and `residuals` the mean
    less the data of each variable in the response form.
    """

    unknowns: list[Tensor]
    priors: dict[Tensor, tuple[Tensor, Gaussian]]
    likelihoods: dict[str, tuple[Tensor, Tensor]]
    residuals: dict[str, Tensor]


def scattered(start: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Random points near a model's initial point. Discrete variables stay where they are."""
    rng = np.random.default_rng(0)
    points = []
    for _ in range(_POINTS):
        point = dict(start)
        for name, value in start.items():
            if value.dtype.kind == "f":
                point[name] = value + _SPREAD * rng.standard_normal(value.shape)
        points.append(point)
    return points


def check_against_pymc(original: Original, structure: Structure, points: list[Point]) -> None:
    """Refuse the model, and name the variable, if a term differs from PyMC's."""
    rng = np.random.default_rng(0)
    unknowns = [_random_unknowns(structure, point.inputs, rng) for point in points]
    for is_stabilised in (False, True):  # PyMC's plain graph may overflow, but rewriting it takes time
        misread = _first_difference(original, structure, points, unknowns, is_stabilised)
        if misread is None:
            return
    raise ValueError(
        f"the fast engines cannot read the distribution of {misread}: the density that they assembled differs from "
        f"PyMC's own. {USE_NUTS}"
    )


def _random_unknowns(structure: Structure, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
    """A z that meets the constraints, and at which no term of the predictor is large."""
    design = structure.predictor.matrix(inputs.predictor)
    largest = np.ones(structure.size)
    np.fmax.at(largest, design.indices, np.abs(design.data))
    z = _SPREAD * rng.standard_normal(structure.size) / largest
    return z - structure.constraints.T @ (structure.constraints @ z)


def _pymc_terms(original: Original) -> list[Tensor]:
    densities = [pm.logp(rv, x, warn_rvs=False).sum() for x, (rv, _) in original.priors.items()]
    for rv, data in original.likelihoods.values():
        densities.append(pm.logp(with_constant_parameters(rv), data, warn_rvs=False).ravel())
    return densities + [residual.ravel() for residual in original.residuals.values()]


@np.errstate(all="ignore")
def _first_difference(
    original: Original, structure: Structure, points: list[Point], unknowns: list[np.ndarray], is_stabilised: bool
) -> str | None:
    """The name of the first term that differs at some point, or None."""
    terms = [stabilised(term) if is_stabilised else term for term in _pymc_terms(original)]
    gaussians = [gaussian for _, gaussian in original.priors.values()]
    outputs = [*terms, *(each.white for each in gaussians), *(each.log_constant for each in gaussians)]
    hyperparameters = [each for each in ancestors(outputs) if is_input(each) and each not in original.unknowns]
    evaluate = interpreted([*original.unknowns, *hyperparameters], outputs)
    names = [f"'{name}'" for name in (*(x.name for x in original.priors), *original.likelihoods, *original.residuals)]
    ends = np.cumsum([np.prod(x.type.shape, dtype=int) for x in original.unknowns])

    for point, z in zip(points, unknowns, strict=True):
        pieces = [piece.reshape(x.type.shape) for x, piece in zip(original.unknowns, np.split(z, ends), strict=False)]
        values = evaluate(*pieces, *(point.hyperparameters[each.name] for each in hyperparameters))
        expected = values[: len(terms)]
        white_sizes = [white.size for white in values[len(terms) : len(terms) + len(gaussians)]]
        log_constants = values[len(terms) + len(gaussians) :]
        found = _assembled_priors(original, structure, point.inputs, z, white_sizes, log_constants)
        found += _assembled_observations(structure, point.inputs, z)
        for name, ours, theirs in zip(names, found, expected, strict=True):
            if not _agree(ours, theirs):
                return name
    return None


def _assembled_priors(
    original: Original,
    structure: Structure,
    inputs: Inputs,
    z: np.ndarray,
    sizes: list[int],
    log_constants: list[np.ndarray],
) -> list[np.ndarray]:
    """Each coefficient's log density, from its rows of the whitening matrix. The engines leave out the 2π."""
    white = inputs.prior.offset + structure.prior.matrix(inputs.prior) @ z
    densities = []
    pieces = np.split(white, np.cumsum(sizes))
    for (x, (_, gaussian)), rows, log_constant in zip(original.priors.items(), pieces, log_constants, strict=False):
        freedom = np.prod(x.type.shape) - (0 if gaussian.constraints is None else len(gaussian.constraints))
        densities.append(log_constant - 0.5 * rows @ rows - 0.5 * freedom * np.log(2 * np.pi))
    return densities


def _assembled_observations(structure: Structure, inputs: Inputs, z: np.ndarray) -> list[np.ndarray]:
    """Each observed variable's log-likelihoods, and then each residual of the response form."""
    eta = inputs.predictor.offset + structure.predictor.matrix(inputs.predictor) @ z
    found = [part.pointwise(eta[rows], psi) for part, rows, psi in structure.likelihood.each(inputs.psi)]
    for process, residual in zip(structure.observed, inputs.residuals, strict=True):
        assert process.residual is not None
        found.append(residual.offset + process.residual.matrix(residual) @ z)
    return found


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether they are close wherever both are finite. A random point may lie outside a parameter's domain."""
    if np.shape(ours) != np.shape(theirs):
        return False
    is_close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE)
    return bool(np.all(is_close | ~np.isfinite(ours) | ~np.isfinite(theirs)))
