"""The tuned path: covariances that the kernels compute themselves."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_of, value_of
from pymc_blocknngp.process.covariance.functions import Gneiting, Matern, Rotated, Spherical, Stretched
from pymc_blocknngp.process.numerics import covariance as kinds

# Each class's kind, and what multiplies its distances. Exact classes only: a subclass may differ.
_STATIONARY = {
    pm.gp.cov.Matern12: (kinds.MATERN12, 1.0),
    pm.gp.cov.Exponential: (kinds.MATERN12, 0.5),
    pm.gp.cov.Matern32: (kinds.MATERN32, 1.0),
    pm.gp.cov.Matern52: (kinds.MATERN52, 1.0),
    pm.gp.cov.ExpQuad: (kinds.EXPQUAD, 1.0),
    Spherical: (kinds.SPHERICAL, 1.0),
    Matern: (kinds.MATERN, 1.0),
    Gneiting: (kinds.MATERN, 1.0),
}
_CLOSED_FORMS = {0.5: kinds.MATERN12, 1.5: kinds.MATERN32, 2.5: kinds.MATERN52}
_MOST_FACTORS = 32  # products of sums multiply out; past this the general path is as good


class _Factor(NamedTuple):
    kind: int
    metric: Tensor
    rotated: bool = False
    time: int = -1
    shape: tuple[Any, ...] = ()


class _Term(NamedTuple):
    variance: Tensor
    factors: list[_Factor]


def per_column(value: Any, count: int) -> Tensor:
    """One value, or one a column, as a vector of `count`."""
    vector = as_real(value).ravel()
    return vector[np.zeros(count, int) if shape_of(vector) == (1,) else np.arange(count)]


def _stationary(node: Any, d: int) -> _Factor:
    kind, stretch = _STATIONARY[type(node)]
    dims, time = node.active_dims, -1
    shape: tuple[Any, ...] = ()
    if isinstance(node, Matern):
        shape = (node.nu,)
        if all(isinstance(root, Constant) for root in graph_inputs([node.nu])):
            kind = _CLOSED_FORMS.get(float(value_of(node.nu)), kind)
    if isinstance(node, Gneiting):
        dims, time, shape = dims[:-1], int(dims[-1]) % d, (*shape, 1 / node.ls_time, node.alpha, node.beta, node.power)
    columns = np.eye(d)[dims]
    return _Factor(kind, columns.T @ (stretch * columns / per_column(node.ls, len(dims))[:, None]), False, time, shape)


def _terms(node: Any, d: int) -> list[_Term] | None:
    """`node` multiplied out into a sum of products, or None if some part has no kernel."""
    one, flat = as_real(1.0), np.zeros((d, d))
    if not isinstance(node, pm.gp.cov.BaseCovariance):
        return [_Term(as_real(node).reshape(()), [])]
    if type(node) is pm.gp.cov.Constant:
        return _terms(node.c, d)
    if type(node) is pm.gp.cov.WhiteNoise:
        return [_Term(as_real(node.sigma).reshape(()) ** 2, [_Factor(kinds.WHITE, flat)])]
    if type(node) in _STATIONARY:
        return [_Term(one, [_stationary(node, d)])]
    if type(node) in (Rotated, Stretched):
        inner = _terms(node.cov_func, d)
        if inner is None or any(factor.time in (0, 1) for term in inner for factor in term.factors):
            return None
        return [
            _Term(term.variance, [f._replace(metric=f.metric @ node.rotation(), rotated=True) for f in term.factors])
            for term in inner
        ]
    if type(node) not in (pm.gp.cov.Add, pm.gp.cov.Prod):
        return None
    result = [] if type(node) is pm.gp.cov.Add else [_Term(one, [])]
    for part in factor_list(node):
        if (terms := _terms(part, d)) is None:
            return None
        if type(node) is pm.gp.cov.Add:
            result += terms
        else:
            result = [_Term(a.variance * b.variance, a.factors + b.factors) for a in result for b in terms]
    return result if sum(len(term.factors) for term in result) <= _MOST_FACTORS else None


def without_scales(node: Any, d: int) -> tuple[Any, list[Any]]:
    """A product without the `ScaledCov`s around its factors; and those, which scale the whole just as well."""
    if type(node) is pm.gp.cov.ScaledCov and np.array_equal(node.active_dims, np.arange(d)):
        inner, scalings = without_scales(node.cov_func, d)
        return inner, [node, *scalings]
    if type(node) is pm.gp.cov.Prod:
        parts, scalings = zip(*(without_scales(each, d) for each in factor_list(node)), strict=True)
        if any(scalings):
            return pm.gp.cov.Prod(list(parts)), [each for own in scalings for each in own]
    return node, []


def read_tuned(cov_func: Any, d: int, scaling: int) -> tuple[np.ndarray, Tensor] | None:
    """The program and parameters that `numerics.covariance` defines, or None if there is no such program."""
    if (terms := _terms(cov_func, d)) is None:
        return None
    program, records = [], []
    for index, term in enumerate(terms):
        for position, factor in enumerate(term.factors or [_Factor(kinds.EXPQUAD, np.zeros((d, d)))]):
            program.append((index, factor.kind, factor.rotated, factor.time, scaling))
            scalars = [1.0 if position else term.variance, *factor.shape]
            records += [
                pt.stack(scalars).astype("float64"),
                np.zeros(kinds.METRIC - len(scalars)),
                as_real(factor.metric).ravel(),
            ]
    return np.array(program, np.int64), pt.concatenate(records)
