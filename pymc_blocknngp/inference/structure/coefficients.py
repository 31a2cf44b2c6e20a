"""Choosing the Gaussian variables that can be integrated out together with the fields."""

from typing import NamedTuple

from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.inference.structure.whitening import Gaussian


class Uses(NamedTuple):
    """The places in a model's density where the stand-ins for its free variables appear."""

    linear: list[Tensor]  # the predictors and residuals, which must stay affine in all that is integrated out
    elsewhere: set[Tensor]  # all on which the other likelihood terms and the covariances depend
    parents: dict[Tensor, set[Tensor]]  # for each free variable, all on which its prior depends


def find_coefficients(fields: list[Tensor], priors: dict[Tensor, Gaussian], uses: Uses) -> list[Tensor]:
    """Return the variables with Gaussian `priors` that can be integrated out, in the model's order.

    The linear expressions must be jointly affine in these variables and the fields, and nothing else may use them.
    They are chosen greedily. Only one factor of a product such as `sd * z` can be integrated out, so the largest
    variables are tried first. A variable can follow once all its children are chosen, so the search starts again
    after each choice.
    """
    candidates = [variable for variable in priors if variable not in uses.elsewhere]
    candidates.sort(key=lambda variable: -size_of(variable))
    chosen: list[Tensor] = []
    while True:
        eligible = (variable for variable in candidates if _can_join(variable, chosen, fields, priors, uses))
        coefficient = next(eligible, None)
        if coefficient is None:
            return [variable for variable in priors if variable in chosen]
        chosen.append(coefficient)
        candidates.remove(coefficient)


def _can_join(
    candidate: Tensor, chosen: list[Tensor], fields: list[Tensor], priors: dict[Tensor, Gaussian], uses: Uses
) -> bool:
    """Return whether a candidate can be integrated out along with the fields and the coefficients already chosen."""
    for child, parents in uses.parents.items():
        if candidate in parents and child not in chosen:
            return False
    expressions = [*uses.linear, *(priors[coefficient].white for coefficient in chosen)]
    if candidate not in set(ancestors(expressions)):
        return False
    return is_affine([*expressions, priors[candidate].white], unknowns=[*fields, *chosen, candidate])
