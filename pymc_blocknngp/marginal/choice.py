"""Which marginal serves a model."""

from pymc_blocknngp import budgets
from pymc_blocknngp.marginal.interface import Form, Marginal
from pymc_blocknngp.marginal.latent import BACKENDS, LatentMarginal
from pymc_blocknngp.marginal.response import ResponseMarginal


def is_response(form: Form) -> bool:
    """Whether the model is one variable in the response form, and nothing else."""
    return len(form.observed) == 1 and not (form.latent or form.likelihood.parts or len(form.constraints))


def check_backend(backend: str) -> None:
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise ValueError(f"backend must be one of {('auto', *BACKENDS)}; got {backend!r}")


def marginal_of(form: Form, backend: str = "auto") -> Marginal:
    """The response form needs no sparse factor, unless its coefficients are many and each is in few rows."""
    check_backend(backend)
    backend = "builtin" if backend == "auto" else backend
    if (design := form.observed[0].residual if is_response(form) else None) is None:
        return LatentMarginal(form, backend)
    is_dense = form.size <= budgets.DENSE_COEFFICIENTS or len(design.columns) > 0.05 * design.shape[0] * form.size
    return ResponseMarginal(form) if is_dense else LatentMarginal(form, backend)
