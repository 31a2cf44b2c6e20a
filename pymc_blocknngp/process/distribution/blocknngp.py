"""`BlockNNGP`, the PyMC distribution."""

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
        cls, name: str, mu: Any = 0.0, *, cov_func: Any, graph: BlockGraph, nugget: Any = None,
        noncentered: bool = False, **kwargs: Any,
    ) -> Tensor:  # fmt: skip
        check_graph(graph)
        if kwargs.get("observed") is not None:
            if noncentered:
                raise ValueError("noncentered=True is for a latent field; leave it out when observed is given")
            kwargs["observed"] = _as_observed(kwargs["observed"], len(graph.sites))
        if noncentered:
            return _noncentered(name, cls.dist(mu, cov_func=cov_func, graph=graph, nugget=nugget), **kwargs)
        return super().__new__(cls, name, mu, cov_func=cov_func, graph=graph, nugget=nugget, **kwargs)

    @classmethod
    def dist(cls, mu: Any = 0.0, *, cov_func: Any, graph: BlockGraph, nugget: Any = None, **kwargs: Any) -> Tensor:
        """The same distribution without a name, for ``pm.logp`` and ``pm.draw``."""
        check_graph(graph)
        n, d = graph.sites.shape
        _check_shape(kwargs.get("shape"), n)
        covariance, parameters = read_covariance(cov_func, d)
        warn_of_false_distance(cov_func, graph)
        nugget = per_site(0.0 if nugget is None else nugget, "nugget", n)
        if not covariance.has_noise and is_fixed(nugget) and not value_of(nugget).any():
            _check_distinct(graph)
        mu = per_site(mu, "mu", n)
        mu = pt.broadcast_to(mu, (n,)) if mu.type.shape == (1,) else mu
        return super().dist([mu, parameters, nugget], graph=graph, covariance=covariance, **kwargs)


def per_site(value: Any, name: str, n: int, site: str = "site of the graph") -> Tensor:
    """A scalar or a value a site, as a float64 vector of length 1 or n."""
    if not isinstance(value, pt.Variable) and not np.isfinite(value := as_floats(value, name)).all():
        raise ValueError(f"{name} is missing or infinite in {first_rows(~np.isfinite(value))}")
    tensor = pt.as_tensor_variable(value).astype("float64")
    shape = shape_of(tensor)
    if tensor.ndim > 1 or shape not in (None, (), (1,), (n,)):
        raise ValueError(f"{name} must be a scalar or have shape ({n},), one value a {site}; got {shape}")
    return tensor.reshape((1,)) if shape in ((), (1,)) else tensor


def _check_shape(shape: Any, n: int) -> None:
    last = shape[-1] if isinstance(shape, tuple | list) and shape else shape
    if last is None or (isinstance(last, pt.Variable) and last.ndim):
        return
    if (size := int(value_of(pt.as_tensor_variable(last)))) != n:
        raise ValueError(f"the shape or dims give {size} values, but the graph has {n} sites")


def _check_distinct(graph: BlockGraph) -> None:
    unique, index = unique_sites(graph.sites)
    if len(unique) < len(index):
        raise ValueError(
            f"the graph has repeated sites ({first_rows(np.bincount(index)[index] > 1)}), so without a nugget the "
            "field is singular. Use `unique, index = unique_sites(sites)`, build the graph on `unique`, and put "
            "`w[index]` in the likelihood"
        )


def _as_observed(observed: Any, n: int) -> Any:
    symbolic = isinstance(observed, pt.Variable)
    values = value_of(observed) if symbolic else as_floats(observed, "observed")
    if values.shape[-1:] != (n,):
        raise ValueError(f"observed must have shape ({n},), one value a site of the graph; got {values.shape}")
    if (missing := ~np.isfinite(values).reshape(-1, n).all(axis=0)).any():
        raise ValueError(
            f"observed is missing or infinite in {first_rows(missing)}. Build the graph on the other rows, "
            "and get these from `predict` after sampling"
        )
    return observed if symbolic else values


def _noncentered(name: str, centred: Tensor, dims: Any = None, shape: Any = None, **kwargs: Any) -> Tensor:
    if kwargs := {key: value for key, value in kwargs.items() if value is not None}:
        raise TypeError(f"noncentered=True does not take {', '.join(kwargs)}")
    op, (mu, parameters, nugget) = centred.owner.op, centred.owner.inputs[2:]
    n, model = len(op.graph.sites), pm.modelcontext(None)
    _check_shape(shape if dims is None else model.dim_lengths[dims if isinstance(dims, str) else dims[-1]], n)
    white = pm.Normal(f"{name}_white", shape=n, dims=dims)
    field = mu + coloured(op.covariance.op_inputs(layout_of(op.graph), parameters, nugget, shared), white)
    marked = NoncenteredField(op.graph, op.covariance)(pt.specify_shape(field, n), white, mu, parameters, nugget)
    return pm.Deterministic(name, marked, dims=dims)
