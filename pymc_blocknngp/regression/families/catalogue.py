"""The likelihoods that `fit` offers, by name."""

import copyreg

from pymc_blocknngp.regression.families import continuous, counts
from pymc_blocknngp.regression.families.family import Family

FAMILIES: dict[str, Family] = {
    "gaussian": continuous.GAUSSIAN,
    "gamma": continuous.GAMMA,
    "poisson": counts.POISSON,
    "negative_binomial": counts.NEGATIVE_BINOMIAL,
    "bernoulli": counts.BERNOULLI,
    "binomial": counts.BINOMIAL,
    "zero_inflated_poisson": counts.ZERO_INFLATED_POISSON,
    "tweedie": continuous.TWEEDIE,
    "lognormal": continuous.LOGNORMAL,
    "beta": continuous.BETA,
    "beta_binomial": counts.BETA_BINOMIAL,
    "student_t": continuous.STUDENT_T,
    "hurdle_gamma": continuous.GAMMA._replace(is_hurdle=True, **continuous.FROM_ZERO),
    "hurdle_lognormal": continuous.LOGNORMAL._replace(is_hurdle=True, **continuous.FROM_ZERO),
    "hurdle_negative_binomial": counts.HURDLE_NEGATIVE_BINOMIAL,
}


def _named(name: str) -> Family:
    return FAMILIES[name]


# A family is pickled by its name, so that a copy of a fit has the very same one.
copyreg.pickle(Family, lambda family: (_named, (next(name for name, each in FAMILIES.items() if each is family),)))
