"""Finding coefficients that the data bound on one side only, for which no normal approximation is right.

That happens when all the counts in some level are zero, for example. Each coefficient with a vague prior is moved two
posterior sds either way, with the other unknowns following. It is one-sided if the log-likelihood then lies far under
its quadratic approximation.

A coefficient's scale is the largest entry in its column of the design. Times that, an sd is in the predictor's units.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.marginal.interface import Marginal, Structure
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.marginal.paired import ROWS_PER_PAIR
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.notices import warn

# The prior sd, in the predictor's units, from which a coefficient is examined.
_VAGUE_PRIOR_SD = 4.0
# The most coefficients that are examined. Those about which the data say least come first.
_MOST_EXAMINED = 400
# The number of coefficients whose covariances are solved for at once.
_BATCH_SIZE = 16
# A posterior sd was set by the data if it is under this share of the prior sd, and under this many of the predictor's
# units.
_SETTLED_SHARE = 0.05
_SETTLED_SD = 10.0
# The posterior sds by which a coefficient is moved.
_STEP_SDS = 2
# The log-likelihood is tested only if that moves some entry of the predictor by more than this.
_LEAST_PREDICTOR_STEP = 1
# By how much the log-likelihood may lie under its quadratic approximation, over both sides together.
_TOLERATED_MISS = 5.0
# The warning points to the rows whose predictor moves by more than this share of the largest move.
_AFFECTED_SHARE = 0.5
# The most coefficients, and the most levels, that the warning names.
_MOST_NAMED = 8


@np.errstate(all="ignore")
def warn_of_one_sided(
    parsed_model: ParsedModel, marginal: Marginal, state: LatentState, is_lenient: bool = False
) -> None:
    """Warn if the data bound any coefficient on one side only, judging at the state of the hyperparameters' mode.

    A lenient check takes a prior as vague only if it is so in a typical row. That is for expectation propagation, which
    matches the mean and sd of a coefficient that a weakly informative prior holds in.
    """
    structure = parsed_model.structure
    has_coefficients = structure.size > structure.sites
    if not isinstance(marginal, LatentMarginal) or marginal.exact or not has_coefficients:
        return
    one_sided = []
    is_affected = np.zeros(len(state.point.eta), bool)
    for coefficient, step in _loose_coefficients(structure, marginal, state, is_lenient):
        largest_move = np.abs(step).max()
        if largest_move > _LEAST_PREDICTOR_STEP and not _is_nearly_quadratic(marginal, state, step):
            one_sided.append(coefficient)
            is_affected |= np.abs(step) > _AFFECTED_SHARE * largest_move
    if not one_sided:
        return
    all_names = _coefficient_names(parsed_model)
    names = [all_names[coefficient] for coefficient in sorted(one_sided)[:_MOST_NAMED]]
    where = _describe_rows(parsed_model, is_affected)
    warn(
        f"the data bound {names} on one side only, as when all responses are zero, "
        f"or all present, where {where}. The normal approximation gives wrong intervals and predictions there. "
        "Merge or drop that level, give the coefficients a narrower prior, or sample by NUTS"
    )


def _loose_coefficients(
    structure: Structure, marginal: LatentMarginal, state: LatentState, is_lenient: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the index of each coefficient that neither its prior nor the data hold in, and a step in the predictor.

    With Σ the posterior covariance of the unknowns, moving unknown j by one sd moves their means by Σ[:, j] / sd_j.
    The step is what `_STEP_SDS` such moves do to the predictor.
    """
    n_sites = structure.sites
    design: sp.csr_matrix = structure.predictor.matrix(state.inputs.predictor)
    scales = abs(design[:, n_sites:]).max(axis=0).toarray().ravel()
    prior_sds = _fixed_prior_sds(structure, state, scales)
    information = design[:, n_sites:].power(2).T @ np.abs(state.point.derivatives.curvature) / scales**2
    typical_shares = 1.0
    if is_lenient:
        columns = design[:, n_sites:]
        typical_shares = np.sqrt(columns.power(2).sum(axis=0).A1 / (columns != 0).sum(axis=0).A1) / scales
    vague = np.flatnonzero(prior_sds * typical_shares > _VAGUE_PRIOR_SD)
    examined = vague[np.argsort(information[vague])[:_MOST_EXAMINED]]
    if not len(examined):
        return
    for batch in np.array_split(examined, 1 + len(examined) // _BATCH_SIZE):
        units = np.zeros((design.shape[1], len(batch)))
        units[n_sites + batch, np.arange(len(batch))] = 1
        covariances = marginal.backend.solve(state.factor, units)
        sds = np.sqrt((covariances * units).sum(axis=0))
        is_loose = sds * scales[batch] > np.minimum(_SETTLED_SHARE * prior_sds[batch], _SETTLED_SD)
        steps = design @ (_STEP_SDS * covariances / sds)[:, is_loose]
        yield from zip(batch[is_loose], steps.T, strict=True)


def _fixed_prior_sds(structure: Structure, state: LatentState, scales: np.ndarray) -> np.ndarray:
    """Return each coefficient's prior sd given the others, in the predictor's units.

    It is given as zero if a hyperparameter scales the coefficient, because an sd that is learnt from the other levels
    holds this one in.
    """
    n_sites = structure.sites
    precisions = np.ones(structure.prior.shape[0]) @ structure.prior.matrix(state.inputs.prior).power(2)
    prior_sds = scales / np.sqrt(precisions)[n_sites:]
    for design in (structure.prior, structure.predictor):
        is_entry_scaled = design.mixing[:, 1:].getnnz(axis=1) > 0
        scaled_columns = design.columns[is_entry_scaled]
        prior_sds[scaled_columns[scaled_columns >= n_sites] - n_sites] = 0
    return prior_sds


def _is_nearly_quadratic(marginal: LatentMarginal, state: LatentState, step: np.ndarray) -> bool:
    """Say whether the log-likelihood ℓ keeps to its quadratic approximation over a step s either way from the mode η.

    For a quadratic with the curvature W, the second difference 2ℓ(η) − ℓ(η − s) − ℓ(η + s) is sᵀWs.
    """
    derivatives = state.point.derivatives
    below = marginal.likelihood.derivatives(state.point.eta - step, state.inputs.psi).pointwise.sum()
    above = marginal.likelihood.derivatives(state.point.eta + step, state.inputs.psi).pointwise.sum()
    second_difference = 2 * derivatives.pointwise.sum() - (below + above)
    return second_difference - derivatives.curvature @ step**2 < _TOLERATED_MISS


def _coefficient_names(parsed_model: ParsedModel) -> list[str]:
    """Return a name for every coefficient in order, such as "beta[north]", from the model's coordinates."""
    model = parsed_model.model
    names = []
    for name, shape in parsed_model.coefficients.items():
        if not shape:
            names.append(name)
            continue
        dims = model.named_vars_to_dims.get(name)
        if not dims:
            dims = [None] * len(shape)
        labels = []
        for dim, size in zip(dims, shape, strict=True):
            labels.append(model.coords[dim] if model.coords.get(dim) else range(size))
        for index in np.ndindex(shape):
            parts = [str(axis_labels[position]) for axis_labels, position in zip(labels, index, strict=True)]
            names.append(f"{name}[{', '.join(parts)}]")
    return names


def _describe_rows(parsed_model: ParsedModel, is_affected: np.ndarray) -> str:
    """Describe the affected rows of the first observed variable that has any.

    The description names the levels of which every row is affected. If there are none, it gives the first rows.
    """
    observed_rows = zip(parsed_model.observed, parsed_model.structure.likelihood.rows, strict=True)
    name, rows = next((name, rows) for name, rows in observed_rows if is_affected[rows].any())
    labels: dict[str, pd.Categorical] = getattr(parsed_model.model[name].tag, "labels", {})
    is_row_affected = is_affected[rows]
    if rows in parsed_model.structure.likelihood.paired_rows:
        is_row_affected = is_row_affected.reshape(ROWS_PER_PAIR, -1).any(axis=0)
    levels = []
    for column, categories in labels.items():
        is_level_affected = pd.Series(is_row_affected).groupby(categories, observed=True).all()
        levels += [f"{column} = {level!r}" for level in is_level_affected.index[is_level_affected]]
    if levels:
        return " and ".join(levels[:_MOST_NAMED])
    return first_rows(is_row_affected)
