"""The PyMC likelihoods that PyMC lacks, or has in a form without three stable derivatives in the predictor.

All take the linear predictor η, `eta`, in place of the mean. Every one is a pair of classes, as PyMC has it: a
distribution with the log density, and a random variable with the draws. PyMC calls `support_point`, `logp` and
`logcdf` without an instance, so they have no `self`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_blocknngp.adapters.bridge.compat import observe
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.regression.families.symbolic_draws import ComposedRV, Draw, TensorLike, filled

# Stirling's series is used above this α. Its next term, 1 / (360 α³), is then below the rounding of log Γ.
_STIRLING_FROM = 1e4

# −log P(0) is capped at this in log(1 − P(0)), where exp would otherwise overflow in the derivatives.
_MOST_ZERO_RATE = 50

# ψ is capped at this in log(1 − ψ), so that the logarithm stays finite.
_LARGEST_PSI = 1 - 1e-16


def observe_counts(
    kind: type[pm.Distribution], name: str, *parameters: TensorLike, observed: TensorLike | None = None, **options: Any
) -> Tensor:
    """Add `kind(name, *parameters, observed=observed, **options)` to the model, with the data kept in 64 bits."""
    if observed is None or isinstance(observed, pt.Variable):
        return kind(name, *parameters, observed=observed, **options)
    counts = np.asarray(observed).astype(np.int64)
    dims = options.pop("dims", None)
    options.setdefault("shape", counts.shape)
    rv = kind.dist(*parameters, **options)
    observe(pm.modelcontext(None), rv, name, counts, dims)
    return rv


def _beta_shapes(eta: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shapes a and b of the Beta distribution with the mean sigmoid(η) and with a + b = precision."""
    return precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta)


class LogitBetaRV(ComposedRV):
    name = "logit_beta"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, eta: Tensor, precision: Tensor) -> Tensor:
        return draw(pt.random.beta, *_beta_shapes(eta, precision))


