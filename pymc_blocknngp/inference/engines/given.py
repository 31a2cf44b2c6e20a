"""The latent fields' posterior given a trace's other variables, for traces that do not hold them and for checking."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.marginal.choice import backend_after, latent_marginal
from pymc_blocknngp.inference.marginal.direct import DENSE_COEFFICIENTS
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.latent import LatentState
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.process.distribution.clustering import DrawCluster
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of

# The number of entries of a vector that serve to tell draws apart.
_FEATURES_PER_VECTOR = 8
# An eigenvalue under this share of the largest is rounding error, and does not count toward a matrix's rank.
_RANK_TOLERANCE = 1e-13

Result = TypeVar("Result")


def read_given(draws: Draws, fields: list[ModelField], levels: bool = False) -> ParsedModel:
    """Parse the draws' model so that these fields are integrated out, with whatever else the trace lacks.

    With `levels`, long vectors of effects are integrated out too: each leans on few observations, as a field does.

    The latent fields that share data with these are integrated out together with them. If the model is not linear in
    all of those at once, just these fields are, given the others.
    """
    model = draws.model
    field_variables = set()
    for field in fields_of(model):
        field_variables.add(field.variable.name)
        if field.white is not None:
            field_variables.add(field.white.name)
    others = []
    for rv in model.free_RVs:
        has_many_levels = levels and size_of(rv) > DENSE_COEFFICIENTS
        if rv.name not in field_variables and (rv.name not in draws.values or has_many_levels):
            others.append(rv.name)

    coupled = _coupled_fields(model, fields)
    try:
        return parse_model(model, only=coupled + others)
    except ValueError:
        requested = [field.name for field in fields if field.data is None]
        if len(requested) == len(coupled):
            raise
        return parse_model(model, only=requested + others)


def _coupled_fields(model: pm.Model, fields: list[ModelField]) -> list[str]:
    """Return the names of the latent fields that are among these or share data with them, even through other fields."""
    latent = {field.variable for field in fields_of(model) if field.data is None}
    links = []  # for each observed variable, its name and those of the latent fields that reach it
    for rv in model.observed_RVs:
        reaching = latent.intersection(ancestors([rv]))
        links.append({rv.name} | {variable.name for variable in reaching})

    reached = {field.name for field in fields}
    for _ in range(len(links)):  # no chain of links is longer than this
        for link in links:
            if link & reached:
                reached |= link
    return [variable.name for variable in latent if variable.name in reached]


def _low_rank_factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor an (n, k) matrix M as (MV) Vᵀ, with the shapes (n, rank) and (rank, k). The rank is at least one.

    V holds the eigenvectors of MᵀM whose eigenvalues are not zero.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.T @ matrix)
    largest = eigenvalues[-1]
    kept = eigenvectors[:, eigenvalues >= _RANK_TOLERANCE * largest] if largest > 0 else eigenvectors[:, :1]
    return matrix @ kept, kept.T


class FieldsGivenDraws:
    """The posterior of the unknowns z, which the `parsed_model` integrates out, given each draw of the other variables.

    A draw's other coefficients are part of the predictor's offset. The methods refer to draws by their indices.
    """

    def __init__(self, draws: Draws, parsed_model: ParsedModel) -> None:
        self.parsed_model = parsed_model
        self.marginal = latent_marginal(parsed_model.structure, backend_after(parsed_model.structure, draws.backend))
        self.draws = Draws(parsed_model.hyper, draws.values, draws.shape)
        self._moving_inputs = self.draws.evaluator(parsed_model.moving())
        self._offsets = self.draws.evaluator([pt.as_tensor_variable(parsed_model.inputs.predictor.offset)])
        self._covariance_features = [
            draws.covariance_features(field) for field in parsed_model.fields + parsed_model.responses
        ]

    def features(self) -> np.ndarray:
        """Return a row of numbers for each draw, which tell the draws apart by all that their factorisations depend on.

        That is the covariances, the multipliers of the designs, the likelihoods' parameters and, unless the likelihood
        is Normal, the offset.
        """
        inputs = self.parsed_model.inputs
        hyper = self.parsed_model.hyper
        expressions = []
        for affine in (inputs.predictor, *inputs.residuals, inputs.prior):
            if isinstance(affine.multipliers, pt.Variable):
                expressions.append(affine.multipliers[1 : 1 + _FEATURES_PER_VECTOR])  # the first one is constant

        # A likelihood's inputs can be costly, as the Tweedie series is, so the parameters behind them stand in.
        likelihood_inputs = [value for psi in inputs.psi for value in psi if isinstance(value, pt.Variable)]
        for name in self.draws.sources(likelihood_inputs):
            if hyper[name] in hyper.free_RVs:
                expressions.append(hyper[name].astype("float64").ravel()[:_FEATURES_PER_VECTOR])

        if not self.marginal.exact and isinstance(inputs.predictor.offset, pt.Variable):
            expressions.append(inputs.predictor.offset.mean()[None])
        count = self.draws.count
        other_features = self.draws.evaluator(expressions)(range(count))
        return np.hstack([np.zeros((count, 1)), *self._covariance_features, *other_features])

    def inputs(self, draw: int) -> Inputs:
        """Return the marginal's inputs at one draw."""
        return self.parsed_model.filled([values[0] for values in self._moving_inputs([draw])])

    @np.errstate(all="ignore")
    def _state_at_mode(self, draw: int, start: LatentState | None) -> LatentState:
        """Find the mode of z given one draw, starting from an earlier state if there is one."""
        state = self.marginal.evaluate(self.inputs(draw), start, self.marginal.tolerance_of_means)
        if state is None:
            raise ValueError(f"the field has no posterior mode given draw {draw}: is this trace from this model?")
        return state

    def states(self, draws: Sequence[int], then: Callable[[LatentState], Result]) -> Iterator[Result]:
        """Give, in order, what `then` makes of each draw's state at the mean of z.

        The draws are worked on side by side, and every search starts from the first draw's mode.
        """
        first_state = self._state_at_mode(draws[0], start=None)

        def result_for(draw: int) -> Result:
            with np.errstate(all="ignore"):
                state = first_state if draw == draws[0] else self._state_at_mode(draw, start=first_state)
                state = self.marginal.corrected(state)
                return then(state)

        parallelism = self.marginal.parallelism
        return parallel_map(result_for, draws, parallelism, ahead=parallelism)

    def shifts(self, state: LatentState, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each draw's offset, and to first order its mean of z, lie from the state's, a column a draw.

        If the offset moves by δ, the mean moves by −H⁻¹AᵀWδ. Here A is the predictor's design, W the likelihood's
        curvature, and H the posterior precision of z.
        """
        structure = self.parsed_model.structure
        offset_shifts = (self._offsets(draws)[0] - state.inputs.predictor.offset).T
        if structure.observed or structure.prior.shape[0]:  # the offsets of the residuals and of the prior move too
            member_inputs = [self.inputs(draw) for draw in draws]
            means = self.marginal.transport(state).shifted(member_inputs)
            return offset_shifts, (means - state.point.z).T
        # Offsets differ only through the coefficients, so their rank is often low, and a few solves serve all draws.
        basis, weights = _low_rank_factors(offset_shifts)
        design = structure.predictor.matrix(state.inputs.predictor)
        right_sides = design.T @ (state.point.derivatives.curvature[:, None] * basis)
        return offset_shifts, -self.marginal.backend.solve(state.factor, right_sides) @ weights

    def sampler(
        self, rng: np.random.Generator, paired: bool, groups: list[DrawCluster]
    ) -> Callable[[DrawCluster], dict[str, np.ndarray]]:
        """Return a function that draws, for a cluster, each zero-mean field and each residual, as (draws, sites).

        It must be called with the clusters in `groups`, or with parts of them, in order. If it is `paired`, the noise
        comes in opposite pairs, so that it adds no error to a mean.
        """
        representatives = [cluster.representative for cluster in groups]
        upcoming = zip(representatives, self.states(representatives, then=lambda state: state), strict=True)
        latest: dict[int, LatentState] = {}  # holds one state at most, since a factorisation is large

        def draw(cluster: DrawCluster) -> dict[str, np.ndarray]:
            while cluster.representative not in latest:
                latest.clear()
                latest.update([next(upcoming)])
            z = self._draw_unknowns(latest[cluster.representative], cluster.members, rng, paired)
            return self._fields_and_residuals(z, cluster.members)

        return draw

    def _draw_unknowns(
        self, state: LatentState, members: np.ndarray, rng: np.random.Generator, paired: bool
    ) -> np.ndarray:
        """Draw a row of z for each member of a cluster, from the state of its representative.

        If the members differ from it only in their offsets, shifting the mean is enough. Otherwise each draw is carried
        over to the member's own inputs.
        """

        def member_inputs(position: int) -> Inputs:
            return self.inputs(members[position])

        def with_shared_offsets(position: int) -> Inputs:
            return member_inputs(position).with_offsets_of(state.inputs)

        sample = self.marginal.drawing(state, rng, paired)
        if self.marginal.transport(state).is_needed(with_shared_offsets, len(members)):
            return sample(len(members), member_inputs)
        z = sample(len(members))
        mean_shifts = self.shifts(state, members)[1]
        return z + mean_shifts.T

    def _fields_and_residuals(self, z: np.ndarray, members: np.ndarray) -> dict[str, np.ndarray]:
        """Return each latent field's columns of z, and minus the residual Bz + o of each variable in response form."""
        structure = self.parsed_model.structure
        values = {}
        for field, columns in zip(self.parsed_model.fields, structure.field_columns(), strict=True):
            values[field.name] = z[:, columns]
        for index, (field, process) in enumerate(zip(self.parsed_model.responses, structure.observed, strict=True)):
            assert process.residual is not None
            residuals = []
            for member, unknowns in zip(members, z, strict=True):
                affine = self.inputs(member).residuals[index]
                residuals.append(affine.offset + process.residual.matrix(affine) @ unknowns)
            values[field.name] = -np.array(residuals)
        return values
