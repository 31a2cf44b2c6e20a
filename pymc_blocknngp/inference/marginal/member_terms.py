"""The log density of z as a sum of quadratic terms, for all the members of a cluster of draws at once.

Every array has a row for each member, and each row is worked on with that member's own inputs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.interface import Inputs, Process, Structure
from pymc_blocknngp.inference.marginal.processes import Factored
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import root_times

RowMap = Callable[[np.ndarray], np.ndarray]  # a linear map that is applied to each member's row


class MemberDesigns(NamedTuple):
    """Each member's map z ↦ `offset` + Az. `times` applies its A, and `transposed` its Aᵀ."""

    offset: np.ndarray | float
    times: RowMap
    transposed: RowMap


class QuadraticTerm(NamedTuple):
    """The exponent −½ rᵀKr, where r = offset + Az comes from the `design`.

    `weigh` applies K. `colour` turns white noise into noise with covariance K.
    """

    design: MemberDesigns
    weigh: RowMap
    colour: RowMap

    def residual(self, z: np.ndarray) -> np.ndarray:
        """Return r = offset + Az."""
        return self.design.offset + self.design.times(z)

    def negative_gradient(self, z: np.ndarray) -> np.ndarray:
        """Return AᵀKr."""
        return self.design.transposed(self.weigh(self.residual(z)))

    def precision_times(self, z: np.ndarray) -> np.ndarray:
        """Return AᵀKAz, which is this term's part of Hz."""
        return self.design.transposed(self.weigh(self.design.times(z)))

    def noise(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return noise with covariance AᵀKA, in an array shaped like z."""
        shape = self.design.times(z).shape
        return self.design.transposed(self.colour(rng.normal(size=shape)))


def _block_diagonal(design: Design, values: Sequence[Affine]) -> sp.csr_matrix:
    """Return the block-diagonal matrix that has each member's A as a block."""
    count = len(values)
    height, width = design.shape
    member_numbers = np.arange(count)[:, None]
    multipliers = np.array([value.multipliers for value in values])
    entries = (design.mixing @ multipliers.T).T.ravel()
    columns = (design.columns + width * member_numbers).ravel()
    row_starts = np.append(design.pattern.indptr[:-1] + len(design.columns) * member_numbers, len(entries))
    return sp.csr_matrix((entries, columns, row_starts), (count * height, count * width))


def _member_designs(design: Design, values: Sequence[Affine]) -> MemberDesigns:
    """Return a design at each member's `values`. If they all have the same multipliers, one matrix serves."""
    offset = np.array([value.offset for value in values])
    if all(value.multipliers is values[0].multipliers for value in values):
        matrix = design.matrix(values[0])
        return MemberDesigns(offset, times=lambda z: (matrix @ z.T).T, transposed=lambda r: (matrix.T @ r.T).T)
    count = len(values)
    blocks = _block_diagonal(design, values)
    return MemberDesigns(
        offset,
        times=lambda z: (blocks @ z.ravel()).reshape(count, -1),
        transposed=lambda r: (blocks.T @ r.ravel()).reshape(count, -1),
    )


def _field_selection(columns: slice, size: int) -> MemberDesigns:
    """Return the map that picks a latent field's `columns` out of z."""
    padding = ((0, 0), (columns.start, size - columns.stop))
    return MemberDesigns(offset=0.0, times=lambda z: z[:, columns], transposed=lambda r: np.pad(r, padding))


def _process_term(design: MemberDesigns, process: Process, factored: Factored) -> QuadraticTerm:
    """Return the term of a process, whose K is its precision Q = Σ UUᵀ."""
    layout = layout_of(process.graph)

    def apply(rows: np.ndarray, is_white: bool) -> np.ndarray:
        return root_times(layout.members, layout.table, factored.factors, np.ascontiguousarray(rows.T), is_white).T

    return QuadraticTerm(
        design, weigh=lambda r: apply(r, is_white=False), colour=lambda white: apply(white, is_white=True)
    )


def quadratic_terms(
    structure: Structure, processes: list[Factored], members: Sequence[Inputs], curvature: np.ndarray
) -> list[QuadraticTerm]:
    """Return the terms of the predictor, of the coefficients' prior, and of each process, in that order.

    The predictor's K is the likelihood's `curvature` W. A negative W has no root, so the noise uses |W|.
    """
    predictor_term = QuadraticTerm(
        _member_designs(structure.predictor, [member.predictor for member in members]),
        weigh=lambda r: curvature * r,
        colour=structure.likelihood.colouring(curvature),
    )
    prior_term = QuadraticTerm(
        _member_designs(structure.prior, [member.prior for member in members]),
        weigh=lambda r: r,
        colour=lambda white: white,
    )

    designs = [_field_selection(columns, structure.size) for columns in structure.field_columns()]
    for number, process in enumerate(structure.observed):
        assert process.residual is not None
        designs.append(_member_designs(process.residual, [member.residuals[number] for member in members]))
    process_terms = [
        _process_term(design, process, factored)
        for design, process, factored in zip(designs, structure.latent + structure.observed, processes, strict=True)
    ]
    return [predictor_term, prior_term, *process_terms]
