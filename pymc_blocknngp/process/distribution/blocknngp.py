"""`BlockNNGP`, the PyMC distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed, shape_of, shared, value_of
from pymc_blocknngp.arguments import as_floats, first_rows
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.process.distribution.variables import BlockNNGPRV, NoncenteredField
from pymc_blocknngp.process.distribution.workflow import warn_of_false_distance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, check_graph, layout_of
from pymc_blocknngp.process.graph.sites import unique_sites
from pymc_blocknngp.process.ops.factor_ops import coloured


class BlockNNGP(Continuous):
    """The block nearest-neighbour Gaussian process, on the sites of a graph.

    Its density is the product over blocks of ``N(w_b | mu_b + B (w_N - mu_N), F)``, with ``B`` and ``F``
    from ``cov_func`` plus the nugget on the block and its parents ``N``. It costs O(n).

    Parameters
    ----------
    name : str
    mu : scalar or tensor of shape (n,)
        The mean, in the row order of the graph's sites.
    cov_func : pm.gp.cov object
    graph : BlockGraph
    nugget : scalar or tensor of shape (n,), optional
        The variance of independent noise, added to the covariance.
    noncentered : bool
        For a latent field under NUTS, where the data say little about each site: sample white noise,
        named ``{name}_white``, and keep the field as a Deterministic.
    **kwargs
        As for any PyMC distribution: ``observed``, ``dims``, ``initval``.

    Examples
    --------
    The response form, in which the data are the process, and the latent form, for any likelihood::

        with pm.Model():
            ...
            BlockNNGP("y", mu=X @ beta, cov_func=cov, graph=graph, nugget=tau2, observed=y)

        with pm.Model():
            ...
            w = BlockNNGP("w", cov_func=cov, graph=graph)
            pm.Poisson("y", pm.math.exp(X @ beta + w), observed=counts)
    """

    rv_type = BlockNNGPRV
    rv_op = BlockNNGPRV.rv_op

    def __new__(
        cls, name: str, mu: Any = 0.0, *, cov_func: pm.gp.cov.BaseCovariance, graph: BlockGraph, nugget: Any = None,
        noncentered: bool = False, **kwargs: Any,
    ) -> Tensor:  # fmt: skip
        check_graph(graph)
        if kwargs.get("observed") is not None:
            if noncentered:
                raise ValueError("noncentered=True is for a latent field; leave it out when observed is given")
            kwargs["observed"] = _as_observed(kwargs["observed"], len(graph.sites))
        if noncentered:
            centered = cls.dist(mu, cov_func=cov_func, graph=graph, nugget=nugget)
            return _register_noncentered(name, centered, **kwargs)
        return super().__new__(cls, name, mu, cov_func=cov_func, graph=graph, nugget=nugget, **kwargs)

    @classmethod
    def dist(
        cls, mu: Any = 0.0, *, cov_func: pm.gp.cov.BaseCovariance, graph: BlockGraph, nugget: Any = None, **kwargs: Any
    ) -> Tensor:
        """Return the same distribution without a name, for ``pm.logp`` and ``pm.draw``."""
        check_graph(graph)
        n_sites, n_columns = graph.sites.shape
        _check_shape(kwargs.get("shape"), n_sites)
        covariance, parameters = read_covariance(cov_func, n_columns)
        warn_of_false_distance(cov_func, graph)

        if nugget is None:
            nugget = 0.0
        nugget = per_site(nugget, "nugget", n_sites)
        is_noise_free = not covariance.has_noise and is_fixed(nugget) and not value_of(nugget).any()
        if is_noise_free:
            _check_distinct_sites(graph)

        mu = per_site(mu, "mu", n_sites)
        if mu.type.shape == (1,):
            mu = pt.broadcast_to(mu, (n_sites,))
        return super().dist([mu, parameters, nugget], graph=graph, covariance=covariance, **kwargs)


def per_site(value: Any, name: str, n: int, site: str = "site of the graph") -> Tensor:
    """Return a user's scalar, or their value for each of n sites, as a float64 vector of length 1 or n.

    In error messages the value is called `name`, and one of the sites is called `site`.
    """
    if not isinstance(value, pt.Variable):
        value = as_floats(value, name)
        if not np.isfinite(value).all():
            raise ValueError(f"{name} is missing or infinite in {first_rows(~np.isfinite(value))}")
    tensor = pt.as_tensor_variable(value).astype("float64")
    shape = shape_of(tensor)
    if tensor.ndim > 1 or shape not in (None, (), (1,), (n,)):
        raise ValueError(f"{name} must be a scalar or have shape ({n},), one value a {site}; got {shape}")
    if shape in ((), (1,)):
        return tensor.reshape((1,))
    return tensor


def _check_shape(shape: Any, n_sites: int) -> None:
    """Raise if the user's `shape`, or a single length, ends in something other than the number of sites."""
    last_length = shape
    if isinstance(shape, tuple | list) and len(shape) > 0:
        last_length = shape[-1]
    if last_length is None:
        return
    if isinstance(last_length, pt.Variable) and last_length.ndim > 0:  # a whole symbolic shape is not checked
        return
    size = int(value_of(pt.as_tensor_variable(last_length)))
    if size != n_sites:
        raise ValueError(f"the shape or dims give {size} values, but the graph has {n_sites} sites")


