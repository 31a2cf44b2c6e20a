"""Each family from SciPy or from its definition, with typical parameters."""

import numpy as np
from scipy import special, stats

from pymc_blocknngp.regression.families import catalogue

SCORES = np.array([0.0, 1.0, 2.0, 4.0])
FAMILIES = catalogue.FAMILIES | {"ordinal": catalogue.FAMILIES["ordinal"].with_classes(SCORES, None)}
OWN = {"nugget": 0.6, "shape": 3.0, "alpha": 2.5, "psi": 0.7, "phi": 1.3, "power": 1.4, "sigma": 0.6, "df": 9.0}
OWN |= {"precision": 7.0, "gap_1": 0.8, "gap_2": 1.3}


class CompoundPoisson:
    def __init__(self, mu, phi, p, counts=None):
        mu, phi, p = (np.asarray(each, float)[..., None] for each in (mu, phi, p))
        self.rate, self.shape = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        self.scale, self.counts = phi * (p - 1) * mu ** (p - 1), np.arange(1, 120) if counts is None else counts

    def logpdf(self, y):
        terms = stats.gamma.logpdf(np.asarray(y)[..., None], self.counts * self.shape, scale=self.scale)
        total = special.logsumexp(terms + stats.poisson.logpmf(self.counts, self.rate), axis=-1)
        return np.where(y == 0, -self.rate[..., 0], total)

    def cdf(self, y):
        terms = stats.gamma.cdf(np.asarray(y)[..., None], self.counts * self.shape, scale=self.scale)
        return (terms * stats.poisson.pmf(self.counts, self.rate)).sum(axis=-1) + np.exp(-self.rate[..., 0]) * (y >= 0)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)[..., 0]


class Reweighted:
    """A count whose zeros have the probability `zero`."""

    def __init__(self, base, zero):
        self.base, self.zero, self.factor = base, zero, (1 - zero) / base.sf(0)

    def logpmf(self, y):
        with np.errstate(divide="ignore"):
            return np.where(y == 0, np.log(self.zero), self.base.logpmf(y) + np.log(self.factor))

    def cdf(self, y):
        return np.where(y < 0, 0, 1 - self.factor * self.base.sf(y))

    def rvs(self, random_state):
        level = random_state.random(self.factor.shape) / self.factor
        y = np.zeros(level.shape)
        for k in range(1000):
            if not (beyond := self.base.sf(k) > level).any():
                return y
            y += beyond
            if beyond.mean() < 0.2:
                rows = [np.broadcast_to(each, y.shape)[beyond] for each in self.base.args]
                y[beyond] = self.base.dist.isf(level[beyond], *rows)
                return y


class Cumulative:
    """The class of `SCORES` in which η plus logistic noise falls."""

    def __init__(self, eta, *gaps):
        cutpoints = np.stack(np.broadcast_arrays(0.0, *gaps), axis=-1).cumsum(axis=-1)
        self.up_to = stats.logistic.cdf(cutpoints - np.asarray(eta)[..., None])
        self.probabilities = np.diff(self.up_to, prepend=0, append=1)

    def logpmf(self, y):
        with np.errstate(divide="ignore"):
            return np.log((self.probabilities * (np.asarray(y)[..., None] == SCORES)).sum(axis=-1))

    def cdf(self, y):
        return (self.probabilities * (np.asarray(y)[..., None] >= SCORES)).sum(axis=-1)

    def rvs(self, random_state):
        return SCORES[(random_state.random(self.up_to.shape[:-1])[..., None] > self.up_to).sum(axis=-1)]


def typical(family):
    return {name: OWN[name] for name in family.parameters}


def trials_of(family):
    return 9 if family.has_trials else 1


def definition(name, eta, own, n):
    mu, p = np.exp(eta), special.expit(eta)
    match name.removeprefix("hurdle_"), list(own.values()):
        case "gaussian", [nugget]:
            return stats.norm(eta, np.sqrt(nugget))
        case "student_t", [sigma, df]:
            return stats.t(df, eta, sigma)
        case "gamma", [shape]:
            return stats.gamma(shape, scale=mu / shape)
        case "lognormal", [sigma]:
            return stats.lognorm(sigma, scale=mu * np.exp(-(sigma**2) / 2))
        case "weibull", [shape]:
            return stats.weibull_min(shape, scale=mu / special.gamma(1 + 1 / shape))
        case "ordinal", gaps:
            return Cumulative(eta, *gaps)
        case "tweedie", [phi, power]:
            return CompoundPoisson(mu, phi, power)
        case "beta", [precision]:
            return stats.beta(precision * p, precision * special.expit(-eta))
        case "beta_binomial", [precision]:
            return stats.betabinom(n, precision * p, precision * special.expit(-eta))
        case "negative_binomial", [alpha]:
            base = stats.nbinom(alpha, alpha / (alpha + mu))
            return Reweighted(base, 0.0) if name.startswith("hurdle") else base
        case "zero_inflated_poisson", [psi]:
            return Reweighted(stats.poisson(mu), 1 - psi + psi * np.exp(-mu))
    return stats.poisson(mu) if name == "poisson" else stats.binom(n, p)


def log_density(distribution, y):
    return distribution.logpmf(y) if _is_discrete(distribution) else distribution.logpdf(y)


def _is_discrete(distribution):
    is_from_scipy = hasattr(distribution, "dist")
    return isinstance(distribution.dist, stats.rv_discrete) if is_from_scipy else hasattr(distribution, "logpmf")


def predictors(mean, presence):
    return [mean] if presence is None else [mean, presence]
