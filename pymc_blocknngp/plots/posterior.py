"""The variogram of a posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.inference.prediction.fitted_values import fitted_values
from pymc_blocknngp.plots.axes import labelled_axes, use_log_distances
from pymc_blocknngp.plots.pairs import BinnedPairs
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.clustering import DrawCluster
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, find_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VARIOGRAM_DRAWS = 24  # the posterior is thinned to at most so many draws
_BAND_QUANTILES = (0.05, 0.95)  # the edges of the band around the fitted variogram


def plot_variogram(
    idata: Trace, *, field: str | None = None, ax: Axes | None = None, model: pm.Model | None = None
) -> Axes:
    """Draw the empirical variogram under the fitted one, whose band holds 90% of the posterior.

    The empirical one is of the residuals in the response form, and of the field's draws in the latent one.

    Parameters
    ----------
    idata : what ``pm.sample`` or one of the engines returned
    field : str, optional
        Which ``BlockNNGP``, if the model has several.
    ax : Matplotlib axes, optional
    model : pm.Model, optional
    """
    model = pm.modelcontext(model)
    chosen = find_field(model, field)
    draws = Draws.of(idata, model).thinned(_VARIOGRAM_DRAWS)
    pairs = BinnedPairs(chosen.graph.sites)
    empirical = pairs.semivariance(_values_at_fitted_sites(draws, chosen))
    fitted = _fitted_semivariances(draws, chosen, pairs)
    lower, upper = np.quantile(fitted, _BAND_QUANTILES, axis=0)

    ax = labelled_axes(ax, "distance", "semivariance")
    ax.plot(pairs.distances, empirical, "ko", label="empirical")
    ax.fill_between(pairs.distances, lower, upper, alpha=0.25, linewidth=0)
    ax.plot(pairs.distances, np.median(fitted, axis=0), label="fitted")
    ax.set(ylim=(0, None))
    use_log_distances(ax)
    ax.legend()
    return ax


def _values_at_fitted_sites(draws: Draws, field: ModelField) -> np.ndarray:
    """Return the field less its mean, with shape (draws, sites). If it is redrawn, all the draws are one cluster."""
    all_draws = DrawCluster(representative=0, members=np.arange(draws.count))
    fitted = fitted_values(draws, [field], max_clusters=1, rng=np.random.default_rng(0), other_expressions=[])
    read_values = fitted.reader_for([all_draws])
    return read_values(all_draws)[field.name]


def _fitted_semivariances(draws: Draws, field: ModelField, pairs: BinnedPairs) -> np.ndarray:
    """Return the model's semivariogram in each draw, with shape (draws, bins).

    For the sites a and b it is ½ (C(a, a) + C(b, b)) − C(a, b), plus the mean nugget. It is averaged over the same
    pairs as the empirical one, so the two are comparable even if the covariance is not isotropic.
    """
    first_sites = field.graph.sites[pairs.first]
    second_sites = field.graph.sites[pairs.second]
    parameters_by_draw, nugget_by_draw = draws.evaluator([field.parameters, field.nugget])(range(draws.count))
    semivariances = []
    for parameters, nugget in zip(parameters_by_draw, nugget_by_draw, strict=True):
        covariances, *variances = pair_covariances(field.covariance, parameters, first_sites, second_sites)
        semivariances.append(pairs.mean(np.mean(variances, axis=0) - covariances) + nugget.mean())
    return np.array(semivariances)
