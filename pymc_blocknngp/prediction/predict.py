"""`predict`: the predictive distribution at new sites, streamed over the draws."""

import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.arguments import check_prob
from pymc_blocknngp.bridge.compat import Trace
from pymc_blocknngp.bridge.symbolic import Tensor, as_real, is_fixed, shape_of, value_of
from pymc_blocknngp.cluster.client import check_client, mapper, slots
from pymc_blocknngp.distribution.blocknngp import per_site
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field, find_field
from pymc_blocknngp.distribution.groups import Group, group_draws
from pymc_blocknngp.engines.given import FieldGivenDraws
from pymc_blocknngp.graph.extension import Extension, Piece
from pymc_blocknngp.graph.sites import as_new_sites
from pymc_blocknngp.numerics.threads import one_blas_thread
from pymc_blocknngp.prediction.mixture import Mixture, MixtureBuilder
from pymc_blocknngp.prediction.pieces import krige_piece, piece_size
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.structure.predictor import field_multiplier

_BUDGET = 2.0  # `Layout.cost` spent on factorisations before like draws share one
_FEWEST_GROUPS, _FEWEST_REDRAWN = 16, 6
_BATCH = 1 << 25  # draws × sites held at once


def predict(
    idata: Trace, new_sites: ArrayLike, *, mu: Any = 0.0, pred_noise: bool = False, field: str | Tensor | None = None,
    rule: str = "nearest", prob: float = 0.95, progressbar: bool = True, model: pm.Model | None = None,
    client: Any = None,
) -> xr.Dataset:  # fmt: skip
    """Summarise the posterior of ``mu + w`` at new sites, where ``w`` is the zero-mean field.

    Memory does not grow with draws × sites. In large jobs, draws with nearly equal covariance parameters
    share one set of kriging weights. A latent field that is not in the trace is redrawn from its posterior.

    Parameters
    ----------
    idata : what ``pm.sample`` or one of the engines returned
    new_sites : array of shape (m, d)
    mu : scalar or tensor of shape (m,)
        The mean at the new sites, written with the model's variables, such as ``X_new @ beta``.
    pred_noise : bool
        Predict a new observation: multiply the field as the model's predictor does, and add the nugget.
        A latent field without one takes the variance of its Normal likelihood.
    field : str or variable, optional
        Which ``BlockNNGP``, if the model has several.
    rule : {"nearest", "own_block"}
        Condition a new site on the sites near it, or, as in the paper, on the block of its nearest site.
    prob : float
        The probability between ``lower`` and ``upper``.
    progressbar : bool
    model : pm.Model, optional
        Needed outside a ``with model:`` block.
    client : dask.distributed.Client, optional
        Spread the new sites over its workers.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper`` along ``site``, in the order of ``new_sites``.
    """
    model = pm.modelcontext(model)
    check_prob(prob)
    chosen = find_field(model, field)
    sites = as_new_sites(new_sites, chosen.graph.sites)
    draws = Draws.of(idata, model)
    scale = _multiplier(draws, chosen, pred_noise)
    noise = _noise_variance(model, chosen, scale) if pred_noise else 0.0
    mean, noise = per_site(mu, "mu", len(sites), "new site"), per_site(noise, "noise", len(sites))
    mixture = predictive_mixture(draws, chosen, sites, mean, noise, rule, progressbar, client, scale)
    return xr.Dataset({name: ("site", values) for name, values in mixture.summary(prob).items()})


def _multiplier(draws: Draws, field: Field, pred_noise: bool) -> Tensor:
    """What multiplies the field in a new observation's predictor. Otherwise it is left out, with a warning."""
    if (multipliers := field_multiplier(draws.model, field)) is None:
        return 1.0
    if not pred_noise and draws.missing([multipliers]):
        return 1.0
    values = draws.evaluator([multipliers])(np.linspace(0, draws.count - 1, 3).astype(int))[0]
    if np.allclose(values, 1, rtol=1e-12, atol=0):
        return 1.0
    if not pred_noise:
        warnings.warn(
            f"the model multiplies '{field.name}' in its predictor, and this summary of mu + {field.name} leaves that "
            "multiplier out. Give pred_noise=True for a new observation, or use `conditional`",
            stacklevel=3,
        )
        return 1.0
    if not np.allclose(values, values[:, :1], rtol=1e-12, atol=0):
        raise ValueError(
            f"pred_noise=True needs the multiplier of '{field.name}' at the new sites, but it differs from row to "
            "row; use `conditional` to draw new observations"
        )
    return multipliers[0]


