"""Choosing the marginal and the sparse back end that serve a model."""

import numpy as np

from pymc_blocknngp.adapters.runtime.memory import memory_limit
from pymc_blocknngp.inference.marginal.direct import DENSE_COEFFICIENTS, Direct
from pymc_blocknngp.inference.marginal.interface import Marginal, Structure
from pymc_blocknngp.inference.marginal.iterative import factor_entries, obstacle
from pymc_blocknngp.inference.marginal.latent import BACKENDS, LatentMarginal
from pymc_blocknngp.inference.marginal.paired_propagation import PairedPropagation
from pymc_blocknngp.inference.marginal.partition import Partition, levels_of_fill, partition
from pymc_blocknngp.inference.marginal.response import ResponseMarginal
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.layout import FACTOR

_FEWEST_SITES = 2000  # below this "auto" is always exact, as little time could be saved
_FEWEST_SAMPLED_SITES = 20_000  # below this a sampler does not iterate for the sake of speed
_MEMORY_SHARE = 0.8  # of the memory limit, that the exact factor may be predicted to take

# The exact factor's arithmetic, for each entry of the incomplete one, at which the two back ends take equally long.
_BREAK_EVEN = 350.0  # for one block
_BREAK_EVEN_PROBED = 3500.0  # for several blocks, which need probes
_BREAK_EVEN_DOUBLING = 50  # so many dense coefficients double the break-even point

# Counting the exact factor's work takes up to a second, so it is done only below these numbers of sites.
_COUNTED_SITES_ONE_GRAPH = 30_000
_COUNTED_SITES_SEVERAL_GRAPHS = 12_000

# More levels than this, over all groupings, can join distant sites into a dense block that outweighs the field.
_FILLING_LEVELS = 2000
_PLANAR_FLOPS = 0.55  # the exact factor's arithmetic in the plane is this times U's count of entries to the power 1.5
_PLANAR_BYTES = 350  # of the exact factor in the plane and its inverse, for each entry of U

_DENSE_DESIGN_SHARE = 0.05  # a design with more than this share of its entries stored is treated as dense


def is_response(structure: Structure) -> bool:
    """Return whether the model is one variable in the response form, and nothing else."""
    if structure.latent or structure.likelihood.parts or len(structure.constraints):
        return False
    return len(structure.observed) == 1


def check_backend(backend: str) -> None:
    """Raise a `ValueError` unless this names a back end, or is "auto"."""
    if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
        raise ValueError(f"backend must be one of {('auto', *BACKENDS)}; got {backend!r}")


def backend_for(structure: Structure, wanted: str, is_for_sampler: bool = False) -> str:
    """Return the name of the back end to use, given the one that the user `wanted`.

    "auto" is exact, unless that is predicted not to fit in memory, or to be slower than iterating.
    """
    if wanted == "iterative":
        reason = obstacle(structure)
        if reason:
            raise ValueError(f'backend="iterative" cannot serve this model, which has {reason}; use backend="auto"')
    if wanted != "auto":
        return wanted
    if structure.sites < _FEWEST_SITES or obstacle(structure):
        return "builtin"
    parts = partition(structure, structure.rows())
    exact_flops, exact_memory = _exact_work(structure, parts)
    if exact_memory > _MEMORY_SHARE * memory_limit():
        return "iterative"
    if _should_iterate_for_speed(structure, parts, exact_flops, is_for_sampler):
        return "iterative"
    return "builtin"


def _should_iterate_for_speed(structure: Structure, parts: Partition, exact_flops: float, is_for_sampler: bool) -> bool:
    """Return whether the iterative back end is safe, and is predicted to be faster than the exact one.

    A sampler takes the log-determinant uncorrected, and may need its true gradient. It therefore iterates for speed
    only on one large, rough field.
    """
    fill = max(levels_of_fill(structure, fields) for fields in parts.fields)
    if fill > 1:  # under so smooth a covariance the incomplete factor may fail
        return False
    is_probed = parts.has_several_blocks
    if is_for_sampler and (is_probed or fill > 0 or structure.sites < _FEWEST_SAMPLED_SITES):
        return False
    break_even = _BREAK_EVEN_PROBED if is_probed else _BREAK_EVEN
    break_even *= (1 + len(parts.dense) / _BREAK_EVEN_DOUBLING) * (1 + 2 * fill)
    return exact_flops > break_even * sum(factor_entries(structure, parts))


def _exact_work(structure: Structure, parts: Partition) -> tuple[float, float]:
    """Estimate the arithmetic of the exact factor, and its bytes with its inverse.

    For one block in the plane they follow from its size. Several blocks fill each other in, by an amount that depends
    on how the rows join them, so unless the model is large they are counted.
    """
    has_several_graphs = len(parts.fields) > 1
    counted_sites = _COUNTED_SITES_SEVERAL_GRAPHS if has_several_graphs else _COUNTED_SITES_ONE_GRAPH
    if structure.sites < counted_sites and (has_several_graphs or parts.levels):
        return _counted_work(structure)
    entries = sum(float(layout_of(field.graph).table[-1, FACTOR]) for field in structure.latent)
    entries *= len(structure.latent)  # the rows join the fields, so each entry has a partner in every field
    memory = _PLANAR_BYTES * entries
    if has_several_graphs or parts.level_count > _FILLING_LEVELS:
        return np.inf, memory
    return _PLANAR_FLOPS * entries**1.5, memory


def _counted_work(structure: Structure) -> tuple[float, float]:
    """Return the exact factor's arithmetic and bytes from an analysis of its pattern, or infinities if too big."""
    unconstrained = structure._replace(constraints=structure.constraints[:0])
    try:
        backend = LatentMarginal(unconstrained, "builtin").backend
    except ValueError:  # it would not fit in memory
        return np.inf, np.inf
    assert isinstance(backend, Direct)
    return backend.pattern.flops, backend.memory


def backend_after(structure: Structure, recorded: str) -> str:
    """Return the back end for work on a trace: one of the `recorded` kind, where that serves."""
    if recorded in ("builtin", "cholmod"):  # CHOLMOD may not be installed on this machine
        return "builtin"
    if recorded == "iterative" and not obstacle(structure):
        return backend_for(structure, "iterative")
    return backend_for(structure, "auto")


def _suits_least_squares(structure: Structure) -> bool:
    """Return whether the model is in the response form, with coefficients that are few or are in many rows."""
    if not is_response(structure):
        return False
    design = structure.observed[0].residual
    if design is None:
        return False
    is_dense = len(design.columns) > _DENSE_DESIGN_SHARE * design.shape[0] * structure.size
    return structure.size <= DENSE_COEFFICIENTS or is_dense


def marginal_of(structure: Structure, backend: str = "builtin", is_for_sampler: bool = False) -> Marginal:
    """Return the marginal that serves a model.

    The response form needs no sparse factor, unless its coefficients are many and each is in few rows.
    """
    check_backend(backend)
    if _suits_least_squares(structure):
        return ResponseMarginal(structure)
    return latent_marginal(structure, backend_for(structure, backend, is_for_sampler))


def latent_marginal(structure: Structure, backend: str) -> LatentMarginal:
    """Return Laplace's approximation, or expectation propagation if an observation has two predictors."""
    if structure.likelihood.paired_rows:
        return PairedPropagation(structure, backend)
    return LatentMarginal(structure, backend)
