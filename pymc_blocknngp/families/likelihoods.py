"""The PyMC likelihoods that PyMC lacks, or has in a form without three stable derivatives in the predictor."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_blocknngp.bridge.compat import observe
from pymc_blocknngp.bridge.symbolic import Tensor


def observe_counts(kind: Any, name: str, *parameters: Any, observed: Any = None, **options: Any) -> Tensor:
    """`kind(name, ...)`, with the data kept in 64 bits."""
    if observed is None or isinstance(observed, pt.Variable):
        return kind(name, *parameters, observed=observed, **options)
    data, dims = np.asarray(observed).astype(np.int64), options.pop("dims", None)
    rv = kind.dist(*parameters, **{"shape": data.shape} | options)
    observe(pm.modelcontext(None), rv, name, data, dims)
    return rv


def beta_draws(eta: Tensor, precision: Tensor, size: Any) -> Tensor:
    return pm.Beta.dist(precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta), size=size)


def beta_logp(y: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
    """PyMC's own switches a term off where a shape is exactly 1, and loses its derivative there."""
    a, b = precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta)
    value = (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y) + pt.gammaln(precision) - pt.gammaln(a) - pt.gammaln(b)
    return check_parameters(pt.switch((y > 0) & (y < 1), value, -np.inf), precision > 0, msg="precision > 0")


def truncated_draws(eta: Tensor, alpha: Tensor, size: Any) -> Tensor:
    """The first event of a Gamma–Poisson process, given that it comes before time 1, and then the rest."""
    odds = pt.exp(eta) / alpha
    first = pt.expm1(-pt.log1p(pm.Uniform.dist(size=size) * pt.expm1(-alpha * pt.log1p(odds))) / alpha)
    rate = pm.Gamma.dist(alpha + 1, 1, size=size) * pt.maximum(odds - first, 0) / (1 + first)
    return 1 + pm.Poisson.dist(rate, size=size)


def truncated_logp(y: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
    """The negative binomial without its zeros."""
    log_odds = eta - pt.log(alpha)
    rate = alpha * pt.softplus(log_odds)  # −log P(0); capped below, where exp would overflow in the derivatives
    ways = pt.switch(y > 0, pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1.0), -np.inf)
    value = ways - y * pt.softplus(-log_odds) - rate - pt.log1mexp(-pt.minimum(rate, 50))
    return check_parameters(value, alpha > 0, msg="alpha > 0")