class LogitBeta(pm.Continuous):
    """The Beta distribution with the mean sigmoid(η), and shapes that add up to `precision`.

    PyMC's Beta switches a term off where a shape is exactly 1, and loses its derivative there.
    """

    rv_type = LogitBetaRV
    rv_op = LogitBetaRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, precision: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(precision)], **options)

    def support_point(rv: Tensor, size: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        return filled(pt.sigmoid(eta), size, precision)

    def logp(y: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        """Return (a − 1) log y + (b − 1) log(1 − y) − log B(a, b), for the shapes a and b."""
        a, b = _beta_shapes(eta, precision)
        log_kernel = (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y)
        log_density = log_kernel + pt.gammaln(precision) - pt.gammaln(a) - pt.gammaln(b)
        log_density = pt.switch((y > 0) & (y < 1), log_density, -np.inf)
        return check_parameters(log_density, precision > 0, msg="precision > 0")


class LogitBinomialRV(ComposedRV):
    name = "logit_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, n: Tensor, eta: Tensor) -> Tensor:
        return draw(pt.random.binomial, n.astype("int64"), pt.sigmoid(eta))


class LogitBinomial(pm.Discrete):
    """The successes in n trials, each with the probability sigmoid(η).

    PyMC 5's Binomial rounds that to 1 from η = 37, which a steep link's log odds soon reach.
    """

    rv_type = LogitBinomialRV
    rv_op = LogitBinomialRV.rv_op

    @classmethod
    def dist(cls, n: TensorLike, eta: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(n), as_real(eta)], **options)

    def support_point(rv: Tensor, size: Tensor, n: Tensor, eta: Tensor) -> Tensor:
        return filled(pt.round(n * pt.sigmoid(eta)), size)

    def logp(y: Tensor, n: Tensor, eta: Tensor) -> Tensor:
        """Return log (n choose y) + y log p + (n − y) log(1 − p)."""
        log_coefficient = pt.switch((y >= 0) & (y <= n), _log_choose(n, y), -np.inf)
        return log_coefficient - y * pt.softplus(-eta) - (n - y) * pt.softplus(eta)


def _log_choose(n: Tensor, y: Tensor) -> Tensor:
    """Return the logarithm of the binomial coefficient."""
    return pt.gammaln(n + 1) - pt.gammaln(y + 1.0) - pt.gammaln(n - y + 1)


class LogitBetaBinomialRV(ComposedRV):
    name = "logit_beta_binomial"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        probability = draw(pt.random.beta, *_beta_shapes(eta, precision))
        return draw(pt.random.binomial, n.astype("int64"), probability)


class LogitBetaBinomial(pm.Discrete):
    """The successes in n trials, whose shared probability of success has the distribution `LogitBeta`.

    PyMC's BetaBinomial loses digits where a shape is tiny.
    """

    rv_type = LogitBetaBinomialRV
    rv_op = LogitBetaBinomialRV.rv_op

    @classmethod
    def dist(cls, n: TensorLike, eta: TensorLike, precision: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(n), as_real(eta), as_real(precision)], **options)

    def support_point(rv: Tensor, size: Tensor, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        return filled(pt.round(n * pt.sigmoid(eta)), size, precision)

    def logp(y: Tensor, n: Tensor, eta: Tensor, precision: Tensor) -> Tensor:
        """Return log (n choose y) + log B(y + a, n − y + b) − log B(a, b), for the shapes a and b."""
        a, b = _beta_shapes(eta, precision)
        free_of_eta = _log_choose(n, y) + pt.gammaln(precision) - pt.gammaln(n + precision)
        from_successes = pt.gammaln(y + a) - pt.gammaln(a)
        from_failures = pt.gammaln((n - y) + b) - pt.gammaln(b)
        log_probability = from_successes + from_failures + pt.switch((y >= 0) & (y <= n), free_of_eta, -np.inf)
        return check_parameters(log_probability, precision > 0, msg="precision > 0")


def _log_rising_factorial(alpha: Tensor, y: Tensor) -> Tensor:
    """Return log Γ(α + y) − log Γ(α). For a large α the two would cancel, so Stirling's series takes their place."""
    large = pt.maximum(alpha, _STIRLING_FROM)  # which keeps the series finite where it is not used
    series = (large - 0.5) * pt.log1p(y / large) + y * (pt.log(large + y) - 1) - y / large / (large + y) / 12
    return pt.switch(alpha > _STIRLING_FROM, series, pt.gammaln(y + alpha) - pt.gammaln(alpha))


def _log_negative_binomial_coefficient(alpha: Tensor, y: Tensor) -> Tensor:
    """Return the logarithm of Γ(α + y) / (Γ(α) y!)."""
    return _log_rising_factorial(alpha, y) - pt.gammaln(y + 1.0)


class LogNegativeBinomialRV(ComposedRV):
    name = "log_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, eta: Tensor, alpha: Tensor) -> Tensor:
        """Draw a Poisson count whose rate has a Gamma distribution, with the mean exp(η) and the shape α."""
        rate = pt.exp(eta) * draw(pt.random.gamma, alpha, scale=1.0) / alpha
        return draw(pt.random.poisson, rate)


class LogNegativeBinomial(pm.Discrete):
    """The negative binomial with the mean μ = exp(η) and the variance μ + μ² / α.

    The derivatives of PyMC's take four times as long.
    """

    rv_type = LogNegativeBinomialRV
    rv_op = LogNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, alpha: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(alpha)], **options)

    def support_point(rv: Tensor, size: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
        return filled(pt.floor(pt.exp(eta)), size, alpha)

    def logp(y: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
        """Return log(Γ(α + y) / (Γ(α) y!)) + y log q + α log(1 − q), where q has the odds μ / α."""
        log_odds = eta - pt.log(alpha)
        log_coefficient = pt.switch(y >= 0, _log_negative_binomial_coefficient(alpha, y), -np.inf)
        log_probability = log_coefficient - y * pt.softplus(-log_odds) - alpha * pt.softplus(log_odds)
        return check_parameters(log_probability, alpha > 0, msg="alpha > 0")

    def logcdf(y: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
        return pm.logcdf(pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=alpha), y)


class PositiveNegativeBinomialRV(ComposedRV):
    name = "positive_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, eta: Tensor, alpha: Tensor) -> Tensor:
        """Draw the first event of a Gamma–Poisson process, given that there is one, and then count the rest.

        The count is that of a Poisson process with a Gamma(α, 1) rate, up to the time T = exp(η) / α. It has no event
        before t with probability (1 + t)^−α, and inverting that gives the time t of the first one, given t < T. The
        rate then has the distribution Gamma(α + 1, 1) / (1 + t), and the time T − t remains.
        """
        end_time = pt.exp(eta) / alpha
        minus_probability_of_any = pt.expm1(-alpha * pt.log1p(end_time))
        uniform = draw(pt.random.uniform, 0.0, 1.0)
        first_time = pt.expm1(-pt.log1p(uniform * minus_probability_of_any) / alpha)
        remaining_time = pt.maximum(end_time - first_time, 0)
        expected_rest = draw(pt.random.gamma, alpha + 1, scale=1.0) * remaining_time / (1 + first_time)
        return 1 + draw(pt.random.poisson, expected_rest)


class PositiveNegativeBinomial(pm.Discrete):
    """The distribution `LogNegativeBinomial` without its zeros. So exp(η) is the mean before they are taken out."""

    rv_type = PositiveNegativeBinomialRV
    rv_op = PositiveNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, alpha: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(alpha)], **options)

    def support_point(rv: Tensor, size: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
        return filled(1 + pt.floor(pt.exp(eta)), size, alpha)

    def logp(y: Tensor, eta: Tensor, alpha: Tensor) -> Tensor:
        """Return log P(y) − log(1 − P(0)), where P is the negative binomial's probability."""
        log_odds = eta - pt.log(alpha)
        zero_rate = alpha * pt.softplus(log_odds)  # −log P(0)
        log_coefficient = pt.switch(y > 0, _log_negative_binomial_coefficient(alpha, y), -np.inf)
        log_untruncated = log_coefficient - y * pt.softplus(-log_odds) - zero_rate
        log_positive = pt.log1mexp(-pt.minimum(zero_rate, _MOST_ZERO_RATE))
        return check_parameters(log_untruncated - log_positive, alpha > 0, msg="alpha > 0")


class InflatedPoissonRV(ComposedRV):
    name = "inflated_poisson"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def compose(draw: Draw, eta: Tensor, psi: Tensor) -> Tensor:
        is_poisson = draw(pt.random.uniform, 0.0, 1.0) < psi
        rate = pt.exp(eta) * is_poisson  # a rate of zero gives the extra zeros
        return draw(pt.random.poisson, rate)


class InflatedPoisson(pm.Discrete):
    """With probability ψ a Poisson count with the mean μ = exp(η), and otherwise zero.

    PyMC's ZeroInflatedPoisson is a general mixture, whose derivatives take ten times as long.
    """

    rv_type = InflatedPoissonRV
    rv_op = InflatedPoissonRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, psi: TensorLike, **options: Any) -> Tensor:
        return super().dist([as_real(eta), as_real(psi)], **options)

    def support_point(rv: Tensor, size: Tensor, eta: Tensor, psi: Tensor) -> Tensor:
        return filled(pt.floor(psi * pt.exp(eta)), size, psi)

    def logp(y: Tensor, eta: Tensor, psi: Tensor) -> Tensor:
        """Return log(1 − ψ + ψ exp(−μ)) at zero, and log ψ − μ + y η − log y! above it."""
        log_poisson_zero = pt.log(psi) - pt.exp(eta)
        log_extra_zero = pt.log1p(-pt.minimum(psi, _LARGEST_PSI))
        at_zero = log_extra_zero + pt.softplus(log_poisson_zero - log_extra_zero)
        above_zero = pt.switch(y > 0, log_poisson_zero + y * eta - pt.gammaln(y + 1.0), -np.inf)
        log_probability = pt.switch(pt.eq(y, 0), at_zero, above_zero)
        return check_parameters(log_probability, psi >= 0, psi <= 1, msg="0 <= psi <= 1")
