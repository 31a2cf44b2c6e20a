"""Carrying draws from one point's conditional to those of nearby points, at which the predictor differs.

Like draws share a factorisation. Where a hyperparameter multiplies the field or adds to the predictor, a field
drawn for the leader would not fit the data under a member's own value. So each member gets the mean of its own
conditional, and noise H⁻¹b, where b has covariance H. Conjugate gradients on the leader's factor make the solves.
Only the field's prior precision stays the leader's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.marginal.interface import Inputs, same_predictor
from pymc_blocknngp.numerics.cliques import root_times

if TYPE_CHECKING:
    from pymc_blocknngp.marginal.latent import LatentMarginal, LatentState

_TOLERANCE = 0.05  # of the whole of z, in posterior sds
_MOST_STEPS = 40
_FELT = 3.0  # posterior sds by which the likelihood's own parameters must move z before members are carried


class _Members:
    """The members' conditionals, with the likelihood made normal at the leader's predictor. A row a member."""

    def __init__(self, marginal: LatentMarginal, state: LatentState, members: Sequence[Inputs]) -> None:
        self.marginal, self.state, self.members = marginal, state, members
        leader, point, self.design = state.inputs, state.point, marginal.design(state.inputs)
        is_shared = all(each.weights is leader.weights for each in members)
        self.designs = None if is_shared else sp.block_diag([marginal.design(each) for each in members], "csr")
        found = [marginal.likelihood.derivatives(point.eta, each.psi) for each in members if marginal.exact]
        self.slope = np.array([each.slope for each in found or [point.derivatives]])
        self.curvature = np.array([each.curvature for each in found or [point.derivatives]])
        self.offset = np.array([each.offset for each in members])
        self.precision = np.array([each.prior_precision for each in members])
        self.is_same = is_shared and (self.curvature == point.derivatives.curvature).all()
        self.is_same &= (self.precision == leader.prior_precision).all()

    def times(self, z: np.ndarray) -> np.ndarray:
        return (self.design @ z.T).T if self.designs is None else (self.designs @ z.ravel()).reshape(len(z), -1)

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        if self.designs is None:
            return (self.design.T @ rows.T).T
        return (self.designs.T @ rows.ravel()).reshape(len(rows), -1)

    def change(self, z: np.ndarray) -> np.ndarray:
        """(H − H₀)z."""
        leaders = self.design.T @ (self.state.point.derivatives.curvature[:, None] * (self.design @ z.T))
        result, n = self.transposed(self.curvature * self.times(z)) - leaders.T, self.marginal.sites
        result[:, n:] += (self.precision - self.state.inputs.prior_precision) * z[:, n:]
        return result

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draws from N(0, H⁻¹). A negative W, which has no root, counts by its size."""
        count, n, layout = len(self.members), self.marginal.sites, self.marginal.layout
        right = self.transposed(np.sqrt(np.abs(self.curvature)) * rng.normal(size=self.offset.shape))
        right[:, :n] += root_times(*layout[1:], self.state.factors, rng.normal(size=(n, count)), True).T
        right[:, n:] += np.sqrt(self.precision) * rng.normal(size=self.precision.shape)
        return self.solve(right)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """H⁻¹b by conjugate gradients on the leader's factor; NaN where they fail. H₀p follows by recurrence."""
        if self.is_same:
            return self.marginal.pattern.solve(self.state.factor, right.T).T
        result, residual, (direction, pulled) = np.zeros_like(right), right.copy(), np.zeros((2, *right.shape))
        size, active = np.full(len(right), np.inf), np.arange(len(right))
        for _ in range(_MOST_STEPS):
            step = self.marginal.pattern.solve(self.state.factor, residual[active].T).T
            new = (step * residual[active]).sum(axis=1)
            ratio, size[active] = (new / size[active])[:, None], new
            direction[active] = step + ratio * direction[active]
            pulled[active] = residual[active] + ratio * pulled[active]
            if not len(active := active[new > 0]):
                return result
            product = (pulled + self.change(direction))[active]
            curvature = (direction[active] * product).sum(axis=1)
            length = (size[active] / np.where(curvature > 0, curvature, np.nan))[:, None]
            result[active] += length * direction[active]
            residual[active] -= length * product
            if not len(active := active[size[active] > _TOLERANCE**2]):
                return result
        result[active] = np.nan
        return result

    def means(self) -> np.ndarray:
        """Each member's mean: one solve for a Normal likelihood, and the chord method for others."""
        (z, _, _, eta, at_mean), leader, n = self.state.point, self.state.inputs, self.marginal.sites
        means, likelihood = np.tile(z, (len(self.members), 1)), self.marginal.likelihood
        pull = self.transposed(self.slope + self.curvature * (eta - self.offset - self.times(means)))
        pull -= self.design.T @ at_mean.slope
        pull[:, n:] += leader.prior_precision * (z[n:] - leader.prior_mean)
        pull[:, n:] -= self.precision * (z[n:] - np.array([each.prior_mean for each in self.members]))
        means += self.solve(pull)
        if self.marginal.exact:
            return means
        plain, missed = likelihood.derivatives(eta, leader.psi), 0.0
        for _ in range(_MOST_STEPS):
            etas = np.nan_to_num(self.offset + self.times(means))
            slopes = [likelihood.derivatives(each, own.psi).slope for each, own in zip(etas, self.members, strict=True)]
            earlier, missed = missed, np.array(slopes) - plain.slope + self.curvature * (etas - eta)
            pull = self.transposed(missed - earlier)
            step = self.solve(np.nan_to_num(pull, posinf=0, neginf=0)) + 0 * pull
            means += step
            if not (unsettled := (step * pull).sum(axis=1) > (4 * _TOLERANCE) ** 2).any():
                break
        means[unsettled] = np.nan
        return means


def needs_transport(marginal: LatentMarginal, state: LatentState, probes: Sequence[Inputs]) -> bool:
    """Whether the predictor differs at some members, or a parameter of the likelihood acts like a part of it."""
    leader, eta = state.inputs, state.point.eta
    if not all(same_predictor(each, leader) for each in probes):
        return True
    if marginal.exact or all(a is b for each in probes for a, b in zip(each.psi, leader.psi, strict=True)):
        return False
    slopes = np.array([marginal.likelihood.derivatives(eta, each.psi).slope for each in (leader, *probes)])
    # A dispersion pulls each row its own way, in proportion to the slope there. Take that part out.
    changes = slopes[1:] - np.outer(slopes[1:] @ slopes[0] / (slopes[0] @ slopes[0] + 1e-300), slopes[0])
    pulls = marginal.design(leader).T @ changes.T
    return bool((pulls * marginal.pattern.solve(state.factor, pulls)).sum(axis=0).max() > _FELT**2)


@np.errstate(all="ignore")
def transported(
    marginal: LatentMarginal, state: LatentState, members: Sequence[Inputs], noise: np.ndarray,
    own: Callable[[Inputs], np.ndarray], rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """Draws of z, a row a member, from `noise` with the leader's covariance.

    `own` draws from a member's own factorisation, for the few that lie too far to be carried.
    """
    found = _Members(marginal, state, members)
    result = found.means() + (noise if found.is_same else found.noise(rng))
    for k in np.flatnonzero(~np.isfinite(result).all(axis=1)):
        result[k] = own(members[k])
    return result
