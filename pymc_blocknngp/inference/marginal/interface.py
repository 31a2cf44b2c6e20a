"""What a marginal is given, and what it gives.

The unknowns z are the latent fields, one after another, and then the coefficients. Their joint density with the data is

    Π N(w_k | 0, Q_k⁻¹) · Π N(residual_j(z) | 0, Q_j⁻¹) · N(prior(z) | 0, I) · exp ℓ(predictor(z)),

with a residual for each variable in the response form, and all three kinds of map affine in z. A marginal integrates
z out, which leaves log p(y | θ) as a function of the hyperparameters θ.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.design import Affine, Design, InputValue
from pymc_blocknngp.inference.marginal.likelihood import Likelihood, consecutive_slices
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of

# The cost, in about seconds, from which an evaluation counts as costly. Once INLA is near the mode of such a model, it
# ends the inner iterations at the next, looser tolerance.
COSTLY_EVALUATION = 0.01


class Covariance(NamedTuple):
    """The values that complete the covariance of a `Process`."""

    parameters: InputValue
    nugget: InputValue


class Process(NamedTuple):
    """The fixed part of a `BlockNNGP`. It has a `residual` in the response form, and none as a latent field."""

    graph: BlockGraph
    program: np.ndarray
    residual: Design | None

    def problem(self, covariance: Covariance) -> tuple[np.ndarray, ...]:
        """Return the first argument of the compiled kernels: the graph's layout, and the covariance."""
        return (*layout_of(self.graph), self.program, covariance.parameters, covariance.nugget)


class Structure(NamedTuple):
    """All of a model that the hyperparameters leave alone.

    The `observed` processes are those in the response form. The rows of `constraints` are orthonormal, and z must be
    orthogonal to them.
    """

    latent: list[Process]
    observed: list[Process]
    predictor: Design
    prior: Design
    constraints: np.ndarray
    likelihood: Likelihood

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.prior.shape[1]

    @property
    def sites(self) -> int:
        """The number of unknowns that belong to fields."""
        return sum(len(field.graph.sites) for field in self.latent)

    def rows(self) -> sp.csr_matrix:
        """Return the pattern of the matrix M, which has the predictor's rows and then the prior's."""
        return sp.vstack([self.predictor.pattern, self.prior.pattern], "csr")

    def field_columns(self) -> list[slice]:
        """Return the part of z that each latent field takes up."""
        return consecutive_slices([len(field.graph.sites) for field in self.latent])


class Inputs(NamedTuple):
    """All of a model that the hyperparameters decide, or a gradient for it.

    `covariances` has those of the latent fields first, and then those of the observed processes. `log_constant`
    normalises the coefficients' prior. `psi` holds each likelihood's inputs other than its predictor.

    An input that no hyperparameter moves is the very same array at every θ, so `is` tells which ones move.
    """

    covariances: tuple[Covariance, ...]
    predictor: Affine
    residuals: tuple[Affine, ...]
    prior: Affine
    log_constant: InputValue
    psi: tuple[tuple[InputValue, ...], ...]

    def flat(self) -> list[InputValue]:
        """Return all the values in one list."""
        return list(_leaves(self))

    def like(self, values: Iterable[InputValue]) -> "Inputs":
        """Return inputs that are nested like these, from values in the order of `flat`."""
        return Inputs(*_with_leaves(self, iter(values)))

    def with_offsets_of(self, other: "Inputs") -> "Inputs":
        """Return these inputs with every offset taken from the other ones."""
        residuals = tuple(
            residual._replace(offset=other_residual.offset)
            for residual, other_residual in zip(self.residuals, other.residuals, strict=True)
        )
        return self._replace(
            predictor=self.predictor._replace(offset=other.predictor.offset),
            prior=self.prior._replace(offset=other.prior.offset),
            residuals=residuals,
        )

    def has_predictor_of(self, other: "Inputs") -> bool:
        """Return whether both inputs have the same predictor, residuals and offset of the prior.

        They do if no hyperparameter enters those.
        """
        values = _leaves((self.predictor, self.residuals))
        other_values = _leaves((other.predictor, other.residuals))
        if any(value is not other_value for value, other_value in zip(values, other_values, strict=True)):
            return False
        return np.array_equal(self.prior.offset, other.prior.offset)


def _leaves(tree: tuple) -> Iterator[InputValue]:
    """Yield the values in nested tuples, depth first."""
    for branch in tree:
        if isinstance(branch, tuple):
            yield from _leaves(branch)
        else:
            yield branch


def _with_leaves(tree: tuple, values: Iterator[InputValue]) -> tuple:
    """Return tuples nested like `tree`, and of the same classes, that hold the next `values`."""
    branches = [_with_leaves(branch, values) if isinstance(branch, tuple) else next(values) for branch in tree]
    make_tuple = getattr(tree, "_make", tuple)  # a named tuple has `_make`
    return make_tuple(branches)


Selection = slice | np.ndarray  # some entries of z
ALL = slice(None)

# Nearby draws of θ form a cluster, which shares the state of one representative. This function takes the number of a
# draw within its cluster to that draw's own inputs.
Member = Callable[[int], Inputs]

# What a marginal keeps of one evaluation. Each marginal has its own kind, with the attributes `logp` and `inputs`.
StateT = TypeVar("StateT")


class Sampler(Protocol):
    """A source of draws from the conditional distribution of z at one state."""

    def __call__(self, count: int, member: Member | None = None, wanted: Selection = ALL) -> np.ndarray:
        """Return `count` draws of z at its `wanted` entries, one in each row.

        If `member` is given, draw k is for the inputs `member(k)` in place of the state's.
        """


class Marginal(Protocol[StateT]):
    """The density log p(y | θ), its gradient, and draws of z given θ.

    It is `exact` if it makes no approximation of the likelihood. `cost` is that of an evaluation, and
    `conditional_cost` that of preparing to draw at one θ. Costs are about seconds, and budget work without a clock.
    """

    structure: Structure
    exact: bool
    cost: float
    conditional_cost: float

    @property
    def parallelism(self) -> int:
        """How many evaluations to run at once."""

    def evaluate(self, inputs: Inputs, start: StateT | None = None, tolerance: float = 1e-3) -> StateT | None:
        """Return the state at these inputs, or None where the density is zero. An earlier state may save work."""

    def gradient(self, state: StateT) -> Inputs:
        """Return the gradient of the state's `logp` with respect to its inputs."""

    def sampler(self, state: StateT, rng: np.random.Generator) -> Sampler:
        """Return a function that draws z given the state's hyperparameters."""
