"""`predict`: the predictive distribution at new sites, streamed over the draws."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.arguments import check_prob
from pymc_blocknngp.bridge.compat import Trace
from pymc_blocknngp.bridge.symbolic import Tensor, is_fixed, shape_of, value_of
from pymc_blocknngp.cluster.workers import workers_of
from pymc_blocknngp.distribution.blocknngp import per_site
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field, find_field
from pymc_blocknngp.graph.sites import as_new_sites
from pymc_blocknngp.prediction.streaming import Summand, Target, predictive_mixture
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.structure.predictor import field_design, row_multipliers


def predict(
    idata: Trace, new_sites: ArrayLike, *, mu: Any = 0.0, pred_noise: bool = False, field: str | Tensor | None = None,
    rule: str = "nearest", prob: float = 0.95, progressbar: bool = True, model: pm.Model | None = None,
    client: Any = None,
) -> xr.Dataset:  # fmt: skip
    """Summarise the posterior of ``mu + w`` at new sites, where ``w`` is the zero-mean field.

    Memory does not grow with draws × sites. In large jobs, draws with nearly equal covariance parameters
    share one set of kriging weights. A latent field that is not in the trace is redrawn from its posterior.

    Parameters
    ----------
    idata : what ``pm.sample`` or one of the engines returned
    new_sites : array of shape (m, d)
    mu : scalar or tensor of shape (m,)
        The mean at the new sites, written with the model's variables, such as ``X_new @ beta``.
    pred_noise : bool
        Predict a new observation: multiply the field as the model's predictor does, and add the nugget.
        A latent field without one takes the variance of its Normal likelihood.
    field : str or variable, optional
        Which ``BlockNNGP``, if the model has several.
    rule : {"nearest", "own_block"}
        Condition a new site on the sites near it, or, as in the paper, on the block of its nearest site.
    prob : float
        The probability between ``lower`` and ``upper``.
    progressbar : bool
    model : pm.Model, optional
        Needed outside a ``with model:`` block.
    client : dask.distributed.Client, optional
        Spread the new sites over its workers.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper`` along ``site``, in the order of ``new_sites``.
    """
    model = pm.modelcontext(model)
    check_prob(prob)
    chosen = find_field(model, field)
    sites = as_new_sites(new_sites, chosen.graph.sites)
    draws = Draws.of(idata, model)
    scale = _multiplier(draws, chosen, pred_noise)
    noise = _noise_variance(model, chosen, scale) if pred_noise else 0.0
    mean, noise = per_site(mu, "mu", len(sites), "new site"), per_site(noise, "noise", len(sites))
    with progress("Kriging", draws.count, progressbar) as advance:
        target = Target(len(sites), mean, [Summand(chosen, sites, scale)], noise)
        mixture = predictive_mixture(draws, target, rule, workers_of(client), advance)
    return xr.Dataset({name: ("site", values) for name, values in mixture.summary(prob).items()})


def _multiplier(draws: Draws, field: Field, pred_noise: bool) -> Tensor:
    """What multiplies the field in a new observation's predictor. Otherwise it is left out, with a warning."""
    if (found := field_design(draws.model, field)) is None or (not pred_noise and draws.missing([found[1]])):
        return 1.0
    design, multipliers = found
    some = draws.evaluator([multipliers])(np.linspace(0, draws.count - 1, 3).astype(int))[0]
    values = np.array([row_multipliers(design, each) for each in some])
    if np.allclose(values, 1, rtol=1e-12, atol=0):
        return 1.0
    if not pred_noise:
        warnings.warn(
            f"the model multiplies '{field.name}' in its predictor, and this summary of mu + {field.name} leaves that "
            "multiplier out. Give pred_noise=True for a new observation, or use `conditional`",
            stacklevel=3,
        )
        return 1.0
    if not np.allclose(values, values[:, :1], rtol=1e-12, atol=0):
        raise ValueError(
            f"pred_noise=True needs the multiplier of '{field.name}' at the new sites, but it differs from row to "
            "row; use `conditional` to draw new observations"
        )
    first = np.flatnonzero(np.diff(design.pattern.indptr))[0]
    return (design.mixing[design.rows() == first].toarray().sum(axis=0) * multipliers).sum()


def _noise_variance(model: Any, field: Field, scale: Tensor) -> Tensor:
    variance = field.nugget
    if field.data is None and is_fixed(variance) and not value_of(variance).any():
        children = [rv.owner for rv in model.observed_RVs if field.variable in ancestors([rv])]
        if len(children) != 1 or not isinstance(children[0].op, pm.Normal):
            raise ValueError(
                f"pred_noise=True adds the nugget, but '{field.name}' has none and its likelihood is not Normal; "
                "use `conditional` to draw new observations"
            )
        variance = children[0].op.dist_params(children[0])[1] ** 2
    else:
        variance = scale**2 * variance
    if shape_of(variance) not in ((), (1,)):
        raise ValueError(
            "pred_noise=True needs one nugget for all sites, since a new site's own is unknown; "
            "leave it out and add that variance to sd**2"
        )
    return variance
