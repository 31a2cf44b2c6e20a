"""Finding coefficients that the data bound on one side only, for which no normal approximation is right."""

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.marginal.interface import Marginal
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.notices import warn

_VAGUE = 4.0  # the prior sd, in the predictor's units, from which a coefficient is examined
_SHARE, _LOOSE = 0.05, 10.0  # a posterior sd below this share of that, and below this, was set by the data
_MISS = 5.0  # by which the log-likelihood may leave its parabola, two sds from the mode
_MOST = 400  # coefficients examined


def _names(parsed_model: ParsedModel) -> list[str]:
    names, model = [], parsed_model.model
    for name, shape in parsed_model.coefficients.items():
        dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
        labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
        for index in np.ndindex(shape):
            place = ", ".join(str(each[i]) for each, i in zip(labels, index, strict=True))
            names.append(f"{name}[{place}]" if shape else name)
    return names


def _levels(labels: dict[str, pd.Categorical], rows: np.ndarray) -> list[str]:
    """The levels of which every row is among `rows`."""
    inside = {name: pd.Series(rows).groupby(each, observed=True).all() for name, each in labels.items()}
    return [f"{name} = {level!r}" for name, each in inside.items() for level in each.index[each]]


@np.errstate(all="ignore")
def warn_of_one_sided(parsed_model: ParsedModel, marginal: Marginal, state: LatentState) -> None:
    """Step each vague coefficient two sds either way, with the rest following, and see if the likelihood holds."""
    structure = parsed_model.structure
    if not isinstance(marginal, LatentMarginal) or marginal.exact or structure.size == structure.sites:
        return
    design, n, (pointwise, _, curvature, _) = (
        structure.predictor.matrix(state.inputs.predictor),
        structure.sites,
        state.point.derivatives,
    )
    sizes = abs(design[:, n:]).max(axis=0).toarray().ravel()
    reach = sizes / np.sqrt(np.ones(structure.prior.shape[0]) @ structure.prior.matrix(state.inputs.prior).power(2))[n:]
    information = design[:, n:].power(2).T @ np.abs(curvature) / sizes**2
    for each in (structure.prior, structure.predictor):  # an sd that is learnt from the other levels holds this one in
        moving = each.columns[each.mixing[:, 1:].getnnz(axis=1) > 0]
        reach[moving[moving >= n] - n] = 0
    vague = np.flatnonzero(reach > _VAGUE)
    found, rows = [], np.zeros(len(curvature), bool)
    for some in np.array_split(vague[np.argsort(information[vague])[:_MOST]], 1 + min(len(vague), _MOST) // 16):
        units = np.zeros((design.shape[1], len(some)))
        units[n + some, np.arange(len(some))] = 1
        columns = marginal.backend.solve(state.factor, units) if len(some) else units
        sds = np.sqrt((columns * units).sum(axis=0))
        is_loose = sds * sizes[some] > np.minimum(_SHARE * reach[some], _LOOSE)
        for j, step in zip(some[is_loose], (design @ (2 * columns / sds)[:, is_loose]).T, strict=True):
            if np.abs(step).max() > 1:
                ends = (marginal.likelihood.derivatives(state.point.eta + s * step, state.inputs.psi) for s in (-1, 1))
                fall = 2 * pointwise.sum() - sum(each.pointwise.sum() for each in ends)
                if not fall - curvature @ step**2 < _MISS:
                    found.append(j)
                    rows |= np.abs(step) > 0.5 * np.abs(step).max()
    if found:
        name, own = next(
            pair for pair in zip(parsed_model.observed, structure.likelihood.rows, strict=True) if rows[pair[1]].any()
        )
        names, labels, rows = _names(parsed_model), getattr(parsed_model.model[name].tag, "labels", {}), rows[own]
        where = " and ".join(_levels(labels, rows)[:8]) or first_rows(rows)
        warn(
            f"the data bound {[names[j] for j in sorted(found)[:8]]} on one side only, as when all responses are zero, "
            f"or all present, where {where}. The normal approximation gives wrong intervals and predictions there. "
            "Merge or drop that level, give the coefficients a narrower prior, or sample by NUTS"
        )
