"""`conditional`: the field at new sites as a variable of the model."""

from collections.abc import Sequence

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
    """Draws the zero-mean field at new sites, given its values at the fitted ones.

    The inputs are those values, the covariance's parameters, the nugget, and one standard normal for each new site.
    If the draw is `joint`, a new site is also conditioned on earlier new sites.
    """

    def __init__(
        self, field_name: str, n_fitted: int, covariance: BlockCovariance, pieces: list[Piece], joint: bool
    ) -> None:
        self.field_name = field_name
        self.n_fitted = n_fitted
        self.covariance = covariance
        self.pieces = pieces
        self.joint = joint

    def make_node(self, values: Tensor, parameters: Tensor, nugget: Tensor, white: Tensor) -> Apply:
        output = pt.tensor(dtype="float64", shape=white.type.shape)
        return Apply(self, [values, parameters, nugget, white], [output])

    def infer_shape(self, *arguments: Sequence[tuple[Tensor, ...]]) -> list[tuple[Tensor, ...]]:
        """Return the white noise's shape. The inputs' shapes are the last argument in every version of PyTensor."""
        input_shapes = arguments[-1]
        return [input_shapes[-1]]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray | None]]) -> None:
        values, parameters, nugget, white = inputs
        _check_posterior(self.field_name)
        if len(values) != self.n_fitted:
            raise ValueError(
                f"'{self.field_name}' must keep its {self.n_fitted} fitted values; use predict for new sites"
            )
        draw_piece = self._draw_jointly if self.joint else self._draw_independently
        new_values = np.empty(len(white))
        for piece in self.pieces:
            new_values[piece.new] = draw_piece(piece, values, parameters, nugget, white[piece.new])
        outputs[0][0] = new_values

    def _draw_jointly(
        self, piece: Piece, values: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, white: np.ndarray
    ) -> np.ndarray:
        """Draw a piece's blocks in turn, each given its parents. This is sequential Gaussian simulation."""
        factors = block_factors(piece_problem(piece, self.covariance, parameters, nugget))
        check_factored(factors)
        # The fitted sites are in no block of the piece, so `colour` leaves their values as they are.
        values_then_white = np.concatenate([values, white])[None]
        at_all_sites = colour(piece.layout.members, piece.layout.table, factors, values_then_white)
        return at_all_sites[0, self.n_fitted :]

    def _draw_independently(
        self, piece: Piece, values: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, white: np.ndarray
    ) -> np.ndarray:
        """Draw each of a piece's new sites from the normal with its kriging mean and variance."""
        means, variances = krige_piece(piece, self.covariance, parameters, nugget, values[piece.fitted, None])
        return means[:, 0] + np.sqrt(variances) * white


register_object_mode(NewSites)


def _check_posterior(field_name: str) -> None:
    """Under `pm.sample_posterior_predictive`, refuse to condition on anything that it took from the prior."""
    running = running_posterior_predictive()
    if running is None:
        return
    model, idata, redrawn = running
    if idata is not None:
        check_data_unchanged(idata, model)

    field = find_field(model, field_name)
    needed = [field.mu, field.parameters, field.nugget]
    if field.data is None:
        needed.append(field.variable)
    needed_names = {variable.name for variable in ancestors(needed, model.basic_RVs) if variable in model.free_RVs}
    from_prior = sorted(needed_names & redrawn)
    if from_prior:
        raise ValueError(
            f"conditional needs the posterior draws of {from_prior}, but PyMC is drawing them from the prior: they "
            "are not in the trace, are being sampled anew, or depend on pm.Data that the trace's constant_data "
            "lacks. Keep them in the trace, or use `predict`"
        )


def conditional(
    name: str,
    field: str | Tensor,
    new_sites: ArrayLike,
    *,
    joint: bool = False,
    rule: str = "nearest",
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> Tensor:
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
    if joint and len(sites) > 0:
        pieces = [extension.joint(sites)]
    else:
        pieces = extension.pieces(sites, piece_size(chosen.covariance))

    at_fitted_sites = chosen.variable if chosen.data is None else chosen.data
    residuals = at_fitted_sites - chosen.mu
    draw_at_new_sites = NewSites(
        field_name=chosen.name,
        n_fitted=len(chosen.graph.sites),
        covariance=chosen.covariance,
        pieces=pieces,
        joint=joint,
    )
    with model:
        white = pm.Normal(f"{name}_white", shape=len(sites), dims=dims)
        white.tag.for_prediction = True
        new_values = draw_at_new_sites(residuals, chosen.parameters, chosen.nugget, white)
        return pm.Deterministic(name, new_values, dims=dims)
