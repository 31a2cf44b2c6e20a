"""Learning a flexible field's local sd from the stationary model's residuals."""

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import find_mode
from pymc_blocknngp.inference.marginal.response import ResponseState
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.covariance.local import learn_local_variance
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import precision_times
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.terms.specification import Specification


@one_blas_thread()
def with_local_variance(
    data: Data, specification: Specification, near: dict[str, np.ndarray] | None = None
) -> tuple[Specification, dict[str, np.ndarray]]:
    """Return the specification with its local sd, if it has one, and the stationary model's mode as a start.

    The search for that mode begins at the median of any earlier draws that are `near` it.
    """
    if specification.latent or data.fields()[0].field.cov != "flexible":
        return specification, {}
    stationary = build_model(data, specification._replace(local=None))
    posterior = HyperPosterior(parse_model(stationary))
    start = None if near is None else np.median(posterior.unconstrained(near), axis=0)
    mode = find_mode(posterior, lambda: None, start, roughly=True).at
    state = mode.state
    (process,) = posterior.parsed_model.structure.observed
    (residual_map,) = state.inputs.residuals
    assert process.residual is not None
    coefficients = state.mode if isinstance(state, ResponseState) else state.point.z
    residuals = residual_map.offset + process.residual.matrix(residual_map) @ coefficients
    layout = layout_of(process.graph)
    factors = block_factors(process.problem(state.inputs.covariances[0]))
    innovations = precision_times(layout.members, layout.table, factors, residuals)[0]
    local = learn_local_variance(process.graph, innovations)
    return specification._replace(local=local), posterior.point(mode.theta)
