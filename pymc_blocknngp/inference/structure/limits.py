"""Refusing a model that was read, before any long work."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.marginal.direct import dense_columns
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.likelihood import ModelPart, entries_of_observations
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.refusals import derivatives_of

MOST_CLIQUE = 2000  # sparse unknowns in one row; each pair takes 60 bytes, and they are factored as a dense block

if TYPE_CHECKING:
    pass


def check_form(parsed_model: "ParsedModel") -> None:
    _check_covariates(parsed_model)
    _check_cliques(parsed_model)


def _check_covariates(parsed_model: "ParsedModel") -> None:
    designs = [
        parsed_model.structure.predictor,
        *(each.residual for each in parsed_model.structure.observed if each.residual),
    ]
    for design, values in zip(designs, [parsed_model.inputs.predictor, *parsed_model.inputs.residuals], strict=True):
        sums = {"covariates": design.filled(design.mixing @ np.ones(design.mixing.shape[1])) @ np.ones(design.shape[1])}
        for name, each in (sums | {"offset": values.offset}).items():
            if isinstance(each, np.ndarray) and not np.isfinite(each).all():
                raise ValueError(f"the predictor's {name} are missing or infinite in {first_rows(~np.isfinite(each))}")


def _check_cliques(parsed_model: "ParsedModel") -> None:
    structure = parsed_model.structure
    is_sparse = ~dense_columns(structure.predictor.pattern, structure.sites)
    sizes = [structure.predictor.pattern[rows] @ is_sparse for rows in structure.likelihood.rows]
    sizes += [each.residual.pattern @ is_sparse for each in structure.observed if each.residual]
    for name, counts in zip(
        [*parsed_model.observed, *(each.name for each in parsed_model.responses)], sizes, strict=True
    ):
        if counts.max(initial=0) > MOST_CLIQUE:
            raise ValueError(
                f"observation {counts.argmax()} of '{name}' is linear in {counts.max():,.0f} sites and levels, which "
                f"would have to be factored as one dense block; the limit is {MOST_CLIQUE:,}. Average over "
                f"fewer sites. {USE_NUTS}"
            )


def check_likelihoods(parsed_model: "ParsedModel", inputs: Inputs) -> None:
    """The Hessian of ℓ must exist, and be diagonal."""
    for name, part, psi in zip(parsed_model.observed, parsed_model.structure.likelihood.parts, inputs.psi, strict=True):
        if not isinstance(part, ModelPart):
            continue
        eta = np.random.default_rng(0).uniform(0.1, 0.3, part.size)
        if entries_of_observations(part, eta, psi) is None:
            fields = " and ".join(f"the field '{each.name}'" for each in parsed_model.fields) or "its predictor"
            raise ValueError(
                f"an observation of '{name}' is a nonlinear function of several entries of {fields}, as in a sum of "
                f"exponentials; only a linear map of them can be integrated out. {USE_NUTS}"
            )
        with derivatives_of(f"the likelihood of '{name}'"):
            part.differentiate()
