"""A latent field's posterior given a trace's other variables, for traces that do not hold the field."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.distribution.groups import Group
from pymc_blocknngp.marginal.interface import Inputs
from pymc_blocknngp.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.marginal.transport import needs_transport
from pymc_blocknngp.structure.reading import read_model


class FieldGivenDraws:
    """Here the coefficients are not integrated out: each draw's are part of the offset."""

    def __init__(self, draws: Draws, field: Field) -> None:
        self.reading = reading = read_model(draws.model, field_name=field.name)
        assert isinstance(reading.marginal, LatentMarginal)
        self.marginal, self.draws = reading.marginal, Draws(reading.hyper, draws.values, draws.shape)
        self._moving = self.draws.evaluator(reading.moving())
        self._last: LatentState | None = None
        self.symbolic = Inputs.of(reading.inputs)
        self._offsets = self.draws.evaluator([pt.as_tensor_variable(self.symbolic.offset)])

    def features(self, draws: Draws, field: Field) -> np.ndarray:
        """Numbers that tell draws apart by all that their factorisations depend on."""
        others = [self.symbolic.weights, *self.symbolic.psi, *([] if self.marginal.exact else [self.symbolic.offset])]
        means = [each.astype("float64").mean()[None] for each in others if isinstance(each, pt.Variable)]
        return np.hstack([draws.covariance_features(field), *self.draws.evaluator(means)(range(draws.count))])

    def inputs(self, draw: int) -> Inputs:
        return self.reading.filled(each[0] for each in self._moving([draw]))

    @np.errstate(all="ignore")
    def state(self, draw: int) -> LatentState:
        if (state := self.marginal.evaluate(self.inputs(draw), self._last)) is None:
            raise ValueError(f"the field has no posterior mode given draw {draw}: is this trace from this model?")
        self._last = state
        return state

    def shifts(self, state: LatentState, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the offset, and to first order the field's mode, lie from the state's: a column a draw."""
        moved = (self._offsets(draws)[0] - state.inputs.offset).T
        pull = self.marginal.design(state.inputs).T @ (state.point.derivatives.curvature[:, None] * moved)
        return moved, -self.marginal.pattern.solve(state.factor, pull)

    def sampler(self, rng: np.random.Generator) -> Callable[[Group], np.ndarray]:
        """A function that draws the zero-mean field for a group, with shape (draws, sites).

        The noise comes in opposite pairs, so that it adds no error to a mean.
        """
        latest: dict[int, LatentState] = {}

        def draw(group: Group) -> np.ndarray:
            if group.leader not in latest:
                latest.clear()
                latest[group.leader] = self.marginal.corrected(self.state(group.leader))
            state, count = latest[group.leader], len(group.members)
            noise = self.marginal.pattern.draw(state.factor, rng.normal(size=(self.marginal.sites, (count + 1) // 2)))
            noise = np.hstack([noise, -noise])[:, :count].T
            probes = [self.inputs(each)._replace(offset=state.inputs.offset) for each in group.members[:3]]
            if not needs_transport(self.marginal, state, probes):  # only the offset matters, and that is quicker
                return state.point.z + self.shifts(state, group.members)[1].T + noise
            return self.marginal.drawn(state, noise, lambda k: self.inputs(group.members[k]), rng)

        return draw
