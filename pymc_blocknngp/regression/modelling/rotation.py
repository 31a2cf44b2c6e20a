"""Choosing the axes along which the rotation of a field's factors is fixed. `terms/factor_term.py` says why."""

import numpy as np
from scipy import special, stats

from pymc_blocknngp.inference.engines.hessian import with_fixed_signs
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.graph.spatial import kd_cells, parts_needed
from pymc_blocknngp.regression.datasets.linear_predictor import LinearPredictor
from pymc_blocknngp.regression.datasets.outcomes import Outcome, fields_in
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.terms.factor_term import FactorTerm

_SITES_IN_CELL = 4  # averaging over a few neighbours lets responses that were measured at different sites be compared


def factor_axes(data: Data) -> dict[str, np.ndarray]:
    """Return, for each field of factors, the principal axes of the responses that load on it."""
    outcomes = data.outcomes()
    factors = [term for term in fields_in(outcomes) if isinstance(term, FactorTerm)]
    return {term.variable: _principal_axes(term, outcomes) for term in factors}


def _principal_axes(term: FactorTerm, outcomes: list[Outcome]) -> np.ndarray:
    """Return the eigenvectors of the correlation between the predictors' residuals, averaged in small cells."""
    by_prefix = {predictor.prefix: (outcome, predictor) for outcome in outcomes for predictor in outcome.predictors}
    loaded = [by_prefix[prefix] for prefix in term.loaded]
    sites = [outcome.rows().sites for outcome, _ in loaded]
    cells = _cells_of(np.vstack(sites))
    cells_by_predictor = np.split(cells, np.cumsum([len(own) for own in sites])[:-1])

    means = np.empty((cells.max() + 1, len(loaded)))
    for column, (outcome, predictor) in enumerate(loaded):
        own_cells = cells_by_predictor[column]
        scores = _residual_scores(outcome, predictor) * term.multiplier(outcome.rows())
        counts = np.bincount(own_cells, minlength=len(means))
        means[:, column] = np.bincount(own_cells, scores, len(means)) / np.maximum(counts, 1)
    standardised = means / np.maximum(np.linalg.norm(means, axis=0), 1e-300)
    _, axes = np.linalg.eigh(standardised.T @ standardised)
    return with_fixed_signs(axes[:, ::-1])


def _cells_of(sites: np.ndarray) -> np.ndarray:
    """Return the number of a compact cell for each row. Rows at one site share a cell."""
    distinct, site_of_row = unique_sites(sites)
    cells = kd_cells(distinct, parts_needed(len(distinct), _SITES_IN_CELL))
    cell_of_site = np.empty(len(distinct), np.int64)
    cell_of_site[cells.rows] = np.repeat(np.arange(len(cells.sizes)), cells.sizes)
    return cell_of_site[site_of_row]


def _residual_scores(outcome: Outcome, predictor: LinearPredictor) -> np.ndarray:
    """Return the normal scores of the observations' ranks, less what the predictor's fixed effects explain."""
    rows = outcome.rows()
    shares = outcome.y / np.maximum(rows.trials, 1)
    scores = special.ndtri((stats.rankdata(shares) - 0.5) / len(shares))
    design = np.column_stack([np.ones(len(scores)), predictor.offset(rows), predictor.fixed_design(rows)])
    return scores - design @ np.linalg.lstsq(design, scores)[0]
