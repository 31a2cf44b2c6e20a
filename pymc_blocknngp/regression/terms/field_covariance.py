"""From a `Field` and its parameters to a `pm.gp.cov` object."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.process.covariance.functions import IndependentCopies, Spherical, Stretched
from pymc_blocknngp.process.covariance.paths import read_covariance
from pymc_blocknngp.regression.terms.field import COVARIANCES, Field

FieldParameters = Mapping[str, Tensor]  # by their short names, such as "lengthscale"


def stretches(space: np.ndarray, lonlat: bool) -> np.ndarray:
    """Return the symmetric matrices G_i that the anisotropy's entries multiply, for sites in space.

    On the globe they act in the plane that touches it at the sites' centre, east and then north. Sites that are
    spread over more than about a hemisphere have no centre, so only the ratio of east-west to north-south is left.
    """
    east, north = np.eye(space.shape[1])[:2]
    if lonlat:
        up = space.mean(axis=0)
        if np.linalg.norm(up) < 0.5 * np.linalg.norm(space[0]):
            return np.diag([1.0, 1.0, -1.0])[None]
        is_at_pole = not np.hypot(*up[:2]) > 1e-9 * abs(up[2])
        if not is_at_pole:
            east = np.array([-up[1], up[0], 0.0])
        north = np.cross(up, east)
        east = east / np.linalg.norm(east)
        north = north / np.linalg.norm(north)
    along_axes = np.outer(east, east) - np.outer(north, north)
    along_diagonals = np.outer(east, north) + np.outer(north, east)
    return np.array([along_axes, along_diagonals])


def metric_of(anisotropy: Tensor | np.ndarray, sites: np.ndarray, field: Field, lonlat: bool) -> Tensor:
    """Return the matrix exp(−V/2) that maps the sites to isotropic ones, where V = Σ v_i G_i. It leaves time alone.

    For the `anisotropy` v = (r cos 2α, r sin 2α), the range is eʳ times longer along the angle α than across it.
    """
    anisotropy = pt.as_tensor_variable(anisotropy)
    column_count = sites.shape[1]
    time_columns = 0 if field.time is None else 1
    generators = stretches(sites[:, : column_count - time_columns], lonlat)
    generators = np.pad(generators, [(0, 0), (0, time_columns), (0, time_columns)])
    log_ratio = pt.sqrt((anisotropy**2).sum() + 1e-12)
    exponent = (anisotropy[:, None, None] * generators).sum(axis=0)
    onto_plane = generators[0] @ generators[0]
    even_part = np.eye(column_count) + (pt.cosh(log_ratio / 2) - 1) * onto_plane
    return even_part - pt.sinh(log_ratio / 2) / log_ratio * exponent


def _correlation(
    kind: Callable[..., pm.gp.cov.Covariance], field: Field, parameters: FieldParameters, sites: np.ndarray,
    label_columns: int, ratio: Tensor | float = 1.0,
) -> pm.gp.cov.Covariance:  # fmt: skip
    """Return a correlation of this kind, whose lengthscales in space and in continuous time are times `ratio`."""
    column_count = sites.shape[1]
    lengthscale = ratio * parameters["lengthscale"]
    options = {"nu": parameters["nu"]} if "nu" in parameters else {}
    if field.time is None:
        return kind(column_count, ls=lengthscale, active_dims=range(column_count - label_columns), **options)
    time = column_count - 1
    in_space = kind(column_count, ls=lengthscale, active_dims=range(time), **options)
    if field.dynamics == "ar1":
        return in_space * pm.gp.cov.Matern12(column_count, ls_inv=parameters["decay_rate"], active_dims=[time])
    if field.dynamics == "rw":  # the last column is the logarithm of the walk's age
        return in_space * pm.gp.cov.Matern12(column_count, ls=2.0, active_dims=[time])
    if field.dynamics == "iid":
        return IndependentCopies(in_space)
    time_lengthscale = ratio * parameters["time_lengthscale"]
    if kind is Spherical:  # it is valid in three dimensions at most, so time gets a factor of its own
        return in_space * kind(column_count, ls=time_lengthscale, active_dims=[time])
    lengthscales = [lengthscale] * time + [pt.as_tensor_variable(time_lengthscale).astype("float64")]
    return kind(column_count, ls=pt.stack(lengthscales), **options)


def covariance_of(
    field: Field, parameters: FieldParameters, sites: np.ndarray, lonlat: bool, label_columns: int = 0
) -> pm.gp.cov.Covariance:
    """Return the field's covariance, for a graph on these sites. A plain field can ignore some last `label_columns`."""
    if not isinstance(field.cov, str):
        return _users_covariance(field, sites.shape[1])
    covariance = parameters["variance"] * _correlation(COVARIANCES[field.cov], field, parameters, sites, label_columns)
    if field.cov == "flexible":
        # Data bound a scale's variance over its lengthscale, so in these terms the posterior has no curved wall.
        ratio = parameters["short_ratio"]
        short_variance = parameters["variance"] * ratio * parameters["short_strength"]
        covariance += short_variance * _correlation(pm.gp.cov.Matern32, field, parameters, sites, label_columns, ratio)
    if field.anisotropic:
        return Stretched(covariance, metric_of(parameters["anisotropy"], sites, field, lonlat))
    return covariance


def has_own_parameters(field: Field, column_count: int) -> bool:
    """Return whether the field has a covariance of the user's, with random parameters."""
    if isinstance(field.cov, str):
        return False
    with pm.Model(model=None) as model:
        if not isinstance(field.cov, pm.gp.cov.BaseCovariance):
            _users_covariance(field, column_count)
            return bool(model.free_RVs)
        _, parameters = read_covariance(field.cov, column_count)
    return any(map(_is_random, ancestors([parameters])))


def _is_random(variable: Tensor) -> bool:
    node = variable.owner
    return node is not None and hasattr(node.op, "dist_params") and variable is node.default_output()


def _users_covariance(field: Field, column_count: int) -> pm.gp.cov.Covariance:
    """Return the user's covariance, or the one that their function makes, with its random parameters in the model."""
    model = pm.modelcontext(None)
    covariance = field.cov if isinstance(field.cov, pm.gp.cov.BaseCovariance) else field.cov()
    _, parameters = read_covariance(covariance, column_count)
    for variable in reversed(list(ancestors([parameters]))):
        if _is_random(variable) and variable not in model.free_RVs:
            model.register_rv(variable, variable.name or f"cov_{len(model.free_RVs)}")
    return covariance
