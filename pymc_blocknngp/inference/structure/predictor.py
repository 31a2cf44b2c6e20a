"""Finding the linear predictor through which the unknowns reach an observed variable."""

import itertools
import math

import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, shape_or_empty
from pymc_blocknngp.inference.marginal.design import Design
from pymc_blocknngp.inference.structure.affine import affine_variables, linear_nodes
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.process.distribution.fields import ModelField

USE_NUTS = (  # the advice that ends a refusal
    "pm.sample can fit this model. For it, write Gaussian data as BlockNNGP(mu=, nugget=, observed=), with the rest of "
    "the predictor in mu, and give every other field noncentered=True."
)


class PredictorMarker(ViewOp):
    """Marks the expression to take as the predictor, where a likelihood goes on to shift, scale or negate it."""


def size_of(variable: Tensor) -> int:
    """Return the number of a variable's entries, or one if its shape is not known."""
    return math.prod(shape_or_empty(variable))


def observation_count(rv: Tensor) -> int:
    """Return the number of a variable's observations. One draw of a multivariate distribution counts once."""
    shape = shape_or_empty(rv)
    n_batch_axes = len(shape) - rv.owner.op.ndim_supp
    return math.prod(shape[:n_batch_axes])


def is_response_form(rv: Tensor) -> bool:
    """Return whether an observed variable is itself a `BlockNNGP`, whose Op holds a graph of neighbours."""
    return hasattr(rv.owner.op, "graph")


def find_predictor(rv: Tensor, unknowns: list[Tensor]) -> Tensor | None:
    """Return the last expression that is affine in the unknowns and through which alone they reach `rv`, or None.

    Marked expressions are preferred to all others. An expression is passed over if it has more entries than there are
    observations, as `cutpoints - eta` has in an ordered likelihood, unless no candidate has fewer.
    """
    candidates = [
        variable for variable in affine_variables([rv], unknowns) if _are_only_routes([variable], unknowns, rv)
    ]
    sizes = {candidate: size_of(candidate) for candidate in candidates}
    most_entries = max(observation_count(rv), min(sizes.values(), default=0))
    marked = [candidate for candidate in candidates if _is_marked(candidate)]
    if marked:
        candidates = marked
    for candidate in reversed(candidates):
        if sizes[candidate] <= most_entries:
            return candidate
    return None


def marked_pair(rv: Tensor) -> list[Tensor]:
    """Return the marked expressions, in the order of the distribution's arguments, if there are two; or else none."""
    marked = [variable for argument in rv.owner.inputs for variable in ancestors([argument]) if _is_marked(variable)]
    distinct = list(dict.fromkeys(marked))
    return distinct if len(distinct) == 2 else []


def find_predictors(rv: Tensor, unknowns: list[Tensor]) -> list[Tensor]:
    """Return the one predictor through which the unknowns reach `rv`, or else a pair, or else none.

    Unless it is marked, a pair is the last two expressions that are affine in the unknowns, have an entry for each
    observation, and leave the unknowns no other route.
    """
    marked = marked_pair(rv)
    if marked:
        return marked
    single = find_predictor(rv, unknowns)
    if single is not None:
        return [single]
    if _has_confounded_predictors(rv, unknowns):
        return []
    count = observation_count(rv)
    candidates = [variable for variable in affine_variables([rv], unknowns) if size_of(variable) == count]
    for later, earlier in itertools.combinations(reversed(candidates), 2):
        if _are_only_routes([earlier, later], unknowns, rv):
            return [earlier, later]
    return []


def _has_confounded_predictors(rv: Tensor, unknowns: list[Tensor]) -> bool:
    """Return whether the data see only a product of predictors, or only a sum of nonlinear functions of them.

    One can then stand in for the other along a curved ridge, or with both signs changed, and no normal is like that.
    """
    node = _first_nonlinear_meeting(rv, unknowns)
    if node is None or node is rv.owner or not _are_only_routes(node.outputs[:1], unknowns, rv):
        return False
    scalar_op = getattr(node.op, "scalar_op", None)
    has_affine_input = not set(affine_variables([rv], unknowns)).isdisjoint(node.inputs)
    if isinstance(scalar_op, ps.Add | ps.Sub):
        return not has_affine_input
    return has_affine_input or not isinstance(scalar_op, ps.Mul | ps.TrueDiv)


def _are_only_routes(variables: list[Tensor], unknowns: list[Tensor], rv: Tensor) -> bool:
    """Return whether `rv` depends on each variable, and every path from an unknown to `rv` passes through one."""
    reached = set(ancestors([rv], blockers=variables))
    return reached.issuperset(variables) and reached.isdisjoint(set(unknowns).difference(variables))


def _is_marked(variable: Tensor) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, PredictorMarker)


def nonlinear_error(name: str, rv: Tensor, unknowns: list[Tensor]) -> ValueError:
    """Return the error that says how the unknowns' paths to an observed variable meet, if not in its predictors."""
    used_names = [unknown.name for unknown in unknowns if depends([rv], unknown)]
    node = _first_nonlinear_meeting(rv, unknowns)
    scalar_op = None if node is None else getattr(node.op, "scalar_op", None)
    if not _has_confounded_predictors(rv, unknowns):
        reason = (
            "they enter its parameters in more than two ways, or not with an entry for each observation. Put any index "
            "inside the link, as in exp(w[index]) and not exp(w)[index]"
        )
    elif isinstance(scalar_op, ps.Mul | ps.TrueDiv | ps.Pow):
        reason = "it has a product of them"
    elif isinstance(scalar_op, ps.Add | ps.Sub):
        reason = "it has a sum of nonlinear functions of them, such as exponentials"
    else:
        reason = "it has a nonlinear function of several of their entries"
    return ValueError(
        f"the observed variable '{name}' does not depend on {used_names} through one linear "
        f"predictor, or two: {reason}. So they cannot be integrated out. {USE_NUTS}"
    )


def _first_nonlinear_meeting(rv: Tensor, unknowns: list[Tensor]) -> Apply | None:
    """Return the first node on the way to `rv` that is not affine, and has several inputs that hold unknowns."""
    dependent = set(unknowns)
    for node, kind in linear_nodes([rv], unknowns):
        if kind is None and len(dependent.intersection(node.inputs)) > 1:
            return node
        dependent.update(node.outputs)
    return None


def field_design(model: pm.Model, field: ModelField) -> tuple[Design, Tensor] | None:
    """Return the design by which a latent field enters its predictors, and the expression for its multipliers.

    The rows of ordinary likelihoods come first, and then those of means in the response form. Returns None if the
    field is observed, or enters no predictor.
    """
    observed = [
        rv for rv in model.observed_RVs if depends(rv.owner.inputs, field.variable, blockers=model.observed_RVs)
    ]
    if field.data is not None or not observed:
        return None
    opened = Opened(model, latent=[field])
    distributions = [opened.distribution(rv) for rv in observed if not is_response_form(rv)]
    predictors = [predictor for rv in distributions for predictor in find_predictors(rv, opened.fields)]
    response_means = [opened(rv.owner.inputs[2]) for rv in observed if is_response_form(rv)]
    design, values = LinearReader(opened.fields).read(predictors + response_means)
    (multipliers,) = opened.closed([values.multipliers])
    return design, multipliers
