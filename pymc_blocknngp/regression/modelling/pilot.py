"""Pilot fits: of the lengthscales, so that neighbours follow time and anisotropy; and for a local sd."""

import dataclasses

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import value_of
from pymc_blocknngp.inference.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.inference.engines.mode import find_mode
from pymc_blocknngp.inference.marginal.response import ResponseState
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.process.covariance.local import learn_local_variance
from pymc_blocknngp.process.covariance.pairwise import pair_covariances
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, find_field
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.graph.sites import canonical_order
from pymc_blocknngp.process.numerics.cliques import precision_times
from pymc_blocknngp.process.numerics.factors import block_factors
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.choices import Scales, with_graphs
from pymc_blocknngp.regression.modelling.field import Field as Spec
from pymc_blocknngp.regression.modelling.field import metric_of, sites_of
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import Specification, parts_of

PILOT_ROWS = {"response": 20_000, "latent": 3000}  # enough to find the lengthscales' ratio in a few seconds

_STEPS = np.geomspace(1e-6, 1e3, 400)  # distances tried, in units of the present scale


@one_blas_thread()
def pilot_scales(data: Dataset, specification: Specification) -> Scales:
    """Fit some of the rows, scale the graphs by the result, and repeat until the scales settle."""
    fields, latent = specification.fields, specification.latent
    uneven = {name: e for name, e in fields.items() if e.graph is None and (e.anisotropic or _is_timed(e))}
    if not uneven:
        return {}
    first = {name: sites_of(field, data.rows) for name, field in uneven.items()}
    order = canonical_order(next(iter(first.values()))[:, -1:])
    count = PILOT_ROWS["latent" if latent else "response"]
    some = data.subset(np.sort(np.random.default_rng(0).permutation(order)[: count // len(fields) ** 2]))
    specification = specification._replace(
        fields={name: dataclasses.replace(e, graph=None) for name, e in fields.items()}
    )
    scales: dict[str, np.ndarray] = {}
    for part in parts_of(data):
        own, start = {part.field(name): _spreads(first[name], each) for name, each in uneven.items()}, None
        for _ in range(4):
            model = build_model(some, with_graphs(some, specification, own), [part])
            posterior = HyperPosterior(parse_model(model))
            theta = find_mode(posterior, lambda: None, start).at.theta
            draws, changes = Draws(model, posterior.constrained(theta[None]), (1, 1)), []
            for name, field in uneven.items():
                earlier, key = own[part.field(name)], part.field(name)
                axes = np.diag(np.linalg.norm(earlier, axis=1))
                if field.anisotropic:
                    anisotropy = draws.values[part.parameter(name, "anisotropy")][0]
                    axes = axes @ np.linalg.inv(value_of(metric_of(anisotropy, first[name], field, data.roles.lonlat)))
                own[key] = _halving(draws, find_field(model, key if latent else None), axes)
                steps = np.linalg.svd((own[key] @ np.linalg.inv(earlier))[_moving(field), _moving(field)])[1]
                changes.append(np.log(steps[0] / steps[-1]))
            start = theta if len(fields) > 1 else None
            if max(changes) < 0.4 * len(fields):
                break
        scales |= {
            part.field(name): own[part.field(name)] if each.anisotropic else np.diag(own[part.field(name)]).copy()
            for name, each in uneven.items()
        }
    return scales


def _is_timed(field: Spec) -> bool:
    return field.time is not None and field.dynamics != "iid"


def _moving(field: Spec) -> slice:
    return slice(-1 if field.dynamics == "iid" else None)


def _spreads(sites: np.ndarray, field: Spec) -> np.ndarray:
    spreads, space = sites.std(axis=0), sites.shape[1] - (field.time is not None)
    found = np.append(np.full(space, np.linalg.norm(spreads[:space])), spreads[space:])
    return np.diag(np.where(found > 0, found, 1.0))


def _halving(draws: Draws, field: ModelField, axes: np.ndarray) -> np.ndarray:
    """The axes, each as long as it takes the correlation to fall to one half, which any covariance can be asked."""
    d, origin, parameters = len(axes), field.graph.sites.mean(axis=0), draws.evaluator([field.parameters])([0])[0][0]
    new = origin + (axes[:, None] * _STEPS[:, None]).reshape(-1, d)
    covariances = pair_covariances(field.covariance, parameters, np.broadcast_to(origin, new.shape), new)[0]
    falling = np.minimum.accumulate(covariances.reshape(d, -1), axis=1)
    return axes * np.array([[np.interp(-0.5 * row[0], -row, _STEPS)] for row in falling])


@one_blas_thread()
def with_local_variance(
    data: Dataset, specification: Specification, near: dict[str, np.ndarray] | None = None
) -> tuple[Specification, dict[str, np.ndarray]]:
    """Learn a flexible field's local sd from the stationary model's mode, which is returned as a start for the fit."""
    if specification.latent or next(iter(specification.fields.values())).cov != "flexible":
        return specification, {}
    posterior = HyperPosterior(parse_model(build_model(data, specification._replace(local=None))))
    start = None if near is None else np.median(posterior.unconstrained(near), axis=0)
    at, (process,) = (
        find_mode(posterior, lambda: None, start, roughly=True).at,
        posterior.parsed_model.structure.observed,
    )
    assert process.residual is not None
    (residual,), factors = at.state.inputs.residuals, block_factors(process.problem(at.state.inputs.covariances[0]))
    beta = at.state.mode if isinstance(at.state, ResponseState) else at.state.point.z
    values = residual.offset + process.residual.matrix(residual) @ beta
    local = learn_local_variance(process.graph, precision_times(*layout_of(process.graph)[1:], factors, values)[0])
    return specification._replace(local=local), posterior.point(at.theta)
