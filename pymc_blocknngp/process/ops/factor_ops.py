"""The blocks' factors, and the map from white noise to a field, as Ops."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.numerics.factors import block_factors, colour, colour_pullback, factors_pullback
from pymc_blocknngp.process.ops.base import KernelOp

PROBLEM = "(s,d),(m),(k,c),(f,r),(p),(g)"  # sites, members, table, program, parameters, nugget


@register_jitable
def as_problem(inputs: Any) -> Any:
    dense = np.ascontiguousarray
    return dense(inputs[0]), dense(inputs[1]), dense(inputs[2]), dense(inputs[3]), dense(inputs[4]), dense(inputs[5])


class Factors(KernelOp):
    gufunc_signature, fixed = f"{PROBLEM}->(u)", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        return block_factors(as_problem(inputs))

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return FactorsPullback()(*inputs, *cotangents)


class FactorsPullback(KernelOp):
    gufunc_signature, fixed = f"{PROBLEM},(u)->(p),(g)", 4

    @staticmethod
    def run(*inputs: Any) -> Any:
        return factors_pullback(as_problem(inputs), np.ascontiguousarray(inputs[6]))


class Colour(KernelOp):
    gufunc_signature, fixed = "(m),(k,c),(u),(q,n)->(q,n)", 2

    @staticmethod
    def run(members: Any, table: Any, factors: Any, white: Any) -> Any:
        dense = np.ascontiguousarray
        return colour(dense(members), dense(table), dense(factors), dense(white))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][3]]

    def reverse(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return ColourPullback()(*inputs[:3], *outputs, *cotangents)


class ColourPullback(KernelOp):
    gufunc_signature, fixed = "(m),(k,c),(u),(q,n),(q,n)->(u),(q,n)", 2

    @staticmethod
    def run(members: Any, table: Any, factors: Any, fields: Any, cotangent: Any) -> Any:
        dense = np.ascontiguousarray
        return colour_pullback(dense(members), dense(table), dense(factors), dense(fields), dense(cotangent))


def coloured(problem: list[Tensor], white: Tensor) -> Tensor:
    """Zero-mean fields from white noise of shape (..., n)."""
    fields = Colour()(*problem[1:3], Factors()(*problem), white.reshape((-1, white.shape[-1])))
    return fields.reshape(tuple(white.shape), ndim=white.ndim)
