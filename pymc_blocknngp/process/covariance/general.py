"""The general path: any `pm.gp.cov` object, evaluated by PyTensor on batches of blocks."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, frontier, shape_of
from pymc_blocknngp.process.covariance.functions import Rotated, Stretched
from pymc_blocknngp.process.covariance.tuned import per_column


class Template(NamedTuple):
    """A block's covariance `matrix`, or its scales, as a graph of its `sites` and a flat vector of `parameters`."""

    sites: Tensor
    parameters: Tensor
    matrix: Tensor

    def flat_matrices(self, parameters: Tensor, batch: Tensor) -> Tensor:
        """The covariances of a (blocks, m, d) batch of sites, flattened."""
        matrices = vectorize_graph(self.matrix, {self.sites: batch, self.parameters: parameters})
        return pt.broadcast_to(matrices, (batch.shape[0], batch.shape[1], batch.shape[1])).ravel()


def scale_at(node: Any, sites: Tensor) -> Tensor:
    return pt.as_tensor_variable(node.scaling_func(sites, node.args)).ravel()


def _matrix(node: Any, sites: Tensor) -> Tensor:
    """`node(sites)`, but with exact distances: PyMC's come from dot products, and have 1e-12 under the root."""
    if not isinstance(node, pm.gp.cov.BaseCovariance):
        return as_real(node).reshape(())
    if type(node) in (pm.gp.cov.Add, pm.gp.cov.Prod):
        combine = operator.add if type(node) is pm.gp.cov.Add else operator.mul
        return functools.reduce(combine, (_matrix(part, sites) for part in factor_list(node)))
    if type(node) is pm.gp.cov.Exponentiated:
        return _matrix(node.kernel, sites) ** node.power
    if type(node) in (Rotated, Stretched):
        return _matrix(node.cov_func, (sites[:, None] * node.rotation()).sum(axis=-1))
    if type(node) is pm.gp.cov.ScaledCov:
        scale = scale_at(node, sites := sites[:, node.active_dims])
        return scale[:, None] * scale[None, :] * _matrix(node.cov_func, sites)
    if not isinstance(node, pm.gp.cov.Stationary):
        return node(sites)
    if type(node).full is not pm.gp.cov.Stationary.full:
        return node(sites - sites[:1] if type(node).__module__ == pm.gp.cov.__name__ else sites)
    weights = per_column(node.ls, node.n_dims) ** -2
    squared = sum(weights[i] * (sites[:, c, None] - sites[None, :, c]) ** 2 for i, c in enumerate(node.active_dims))
    return node.full_from_distance(pt.sqrt(squared + 1e-200), squared=False)


def read_general(cov_func: Any, d: int) -> tuple[Template, Tensor]:
    return templated(functools.partial(_matrix, cov_func), d)


def templated(function: Callable[[Tensor], Tensor], d: int) -> tuple[Template, Tensor]:
    """A function of the sites as a template that holds none of the model's variables; and the parameters to give it."""
    sites, packed = pt.tensor("sites", dtype="float64", shape=(None, d)), pt.dvector("parameters")
    matrix = as_real(function(sites))
    inputs, replacements, start = frontier([matrix], [sites]), {}, 0
    for variable in inputs:
        if (shape := shape_of(variable)) is None:
            raise ValueError(f"the shape of {variable} in cov_func is unknown; give it a static shape")
        piece = packed[start : start + math.prod(shape)].reshape(shape).astype(variable.dtype)
        replacements[variable] = variable.type.filter_variable(piece)
        start += math.prod(shape)
    parameters = pt.concatenate([as_real(each).ravel() for each in [*inputs, 1.0]])
    # The last parameter is a one, through which a NaN for parameters outside their domain always gets in.
    matrix = clone_replace(matrix, replacements, rebuild_strict=False) * packed[start]
    return Template(sites, packed, matrix), parameters
