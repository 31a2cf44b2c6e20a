"""Which sum of fields `predict` was asked for, and what a new observation adds to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, is_fixed, shape_of, value_of
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import field_design
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.blocknngp import per_site
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of, find_field

Weights = list[tuple[ModelField, Tensor]]
_BY_SITE = "Give field= as a dict of each field's multiplier at the new sites, such as {'w': 1, 'slope': x_new}"


def _probed(draws: Draws, expression: Tensor) -> np.ndarray:
    return draws.evaluator([expression])(np.linspace(0, draws.count - 1, 3).astype(int))[0]


def _is_level(values: np.ndarray) -> bool:
    return bool(np.allclose(values, values[:, :1], rtol=1e-12, atol=0))


def _multiplier(draws: Draws, design: Design, multipliers: Tensor, columns: slice = slice(None)) -> Tensor | None:
    """The sum of a row's entries in these columns, if it is the same in all rows that have any.

    So an average of sites counts like one site.
    """
    is_own = np.isin(design.columns, np.arange(design.shape[1])[columns])
    rows = np.unique(design.rows()[is_own])
    sums = [design.matrix(Affine(each, None))[rows][:, columns].sum(axis=1).A1 for each in _probed(draws, multipliers)]
    if not _is_level(np.array(sums)):
        return None
    return (design.mixing[is_own & (design.rows() == rows[0])].toarray().sum(axis=0) * multipliers).sum()


def _in_predictor(draws: Draws, field: ModelField, pred_noise: bool) -> Tensor:
    """What multiplies the field in a new observation's predictor. Otherwise that is left out, with a warning."""
    if (found := field_design(draws.model, field)) is None or (not pred_noise and draws.missing([found[1]])):
        return 1.0
    multiplier = _multiplier(draws, *found)
    if multiplier is not None and np.allclose(_probed(draws, multiplier), 1, rtol=1e-12, atol=0):
        return 1.0
    if not pred_noise:
        warn(
            f"the model multiplies '{field.name}' in its predictor, and this summary of mu + {field.name} leaves that "
            "multiplier out. Give pred_noise=True for a new observation, or field= with the multiplier"
        )
        return 1.0
    if multiplier is None:
        raise ValueError(
            f"pred_noise=True needs the multiplier of '{field.name}' at the new sites, but it differs from row to row. "
            + _BY_SITE
        )
    return multiplier


def _expression(draws: Draws, expression: Tensor) -> tuple[Weights, Tensor]:
    """The fields of an expression such as `a + b * v + w`, with their multipliers; and its constant."""
    order = list(draws.model.named_vars)
    latent = [each for each in fields_of(draws.model) if each.data is None and depends([expression], each.variable)]
    latent.sort(key=lambda each: order.index(each.name))
    opened = Opened(draws.model, latent)
    if not latent or not is_affine([linear := opened(expression)], opened.fields):
        raise ValueError(f"'{expression}' is not a BlockNNGP variable of this model, nor a sum of multiples of them")
    design, values = LinearReader(opened.fields).read([linear])
    multipliers, offset = opened.closed(list(values))
    ends, weights = np.cumsum([0, *(len(each.graph.sites) for each in latent)]), []
    for field, columns in zip(latent, map(slice, ends, ends[1:]), strict=False):
        if counts := np.diff(design.pattern[:, columns].indptr).tolist() if design.pattern[:, columns].nnz else []:
            multiplier = _multiplier(draws, design, multipliers, columns) if set(counts) == {1} else None
            if multiplier is None:
                raise ValueError(f"the multiplier of '{field.name}' differs from site to site. {_BY_SITE}")
            weights.append((field, multiplier))
    if not _is_level(_probed(draws, offset)):
        raise ValueError("the part of field= that holds no field differs from site to site; give it anew as mu=")
    return weights, offset[0]


def read_request(draws: Draws, field: Any, count: int, pred_noise: bool) -> tuple[Weights, Tensor]:
    """The fields that were asked for, each with its multiplier at `count` new sites; and a constant to add."""
    model, fields = draws.model, fields_of(draws.model)
    if isinstance(field, Mapping | list | tuple):
        given = field if isinstance(field, Mapping) else dict.fromkeys(field, 1.0)
        if not given:
            raise ValueError("field= names no field")
        weights = [
            (find_field(model, key), per_site(each, f"the multiplier of '{key}'", count, "new site"))
            for key, each in given.items()
        ]
        if len({each.name for each, _ in weights}) < len(weights):
            raise ValueError("field= names a field twice")
        return weights, 0.0
    variable = model.named_vars.get(field) if isinstance(field, str) else field
    if isinstance(variable, pt.Variable) and not any(variable is each.variable for each in fields):
        return _expression(draws, variable)
    chosen = find_field(model, field)
    if pred_noise:
        beside = [
            e.name
            for e in fields
            if e.name != chosen.name and any(depends([rv], e.variable) for rv in _children(model, [chosen]))
        ]
        if beside:
            warn(f"a new observation also holds {beside}, which are left out. {_BY_SITE}")
    return [(chosen, _in_predictor(draws, chosen, pred_noise))], 0.0


def _children(model: Any, fields: list[ModelField]) -> list[Tensor]:
    """The observed variables that hold all of these fields."""
    return [rv for rv in model.observed_RVs if all(depends([rv], each.variable) for each in fields)]


def noise_variance(model: Any, weights: Weights) -> Tensor:
    """The fields' nuggets; or, if they have none, the variance of their Normal likelihood."""
    nuggets = [
        (f.nugget, scale)
        for f, scale in weights
        if f.data is not None or not is_fixed(f.nugget) or value_of(f.nugget).any()
    ]
    if not nuggets:
        children = [rv.owner for rv in _children(model, [field for field, _ in weights])]
        if len(children) != 1 or not isinstance(children[0].op, pm.Normal):
            raise ValueError(
                f"pred_noise=True adds the nugget, but {[each.name for each, _ in weights]} has none and its "
                "likelihood is not Normal, or not the only one; use `conditional` to draw new observations"
            )
        nuggets = [(children[0].op.dist_params(children[0])[1] ** 2, 1.0)]
    if any(shape_of(variance) not in ((), (1,)) for variance, _ in nuggets):
        raise ValueError(
            "pred_noise=True needs one nugget for all sites, since a new site's own is unknown; "
            "leave it out and add that variance to sd**2"
        )
    return sum(scale**2 * variance for variance, scale in nuggets)
