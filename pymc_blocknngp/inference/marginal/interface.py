"""What a marginal is given, and what it gives.

The unknowns z are the latent fields, one after another, and then the coefficients. Their joint density with the data is

    Π N(w_k | 0, Q_k⁻¹) · Π N(residual_j(z) | 0, Q_j⁻¹) · N(prior(z) | 0, I) · exp ℓ(predictor(z)),

with a residual for each variable in the response form, and all three kinds of map affine in z.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.likelihood import Likelihood
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of

COSTLY_EVALUATION = 0.01  # cost from which INLA, once it is near the mode, ends inner iterations at the next tolerance


class Covariance(NamedTuple):
    parameters: Any
    nugget: Any


class Process(NamedTuple):
    """The fixed part of a `BlockNNGP`. It has a `residual` in the response form."""

    graph: BlockGraph
    program: np.ndarray
    residual: Design | None

    def problem(self, covariance: Covariance) -> tuple[np.ndarray, ...]:
        """The kernels' first argument."""
        return (*layout_of(self.graph), self.program, *covariance)


class Structure(NamedTuple):
    """All that the hyperparameters leave alone. The rows of `constraints` are orthonormal, and orthogonal to z."""

    latent: list[Process]
    observed: list[Process]
    predictor: Design
    prior: Design
    constraints: np.ndarray
    likelihood: Likelihood

    @property
    def size(self) -> int:
        return self.prior.shape[1]

    @property
    def sites(self) -> int:
        """The number of unknowns that belong to fields."""
        return sum(len(each.graph.sites) for each in self.latent)

    def rows(self) -> sp.csr_matrix:
        """The pattern of M: the predictor's rows, and then the prior's."""
        return sp.vstack([self.predictor.pattern, self.prior.pattern], "csr")

    def field_columns(self) -> list[slice]:
        ends = np.cumsum([0, *(len(each.graph.sites) for each in self.latent)]).tolist()
        return list(map(slice, ends, ends[1:]))


class Inputs(NamedTuple):
    """All that the hyperparameters decide, or a gradient for it. `covariances` has the latent fields' first.

    `log_constant` normalises the coefficients' prior, and `psi` holds each likelihood's further inputs.
    """

    covariances: tuple[Covariance, ...]
    predictor: Affine
    residuals: tuple[Affine, ...]
    prior: Affine
    log_constant: Any
    psi: tuple[tuple[Any, ...], ...]

    def flat(self) -> list[Any]:
        return list(_leaves(self))

    def like(self, values: Iterable[Any]) -> "Inputs":
        """Inputs of the same shape, from values in the order of `flat`."""
        return _rebuilt(self, iter(values))

    def with_offsets_of(self, other: "Inputs") -> "Inputs":
        mine, theirs = ((each.predictor, each.prior, *each.residuals) for each in (self, other))
        predictor, prior, *residuals = (a._replace(offset=b.offset) for a, b in zip(mine, theirs, strict=True))
        return self._replace(predictor=predictor, prior=prior, residuals=tuple(residuals))

    def has_predictor_of(self, other: "Inputs") -> bool:
        """Whether no hyperparameter enters a predictor: inputs that none moves are always the same arrays."""
        mine, theirs = (_leaves((each.predictor, each.residuals)) for each in (self, other))
        is_same = all(a is b for a, b in zip(mine, theirs, strict=True))
        return is_same and np.array_equal(self.prior.offset, other.prior.offset)


def _leaves(tree: Any) -> Iterator[Any]:
    for each in tree:
        yield from _leaves(each) if isinstance(each, tuple) else [each]


def _rebuilt(tree: Any, values: Iterator[Any]) -> Any:
    parts = [_rebuilt(each, values) if isinstance(each, tuple) else next(values) for each in tree]
    return getattr(tree, "_make", tuple)(parts)


ALL = slice(None)
Member = Callable[[int], Inputs]  # from a draw's number to its own inputs


class Sampler(Protocol):
    def __call__(self, count: int, member: Member | None = None, wanted: Any = ALL) -> np.ndarray:
        """So many draws of z at its `wanted` entries, a row each; with a `member`, each for its own inputs."""


class Marginal(Protocol):
    """A state has the attributes `logp` and `inputs`. Costs are about seconds, and budget work without a clock."""

    structure: Structure
    exact: bool
    cost: float
    conditional_cost: float

    @property
    def parallelism(self) -> int:
        """How many evaluations to run at once."""

    def evaluate(self, inputs: Inputs, start: Any = None, tolerance: float = 1e-3) -> Any:
        """The state at these inputs, or None where the density is zero. An earlier state may save work."""

    def gradient(self, state: Any) -> Inputs: ...

    def sampler(self, state: Any, rng: np.random.Generator) -> Sampler: ...
