"""The tuned path: covariances that the kernels compute themselves.

A `pm.gp.cov` object is multiplied out into a sum of terms, each a product of factors. These become the program and
the parameters that `numerics/covariance_program.py` defines. Throughout, d is the number of columns of the sites.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_of, value_of
from pymc_blocknngp.process.covariance.functions import (
    BetweenLabels,
    Gneiting,
    IndependentCopies,
    Matern,
    Operand,
    Rotated,
    Spherical,
    Stretched,
)
from pymc_blocknngp.process.numerics.covariance_program import (
    EXPQUAD,
    LABELLED,
    MATERN,
    MATERN12,
    MATERN32,
    MATERN52,
    METRIC,
    NO_TIME,
    SPHERICAL,
    WHITE,
)

# Each class's kind, and what multiplies its distances. Classes must match exactly, as a subclass may differ.
_STATIONARY = {
    pm.gp.cov.Matern12: (MATERN12, 1.0),
    pm.gp.cov.Exponential: (MATERN12, 0.5),
    pm.gp.cov.Matern32: (MATERN32, 1.0),
    pm.gp.cov.Matern52: (MATERN52, 1.0),
    pm.gp.cov.ExpQuad: (EXPQUAD, 1.0),
    Spherical: (SPHERICAL, 1.0),
    Matern: (MATERN, 1.0),
    Gneiting: (MATERN, 1.0),
}
_CLOSED_FORMS = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}  # the kinds for a fixed ν that needs no table
_MOST_FACTORS = 32  # products of sums multiply out; with more factors than this the general path is as good
_TURNED_COLUMNS = (0, 1)  # the columns of the sites that `Rotated` mixes


class _Factor(NamedTuple):
    """One correlation function in a product."""

    kind: int
    metric: Tensor  # the d × d matrix A, which takes a difference between sites to one in lengthscales
    is_rotated: bool = False  # whether A may have entries off its diagonal
    time_column: int = NO_TIME
    shape_parameters: tuple[Tensor, ...] = ()  # none; or ν; or ν, a, α, β and τ
    separates_copies: bool = False  # whether it is zero between sites that differ in their last column


class _Term(NamedTuple):
    """A variance times a product of factors. Without factors it is a constant."""

    variance: Tensor
    factors: list[_Factor]


def per_column(value: Tensor, count: int) -> Tensor:
    """Return one value for all columns, or one for each, as a vector of length `count`."""
    vector = as_real(value).ravel()
    if shape_of(vector) == (1,):
        return vector[np.zeros(count, int)]
    return vector[np.arange(count)]


def _at_least_one_factor(term: _Term, d: int) -> list[_Factor]:
    """Return a term's factors. A constant gets one that is 1 everywhere, as the kernels need a row for each term."""
    if term.factors:
        return term.factors
    return [_Factor(EXPQUAD, metric=np.zeros((d, d)))]


def _stationary_factor(cov_func: pm.gp.cov.Stationary, d: int) -> _Factor:
    """Return the factor for an object of one of the classes in `_STATIONARY`."""
    kind, distance_multiplier = _STATIONARY[type(cov_func)]
    space_columns = cov_func.active_dims
    time_column = NO_TIME
    shape_parameters: tuple[Tensor, ...] = ()
    if isinstance(cov_func, Matern):
        shape_parameters = (cov_func.nu,)
        is_nu_constant = all(isinstance(root, Constant) for root in graph_inputs([cov_func.nu]))
        if is_nu_constant:
            kind = _CLOSED_FORMS.get(float(value_of(cov_func.nu)), kind)
    if isinstance(cov_func, Gneiting):
        space_columns = cov_func.active_dims[:-1]
        time_column = int(cov_func.active_dims[-1]) % d  # it may have been counted from the end
        shape_parameters += (1 / cov_func.ls_time, cov_func.alpha, cov_func.beta, cov_func.power)

    # A is diagonal, with multiplier / lengthscale for the columns of space and zero for the others.
    selection = np.eye(d)[space_columns]
    lengthscales = per_column(cov_func.ls, len(space_columns))
    metric = selection.T @ (distance_multiplier * selection / lengthscales[:, None])
    return _Factor(kind, metric, time_column=time_column, shape_parameters=shape_parameters)


