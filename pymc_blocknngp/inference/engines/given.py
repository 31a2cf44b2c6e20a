"""The latent fields' posterior given a trace's other variables, for traces that do not hold them and for checking."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.marginal.choice import backend_after
from pymc_blocknngp.inference.marginal.direct import DENSE_COEFFICIENTS
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.structure.parsing import ParsedModel, parse_model
from pymc_blocknngp.inference.structure.predictor import size_of
from pymc_blocknngp.process.distribution.clustering import DrawCluster
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of


def _coupled(draws: Draws, fields: list[ModelField]) -> list[str]:
    """The latent fields that share data with these, directly or through others."""
    model, names = draws.model, {each.name for each in fields}
    latent = {each.variable for each in fields_of(model) if each.data is None}
    sharing = [{rv.name} | {each.name for each in latent.intersection(ancestors([rv]))} for rv in model.observed_RVs]
    for _ in sharing:
        names = names.union(*(each for each in sharing if each & names))
    return [each.name for each in latent if each.name in names]


def _read(draws: Draws, fields: list[ModelField], also: list[str]) -> ParsedModel:
    """All the coupled fields together; or, if the model is not linear in those, just these given the others."""
    try:
        return parse_model(draws.model, only=_coupled(draws, fields) + also)
    except ValueError:
        if len(own := [each.name for each in fields if each.data is None]) == len(_coupled(draws, fields)):
            raise
        return parse_model(draws.model, only=own + also)


def _few_columns(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two factors of these columns. Offsets differ only through the coefficients, so their rank is often low."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    vectors = vectors[:, values >= 1e-13 * values[-1]] if values[-1] > 0 else vectors[:, :1]
    return columns @ vectors, vectors.T


def read_given(draws: Draws, fields: list[ModelField], levels: bool = False) -> ParsedModel:
    """The model, with these fields integrated out, and whatever else the trace lacks.

    With `levels`, long vectors of effects are integrated out too: each leans on few observations, as a field does.
    """
    many = [rv.name for rv in draws.model.free_RVs if levels and size_of(rv) > DENSE_COEFFICIENTS]
    own = {each.name for field in fields_of(draws.model) for each in (field.variable, field.white) if each is not None}
    also = [rv.name for rv in draws.model.free_RVs if rv.name not in draws.values or rv.name in many]
    return _read(draws, fields, [name for name in also if name not in own])


class FieldsGivenDraws:
    """Each draw's coefficients are part of the offset, except those that the `parsed_model` integrates out."""

    def __init__(self, draws: Draws, parsed_model: ParsedModel) -> None:
        self.parsed_model = parsed_model
        self.marginal = LatentMarginal(parsed_model.structure, backend_after(parsed_model.structure, draws.backend))
        self.draws = Draws(parsed_model.hyper, draws.values, draws.shape)
        self._moving = self.draws.evaluator(parsed_model.moving())
        self._offsets = self.draws.evaluator([pt.as_tensor_variable(parsed_model.inputs.predictor.offset)])
        self._features = [draws.covariance_features(each) for each in parsed_model.fields + parsed_model.responses]

    def features(self) -> np.ndarray:
        """Numbers that tell draws apart by all that their factorisations depend on."""
        inputs = self.parsed_model.inputs
        maps = [each.multipliers for each in (inputs.predictor, *inputs.residuals, inputs.prior)]
        moving = [each[1:9] for each in maps if isinstance(each, pt.Variable)]
        # A likelihood's inputs can be costly, as the Tweedie series is, so the parameters behind them stand in.
        behind = self.draws.sources([each for each in sum(inputs.psi, ()) if isinstance(each, pt.Variable)])
        hyper = self.parsed_model.hyper
        moving += [hyper[name].astype("float64").ravel()[:8] for name in behind if hyper[name] in hyper.free_RVs]
        if not self.marginal.exact and isinstance(inputs.predictor.offset, pt.Variable):
            moving.append(inputs.predictor.offset.mean()[None])
        count = self.draws.count
        return np.hstack([np.zeros((count, 1)), *self._features, *self.draws.evaluator(moving)(range(count))])

    def inputs(self, draw: int) -> Inputs:
        return self.parsed_model.filled(each[0] for each in self._moving([draw]))

    @np.errstate(all="ignore")
    def _mode(self, draw: int, start: LatentState | None) -> LatentState:
        state = self.marginal.evaluate(self.inputs(draw), start, self.marginal.tolerance_of_means)
        if state is None:
            raise ValueError(f"the field has no posterior mode given draw {draw}: is this trace from this model?")
        return state

    def states(self, draws: Sequence[int], then: Callable[[LatentState], Any] = lambda state: state) -> Iterator[Any]:
        """What `then` makes of each draw's state at the mean. All start from the first one's mode."""
        first, parallelism = self._mode(draws[0], None), self.marginal.parallelism

        def one(draw: int) -> Any:
            with np.errstate(all="ignore"):
                return then(self.marginal.corrected(first if draw == draws[0] else self._mode(draw, first)))

        return parallel_map(one, draws, parallelism, parallelism)

    def shifts(self, state: LatentState, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the offset, and to first order the mean of z, lie from the state's: a column a draw."""
        structure, moved = self.parsed_model.structure, (self._offsets(draws)[0] - state.inputs.predictor.offset).T
        if structure.observed or structure.prior.shape[0]:  # their offsets move too
            members = [self.inputs(each) for each in draws]
            return moved, (self.marginal.transport(state).shifted(members) - state.point.z).T
        basis, mix = _few_columns(moved)
        pull = structure.predictor.matrix(state.inputs.predictor).T @ (
            state.point.derivatives.curvature[:, None] * basis
        )
        return moved, -self.marginal.backend.solve(state.factor, pull) @ mix

    def sampler(
        self, rng: np.random.Generator, paired: bool, groups: list[DrawCluster]
    ) -> Callable[[DrawCluster], dict[str, np.ndarray]]:
        """A function that draws, for a group, each zero-mean field and each residual, with shape (draws, sites).

        The `groups`, or parts of them, must come in order. If it is `paired`, the noise comes in opposite pairs, so
        that it adds no error to a mean.
        """
        latest: dict[int, LatentState] = {}
        parsed_model, structure, representatives = (
            self.parsed_model,
            self.parsed_model.structure,
            [each.representative for each in groups],
        )
        coming = zip(representatives, self.states(representatives), strict=True)

        def draw(group: DrawCluster) -> dict[str, np.ndarray]:
            while group.representative not in latest:
                latest.clear()
                latest.update([next(coming)])
            state, members = latest[group.representative], group.members

            def member(k: int) -> Inputs:
                return self.inputs(members[k])

            def but_for_offsets(k: int) -> Inputs:
                return member(k).with_offsets_of(state.inputs)

            sample = self.marginal.drawing(state, rng, paired)
            if self.marginal.transport(state).is_needed(but_for_offsets, len(members)):
                z = sample(len(members), member)
            else:
                z = sample(len(members)) + self.shifts(state, members)[1].T
            found = {
                each.name: z[:, columns]
                for each, columns in zip(parsed_model.fields, structure.field_columns(), strict=True)
            }
            for j, (field, process) in enumerate(zip(parsed_model.responses, structure.observed, strict=True)):
                assert process.residual is not None
                own = [member(k).residuals[j] for k in range(len(z))]
                found[field.name] = -np.array(
                    [e.offset + process.residual.matrix(e) @ x for e, x in zip(own, z, strict=True)]
                )
            return found

        return draw
