"""Recognising expressions that are affine in some variables, and reading their sparse matrices."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_blocknngp.bridge.symbolic import Tensor, is_fixed, shape_of, substitute, value_of

# Ops that only move entries about. What they do is learnt by running them on the entries' numbers.
_MOVES = (DimShuffle, Reshape, SpecifyShape, ViewOp, basic.Alloc, basic.Join, basic.MakeVector, subtensor.Subtensor)
_MOVES += tuple(
    getattr(subtensor, name) for name in ("AdvancedSubtensor", "AdvancedSubtensor1") if hasattr(subtensor, name)
)  # type: ignore[assignment]


class Linear(NamedTuple):
    """Entry i of a flattened tensor is a constant plus Σ_s weights[i, s] · z[columns[i, s]]; column −1 is unused."""

    columns: np.ndarray
    weights: Tensor

    def take(self, rows: np.ndarray) -> "Linear":
        rows = rows.ravel()
        same = len(rows) == len(self.columns) and (rows == np.arange(len(rows))).all()
        return self if same else Linear(self.columns[rows], self.weights[rows])

    def summed(self, count: int) -> "Linear":
        """Each run of `count` rows added up."""
        shape = len(self.columns) // count, self.columns.shape[1] * count
        return Linear(self.columns.reshape(shape), self.weights.reshape(shape))


def stacked(parts: list[Linear]) -> Linear:
    """The rows of all the parts, one after another."""
    width = max(part.columns.shape[1] for part in parts)
    gaps = [np.zeros((len(part.columns), width - part.columns.shape[1]), int) for part in parts]
    return Linear(
        np.vstack([np.hstack([part.columns, gap - 1]) for part, gap in zip(parts, gaps, strict=True)]),
        pt.concatenate([pt.concatenate([part.weights, gap], axis=1) for part, gap in zip(parts, gaps, strict=True)]),
    )


def constant_rows(count: int) -> Linear:
    return Linear(np.full((count, 1), -1), pt.zeros((count, 1), dtype="float64"))


def _kind(node: Any, linear: list[bool]) -> str | None:
    """How a node keeps the marked inputs linear, or None if it does not."""
    op = node.op.core_op if isinstance(node.op, Blockwise) and node.outputs[0].ndim == 2 else node.op
    scalar = op.scalar_op if isinstance(op, Elemwise) else None
    if getattr(node.outputs[0].type, "dtype", None) not in ("float64", "float32"):
        return None
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Cast):
        return "add"
    if (isinstance(scalar, ps.Mul) and sum(linear) == 1) or (isinstance(scalar, ps.TrueDiv) and not linear[1]):
        return "scale"
    if isinstance(op, Dot) and sum(linear) == 1:
        return "dot"
    if isinstance(op, Sum):
        return "sum"
    if isinstance(op, _MOVES):
        data = _moved_inputs(node)
        return "move" if all(is_fixed(each) for each in node.inputs if each not in data) else None
    return None


def _moved_inputs(node: Any) -> list[Tensor]:
    many = isinstance(node.op, basic.Join | basic.MakeVector)
    return [each for each in node.inputs if each.ndim == node.inputs[-1].ndim] if many else node.inputs[:1]


def _affine_nodes(outputs: list[Tensor], latents: list[Tensor]) -> Iterator[tuple[Any, str]]:
    """The nodes, in order, whose outputs depend on the latents and are affine in them."""
    affine, dependent = set(latents), set(latents)
    for node in toposort(outputs, blockers=latents):
        marks = [each in dependent for each in node.inputs]
        if any(marks):
            dependent.update(node.outputs)
            if all(each in affine for each in node.inputs if each in dependent) and (kind := _kind(node, marks)):
                affine.update(node.outputs)
                yield node, kind


def affine_variables(outputs: list[Tensor], latents: list[Tensor]) -> list[Tensor]:
    """The variables on the way to `outputs` that are affine in the latents, earliest first."""
    return latents + [node.outputs[0] for node, _ in _affine_nodes(outputs, latents)]


def _numbers(variable: Tensor) -> np.ndarray:
    shape = shape_of(variable)
    assert shape is not None
    return np.arange(math.prod(shape)).reshape(shape)


def linear_parts(outputs: list[Tensor], latents: list[Tensor]) -> Linear:
    """The matrix of affine `outputs`, flattened and joined, with respect to the latents, flattened and joined."""
    forms, start = {}, 0
    for latent in latents:
        columns = start + _numbers(latent).reshape(-1, 1)
        forms[latent], start = Linear(columns, pt.ones(columns.shape, dtype="float64")), start + len(columns)
    for node, kind in _affine_nodes(outputs, latents):
        forms[node.outputs[0]] = _RULES[kind](node, forms)
    return stacked([forms[each] if each in forms else constant_rows(_numbers(each).size) for each in outputs])


def _broadcast(variable: Tensor, node: Any, forms: dict[Tensor, Linear]) -> Linear:
    return forms[variable].take(np.broadcast_to(_numbers(variable), _numbers(node.outputs[0]).shape))


def _add(node: Any, forms: dict[Tensor, Linear]) -> Linear:
    signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(node.op.scalar_op), [1] * len(node.inputs))
    parts = [
        (sign, _broadcast(each, node, forms)) for sign, each in zip(signs, node.inputs, strict=True) if each in forms
    ]
    weights = pt.concatenate([sign * part.weights for sign, part in parts], axis=1)
    return Linear(np.hstack([part.columns for _, part in parts]), weights)


def _scale(node: Any, forms: dict[Tensor, Linear]) -> Linear:
    (form,) = (_broadcast(each, node, forms) for each in node.inputs if each in forms)
    factor = node.op(*(np.float64(1) if each in forms else each for each in node.inputs))
    return Linear(
        form.columns, form.weights * pt.broadcast_to(factor, _numbers(node.outputs[0]).shape).reshape((-1, 1))
    )


def _dot(node: Any, forms: dict[Tensor, Linear]) -> Linear:
    left, right = node.inputs
    a, b = _numbers(left), _numbers(right)
    a, b = np.broadcast_arrays(a.reshape(-1, 1, a.shape[-1]), b.reshape(len(b), -1).T[None])
    form, factor = (
        (forms[left].take(a), right.ravel()[b.ravel()])
        if left in forms
        else (forms[right].take(b), left.ravel()[a.ravel()])
    )
    return Linear(form.columns, form.weights * factor[:, None]).summed(a.shape[-1])


def _sum(node: Any, forms: dict[Tensor, Linear]) -> Linear:
    numbers = _numbers(node.inputs[0])
    axes = tuple(range(numbers.ndim)) if node.op.axis is None else node.op.axis
    rows = np.moveaxis(numbers, axes, range(-len(axes), 0))
    return forms[node.inputs[0]].take(rows).summed(math.prod(numbers.shape[axis] for axis in axes))


def _move(node: Any, forms: dict[Tensor, Linear]) -> Linear:
    numbered = {}
    parts: list[Linear] = []
    for each in dict.fromkeys(_moved_inputs(node)):
        numbers = _numbers(each)
        numbered[each] = pt.constant(numbers + sum(len(part.columns) for part in parts), dtype="float64")
        parts.append(forms[each] if each in forms else constant_rows(numbers.size))
    rows = value_of(substitute(node.outputs, numbered)[0]).astype(np.int64)
    return (stacked(parts) if len(parts) > 1 else parts[0]).take(rows)


_RULES = {"add": _add, "scale": _scale, "dot": _dot, "sum": _sum, "move": _move}