def _terms(operand: Operand, d: int) -> list[_Term] | None:
    """Return `operand` multiplied out into a sum of products, or None if some part of it has no kernel."""
    if not isinstance(operand, pm.gp.cov.BaseCovariance):
        return [_Term(variance=as_real(operand).reshape(()), factors=[])]
    if type(operand) is pm.gp.cov.Constant:
        return _terms(operand.c, d)
    if type(operand) is pm.gp.cov.WhiteNoise:
        variance = as_real(operand.sigma).reshape(()) ** 2
        return [_Term(variance, factors=[_Factor(WHITE, metric=np.zeros((d, d)))])]
    if type(operand) in _STATIONARY:
        return [_Term(variance=as_real(1.0), factors=[_stationary_factor(operand, d)])]
    if type(operand) in (Rotated, Stretched):
        return _rotated_terms(operand, d)
    if type(operand) is BetweenLabels:
        padding = np.eye(d, shape_of(operand.matrix)[0])  # type: ignore[index]
        return [_Term(as_real(1.0), factors=[_Factor(LABELLED, metric=padding @ operand.matrix @ padding.T)])]
    if type(operand) is IndependentCopies:
        return _copied_terms(operand, d)
    if type(operand) in (pm.gp.cov.Add, pm.gp.cov.Prod):
        return _combined_terms(operand, d)
    return None


def _rotated_terms(rotated: Rotated, d: int) -> list[_Term] | None:
    """Return the terms of the inner covariance, with the rotation multiplied into each factor's metric.

    The kernels read times and the labels of copies from the sites as they are. If those would turn, return None.
    """
    terms = _terms(rotated.cov_func, d)
    if terms is None:
        return None
    turns_last_column = type(rotated) is Rotated and d - 1 in _TURNED_COLUMNS

    rotated_terms = []
    for term in terms:
        factors = []
        for factor in term.factors:
            if factor.time_column in _TURNED_COLUMNS or (factor.separates_copies and turns_last_column):
                return None
            factors.append(factor._replace(metric=factor.metric @ rotated.rotation(), is_rotated=True))
        rotated_terms.append(_Term(term.variance, factors))
    return rotated_terms


def _copied_terms(copies: IndependentCopies, d: int) -> list[_Term] | None:
    """Return the terms of the inner covariance, each made zero between copies. One factor of each is enough."""
    terms = _terms(copies.cov_func, d)
    if terms is None or copies.input_dim != d:  # the kernels compare the sites' last column and no other
        return None
    copied_terms = []
    for term in terms:
        first, *others = _at_least_one_factor(term, d)
        copied_terms.append(_Term(term.variance, [first._replace(separates_copies=True), *others]))
    return copied_terms


def _combined_terms(combination: pm.gp.cov.Combination, d: int) -> list[_Term] | None:
    """Return the terms of a sum or a product, or None if a part has no kernel or there would be too many factors."""
    is_sum = type(combination) is pm.gp.cov.Add
    terms = [] if is_sum else [_Term(variance=as_real(1.0), factors=[])]
    for part in factor_list(combination):
        part_terms = _terms(part, d)
        if part_terms is None:
            return None
        if is_sum:
            terms += part_terms
        else:
            terms = [
                _Term(left.variance * right.variance, left.factors + right.factors)
                for left in terms
                for right in part_terms
            ]
    n_factors = sum(len(term.factors) for term in terms)
    if n_factors > _MOST_FACTORS:
        return None
    return terms


def without_scales(operand: Operand, d: int) -> tuple[Operand, list[pm.gp.cov.ScaledCov]]:
    """Return a product without the `ScaledCov`s around its factors, and a list of those.

    To scale one factor is to scale the whole product, which the kernels can do afterwards. It is not so for a sum.
    """
    if type(operand) is pm.gp.cov.ScaledCov and np.array_equal(operand.active_dims, np.arange(d)):
        unscaled, scalings = without_scales(operand.cov_func, d)
        return unscaled, [operand, *scalings]
    if type(operand) is pm.gp.cov.Prod:
        unscaled_parts = []
        scalings = []
        for part in factor_list(operand):
            unscaled, part_scalings = without_scales(part, d)
            unscaled_parts.append(unscaled)
            scalings += part_scalings
        if scalings:
            return pm.gp.cov.Prod(unscaled_parts), scalings
    return operand, []


def read_tuned(cov_func: pm.gp.cov.BaseCovariance, d: int, scaling: int) -> tuple[np.ndarray, Tensor] | None:
    """Return the program and the parameters of `cov_func`, or None if there is no such program.

    `scaling` goes in the program's column SCALING. The scales themselves are not among the returned parameters.
    """
    terms = _terms(cov_func, d)
    if terms is None:
        return None
    rows = []
    record_pieces = []
    for term_number, term in enumerate(terms):
        for position, factor in enumerate(_at_least_one_factor(term, d)):
            # The columns TERM, KIND, ROTATED, TIME, SCALING and COPIES.
            rows.append(
                (term_number, factor.kind, factor.is_rotated, factor.time_column, scaling, factor.separates_copies)
            )
            variance = term.variance if position == 0 else 1.0  # a term's first factor carries its variance
            scalars = [variance, *factor.shape_parameters]
            record_pieces.append(pt.stack(scalars).astype("float64"))
            record_pieces.append(np.zeros(METRIC - len(scalars)))
            record_pieces.append(as_real(factor.metric).ravel())
    return np.array(rows, np.int64), pt.concatenate(record_pieces)
