"""Which Gaussian variables can be integrated out together with the fields."""

from typing import NamedTuple

from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.gaussians import Gaussian
from pymc_blocknngp.inference.structure.predictor import size_of


class Uses(NamedTuple):
    """Where stand-ins appear: in `linear` expressions, `elsewhere`, and in each free variable's own `parents`."""

    linear: list[Tensor]
    elsewhere: set[Tensor]
    parents: dict[Tensor, set[Tensor]]


def find_coefficients(fields: list[Tensor], priors: dict[Tensor, Gaussian], uses: Uses) -> list[Tensor]:
    """The variables in which all is jointly affine, and that nothing else uses, in the model's order.

    Of `sd * z` only one factor can go, so the largest are tried first. A variable can go once its children have.
    """
    found: list[Tensor] = []
    waiting = sorted((each for each in priors if each not in uses.elsewhere), key=lambda each: -size_of(each))
    while True:
        for each in waiting:
            expressions = [*uses.linear, *(priors[other].white for other in found)]
            is_free = all(each not in parents for child, parents in uses.parents.items() if child not in found)
            is_used = each in set(ancestors(expressions))
            if is_free and is_used and is_affine([*expressions, priors[each].white], [*fields, *found, each]):
                found.append(each)
                waiting.remove(each)
                break
        else:
            return [each for each in priors if each in found]