def _noise_variance(model: Any, field: Field, scale: Tensor) -> Tensor:
    variance = field.nugget
    if field.data is None and is_fixed(variance) and not value_of(variance).any():
        children = [rv.owner for rv in model.observed_RVs if field.variable in ancestors([rv])]
        if len(children) != 1 or not isinstance(children[0].op, pm.Normal):
            raise ValueError(
                f"pred_noise=True adds the nugget, but '{field.name}' has none and its likelihood is not Normal; "
                "use `conditional` to draw new observations"
            )
        variance = children[0].op.dist_params(children[0])[1] ** 2
    else:
        variance = scale**2 * variance
    if shape_of(variance) not in ((), (1,)):
        raise ValueError(
            "pred_noise=True needs one nugget for all sites, since a new site's own is unknown; "
            "leave it out and add that variance to sd**2"
        )
    return variance


def fitted_values(draws: Draws, field: Field, most: int) -> tuple[np.ndarray, int, Callable[[Group], np.ndarray]]:
    """The draws' features, the most groups, and a group's zero-mean field or residuals, shape (draws, sites)."""
    if field.data is not None or not draws.missing([field.variable]):
        evaluate = draws.evaluator([field.variable - field.mu])
        return draws.covariance_features(field), most, lambda group: evaluate(group.members)[0]
    given = FieldGivenDraws(draws, field)
    affordable = int(0.8 * _BUDGET / given.marginal.conditional_cost)
    most = max(_FEWEST_REDRAWN, min(most, affordable, draws.count // 32))
    return given.features(draws, field), most, given.sampler(np.random.default_rng(0))  # so that results repeat


class _Kriging:
    """The loop over the draws, for any of the pieces. Its groups and batches depend on the whole job alone."""

    def __init__(
        self, draws: Draws, field: Field, pieces: list[Piece], mu: Tensor, noise: Tensor, scale: Tensor
    ) -> None:
        self.covariance, self.sites = field.covariance, sum(len(piece.new) for piece in pieces)
        cost = 1e-4 + sum(piece.layout.cost() for piece in pieces) * (1 if field.covariance.template is None else 10)
        features, most, self.values_of = fitted_values(draws, field, max(_FEWEST_GROUPS, int(_BUDGET / cost)))
        self.covariance_of, self.new_of = (
            draws.evaluator([field.parameters, field.nugget]),
            draws.evaluator([mu, noise, as_real(scale).reshape((1,))]),
        )
        self.groups = group_draws(features, most)
        self.batch = int(np.clip(_BATCH // (self.sites + len(field.graph.sites)), 2, 64))
        width, self.labels = int(np.clip(2_000_000 // max(self.sites, 1), 8, 64)), np.arange(draws.count)
        for label, component in enumerate(group_draws(features, width) if draws.count > width else []):
            self.labels[component.members] = label

    def run(self, pieces: list[Piece], advance: Callable[[int], None]) -> Mixture:
        """The mixture at the pieces' new sites, in the pieces' order."""
        starts = np.cumsum([0, *(len(piece.new) for piece in pieces)])
        builder = MixtureBuilder(starts[-1], self.labels)
        for leader, members in self.groups:
            parameters, nugget = (each[0] for each in self.covariance_of([leader]))
            for some in np.array_split(members, -(-len(members) // self.batch)):
                values = self.values_of(Group(leader, some))
                means, noises, scales = (np.broadcast_to(each, (len(some), self.sites)) for each in self.new_of(some))
                for start, piece in zip(starts, pieces, strict=False):
                    mean, variance = krige_piece(piece, self.covariance, parameters, nugget, values[:, piece.fitted].T)
                    mean = scales[:, 0] * mean + means[:, piece.new].T
                    builder.add(start, some, mean, scales[:, 0] ** 2 * variance[:, None] + noises[:, piece.new].T)
                advance(len(some))
        return builder.finish()


def _run_remotely(job: bytes, pieces: list[Piece]) -> Mixture:
    """Each task opens a copy of its own, since redrawing a field moves a random generator on."""
    return cloudpickle.loads(job).run(pieces, lambda steps: None)


@one_blas_thread()
def predictive_mixture(
    draws: Draws, field: Field, sites: np.ndarray, mu: Tensor, noise: Tensor, rule: str, progressbar: bool, client: Any,
    scale: Tensor = 1.0,
) -> Mixture:  # fmt: skip
    """The distribution of mu + scale · w + N(0, noise) at `sites`."""
    check_client(client)
    pieces = Extension(field.graph, rule).pieces(sites, piece_size(field.covariance))
    job = _Kriging(draws, field, pieces, mu, noise, scale)
    if client is None or not pieces:
        with progress("Kriging", draws.count, progressbar) as advance:
            mixture = job.run(pieces, advance)
    else:
        shares = [
            [pieces[i] for i in share]
            for share in np.array_split(range(len(pieces)), min(len(pieces), len(slots(client))))
        ]
        weights, means, variances = zip(*mapper(client, cloudpickle.dumps(job))(_run_remotely, shares), strict=True)
        mixture = Mixture(weights[0], np.vstack(means), np.vstack(variances))
    return mixture.rows(np.argsort(np.concatenate([np.arange(0), *(piece.new for piece in pieces)])))
