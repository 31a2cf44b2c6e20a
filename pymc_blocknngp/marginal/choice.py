"""Which marginal serves a model."""

from pymc_blocknngp import budgets
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.graph.layout import FACTOR
from pymc_blocknngp.marginal.interface import Form, Marginal
from pymc_blocknngp.marginal.iterative import obstacle, predicted_cost
from pymc_blocknngp.marginal.latent import BACKENDS, LatentMarginal
from pymc_blocknngp.marginal.partition import partition
from pymc_blocknngp.marginal.response import ResponseMarginal
from pymc_blocknngp.numerics.covariance import is_rough
from pymc_blocknngp.runtime.memory import memory_limit


def is_response(form: Form) -> bool:
    """Whether the model is one variable in the response form, and nothing else."""
    return len(form.observed) == 1 and not (form.latent or form.likelihood.parts or len(form.constraints))


def check_backend(backend: str) -> None:
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise ValueError(f"backend must be one of {('auto', *BACKENDS)}; got {backend!r}")


def backend_for(form: Form, wanted: str) -> str:
    """By default exact, unless that is predicted not to fit in memory, or to take twice as long as iterating.

    Under a smooth covariance the incomplete factor may fail, so only memory counts there.
    """
    if wanted == "iterative" and (reason := obstacle(form)):
        raise ValueError(f'backend="iterative" cannot serve this model, which has {reason}; use backend="auto"')
    if wanted != "auto" or form.sites < budgets.ITERATIVE_SITES or obstacle(form):
        return "builtin" if wanted == "auto" else wanted
    entries = sum(float(layout_of(e.graph).table[-1, FACTOR]) for e in form.latent) * len(form.latent)
    is_slow = budgets.DIRECT_COST * entries**1.5 > 2 * predicted_cost(form, partition(form, form.rows()))
    rough = all(is_rough(e.program) for e in form.latent)
    return "iterative" if (is_slow and rough) or budgets.DIRECT_BYTES * entries > 0.8 * memory_limit() else "builtin"


def backend_after(form: Form, recorded: str) -> str:
    """For work on a trace: its own kind of back end where that serves. CHOLMOD may not be installed here."""
    if recorded in ("builtin", "cholmod"):
        return "builtin"
    return backend_for(form, "iterative" if recorded == "iterative" and not obstacle(form) else "auto")


def marginal_of(form: Form, backend: str = "builtin") -> Marginal:
    """The response form needs no sparse factor, unless its coefficients are many and each is in few rows."""
    check_backend(backend)
    if (design := form.observed[0].residual if is_response(form) else None) is not None and (
        form.size <= budgets.DENSE_COEFFICIENTS or len(design.columns) > 0.05 * design.shape[0] * form.size
    ):
        return ResponseMarginal(form)
    return LatentMarginal(form, backend_for(form, backend))
