"""Recognising expressions that are affine in some variables."""

from collections.abc import Iterator
from typing import Any

import pytensor.scalar as ps
import pytensor.sparse as sparse
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed


def _named(module: Any, *names: str) -> tuple[type, ...]:
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


# Ops that only move entries about. What they do is learnt by running them on the entries' numbers.
_MOVES = (DimShuffle, Reshape, SpecifyShape, ViewOp, Repeat, basic.Alloc, basic.Join, basic.MakeVector)
_MOVES += (basic.ExtractDiag, *_named(subtensor, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"))  # type: ignore[assignment]
_UPDATES = _named(subtensor, "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_PRODUCTS = (Dot, *_named(sparse.math, "Dot", "StructuredDot"))


def moved_inputs(node: Any) -> list[Tensor]:
    if isinstance(node.op, basic.Join | basic.MakeVector):
        return [each for each in node.inputs if each.ndim == node.inputs[-1].ndim]
    if isinstance(node.op, Elemwise):  # a switch, or a broadcast of its second input
        return node.inputs[1:]
    return node.inputs[: 2 if isinstance(node.op, _UPDATES) else 1]


def _kind(node: Any, linear: list[bool]) -> str | None:
    """How a node keeps the marked inputs linear, or None if it does not."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    scalar = op.scalar_op if isinstance(op, Elemwise) else None
    if getattr(node.outputs[0].type, "dtype", None) not in ("float64", "float32"):
        return None
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Cast):
        return "add"
    if (isinstance(scalar, ps.Mul) and sum(linear) == 1) or (isinstance(scalar, ps.TrueDiv) and not linear[1]):
        return "scale"
    if isinstance(op, _PRODUCTS) and sum(linear) == 1:
        other = node.inputs[linear.index(False)]
        return "dot" if is_fixed(other) or not isinstance(other.type, sparse.SparseTensorType) else None
    if isinstance(op, Sum):
        return "sum"
    if isinstance(node.op, CumOp) and op.mode == "add":
        return "accumulate"
    if isinstance(node.op, _MOVES + _UPDATES) or isinstance(scalar, ps.Switch | ps.Second):
        data = moved_inputs(node)
        if isinstance(scalar, ps.Second) or all(is_fixed(each) for each in node.inputs if each not in data):
            return "increment" if not getattr(op, "set_instead_of_inc", True) else "move"
    return None


def linear_nodes(outputs: list[Tensor], unknowns: list[Tensor]) -> Iterator[tuple[Any, str | None]]:
    """The nodes, in order, that depend on the unknowns; each with its kind, or None if it is not affine in them."""
    affine, dependent = set(unknowns), set(unknowns)
    for node in toposort(outputs, blockers=unknowns):
        marks = [each in dependent for each in node.inputs]
        if any(marks):
            dependent.update(node.outputs)
            kind = _kind(node, marks) if all(each in affine for each in node.inputs if each in dependent) else None
            affine.update(node.outputs if kind else ())
            yield node, kind


def affine_variables(outputs: list[Tensor], unknowns: list[Tensor]) -> list[Tensor]:
    """The variables on the way to `outputs` that are affine in the unknowns, earliest first."""
    return unknowns + [node.outputs[0] for node, kind in linear_nodes(outputs, unknowns) if kind]


def is_affine(outputs: list[Tensor], unknowns: list[Tensor]) -> bool:
    return all(kind for _, kind in linear_nodes(outputs, unknowns))
