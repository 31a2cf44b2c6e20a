"""Refusing a model that was read, before any long work."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_blocknngp import budgets
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.marginal.direct import dense_columns
from pymc_blocknngp.marginal.interface import Inputs
from pymc_blocknngp.marginal.likelihood import ModelPart, entries_of_observations
from pymc_blocknngp.structure.predictor import USE_NUTS
from pymc_blocknngp.structure.refusals import derivatives_of

if TYPE_CHECKING:
    from pymc_blocknngp.structure.reading import Reading


def check_form(reading: "Reading") -> None:
    _check_covariates(reading)
    _check_cliques(reading)


def _check_covariates(reading: "Reading") -> None:
    designs = [reading.form.predictor, *(each.residual for each in reading.form.observed if each.residual)]
    for design, values in zip(designs, [reading.inputs.predictor, *reading.inputs.residuals], strict=True):
        sums = {"covariates": design.filled(design.mixing @ np.ones(design.mixing.shape[1])) @ np.ones(design.shape[1])}
        for name, each in (sums | {"offset": values.offset}).items():
            if isinstance(each, np.ndarray) and not np.isfinite(each).all():
                raise ValueError(f"the predictor's {name} are missing or infinite in {first_rows(~np.isfinite(each))}")


def _check_cliques(reading: "Reading") -> None:
    form = reading.form
    is_sparse = ~dense_columns(form.predictor.pattern, form.sites)
    sizes = [form.predictor.pattern[rows] @ is_sparse for rows in form.likelihood.rows]
    sizes += [each.residual.pattern @ is_sparse for each in form.observed if each.residual]
    for name, counts in zip([*reading.observed, *(each.name for each in reading.responses)], sizes, strict=True):
        if counts.max(initial=0) > budgets.MOST_CLIQUE:
            raise ValueError(
                f"observation {counts.argmax()} of '{name}' is linear in {counts.max():,.0f} sites and levels, which "
                f"would have to be factored as one dense block; the limit is {budgets.MOST_CLIQUE:,}. Average over "
                f"fewer sites. {USE_NUTS}"
            )


def check_likelihoods(reading: "Reading", inputs: Inputs) -> None:
    """The Hessian of ℓ must exist, and be diagonal."""
    for name, part, psi in zip(reading.observed, reading.form.likelihood.parts, inputs.psi, strict=True):
        if not isinstance(part, ModelPart):
            continue
        eta = np.random.default_rng(0).uniform(0.1, 0.3, part.size)
        if entries_of_observations(part, eta, psi) is None:
            fields = " and ".join(f"the field '{each.name}'" for each in reading.fields) or "its predictor"
            raise ValueError(
                f"an observation of '{name}' is a nonlinear function of several entries of {fields}, as in a sum of "
                f"exponentials; only a linear map of them can be integrated out. {USE_NUTS}"
            )
        with derivatives_of(f"the likelihood of '{name}'"):
            part.differentiate()
