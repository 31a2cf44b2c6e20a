"""Carrying draws from one point's conditional to those of nearby points, at which the predictor differs.

Like draws share a factorisation. Where a hyperparameter multiplies a field or adds to the predictor, a field drawn
for the leader would not fit the data under a member's own value. So each member gets the mean of its own
conditional, and noise H⁻¹b, where b has covariance H. Conjugate gradients on the leader's factor make the solves.
Only the covariances of the `BlockNNGP` variables stay the leader's. Arrays have a row for each member.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import Backend
from pymc_blocknngp.inference.marginal.design import Affine, Design
from pymc_blocknngp.inference.marginal.interface import Inputs, Member, Process, Structure
from pymc_blocknngp.inference.marginal.newton import Point
from pymc_blocknngp.inference.marginal.processes import Factored
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import root_times

_TOLERANCE = 0.05  # of the whole of z, in posterior sds
_MOST_STEPS = 40
_PROBES = 2  # members that are tried before all are carried
_FELT = 3.0  # posterior sds by which a likelihood's own parameters must move z for that

Map = Callable[[np.ndarray], np.ndarray]


class _Term(NamedTuple):
    """The exponent −½ rᵀKr, with r = `offset` + `times`(z). `weigh` applies K, and `root` gives it to white noise."""

    offset: Any
    times: Map
    transposed: Map
    weigh: Map
    root: Map


def _maps(design: Design, values: Sequence[Affine]) -> tuple[np.ndarray, Map, Map]:
    offset = np.array([each.offset for each in values])
    if all(each.multipliers is values[0].multipliers for each in values):
        matrix = design.matrix(values[0])
        return offset, lambda z: (matrix @ z.T).T, lambda rows: (matrix.T @ rows.T).T
    count, (height, width), steps = len(values), design.shape, np.arange(len(values))[:, None]
    entries = (design.mixing @ np.array([each.multipliers for each in values]).T).T.ravel()
    starts = np.append(design.pattern.indptr[:-1] + len(design.columns) * steps, len(entries))
    blocks = sp.csr_matrix((entries, (design.columns + width * steps).ravel(), starts), (count * height, count * width))
    return (
        offset,
        lambda z: (blocks @ z.ravel()).reshape(count, -1),
        lambda r: (blocks.T @ r.ravel()).reshape(count, -1),
    )


def _selection(columns: slice, size: int) -> tuple[float, Map, Map]:
    return 0.0, lambda z: z[:, columns], lambda rows: np.pad(rows, ((0, 0), (columns.start, size - columns.stop)))


def _precision(process: Process, at: Factored) -> tuple[Map, Map]:
    def apply(values: np.ndarray, is_white: bool) -> np.ndarray:
        return root_times(*layout_of(process.graph)[1:], at.factors, np.ascontiguousarray(values.T), is_white).T

    return lambda values: apply(values, False), lambda white: apply(white, True)


class Transport(NamedTuple):
    """The leader's conditional, with the likelihood made normal at its `point`."""

    structure: Structure
    backend: Backend
    inputs: Inputs
    processes: list[Factored]
    point: Point
    factor: Any

    def _precondition(self, rows: np.ndarray) -> np.ndarray:
        return self.backend.solve(self.factor, rows.T).T

    @np.errstate(all="ignore")
    def is_needed(self, member: Member, count: int) -> bool:
        """Whether the members' predictors differ, or a parameter of a likelihood acts like a part of one."""
        probes, likelihood = [member(k) for k in range(min(count, _PROBES))], self.structure.likelihood
        if not all(each.has_predictor_of(self.inputs) for each in probes):
            return True
        theirs = zip(*(sum(each.psi, ()) for each in (self.inputs, probes[0])), strict=True)
        if likelihood.quadratic or all(a is b for a, b in theirs):
            return False
        slopes = np.array([likelihood.derivatives(self.point.eta, each.psi).slope for each in (self.inputs, *probes)])
        # A dispersion pulls each row of its likelihood its own way, in proportion to the slope there. Take that out.
        changes = slopes[1:]
        for rows in likelihood.rows:
            own = slopes[0, rows]
            changes[:, rows] -= np.outer(changes[:, rows] @ own / (own @ own + 1e-300), own)
        pulls = changes @ self.structure.predictor.matrix(self.inputs.predictor)
        return bool((pulls * self._precondition(pulls)).sum(axis=1).max() > _FELT**2)

    def _terms(self, members: Sequence[Inputs], curvature: np.ndarray) -> list[_Term]:
        """The predictor's first. A negative W, which has no root, counts by its size in the noise."""
        structure, root = self.structure, np.sqrt(np.abs(curvature))
        maps: list[tuple[Any, Map, Map]] = [
            _selection(columns, structure.size) for columns in structure.field_columns()
        ]
        maps += [
            _maps(p.residual, [e.residuals[j] for e in members]) for j, p in enumerate(structure.observed) if p.residual
        ]
        return [
            _Term(
                *_maps(structure.predictor, [e.predictor for e in members]), lambda r: curvature * r, lambda r: root * r
            ),
            _Term(*_maps(structure.prior, [e.prior for e in members]), lambda r: r, lambda r: r),
            *(
                _Term(*m, *_precision(process, at))
                for m, process, at in zip(maps, structure.latent + structure.observed, self.processes, strict=True)
            ),
        ]

    def _solve(self, terms: list[_Term], right: np.ndarray) -> np.ndarray:
        """H⁻¹b; NaN where conjugate gradients fail."""
        result, direction = np.zeros((2, *right.shape))
        size, active = np.full(len(right), np.inf), np.ones(len(right), bool)
        for _ in range(_MOST_STEPS):
            step = np.zeros_like(right)
            step[active] = self._precondition(right[active])
            new = (step * right).sum(axis=1)
            if not (active := active & (new > _TOLERANCE**2)).any():
                return result + step + 0 * right
            direction, size = step + np.where(active, new / size, 0)[:, None] * direction, new
            product = sum(term.transposed(term.weigh(term.times(direction))) for term in terms)
            curvature = (direction * product).sum(axis=1)
            length = np.where(active, size / np.where(curvature > 0, curvature, np.nan), 0)[:, None]
            result, right = result + length * direction, right - length * product
        return np.where(active[:, None], np.nan, result)

    @np.errstate(all="ignore")
    def draw(self, members: Sequence[Inputs], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """Each member's mean, and its noise, or None if the leader's serves. Both are NaN where they fail."""
        likelihood, (z, _, _, eta, at_mean) = self.structure.likelihood, self.point
        # While only offsets move the predictor, the members take the leader's H, and one solve serves.
        multipliers = [[each.multipliers for each in (e.predictor, *e.residuals)] for e in (members[0], self.inputs)]
        is_same = all(a is b for a, b in zip(*multipliers, strict=True)) and not (
            self.structure.prior.moves and (members[0].prior.offset != self.inputs.prior.offset).any()
        )
        is_own = likelihood.quadratic and not is_same
        own = [likelihood.derivatives(eta, each.psi) for each in members] if is_own else [at_mean]
        slope, curvature = np.array([each.slope for each in own]), np.array([each.curvature for each in own])
        if is_same:
            members = [each._replace(prior=self.inputs.prior._replace(offset=each.prior.offset)) for each in members]
        terms, means = self._terms(members, curvature), np.tile(z, (len(members), 1))
        solve: Any = self._precondition if is_same else lambda right: self._solve(terms, right)
        means += solve(self._pull(terms, slope, curvature, means))
        if not likelihood.quadratic:
            self._settle(members, terms[0], means, solve)
        if is_same:
            return means, None
        return means, solve(sum(term.transposed(term.root(rng.normal(size=term.times(means).shape))) for term in terms))

    def _pull(self, terms: list[_Term], slope: np.ndarray, curvature: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The gradient of each member's log density at z."""
        predictor, *others = terms
        pull = predictor.transposed(slope + curvature * (self.point.eta - predictor.offset - predictor.times(z)))
        return pull - sum(term.transposed(term.weigh(term.offset + term.times(z))) for term in others)

    def shifted(self, members: Sequence[Inputs]) -> np.ndarray:
        """To first order, the means for the members' offsets and the leader's other inputs."""
        (_, slope, curvature, _), means = self.point.derivatives, np.tile(self.point.z, (len(members), 1))
        terms = self._terms([self.inputs.with_offsets_of(each) for each in members], curvature)
        return means + self._precondition(self._pull(terms, slope, curvature, means))

    def _settle(self, members: Sequence[Inputs], predictor: _Term, means: np.ndarray, solve: Map) -> None:
        """The chord method, for what the normal likelihood misses of each member's own."""
        likelihood, eta, missed = self.structure.likelihood, self.point.eta, 0.0
        plain = likelihood.derivatives(eta, self.inputs.psi)
        for _ in range(_MOST_STEPS):
            etas = np.nan_to_num(predictor.offset + predictor.times(means))
            slopes = np.array(
                [likelihood.derivatives(at, each.psi).slope for at, each in zip(etas, members, strict=True)]
            )
            earlier, missed = missed, slopes - plain.slope + predictor.weigh(etas - eta)
            pull = predictor.transposed(missed - earlier)
            means += (step := solve(np.nan_to_num(pull, posinf=0, neginf=0)) + 0 * pull)
            if not (unsettled := (step * pull).sum(axis=1) > (10 * _TOLERANCE) ** 2).any():
                return
        means[unsettled] = np.nan
