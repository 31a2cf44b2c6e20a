"""Checks of the arguments of `fit` that need no rows."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_blocknngp.inference.engines.approximation import check_approximation
from pymc_blocknngp.inference.marginal.choice import check_backend
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.families.catalogue import FAMILIES, family_with_link
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.modelling.sampling import METHODS

_MOST_LIKELY_NAMES = 8  # a longer list of columns that the table lacks is taken for the values of one


def _not_a_name(argument: str, value: object) -> TypeError:
    return TypeError(
        f"{argument}= takes column names, not values; got {type(value).__name__}. "
        "Put the values in the table, and give the name of their column"
    )


def check_column_names(**names: object) -> None:
    """Refuse an argument that is neither the name of one column nor None."""
    for argument, name in names.items():
        if not isinstance(name, str | int | None):
            raise _not_a_name(argument, name)


def as_column_names(given: Any, argument: str, table: pd.DataFrame) -> list[str]:
    """Return an argument that names no column, one or several as a list. A column's own values are refused."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if not np.iterable(given) or getattr(given, "ndim", 1) > 1 or hasattr(given, "compute"):
        raise _not_a_name(argument, given)
    names = [str(name) if isinstance(name, str) else name for name in given]
    if not all(isinstance(name, str | int) for name in names):
        raise _not_a_name(argument, given)
    looks_like_values = len(names) > _MOST_LIKELY_NAMES or len(set(names)) < len(names)
    if looks_like_values and any(name not in table.columns for name in names):
        raise _not_a_name(argument, given)
    return names


def _check_choice(argument: str, value: object, allowed: list[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{argument} must be one of {allowed}; got {value!r}")


def check_choices(method: object, backend: str, approximation: str) -> None:
    """Refuse a name that is not on offer."""
    _check_choice("method", method, list(METHODS))
    check_backend(backend)
    check_approximation(approximation)


def checked_family(response: Response, method: str, client: object) -> Family:
    """Return a response's family under its link, if they go with its other arguments and with the method."""
    check_column_names(trials=response.trials, noise_sd=response.noise_sd)
    _check_choice("family", response.family, list(FAMILIES))
    family = family_with_link(str(response.family), response.link)
    _check_combination(family, method, response.trials, response.noise_sd, client)
    return family


def _check_combination(family: Family, method: str, trials: str | None, noise_sd: str | None, client: object) -> None:
    """Refuse arguments that do not go with the family or the method."""
    if (trials is not None) != family.has_trials:
        raise ValueError('family="binomial" needs trials=, as does "beta_binomial", and no other family takes it')
    if noise_sd is not None and family.noise is None:
        raise ValueError('noise_sd= is for family="gaussian"')
    if method == "full" and family.noise is None:
        raise ValueError('method="full" is for family="gaussian"; "inla", "collapsed" and "nuts" fit every family')
    if client is not None and method != "inla":
        raise ValueError('client= is for method="inla"')
