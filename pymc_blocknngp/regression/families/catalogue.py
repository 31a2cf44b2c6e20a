"""The registry of the families that `fit` offers."""

from pymc_blocknngp.regression.families import continuous, counts, gaussian, ordinal, poisson_link, proportions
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
    continuous.Weibull(),
    ordinal.Ordinal(),
    Hurdle("hurdle_gamma", continuous.Gamma()),
    Hurdle("hurdle_lognormal", continuous.LogNormal()),
    Hurdle("hurdle_negative_binomial", counts.TruncatedNegativeBinomial()),
]
FAMILIES = {family.name: family for family in _REGISTERED}

# These take the names of the hurdles above, and are chosen by link="poisson".
_POISSON_LINKS = [
    poisson_link.PoissonLinkHurdle("hurdle_gamma", continuous.Gamma(), poisson_link.PoissonLinkGamma),
    poisson_link.PoissonLinkHurdle("hurdle_lognormal", continuous.LogNormal(), poisson_link.PoissonLinkLogNormal),
]


def family_with_link(name: str, link: object) -> Family:
    """Return a registered family under the link of this name, or under its default one for None."""
    default = FAMILIES[name]
    if link is None:
        return default
    offered = [default, *default.other_links(), *(family for family in _POISSON_LINKS if family.name == name)]
    by_link = {family.link_name: family for family in offered}
    if not isinstance(link, str) or link not in by_link:
        raise ValueError(f'link must be one of {list(by_link)} for family="{name}"; got {link!r:.80}')
    return by_link[link]


def has_default_link(family: Family) -> bool:
    return family.link_name == FAMILIES[family.name].link_name
