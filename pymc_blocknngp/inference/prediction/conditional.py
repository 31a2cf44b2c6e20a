"""`conditional`: the field at new sites as a variable of the model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import register_object_mode, running_posterior_predictive
from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.inference.prediction.pieces import check_factored, krige_piece, piece_problem, piece_size
from pymc_blocknngp.process.covariance.paths import BlockCovariance
from pymc_blocknngp.process.distribution.draws import check_data_unchanged
from pymc_blocknngp.process.distribution.fields import find_field
from pymc_blocknngp.process.graph.extension import Extension, Piece
from pymc_blocknngp.process.graph.sites import as_new_sites
from pymc_blocknngp.process.numerics.factors import block_factors, colour


class NewSites(Op):
    """The zero-mean field at new sites, from its fitted values, parameters, nugget, and white noise."""

    def __init__(self, field: str, n: int, covariance: BlockCovariance, pieces: list[Piece], joint: bool) -> None:
        self.field, self.n, self.covariance, self.pieces, self.joint = field, n, covariance, pieces, joint

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=inputs[-1].type.shape)])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][-1:]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        values, parameters, nugget, white = inputs
        _check_posterior(self.field)
        if len(values) != self.n:
            raise ValueError(f"'{self.field}' must keep its {self.n} fitted values; use predict for new sites")
        result = outputs[0][0] = np.empty(len(white))
        for piece in self.pieces:
            if self.joint:
                factors = block_factors(piece_problem(piece, self.covariance, parameters, nugget))
                check_factored(factors)
                given = np.concatenate([values, white[piece.new]])[None]
                result[piece.new] = colour(piece.layout.members, piece.layout.table, factors, given)[0, self.n :]
            else:
                mean, variance = krige_piece(piece, self.covariance, parameters, nugget, values[piece.fitted, None])
                result[piece.new] = mean[:, 0] + np.sqrt(variance) * white[piece.new]


register_object_mode(NewSites)


def _check_posterior(name: str) -> None:
    """Under `pm.sample_posterior_predictive`, refuse to condition on anything that it took from the prior."""
    if (running := running_posterior_predictive()) is None:
        return
    model, idata, redrawn = running
    if idata is not None:
        check_data_unchanged(idata, model)
    field = find_field(model, name)
    needed = [field.mu, field.parameters, field.nugget, *([field.variable] if field.data is None else [])]
    used = {each.name for each in ancestors(needed, model.basic_RVs) if each in model.free_RVs}
    if lost := sorted(used & redrawn):
        raise ValueError(
            f"conditional needs the posterior draws of {lost}, but PyMC is drawing them from the prior: they "
            "are not in the trace, are being sampled anew, or depend on pm.Data that the trace's constant_data "
            "lacks. Keep them in the trace, or use `predict`"
        )


def conditional(
    name: str, field: str | Tensor, new_sites: ArrayLike, *, joint: bool = False, rule: str = "nearest",
    dims: Any = None, model: pm.Model | None = None,
) -> Tensor:  # fmt: skip
    """Add the zero-mean field at new sites to the model, for ``pm.sample_posterior_predictive``.

    The result is a Deterministic of white noise named ``{name}_white``. In the response form it is
    conditioned on the observed data, and leaves out the nugget.

    Parameters
    ----------
    name : str
    field : variable or str
        The ``BlockNNGP`` to extend.
    new_sites : array of shape (m, d)
    joint : bool
        Draw the new sites with their correlation, as totals over a region need. Otherwise they are
        independent given the fitted sites, which is faster and right for each site alone.
    rule : {"nearest", "own_block"}
        As in `predict`.
    dims : str, optional
    model : pm.Model, optional
    """
    model = pm.modelcontext(model)
    chosen = find_field(model, field)
    sites = as_new_sites(new_sites, chosen.graph.sites)
    extension = Extension(chosen.graph, rule)
    pieces = (
        [extension.joint(sites)] if joint and len(sites) else extension.pieces(sites, piece_size(chosen.covariance))
    )
    values = (chosen.variable if chosen.data is None else chosen.data) - chosen.mu
    extend = NewSites(chosen.name, len(chosen.graph.sites), chosen.covariance, pieces, joint)
    with model:
        white = pm.Normal(f"{name}_white", shape=len(sites), dims=dims)
        white.tag.for_prediction = True
        return pm.Deterministic(name, extend(values, chosen.parameters, chosen.nugget, white), dims=dims)
