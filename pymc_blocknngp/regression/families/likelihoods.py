"""The PyMC likelihoods that PyMC lacks, or has in a form without three stable derivatives in the predictor."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_blocknngp.adapters.bridge.compat import observe
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, filled

_STIRLING = 1e4  # from here the series' next term, 1 / (360 α³), is below the rounding of log Γ


def observe_counts(kind: Any, name: str, *parameters: Any, observed: Any = None, **options: Any) -> Tensor:
    """`kind(name, ...)`, with the data kept in 64 bits."""
    if observed is None or isinstance(observed, pt.Variable):
        return kind(name, *parameters, observed=observed, **options)
    data, dims = np.asarray(observed).astype(np.int64), options.pop("dims", None)
    rv = kind.dist(*parameters, **{"shape": data.shape} | options)
    observe(pm.modelcontext(None), rv, name, data, dims)
    return rv


def _shapes(eta: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    return precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta)


class LogitBetaRV(ComposedRV):
    name, extended_signature = "logit_beta", "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Any, eta: Tensor, precision: Tensor) -> Tensor:
        return draw(pt.random.beta, *_shapes(eta, precision))


class LogitBeta(pm.Continuous):
    """PyMC's Beta switches a term off where a shape is exactly 1, and loses its derivative there."""

    rv_type, rv_op = LogitBetaRV, LogitBetaRV.rv_op

    @classmethod
    def dist(cls, eta: Any, precision: Any, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(precision)], **options)

    def support_point(rv: Any, size: Any, eta: Tensor, precision: Tensor) -> Tensor:
        return filled(pt.sigmoid(eta), size, precision)

    def logp(y: Any, eta: Tensor, precision: Tensor) -> Tensor:
        a, b = _shapes(eta, precision)
        value = (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y) + pt.gammaln(precision) - pt.gammaln(a) - pt.gammaln(b)
        return check_parameters(pt.switch((y > 0) & (y < 1), value, -np.inf), precision > 0, msg="precision > 0")


class LogitBetaBinomialRV(ComposedRV):
    name, extended_signature = "logit_beta_binomial", "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def compose(draw: Any, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        return draw(pt.random.binomial, n.astype("int64"), draw(pt.random.beta, *_shapes(eta, precision)))


