"""`predict`: the predictive distribution at new sites, streamed over the draws."""

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import check_prob
from pymc_blocknngp.cluster.client import Client
from pymc_blocknngp.cluster.workers import workers_of
from pymc_blocknngp.inference.prediction.estimates import as_trace
from pymc_blocknngp.inference.prediction.streaming import Summand, Target, predictive_mixture
from pymc_blocknngp.inference.prediction.summands import FieldRequest, noise_variance, read_request
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.distribution.blocknngp import per_site
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.sites import as_new_sites, as_sites


@keeps_warning_filters
def predict(
    idata: Trace,
    new_sites: ArrayLike,
    *,
    mu: ArrayLike | Tensor = 0.0,
    pred_noise: bool = False,
    field: FieldRequest = None,
    rule: str = "nearest",
    prob: float = 0.95,
    progressbar: bool = True,
    model: pm.Model | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Summarise the posterior of ``mu + w`` at new sites, where ``w`` is the zero-mean field.

    Memory does not grow with draws × sites. In large jobs, draws with nearly equal covariance parameters
    share one set of kriging weights. A latent field that is not in the trace is redrawn from its posterior.

    Parameters
    ----------
    idata : what ``pm.sample``, one of the engines, ``pm.fit`` or ``pm.find_MAP`` returned
        After ``pm.find_MAP``, the intervals leave out the uncertainty of all that was optimised.
    new_sites : array of shape (m, d)
    mu : scalar or tensor of shape (m,)
        The mean at the new sites, written with the model's variables, such as ``X_new @ beta``.
    pred_noise : bool
        Predict a new observation: multiply the field as the model's predictor does, and add the nugget.
        A latent field without one takes the variance of its Normal likelihood.
    field : str, variable, expression or dict, optional
        Which ``BlockNNGP``, if the model has several. Or a sum, whose terms keep their posterior correlation: an
        expression such as ``level + sd * v + w``, the name of such a Deterministic, or a dict from fields to
        their multipliers at the new sites, such as ``{"w": 1, "slope": x_new}``.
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
    draws = Draws.of(as_trace(idata, model), model)
    n_sites = len(as_sites(new_sites, "new_sites", allow_empty=True))
    terms, constant = read_request(draws, field, n_sites, pred_noise)
    summands = [Summand(term.field, as_new_sites(new_sites, term.field.graph.sites), term.multiplier) for term in terms]

    noise: Tensor = 0.0
    if pred_noise:
        noise = noise_variance(model, terms)
        local_variance = summands[0].field.covariance.local
        if local_variance is not None:
            noise = noise * local_variance(summands[0].sites)

    mean = per_site(mu, "mu", n_sites, "new site") + constant
    target = Target(size=n_sites, mean=mean, summands=summands, noise=noise)
    with progress("Kriging", draws.count, progressbar) as advance:
        mixture = predictive_mixture(draws, target, rule, workers_of(client), advance, is_exact=True)
    return xr.Dataset({name: ("site", values) for name, values in mixture.summary(prob).items()})
