"""The variogram of a posterior."""

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.inference.prediction.streaming import fitted_values
from pymc_blocknngp.plots.axes import Axes, labelled_axes
from pymc_blocknngp.plots.pairs import BinnedPairs
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.clustering import DrawCluster
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import find_field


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
    chosen, draws = find_field(model, field), Draws.of(idata, model).thinned(24)
    sites = chosen.graph.sites
    pairs = BinnedPairs(sites)
    first, second, binned = pairs.first, pairs.second, pairs.mean
    group = DrawCluster(0, np.arange(draws.count))
    values_of = fitted_values(draws, [chosen], 1, np.random.default_rng(0), []).opened([group])
    values, fitted = values_of(group)[chosen.name], []
    for parameters, nugget in zip(
        *draws.evaluator([chosen.parameters, chosen.nugget])(range(draws.count)), strict=True
    ):
        cross, *variances = pair_covariances(chosen.covariance, parameters, sites[first], sites[second])
        fitted.append(binned(np.mean(variances, axis=0) - cross) + nugget.mean())
    ax, x = labelled_axes(ax, "distance", "semivariance"), pairs.distances
    ax.plot(x, binned(0.5 * ((values[:, first] - values[:, second]) ** 2).mean(axis=0)), "ko", label="empirical")
    ax.fill_between(x, *np.quantile(fitted, [0.05, 0.95], axis=0), alpha=0.25, linewidth=0)
    ax.plot(x, np.median(fitted, axis=0), label="fitted")
    ax.set(xscale="log", ylim=(0, None))
    ax.legend()
    return ax