def _check_distinct_sites(graph: BlockGraph) -> None:
    """Raise if the graph has repeated sites, at which a field without noise would be singular."""
    unique, index = unique_sites(graph.sites)
    if len(unique) < len(index):
        is_repeated = np.bincount(index)[index] > 1
        raise ValueError(
            f"the graph has repeated sites ({first_rows(is_repeated)}), so without a nugget the "
            "field is singular. Use `unique, index = unique_sites(sites)`, build the graph on `unique`, and put "
            "`w[index]` in the likelihood"
        )


def _as_observed(observed: Any, n_sites: int) -> Tensor | np.ndarray:
    """Check that the user's data are finite at every site. Return a tensor as it is, and other data as floats."""
    is_symbolic = isinstance(observed, pt.Variable)
    values = value_of(observed) if is_symbolic else as_floats(observed, "observed")
    if values.shape[-1:] != (n_sites,):
        raise ValueError(f"observed must have shape ({n_sites},), one value a site of the graph; got {values.shape}")
    is_missing = ~np.isfinite(values).reshape(-1, n_sites).all(axis=0)
    if is_missing.any():
        raise ValueError(
            f"observed is missing or infinite in {first_rows(is_missing)}. Build the graph on the other rows, "
            "and get these from `predict` after sampling"
        )
    return observed if is_symbolic else values


def _register_noncentered(
    name: str, centered: Tensor, dims: str | Sequence[str] | None = None, shape: Any = None, **kwargs: Any
) -> Tensor:
    """Add the non-centred form of the unnamed field `centered` to the model in context, and return the field.

    The free variable is white noise z, and the field is the Deterministic mu + (I − B)⁻¹ chol(F) z.
    """
    unsupported = [keyword for keyword, value in kwargs.items() if value is not None]
    if unsupported:
        raise TypeError(f"noncentered=True does not take {', '.join(unsupported)}")
    op = centered.owner.op
    _rng, _size, mu, parameters, nugget = centered.owner.inputs
    n_sites = len(op.graph.sites)

    model = pm.modelcontext(None)
    if dims is None:
        _check_shape(shape, n_sites)
    else:
        site_dim = dims if isinstance(dims, str) else dims[-1]
        _check_shape(model.dim_lengths[site_dim], n_sites)

    white = pm.Normal(f"{name}_white", shape=n_sites, dims=dims)
    problem = op.covariance.op_inputs(layout_of(op.graph), parameters, nugget, wrap=shared)
    field = pt.specify_shape(mu + coloured(problem, white), n_sites)
    marked_field = NoncenteredField(op.graph, op.covariance)(field, white, mu, parameters, nugget)
    return pm.Deterministic(name, marked_field, dims=dims)
