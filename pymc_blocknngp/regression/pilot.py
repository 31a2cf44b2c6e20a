"""A pilot estimate of the lengthscales, so that neighbours in space and time do not depend on the units."""

import dataclasses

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
from pymc_blocknngp.regression.choices import Scales, with_graphs
from pymc_blocknngp.regression.field import sites_of
from pymc_blocknngp.regression.model import build_model
from pymc_blocknngp.regression.specification import Specification, parts_of
from pymc_blocknngp.structure.reading import read_model

_STEPS = np.geomspace(1e-6, 1e3, 400)  # distances tried, in units of the present scale


@one_blas_thread()
def pilot_scales(data: Dataset, specification: Specification) -> Scales:
    """Fit some of the rows, scale the graphs by the result, and repeat until the scales settle."""
    fields, latent = specification.fields, specification.latent
    timed = {name: e for name, e in fields.items() if e.time is not None and e.dynamics != "iid" and e.graph is None}
    if not timed:
        return {}
    first = {name: sites_of(field, data.rows) for name, field in timed.items()}
    order, count = (
        canonical_order(next(iter(first.values()))[:, -1:]),
        budgets.PILOT_ROWS["latent" if latent else "response"],
    )
    some = data.subset(np.sort(np.random.default_rng(0).permutation(order)[: count // len(fields) ** 2]))
    specification = specification._replace(
        fields={name: dataclasses.replace(e, graph=None) for name, e in fields.items()}
    )
    scales: dict[str, np.ndarray] = {}
    for part in parts_of(data):
        own, start = {part.field(name): _spreads(sites) for name, sites in first.items()}, None
        for _ in range(4):
            model = build_model(some, with_graphs(some, specification, own), [part])
            posterior = HyperPosterior(read_model(model))
            theta = find_mode(posterior, lambda: None, start).at.theta
            draws, earlier = Draws(model, posterior.constrained(theta[None]), (1, 1)), own
            own = {name: _half_distances(draws, find_field(model, name if latent else None), own[name]) for name in own}
            start = theta if len(fields) > 1 else None
            if all(np.ptp(np.log(own[name] / earlier[name])) < 0.4 * len(fields) for name in own):
                break
        scales |= own
    return scales


def _spreads(sites: np.ndarray) -> np.ndarray:
    spreads = sites.std(axis=0)
    return np.append(np.full(len(spreads) - 1, np.linalg.norm(spreads[:-1]) or 1.0), spreads[-1] or 1.0)


def _half_distances(draws: Draws, field: Field, scale: np.ndarray) -> np.ndarray:
    """How far along each axis the correlation falls to one half, which any covariance can be asked."""
    d, origin, parameters = len(scale), field.graph.sites.mean(axis=0), draws.evaluator([field.parameters])([0])[0][0]
    new = origin + (np.diag(scale)[:, None] * _STEPS[:, None]).reshape(-1, d)
    covariances = pair_covariances(field.covariance, parameters, np.broadcast_to(origin, new.shape), new)[0]
    falling = np.minimum.accumulate(covariances.reshape(d, -1), axis=1)
    return scale * np.array([np.interp(-0.5 * row[0], -row, _STEPS) for row in falling])
