"""Finding the linear predictor through which the unknowns reach an observed variable."""

import math
from typing import Any

import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, shape_of
from pymc_blocknngp.inference.marginal.design import Design
from pymc_blocknngp.inference.structure.affine import affine_variables, linear_nodes
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.process.distribution.fields import ModelField

USE_NUTS = "pm.sample can fit this model."


class PredictorMarker(ViewOp):
    """Marks the expression to take as the predictor, where a likelihood goes on to shift, scale or negate it."""


def size_of(variable: Tensor) -> int:
    return math.prod(shape_of(variable) or ())


def observation_count(rv: Tensor) -> int:
    shape = shape_of(rv) or ()
    return math.prod(shape[: len(shape) - rv.owner.op.ndim_supp])


def find_predictor(rv: Tensor, unknowns: list[Tensor]) -> Tensor | None:
    """The last expression that is affine in the unknowns and through which alone they reach `rv`, if there is one.

    It may not be wider than the observations, as `cutpoints - eta` is in an ordered likelihood.
    """

    def is_gate(gate: Tensor) -> bool:
        reached = set(ancestors([rv], [gate]))
        return gate in reached and reached.isdisjoint(each for each in unknowns if each is not gate)

    sizes = {each: size_of(each) for each in affine_variables([rv], unknowns) if is_gate(each)}
    widest = max(observation_count(rv), min(sizes.values(), default=0))
    marked = [each for each in sizes if each.owner and isinstance(each.owner.op, PredictorMarker)]
    return next((each for each in reversed(marked or sizes) if sizes[each] <= widest), None)


def nonlinear_error(name: str, rv: Tensor, unknowns: list[Tensor]) -> ValueError:
    """Says how the unknowns' paths to an observed variable meet, when that is not in one predictor."""
    used, reached = [each for each in unknowns if depends([rv], each)], set(unknowns)
    reason = "they enter more than one of its parameters, such as its mean and its noise"
    for node, kind in linear_nodes([rv], unknowns):
        if kind is None and len(set(node.inputs) & reached) > 1:
            scalar = getattr(node.op, "scalar_op", None)
            if isinstance(scalar, ps.Mul | ps.TrueDiv | ps.Pow):
                reason = "it has a product of them"
            elif isinstance(scalar, ps.Add | ps.Sub):
                reason = "it has a sum of nonlinear functions of them, such as exponentials"
            elif node is not rv.owner:
                reason = "it has a nonlinear function of several of their entries"
            break
        reached.update(node.outputs)
    return ValueError(
        f"the observed variable '{name}' does not depend on {[each.name for each in used]} through one linear "
        f"predictor: {reason}. So they cannot be integrated out. {USE_NUTS}"
    )


def field_design(model: Any, field: ModelField) -> tuple[Design, Tensor] | None:
    """How a latent field enters its predictors, with the multipliers as an expression; None if it has no predictor."""
    observed = [rv for rv in model.observed_RVs if depends(rv.owner.inputs, field.variable, model.observed_RVs)]
    if field.data is not None or not observed:
        return None
    opened, responses = Opened(model, [field]), [rv for rv in observed if hasattr(rv.owner.op, "graph")]
    gates = [find_predictor(opened.distribution(rv), opened.fields) for rv in observed if rv not in responses]
    design, values = LinearReader(opened.fields).read([*gates, *(opened(rv.owner.inputs[2]) for rv in responses)])
    return design, opened.closed([values.multipliers])[0]
