"""A pilot estimate of the lengthscales, so that neighbours in space and time do not depend on the units."""

import numpy as np

from pymc_blocknngp import budgets
from pymc_blocknngp.datasets.dataset import Dataset
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field, find_field
from pymc_blocknngp.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.engines.mode import find_mode
from pymc_blocknngp.graph.sites import canonical_order
from pymc_blocknngp.numerics.threads import one_blas_thread
from pymc_blocknngp.prediction.pieces import pair_covariances
from pymc_blocknngp.regression.model import Specification, build_model, default_graph
from pymc_blocknngp.structure.reading import read_model

_STEPS = np.geomspace(1e-6, 1e3, 400)  # distances tried, in units of the present scale


@one_blas_thread()
def pilot_scale(data: Dataset, specification: Specification) -> np.ndarray:
    """Fit some of the rows, scale the graph by the result, and repeat until the scale settles."""
    sites, latent = data.rows.sites, specification.latent
    order = canonical_order(sites[:, -1:])
    subset = np.sort(
        np.random.default_rng(0).permutation(order)[: budgets.PILOT_ROWS["latent" if latent else "response"]]
    )
    spreads = sites.std(axis=0)
    scale = np.append(np.full(len(spreads) - 1, np.linalg.norm(spreads[:-1]) or 1.0), spreads[-1] or 1.0)
    for _ in range(4):
        model = build_model(data, specification._replace(graph=default_graph(sites[subset], latent, scale)), subset)
        posterior = HyperPosterior(read_model(model))
        values = posterior.constrained(find_mode(posterior, lambda: None).at.theta[None])
        field, earlier = find_field(model, None), scale
        (parameters,) = Draws(model, values, (1, 1)).evaluator([field.parameters])([0])
        scale = _half_distances(field, parameters[0], scale)
        if np.ptp(np.log(scale / earlier)) < 0.4:
            break
    return scale


def _half_distances(field: Field, parameters: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """How far along each axis the correlation falls to one half, which any covariance can be asked."""
    d, origin = len(scale), field.graph.sites.mean(axis=0)
    new = origin + (np.diag(scale)[:, None] * _STEPS[:, None]).reshape(-1, d)
    covariances = pair_covariances(field.covariance, parameters, np.broadcast_to(origin, new.shape), new)[0]
    falling = np.minimum.accumulate(covariances.reshape(d, -1), axis=1)
    return scale * np.array([np.interp(-0.5 * row[0], -row, _STEPS) for row in falling])
