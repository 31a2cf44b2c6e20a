"""Which sum of fields `predict` was asked for, and what a new observation adds to it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends, shape_of
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.prediction.pieces import has_nugget
from pymc_blocknngp.inference.structure.affine import is_affine
from pymc_blocknngp.inference.structure.linear import LinearReader
from pymc_blocknngp.inference.structure.opening import Opened
from pymc_blocknngp.inference.structure.predictor import field_design
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.blocknngp import per_site
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of, find_field

# What `predict` takes as field=: a name, a variable or an expression; several fields; or fields with their multipliers.
FieldRequest: TypeAlias = str | Tensor | Sequence[str | Tensor] | Mapping[str | Tensor, Tensor] | None

_PROBED_DRAWS = 3  # an expression is evaluated at so many draws, to learn whether it differs from site to site
_EQUAL_RTOL = 1e-12  # the relative difference up to which its values count as equal

_DICT_ADVICE = "Give field= as a dict of each field's multiplier at the new sites, such as {'w': 1, 'slope': x_new}"


class ScaledField(NamedTuple):
    """A zero-mean field, and its `multiplier` at the new sites, which has one value or one for each site."""

    field: ModelField
    multiplier: Tensor


def read_request(draws: Draws, field: FieldRequest, n_sites: int, pred_noise: bool) -> tuple[list[ScaledField], Tensor]:
    """Return the fields that `field=` asks for, with their multipliers at the new sites; and a constant to add."""
    model = draws.model
    if isinstance(field, Mapping):
        return _read_multipliers(model, field, n_sites), 0.0
    if isinstance(field, list | tuple):
        return _read_multipliers(model, dict.fromkeys(field, 1.0), n_sites), 0.0

    variable = model.named_vars.get(field) if isinstance(field, str) else field
    is_field = any(variable is candidate.variable for candidate in fields_of(model))
    if isinstance(variable, pt.Variable) and not is_field:
        return _read_expression(draws, variable)

    chosen = find_field(model, field)
    if pred_noise:
        _warn_of_other_fields(model, chosen)
    return [ScaledField(chosen, _multiplier_in_predictor(draws, chosen, pred_noise))], 0.0


def _read_multipliers(model: pm.Model, multipliers: Mapping[str | Tensor, Tensor], n_sites: int) -> list[ScaledField]:
    """Check a mapping from fields, or their names, to their multipliers at the new sites, and return it as a list."""
    if not multipliers:
        raise ValueError("field= names no field")
    terms = []
    for key, multiplier in multipliers.items():
        field = find_field(model, key)
        terms.append(ScaledField(field, per_site(multiplier, f"the multiplier of '{key}'", n_sites, "new site")))
    if len({term.field.name for term in terms}) < len(terms):
        raise ValueError("field= names a field twice")
    return terms


def _read_expression(draws: Draws, expression: Tensor) -> tuple[list[ScaledField], Tensor]:
    """Return the fields of an expression such as `a + b * v + w`, with their multipliers; and its constant.

    The expression is read as offset + A z, where z holds the fields' values, one field after another. It can be carried
    to new sites only if the offset, and each field's entries in A, are the same in every row.
    """
    model = draws.model
    names_in_order = list(model.named_vars)
    fields = [field for field in fields_of(model) if field.data is None and depends([expression], field.variable)]
    fields.sort(key=lambda field: names_in_order.index(field.name))

    refusal = "is not a BlockNNGP variable of this model, nor a sum of multiples of them"
    opened = Opened(model, fields)
    if not fields:
        raise ValueError(f"'{expression}' {refusal}")
    function_of_fields = opened(expression)
    if not is_affine([function_of_fields], opened.fields):
        raise ValueError(f"'{expression}' {refusal}")
    design, affine = LinearReader(opened.fields).read([function_of_fields])
    multipliers, offset = opened.closed([affine.multipliers, affine.offset])

    terms = []
    start = 0
    for field in fields:
        columns = slice(start, start + len(field.graph.sites))
        start = columns.stop
        pattern = design.pattern[:, columns]
        if pattern.nnz == 0:
            continue
        multiplier = None
        if (np.diff(pattern.indptr) == 1).all():  # each row holds the field at exactly one site
            multiplier = _common_multiplier(draws, design, multipliers, columns)
        if multiplier is None:
            raise ValueError(f"the multiplier of '{field.name}' differs from site to site. {_DICT_ADVICE}")
        terms.append(ScaledField(field, multiplier))

    if not _is_same_at_all_sites(_at_a_few_draws(draws, offset)):
        raise ValueError("the part of field= that holds no field differs from site to site; give it anew as mu=")
    return terms, offset[0]


def _at_a_few_draws(draws: Draws, expression: Tensor) -> np.ndarray:
    """Evaluate an expression at a few evenly spaced draws, which lie along the result's first axis."""
    draw_numbers = np.linspace(0, draws.count - 1, _PROBED_DRAWS).astype(int)
    (values,) = draws.evaluator([expression])(draw_numbers)
    return values


