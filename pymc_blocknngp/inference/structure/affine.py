"""Recognising expressions that are affine in some variables, the unknowns."""

from collections.abc import Iterator
from types import ModuleType
from typing import Literal

import pytensor.scalar as ps
import pytensor.sparse as sparse
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed

# The ways in which a node can be affine in its inputs. `LinearReader` has a rule for each.
LinearKind = Literal["add", "scale", "dot", "sum", "accumulate", "move", "increment"]


def _available_ops(module: ModuleType, *names: str) -> tuple[type, ...]:
    """Return those of the named Op classes that this version of PyTensor has."""
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


# Ops that only move entries about. What they do is learnt by running them on the entries' positions.
_MOVING_OPS = (
    DimShuffle,
    Reshape,
    SpecifyShape,
    ViewOp,
    Repeat,
    basic.Alloc,
    basic.Join,
    basic.MakeVector,
    basic.ExtractDiag,
    *_available_ops(subtensor, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
)
# Ops that overwrite some entries of an array, or add to them.
_UPDATING_OPS = _available_ops(subtensor, "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_MATRIX_PRODUCTS = (Dot, *_available_ops(sparse.math, "Dot", "StructuredDot"))


def moved_inputs(node: Apply) -> list[Tensor]:
    """Return the inputs whose entries a node moves. Its other inputs, such as indices, say where they go."""
    if isinstance(node.op, basic.Join | basic.MakeVector):
        ndim = node.inputs[-1].ndim
        return [variable for variable in node.inputs if variable.ndim == ndim]  # not the axis of a join
    if isinstance(node.op, Elemwise):  # a switch, or a broadcast of its second input
        return node.inputs[1:]
    if isinstance(node.op, _UPDATING_OPS):
        return node.inputs[:2]
    return node.inputs[:1]


def _linear_kind(node: Apply, is_dependent: list[bool]) -> LinearKind | None:
    """Return the way in which a node is affine in its dependent inputs, or None if it is not.

    `is_dependent` says for each input whether it depends on the unknowns.
    """
    if getattr(node.outputs[0].type, "dtype", None) not in ("float64", "float32"):
        return None
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    scalar_op = op.scalar_op if isinstance(op, Elemwise) else None
    has_one_dependent_input = is_dependent.count(True) == 1

    if isinstance(scalar_op, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Cast):
        return "add"
    if isinstance(scalar_op, ps.Mul) and has_one_dependent_input:
        return "scale"
    if isinstance(scalar_op, ps.TrueDiv) and not is_dependent[1]:
        return "scale"
    if isinstance(op, _MATRIX_PRODUCTS) and has_one_dependent_input:
        factor = node.inputs[is_dependent.index(False)]
        if isinstance(factor.type, sparse.SparseTensorType) and not is_fixed(factor):
            return None
        return "dot"
    if isinstance(op, Sum):
        return "sum"
    if isinstance(node.op, CumOp) and op.mode == "add":
        return "accumulate"

    if isinstance(scalar_op, ps.Second):  # it reads only the shape of its first input
        return "move"
    is_rearranging = isinstance(node.op, _MOVING_OPS + _UPDATING_OPS) or isinstance(scalar_op, ps.Switch)
    if is_rearranging and _has_fixed_destinations(node):
        only_overwrites = getattr(op, "set_instead_of_inc", True)
        return "move" if only_overwrites else "increment"
    return None


def _has_fixed_destinations(node: Apply) -> bool:
    """Return whether the indices, shapes or conditions that say where a node puts its entries are all fixed."""
    moved = moved_inputs(node)
    return all(is_fixed(variable) for variable in node.inputs if variable not in moved)


def linear_nodes(outputs: list[Tensor], unknowns: list[Tensor]) -> Iterator[tuple[Apply, LinearKind | None]]:
    """Yield the nodes on the way to `outputs` that depend on the unknowns, earliest first, each with its kind.

    The kind is None if the node's result is not affine in the unknowns.
    """
    affine = set(unknowns)
    dependent = set(unknowns)
    for node in toposort(outputs, blockers=unknowns):
        is_dependent = [variable in dependent for variable in node.inputs]
        if not any(is_dependent):
            continue
        dependent.update(node.outputs)
        kind = None
        if all(variable in affine for variable in node.inputs if variable in dependent):
            kind = _linear_kind(node, is_dependent)
        if kind is not None:
            affine.update(node.outputs)
        yield node, kind


def affine_variables(outputs: list[Tensor], unknowns: list[Tensor]) -> list[Tensor]:
    """Return the variables on the way to `outputs` that are affine in the unknowns, earliest first."""
    results = [node.outputs[0] for node, kind in linear_nodes(outputs, unknowns) if kind is not None]
    return unknowns + results


def is_affine(outputs: list[Tensor], unknowns: list[Tensor]) -> bool:
    """Return whether all the outputs are jointly affine in the unknowns."""
    return all(kind is not None for _, kind in linear_nodes(outputs, unknowns))
