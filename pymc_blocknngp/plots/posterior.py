"""Pictures of a posterior."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_blocknngp.arguments import as_floats
from pymc_blocknngp.bridge.compat import Trace
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import find_field
from pymc_blocknngp.distribution.groups import Group
from pymc_blocknngp.graph.sites import as_sites
from pymc_blocknngp.graph.spatial import nearest, tree_of
from pymc_blocknngp.plots.axes import Axes, labelled_axes, plane, scatter_sites
from pymc_blocknngp.prediction.pieces import pair_covariances
from pymc_blocknngp.prediction.streaming import fitted_values

_STYLES: dict[str, dict[str, Any]] = {
    "mean": {"cmap": "viridis"},
    "sd": {"cmap": "magma"},
    "exceedance": {"cmap": "cividis", "vmin": 0, "vmax": 1},
}
_BINS = 20


def plot_map(sites: ArrayLike, prediction: Any, column: str = "mean", *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map one column of a prediction: as an image if the sites lie on a grid, and as dots otherwise.

    Parameters
    ----------
    sites : array or table of shape (m, 2)
        A table's column names label the axes.
    prediction : what `predict` or `Fit.predict` returned
    column : {"mean", "sd", "lower", "upper", "exceedance"}
    ax : Matplotlib axes, optional
    **style
        For Matplotlib, such as ``cmap``, ``vmin`` and ``vmax``.
    """
    if column not in prediction:
        raise ValueError(f"the prediction has no '{column}'; it has {list(prediction)}, and threshold= adds exceedance")
    array, values = as_sites(sites), as_floats(prediction[column], column)
    if values.shape != (len(array),):
        raise ValueError(f"there are {len(array)} sites but {values.size} predictions")
    ax = labelled_axes(ax, *[*getattr(sites, "columns", ["first coordinate"]), "second coordinate"][:2])
    style = _STYLES.get(column, _STYLES["mean"]) | style
    (x, i), (y, j) = (np.unique(each, return_inverse=True) for each in plane(array).T)
    if min(len(x), len(y)) > 1 and 0.2 * len(x) * len(y) <= len(values) and len(values) > 25:
        image = np.full((len(y), len(x)), np.nan)
        image[j, i] = values
        shown = ax.pcolormesh(x, y, image, shading="nearest", rasterized=True, **style)
        ax.set_aspect("equal")
    else:
        shown = scatter_sites(ax, array, values, **style)
    ax.figure.colorbar(shown, ax=ax, label="probability of exceeding" if column == "exceedance" else column)
    return ax


def _pairs(sites: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A sample of pairs at all distances: neighbours in ever thinner random subsets."""
    rows, pairs = rng.permutation(len(sites)), []
    while len(rows) > 1:
        found = rows[nearest(tree_of(sites[rows]), sites[rows[:1500]], 17)]
        pairs.append(np.column_stack([np.repeat(rows[:1500], found.shape[1]), found.ravel()]))
        rows = rows[: len(rows) // 4]
    first, second = np.vstack([*pairs, rng.integers(len(sites), size=(20_000, 2))]).T
    return first[first != second], second[first != second]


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
    first, second = _pairs(sites, np.random.default_rng(0))
    distances = np.linalg.norm(sites[first] - sites[second], axis=1)
    near, far = np.quantile(distances[distances > 0], [0.005, 0.95])
    bins = np.searchsorted(np.geomspace(near, far, _BINS), distances)
    filled = np.flatnonzero(np.bincount(bins)[:_BINS] >= 10)

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values)[filled] / np.bincount(bins)[filled]

    values_of = fitted_values(draws, [chosen], 1, np.random.default_rng(0), [])[2]
    values, fitted = values_of(Group(0, np.arange(draws.count)))[chosen.name], []
    for parameters, nugget in zip(
        *draws.evaluator([chosen.parameters, chosen.nugget])(range(draws.count)), strict=True
    ):
        cross, *variances = pair_covariances(chosen.covariance, parameters, sites[first], sites[second])
        fitted.append(binned(np.mean(variances, axis=0) - cross) + nugget.mean())
    ax, x = labelled_axes(ax, "distance", "semivariance"), binned(distances)
    ax.plot(x, binned(0.5 * ((values[:, first] - values[:, second]) ** 2).mean(axis=0)), "ko", label="empirical")
    ax.fill_between(x, *np.quantile(fitted, [0.05, 0.95], axis=0), alpha=0.25, linewidth=0)
    ax.plot(x, np.median(fitted, axis=0), label="fitted")
    ax.set(xscale="log", ylim=(0, None))
    ax.legend()
    return ax
