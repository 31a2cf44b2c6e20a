"""Which marginal serves a model."""

import numpy as np

from pymc_blocknngp.adapters.runtime.memory import memory_limit
from pymc_blocknngp.inference.marginal.direct import DENSE_COEFFICIENTS, Direct
from pymc_blocknngp.inference.marginal.interface import Marginal, Structure
from pymc_blocknngp.inference.marginal.iterative import factor_entries, obstacle
from pymc_blocknngp.inference.marginal.latent import BACKENDS, LatentMarginal
from pymc_blocknngp.inference.marginal.partition import Partition, levels_of_fill, partition
from pymc_blocknngp.inference.marginal.response import ResponseMarginal
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.layout import FACTOR

_FEWEST_SITES = 2000  # below this "auto" is always exact, as little time could be saved
_FEWEST_SAMPLED_SITES = 20_000  # the same for a sampler
_COUNTED_SITES = {False: 30_000, True: 12_000}  # with one graph and with several; counting takes up to a second
_FILLING_LEVELS = 2000  # of all groupings; more can join distant sites into a dense block that outweighs the field
_PLANAR_FLOPS = 0.55  # of the exact factor in the plane, for U's count of entries to the power 1.5
_PLANAR_BYTES = 350  # of the same, with its inverse, for each entry of U
# The exact factor's arithmetic, for each entry of the incomplete one, at which the two back ends take equally long.
_BREAK_EVEN, _BREAK_EVEN_PROBED = 350.0, 3500.0


def is_response(structure: Structure) -> bool:
    """Whether the model is one variable in the response form, and nothing else."""
    return len(structure.observed) == 1 and not (
        structure.latent or structure.likelihood.parts or len(structure.constraints)
    )


def check_backend(backend: str) -> None:
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise ValueError(f"backend must be one of {('auto', *BACKENDS)}; got {backend!r}")


def backend_for(structure: Structure, wanted: str, is_for_sampler: bool = False) -> str:
    """By default exact, unless that is predicted not to fit in memory, or to be slower than iterating.

    A sampler takes the log-determinant uncorrected, and may need its true gradient. It therefore iterates for speed
    only on one large field.
    """
    if wanted == "iterative" and (reason := obstacle(structure)):
        raise ValueError(f'backend="iterative" cannot serve this model, which has {reason}; use backend="auto"')
    if wanted != "auto":
        return wanted
    if structure.sites < _FEWEST_SITES or obstacle(structure):
        return "builtin"
    parts = partition(structure, structure.rows())
    flops, memory = _exact_work(structure, parts)
    if memory > 0.8 * memory_limit():
        return "iterative"
    fill = max(levels_of_fill(structure, fields) for fields in parts.fields)
    if fill > 1:  # under so smooth a covariance the incomplete factor may fail
        return "builtin"
    is_probed = len(parts.fields) + len(parts.levels) > 1
    if is_for_sampler and (is_probed or fill or structure.sites < _FEWEST_SAMPLED_SITES):
        return "builtin"
    break_even = _BREAK_EVEN_PROBED if is_probed else _BREAK_EVEN
    break_even *= (1 + len(parts.dense) / 50) * (1 + 2 * fill)
    return "iterative" if flops > break_even * sum(factor_entries(structure, parts)) else "builtin"


def _exact_work(structure: Structure, parts: Partition) -> tuple[float, float]:
    """About the arithmetic of the exact factor, and its bytes with its inverse.

    For one block in the plane they follow from its size. Several blocks fill each other in, by an amount that depends
    on how the rows join them, so unless the model is large they are counted.
    """
    has_several_graphs = len(parts.fields) > 1
    if structure.sites < _COUNTED_SITES[has_several_graphs] and (has_several_graphs or parts.levels):
        try:
            backend = LatentMarginal(structure._replace(constraints=structure.constraints[:0]), "builtin").backend
        except ValueError:  # it would not fit in memory
            return np.inf, np.inf
        assert isinstance(backend, Direct)
        return backend.pattern.flops, backend.memory
    entries = sum(float(layout_of(field.graph).table[-1, FACTOR]) for field in structure.latent) * len(structure.latent)
    is_filled = has_several_graphs or sum(map(len, parts.levels)) > _FILLING_LEVELS
    return np.inf if is_filled else _PLANAR_FLOPS * entries**1.5, _PLANAR_BYTES * entries


def backend_after(structure: Structure, recorded: str) -> str:
    """For work on a trace: its own kind of back end where that serves. CHOLMOD may not be installed here."""
    if recorded in ("builtin", "cholmod"):
        return "builtin"
    return backend_for(structure, "iterative" if recorded == "iterative" and not obstacle(structure) else "auto")


def marginal_of(structure: Structure, backend: str = "builtin", is_for_sampler: bool = False) -> Marginal:
    """The response form needs no sparse factor, unless its coefficients are many and each is in few rows."""
    check_backend(backend)
    if (design := structure.observed[0].residual if is_response(structure) else None) is not None and (
        structure.size <= DENSE_COEFFICIENTS or len(design.columns) > 0.05 * design.shape[0] * structure.size
    ):
        return ResponseMarginal(structure)
    return LatentMarginal(structure, backend_for(structure, backend, is_for_sampler))
