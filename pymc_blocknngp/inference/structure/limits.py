"""Refusing a parsed model that the engines cannot fit, before any long work."""

import numpy as np

from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.inference.marginal.direct import dense_columns
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.likelihood import GraphPart, PairedPart, entries_of_observations
from pymc_blocknngp.inference.structure.parsed_model import ParsedModel
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.inference.structure.refusals import derivatives_of

# The most sparse unknowns on which one observation may depend. Each pair of them takes 60 bytes, and they are
# factored as a dense block.
MOST_CLIQUE = 2000
# The interval from which a predictor is drawn, to see which of its entries each observation depends on.
_TRIAL_PREDICTOR_RANGE = (0.1, 0.3)


def check_structure(parsed_model: ParsedModel) -> None:
    """Refuse a model whose design matrices have missing values, or rows that are too dense."""
    _check_covariates(parsed_model)
    _check_cliques(parsed_model)


def _check_covariates(parsed_model: ParsedModel) -> None:
    """Refuse missing or infinite values in the designs and fixed offsets of the predictor and the residuals."""
    structure = parsed_model.structure
    inputs = parsed_model.inputs
    residual_designs = [process.residual for process in structure.observed if process.residual is not None]
    designs = [structure.predictor, *residual_designs]
    for design, values in zip(designs, [inputs.predictor, *inputs.residuals], strict=True):
        # With every multiplier at one, a row's sum is finite only if all its covariates are.
        unit_multipliers = np.ones(design.mixing.shape[1])
        row_sums = design.filled(design.mixing @ unit_multipliers) @ np.ones(design.shape[1])
        _check_finite(row_sums, "covariates")
        if isinstance(values.offset, np.ndarray):
            _check_finite(values.offset, "offset")


def _check_finite(values: np.ndarray, what: str) -> None:
    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise ValueError(f"the predictor's {what} are missing or infinite in {first_rows(~is_finite)}")


def _check_cliques(parsed_model: ParsedModel) -> None:
    """Refuse an observation that depends on too many unknowns, as they form a clique in the posterior precision."""
    structure = parsed_model.structure
    pattern = structure.predictor.pattern
    is_sparse = ~dense_columns(pattern, structure.sites)
    clique_sizes = [pattern[rows] @ is_sparse for rows in structure.likelihood.rows]
    for process in structure.observed:
        if process.residual is not None:
            clique_sizes.append(process.residual.pattern @ is_sparse)

    names = [*parsed_model.observed, *(field.name for field in parsed_model.responses)]
    for name, sizes in zip(names, clique_sizes, strict=True):
        if sizes.max(initial=0) > MOST_CLIQUE:
            raise ValueError(
                f"observation {sizes.argmax()} of '{name}' is linear in {sizes.max():,.0f} sites and levels, which "
                f"would have to be factored as one dense block; the limit is {MOST_CLIQUE:,}. Average over "
                f"fewer sites. {USE_NUTS}"
            )


def check_likelihoods(parsed_model: ParsedModel, inputs: Inputs) -> None:
    """Refuse a log-likelihood whose Hessian in the predictor does not exist, or is not diagonal."""
    parts = parsed_model.structure.likelihood.parts
    for name, part, psi in zip(parsed_model.observed, parts, inputs.psi, strict=True):
        if not isinstance(part, GraphPart):
            continue
        eta = np.random.default_rng(0).uniform(*_TRIAL_PREDICTOR_RANGE, size=part.size)
        if entries_of_observations(part, eta, psi) is None:
            if isinstance(part, PairedPart):
                raise ValueError(
                    f"'{name}' has two predictors, so each observation must depend on its own entry of both. Put any "
                    f"index inside the link, as in exp(w[index]) and not exp(w)[index]. {USE_NUTS}"
                )
            unknowns = "its predictor"
            if parsed_model.fields:
                unknowns = " and ".join(f"the field '{field.name}'" for field in parsed_model.fields)
            raise ValueError(
                f"an observation of '{name}' is a nonlinear function of several entries of {unknowns}, as in a sum of "
                f"exponentials; only a linear map of them can be integrated out. {USE_NUTS}"
            )
        with derivatives_of(f"the likelihood of '{name}'"):
            part.differentiate()
