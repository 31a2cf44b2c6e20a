"""The general path: any `pm.gp.cov` object, evaluated by PyTensor on batches of blocks."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, frontier, shape_of
from pymc_blocknngp.process.covariance.functions import IndependentCopies, Operand, Rotated, Stretched
from pymc_blocknngp.process.covariance.tuned import per_column

_TINY = 1e-200  # added under a root, it keeps the gradient finite at a distance of zero


class Template(NamedTuple):
    """A PyTensor graph that computes `matrix` from a block's `sites`, shape (m, d), and a flat vector of `parameters`.

    `matrix` is the block's covariance, shape (m, m). In a template for the sites' scales it is those, shape (m,).
    """

    sites: Tensor
    parameters: Tensor
    matrix: Tensor

    def flat_matrices(self, parameters: Tensor, batch: Tensor) -> Tensor:
        """Return the covariances of a `batch` of blocks' sites, shape (blocks, m, d), as one flat vector."""
        matrices = vectorize_graph(self.matrix, {self.sites: batch, self.parameters: parameters})
        n_blocks = batch.shape[0]
        block_size = batch.shape[1]
        return pt.broadcast_to(matrices, (n_blocks, block_size, block_size)).ravel()


def scale_at(scaled_cov: pm.gp.cov.ScaledCov, sites: Tensor) -> Tensor:
    """Return the sd by which a `ScaledCov` multiplies its field at each site, as a vector."""
    scales = scaled_cov.scaling_func(sites, scaled_cov.args)
    return pt.as_tensor_variable(scales).ravel()


def _covariance_matrix(operand: Operand, sites: Tensor) -> Tensor:
    """Return `operand(sites)`, but with exact distances; or, for an operand that is a scalar, that scalar.

    PyMC's distances come from dot products, and have 1e-12 under the root. So sums, products and the like are taken
    apart here, to reach the stationary covariances inside. Classes must match exactly, as a subclass may differ.
    """
    if not isinstance(operand, pm.gp.cov.BaseCovariance):
        return as_real(operand).reshape(())
    if type(operand) in (pm.gp.cov.Add, pm.gp.cov.Prod):
        combine = operator.add if type(operand) is pm.gp.cov.Add else operator.mul
        matrices = (_covariance_matrix(part, sites) for part in factor_list(operand))
        return functools.reduce(combine, matrices)
    if type(operand) is pm.gp.cov.Exponentiated:
        return _covariance_matrix(operand.kernel, sites) ** operand.power
    if type(operand) in (Rotated, Stretched):
        turned_sites = (sites[:, None] * operand.rotation()).sum(axis=-1)
        return _covariance_matrix(operand.cov_func, turned_sites)
    if type(operand) is IndependentCopies:
        return operand.within_copies(_covariance_matrix(operand.cov_func, sites), sites, sites)
    if type(operand) is pm.gp.cov.ScaledCov:
        active_sites = sites[:, operand.active_dims]
        scales = scale_at(operand, active_sites)
        return scales[:, None] * scales[None, :] * _covariance_matrix(operand.cov_func, active_sites)
    if isinstance(operand, pm.gp.cov.Stationary):
        return _stationary_matrix(operand, sites)
    return operand(sites)


def _stationary_matrix(cov_func: pm.gp.cov.Stationary, sites: Tensor) -> Tensor:
    """Return the matrix of a stationary covariance, with distances taken from differences where its class allows."""
    cov_class = type(cov_func)
    if cov_class.full is not pm.gp.cov.Stationary.full:
        # The class finds its own distances. PyMC's are known not to depend on the origin, so a near one saves digits.
        if cov_class.__module__ == pm.gp.cov.__name__:
            return cov_func(sites - sites[:1])
        return cov_func(sites)

    weights = per_column(cov_func.ls, cov_func.n_dims) ** -2
    squared_distances = sum(
        weights[position] * (sites[:, column, None] - sites[None, :, column]) ** 2
        for position, column in enumerate(cov_func.active_dims)
    )
    return cov_func.full_from_distance(pt.sqrt(squared_distances + _TINY), squared=False)


def read_general(cov_func: pm.gp.cov.BaseCovariance, d: int) -> tuple[Template, Tensor]:
    """Return the template of a block's covariance, for sites with d columns, and the parameters to give it."""
    return templated(functools.partial(_covariance_matrix, cov_func), d)


def templated(function: Callable[[Tensor], Tensor], d: int) -> tuple[Template, Tensor]:
    """Return a `function` of sites with d columns as a template, and the parameters to give it.

    The template holds none of the model's variables. Each one that the function uses is replaced by a piece of the
    template's flat vector, and the returned parameters are those variables, joined in the same order.
    """
    sites = pt.tensor("sites", dtype="float64", shape=(None, d))
    flat_vector = pt.dvector("parameters")
    matrix = as_real(function(sites))
    model_variables = frontier([matrix], [sites])

    replacements = {}
    start = 0
    for variable in model_variables:
        shape = shape_of(variable)
        if shape is None:
            raise ValueError(f"the shape of {variable} in cov_func is unknown; give it a static shape")
        stop = start + math.prod(shape)
        piece = flat_vector[start:stop].reshape(shape).astype(variable.dtype)
        replacements[variable] = variable.type.filter_variable(piece)
        start = stop

    # The last parameter is a one that multiplies the result. The NaN that marks parameters outside their domain then
    # always reaches the result, even if the function uses no variables.
    parameters = pt.concatenate([as_real(value).ravel() for value in [*model_variables, 1.0]])
    matrix = clone_replace(matrix, replacements, rebuild_strict=False) * flat_vector[start]
    return Template(sites=sites, parameters=flat_vector, matrix=matrix), parameters