class LogitBetaBinomial(pm.Discrete):
    """PyMC's BetaBinomial loses digits where a shape is tiny."""

    rv_type, rv_op = LogitBetaBinomialRV, LogitBetaBinomialRV.rv_op

    @classmethod
    def dist(cls, n: Any, eta: Any, precision: Any, **options: Any) -> Tensor:
        return super().dist([as_real(n), as_real(eta), as_real(precision)], **options)

    def support_point(rv: Any, size: Any, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        return filled(pt.round(n * pt.sigmoid(eta)), size, precision)

    def logp(y: Any, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        (a, b), log = _shapes(eta, precision), pt.gammaln
        ways = log(n + 1) - log(y + 1.0) - log(n - y + 1) + log(precision) - log(n + precision)
        value = (log(y + a) - log(a)) + (log((n - y) + b) - log(b)) + pt.switch((y >= 0) & (y <= n), ways, -np.inf)
        return check_parameters(value, precision > 0, msg="precision > 0")


def _log_rising_factorial(alpha: Tensor, y: Tensor) -> Tensor:
    """log Γ(α + y) − log Γ(α). For a large α the two would cancel, so Stirling's series takes their place."""
    large = pt.maximum(alpha, _STIRLING)
    series = (large - 0.5) * pt.log1p(y / large) + y * (pt.log(large + y) - 1) - y / large / (large + y) / 12
    return pt.switch(alpha > _STIRLING, series, pt.gammaln(y + alpha) - pt.gammaln(alpha))


class LogNegativeBinomialRV(ComposedRV):
    name, extended_signature = "log_negative_binomial", "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        return draw(pt.random.poisson, pt.exp(eta) * draw(pt.random.gamma, alpha, scale=1.0) / alpha)


class LogNegativeBinomial(pm.Discrete):
    """The negative binomial of mean exp(η). The derivatives of PyMC's take four times as long."""

    rv_type, rv_op = LogNegativeBinomialRV, LogNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, eta: Any, alpha: Any, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(alpha)], **options)

    def support_point(rv: Any, size: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        return filled(pt.floor(pt.exp(eta)), size, alpha)

    def logp(y: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        log_odds = eta - pt.log(alpha)
        ways = pt.switch(y >= 0, _log_rising_factorial(alpha, y) - pt.gammaln(y + 1.0), -np.inf)
        value = ways - y * pt.softplus(-log_odds) - alpha * pt.softplus(log_odds)
        return check_parameters(value, alpha > 0, msg="alpha > 0")

    def logcdf(y: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        return pm.logcdf(pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=alpha), y)


class PositiveNegativeBinomialRV(ComposedRV):
    name, extended_signature = "positive_negative_binomial", "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        """The first event of a Gamma–Poisson process, given that it comes before time 1, and then the rest."""
        odds = pt.exp(eta) / alpha
        first = pt.expm1(-pt.log1p(draw(pt.random.uniform, 0.0, 1.0) * pt.expm1(-alpha * pt.log1p(odds))) / alpha)
        rate = draw(pt.random.gamma, alpha + 1, scale=1.0) * pt.maximum(odds - first, 0) / (1 + first)
        return 1 + draw(pt.random.poisson, rate)


class PositiveNegativeBinomial(pm.Discrete):
    """The negative binomial of mean exp(η), without its zeros."""

    rv_type, rv_op = PositiveNegativeBinomialRV, PositiveNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, eta: Any, alpha: Any, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(alpha)], **options)

    def support_point(rv: Any, size: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        return filled(1 + pt.floor(pt.exp(eta)), size, alpha)

    def logp(y: Any, eta: Tensor, alpha: Tensor) -> Tensor:
        log_odds = eta - pt.log(alpha)
        rate = alpha * pt.softplus(log_odds)  # −log P(0); capped below, where exp would overflow in the derivatives
        ways = pt.switch(y > 0, _log_rising_factorial(alpha, y) - pt.gammaln(y + 1.0), -np.inf)
        value = ways - y * pt.softplus(-log_odds) - rate - pt.log1mexp(-pt.minimum(rate, 50))
        return check_parameters(value, alpha > 0, msg="alpha > 0")


class InflatedPoissonRV(ComposedRV):
    name, extended_signature = "inflated_poisson", "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Any, eta: Tensor, psi: Tensor) -> Tensor:
        return draw(pt.random.poisson, pt.exp(eta) * (draw(pt.random.uniform, 0.0, 1.0) < psi))


class InflatedPoisson(pm.Discrete):
    """PyMC's ZeroInflatedPoisson is a general mixture, whose derivatives take ten times as long."""

    rv_type, rv_op = InflatedPoissonRV, InflatedPoissonRV.rv_op

    @classmethod
    def dist(cls, eta: Any, psi: Any, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(psi)], **options)

    def support_point(rv: Any, size: Any, eta: Tensor, psi: Tensor) -> Tensor:
        return filled(pt.floor(psi * pt.exp(eta)), size, psi)

    def logp(y: Any, eta: Tensor, psi: Tensor) -> Tensor:
        counted, other = pt.log(psi) - pt.exp(eta), pt.log1p(-pt.minimum(psi, 1 - 1e-16))
        positive = pt.switch(y > 0, counted + y * eta - pt.gammaln(y + 1.0), -np.inf)
        value = pt.switch(pt.eq(y, 0), other + pt.softplus(counted - other), positive)
        return check_parameters(value, psi >= 0, psi <= 1, msg="0 <= psi <= 1")
