"""The marginal of a model in which an observation has two predictors: expectation propagation from the very start.

Laplace's approximation is of no use there. Under a field in the dispersion, the joint mode has the mean follow many
rows closely and their dispersion fall toward zero, far from the posterior's mass, and often there is no mode at all.
"""

import numpy as np

from pymc_blocknngp.inference.marginal.interface import Inputs, Structure
from pymc_blocknngp.inference.marginal.latent import LatentMarginal, LatentState
from pymc_blocknngp.inference.marginal.likelihood import Derivatives
from pymc_blocknngp.inference.marginal.newton import maximise
from pymc_blocknngp.inference.marginal.processes import Factored
from pymc_blocknngp.inference.marginal.propagation import LEAST_SHARE, MOST_SWEEPS, GaussianFactors, Propagation, Sweep

# The first Gaussian factors come from the mode under the likelihood raised to one of these powers. That finds the
# coefficients' scale, and leaves the fields too weak to follow single rows.
_TEMPERINGS = (0.1, 0.01)
_MODE_TOLERANCE = 0.1  # posterior sds to which that mode is found

# A sweep moves the factors a share of the way to their matched values. The share falls after a sweep that raises the
# divergence, but the sweep is kept: the way to the fixed point may lead through states that match worse.
_FIRST_COLD_SHARE = 0.5
_LEAST_KEPT_SHARE = 0.3
_SHARE_FACTOR = 1.4


class PairedPropagation(Propagation):
    """The `Marginal` of expectation propagation that needs no state of Laplace's approximation."""

    def __init__(self, structure: Structure, backend: str) -> None:
        super().__init__(LatentMarginal(structure, backend), state=None)

    def _iterate(self, start: LatentState, log_normaliser: float, tolerance: float, share: float = 1.0) -> Sweep | None:
        """Sweep from a state's Gaussian factors until they settle, and return the best sweep, if there is any."""
        factors = GaussianFactors.of(start)
        current = self._sweep(start, factors, log_normaliser, tolerance)
        if current is None:  # some of their curvatures are negative, and this prior does not outweigh those
            positive = factors._replace(curvature=self.likelihood.positive_curvature(factors.curvature))
            current = self._sweep(start, positive, log_normaliser, tolerance)
        if current is None:
            return None
        best = current
        for _ in range(MOST_SWEEPS):
            if self._has_converged(best, tolerance) or share < LEAST_SHARE:
                break
            factors = GaussianFactors.of(current.state).toward(current.matched, share)
            trial = self._sweep(current.state, factors, log_normaliser, tolerance)
            if trial is None:
                share /= 2
                continue
            if trial.divergence < current.divergence:
                share = min(1, share * _SHARE_FACTOR)
            elif share > _LEAST_KEPT_SHARE:
                share = max(_LEAST_KEPT_SHARE, share / _SHARE_FACTOR**2)
            current = trial
            best = min(best, current, key=lambda sweep: sweep.divergence)
        return best

    def _from_scratch(
        self,
        inputs: Inputs,
        processes: list[Factored],
        near: LatentState | None,
        log_normaliser: float,
        tolerance: float,
    ) -> Sweep | None:
        """Sweep from factors that are made without an earlier state, or return None if there are none."""
        for power in _TEMPERINGS:
            start = self._tempered_start(inputs, processes, power)
            if start is not None:
                if not self.observation_entries:
                    self._find_entries(start)
                return self._iterate(start, log_normaliser, tolerance, _FIRST_COLD_SHARE)
        return None

    def _tempered_start(self, inputs: Inputs, processes: list[Factored], power: float) -> LatentState | None:
        """Return a state at the mode under the likelihood to this power, if it has one. It has no log density yet.

        Its factors have the whole likelihood's curvature, made positive. Their slopes are the tempered ones, which
        balance the prior, so that the first normal posterior has that mode as its mean.
        """

        def tempered(eta: np.ndarray) -> Derivatives:
            return Derivatives(*(power * values for values in self.likelihood.derivatives(eta, inputs.psi)))

        objective = self._objective(inputs, processes, tempered)
        optimum = maximise(objective, self._default_start(inputs), factor=None, tolerance=_MODE_TOLERANCE)
        if optimum is None:
            return None
        derivatives = optimum.point.derivatives
        curvature = self.likelihood.positive_curvature(derivatives.curvature / power)
        point = optimum.point._replace(derivatives=derivatives._replace(curvature=curvature))
        return LatentState(np.nan, inputs, processes, point, optimum.factor)
