"""The blocks' factors, and the map from white noise to a field, as Ops.

A "problem" is the six arrays that define a process: a layout's sites, members and table, and then a covariance's
program, parameters and nugget. A block's factor U has shape (members, own sites), and the precision is Q = Σ UUᵀ.
"""

from collections.abc import Sequence

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.adapters.bridge.compat import ArrayShape
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.graph.layout import FACTOR
from pymc_blocknngp.process.numerics.factors import block_factors, colour, colour_pullback, factors_pullback
from pymc_blocknngp.process.ops.base import KernelOp, Shape, Tensors

# The shapes of a problem's sites, members, table, program, parameters and nugget.
PROBLEM = "(s,d),(m),(k,c),(f,r),(p),(g)"
# Of those six, only the parameters and the nugget have a gradient.
N_FIXED_IN_PROBLEM = 4


@register_jitable
def as_problem(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """Return an Op's first six inputs as the tuple of contiguous arrays that the kernels take."""
    sites = np.ascontiguousarray(inputs[0])
    members = np.ascontiguousarray(inputs[1])
    table = np.ascontiguousarray(inputs[2])
    program = np.ascontiguousarray(inputs[3])
    parameters = np.ascontiguousarray(inputs[4])
    nugget = np.ascontiguousarray(inputs[5])
    return sites, members, table, program, parameters, nugget


class Factors(KernelOp):
    """Computes every block's factor U from a problem, as one flat array."""

    gufunc_signature = f"{PROBLEM}->(u)"
    n_fixed = N_FIXED_IN_PROBLEM

    @staticmethod
    def run(*inputs: np.ndarray) -> np.ndarray:
        return block_factors(as_problem(inputs))

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        _, _, table, _ = structure
        return [(int(table[-1, FACTOR]),)]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        return FactorsPullback()(*inputs, *cotangents)


class FactorsPullback(KernelOp):
    """Takes a problem and a gradient for its factors, and computes the gradients for the parameters and the nugget."""

    gufunc_signature = f"{PROBLEM},(u)->(p),(g)"
    n_fixed = N_FIXED_IN_PROBLEM

    @staticmethod
    def run(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        cotangent = np.ascontiguousarray(inputs[-1])
        return factors_pullback(as_problem(inputs), cotangent)


class Colour(KernelOp):
    """Turns each row z of white noise, of shape (q, n), into a field w, by solving Uᵀw = z block after block."""

    gufunc_signature = "(m),(k,c),(u),(q,n)->(q,n)"
    n_fixed = 2

    @staticmethod
    def run(members: np.ndarray, table: np.ndarray, factors: np.ndarray, white: np.ndarray) -> np.ndarray:
        return colour(
            np.ascontiguousarray(members),
            np.ascontiguousarray(table),
            np.ascontiguousarray(factors),
            np.ascontiguousarray(white),
        )

    def infer_shape(self, *arguments: list[Shape]) -> list[Shape]:
        *_, white_shape = arguments[-1]  # the inputs' shapes are the last argument in every version of PyTensor
        return [white_shape]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        members, table, factors, _ = inputs
        (fields,) = outputs
        return ColourPullback()(members, table, factors, fields, *cotangents)


class ColourPullback(KernelOp):
    """Takes a gradient for the fields of `Colour`, and computes the gradients for the factors and the white noise."""

    gufunc_signature = "(m),(k,c),(u),(q,n),(q,n)->(u),(q,n)"
    n_fixed = 2

    @staticmethod
    def run(
        members: np.ndarray, table: np.ndarray, factors: np.ndarray, fields: np.ndarray, cotangent: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return colour_pullback(
            np.ascontiguousarray(members),
            np.ascontiguousarray(table),
            np.ascontiguousarray(factors),
            np.ascontiguousarray(fields),
            np.ascontiguousarray(cotangent),
        )


def coloured(problem: list[Tensor], white: Tensor) -> Tensor:
    """Turn white noise of shape (..., n) into zero-mean fields of the same shape, with the problem's covariance."""
    members, table = problem[1:3]
    factors = Factors()(*problem)
    white_rows = white.reshape((-1, white.shape[-1]))
    fields = Colour()(members, table, factors, white_rows)
    return fields.reshape(tuple(white.shape), ndim=white.ndim)