def _is_same_at_all_sites(values: np.ndarray) -> bool:
    """Return whether values of shape (draws, sites) are constant within each draw."""
    return bool(np.allclose(values, values[:, :1], rtol=_EQUAL_RTOL, atol=0))


def _common_multiplier(
    draws: Draws, design: Design, multipliers: Tensor, columns: slice = slice(None)
) -> Tensor | None:
    """Return an expression for the sum of a design's row over these columns, or None if the rows' sums differ.

    Rows without an entry in the columns are ignored. Taking the sum makes an average of sites count like one site. The
    design's entries are `design.mixing @ multipliers`.
    """
    row_of_entry = design.rows()
    is_in_columns = np.isin(design.columns, np.arange(design.shape[1])[columns])
    rows = np.unique(row_of_entry[is_in_columns])

    row_sums = []
    for values in _at_a_few_draws(draws, multipliers):
        matrix = design.matrix(Affine(values, None))
        row_sums.append(matrix[rows][:, columns].sum(axis=1).A1)
    if not _is_same_at_all_sites(np.array(row_sums)):
        return None

    is_in_first_row = is_in_columns & (row_of_entry == rows[0])
    weights = design.mixing[is_in_first_row].toarray().sum(axis=0)
    return (weights * multipliers).sum()


def _multiplier_in_predictor(draws: Draws, field: ModelField, pred_noise: bool) -> Tensor:
    """Return the multiplier for a field that was asked for alone.

    A new observation (`pred_noise`) takes the one that the field has in the model's predictor. Otherwise the result is
    one, with a warning if the predictor's multiplier is anything else.
    """
    in_predictor = field_design(draws.model, field)
    if in_predictor is None:
        return 1.0
    design, multipliers = in_predictor
    if not pred_noise and draws.missing([multipliers]):
        return 1.0

    multiplier = _common_multiplier(draws, design, multipliers)
    if multiplier is not None and np.allclose(_at_a_few_draws(draws, multiplier), 1, rtol=_EQUAL_RTOL, atol=0):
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
            + _DICT_ADVICE
        )
    return multiplier


def _observed_holding(model: pm.Model, fields: list[ModelField]) -> list[Tensor]:
    """Return the observed variables that depend on all of these fields."""
    return [rv for rv in model.observed_RVs if all(depends([rv], field.variable) for field in fields)]


def _warn_of_other_fields(model: pm.Model, chosen: ModelField) -> None:
    """Warn if the observations that depend on the chosen field depend on other fields too."""
    observed = _observed_holding(model, [chosen])
    others = []
    for field in fields_of(model):
        if field.name != chosen.name and any(depends([rv], field.variable) for rv in observed):
            others.append(field.name)
    if others:
        warn(f"a new observation also holds {others}, which are left out. {_DICT_ADVICE}")


def noise_variance(model: pm.Model, terms: list[ScaledField]) -> Tensor:
    """Return the variance that a new observation adds to a sum of fields.

    It is Σ multiplier² × nugget. If no field has a nugget, it is the variance of the fields' Normal likelihood.
    """
    noisy_terms = [term for term in terms if term.field.data is not None or has_nugget(term.field)]
    if noisy_terms:
        variances = [term.field.nugget for term in noisy_terms]
        multipliers = [term.multiplier for term in noisy_terms]
    else:
        variances = [_likelihood_variance(model, [term.field for term in terms])]
        multipliers = [1.0]
    if any(shape_of(variance) not in ((), (1,)) for variance in variances):
        raise ValueError(
            "pred_noise=True needs one nugget for all sites, since a new site's own is unknown; "
            "leave it out and add that variance to sd**2"
        )
    return sum(multiplier**2 * variance for multiplier, variance in zip(multipliers, variances, strict=True))


def _likelihood_variance(model: pm.Model, fields: list[ModelField]) -> Tensor:
    """Return σ² of the observed variable that depends on all these fields. It must be the only one, and Normal."""
    observed = _observed_holding(model, fields)
    if len(observed) != 1 or not isinstance(observed[0].owner.op, pm.Normal):
        raise ValueError(
            f"pred_noise=True adds the nugget, but {[field.name for field in fields]} has none and its "
            "likelihood is not Normal, or not the only one; use `conditional` to draw new observations"
        )
    node = observed[0].owner
    _, sigma = node.op.dist_params(node)
    return sigma**2
