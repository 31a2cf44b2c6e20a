"""The registry of the families that `fit` offers."""

from pymc_blocknngp.regression.families import continuous, counts, gaussian, proportions
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.families.hurdle import Hurdle

_REGISTERED: list[Family] = [
    gaussian.Gaussian(),
    continuous.Gamma(),
    counts.Poisson(),
    counts.NegativeBinomial(),
    proportions.Bernoulli(),
    proportions.Binomial(),
    counts.ZeroInflatedPoisson(),
    continuous.CompoundPoissonGamma(),
    continuous.LogNormal(),
    proportions.Beta(),
    proportions.BetaBinomial(),
    continuous.StudentT(),
    Hurdle("hurdle_gamma", continuous.Gamma()),
    Hurdle("hurdle_lognormal", continuous.LogNormal()),
    Hurdle("hurdle_negative_binomial", counts.TruncatedNegativeBinomial()),
]
FAMILIES = {family.name: family for family in _REGISTERED}
