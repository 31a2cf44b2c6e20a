"""Drawing the fields and coefficients from the normal conditional of one latent state."""

import math
from collections.abc import Callable

import numpy as np

from pymc_blocknngp.inference.marginal.interface import ALL, Inputs, Member, Selection
from pymc_blocknngp.inference.marginal.transport import Transport

_FEW_UNKNOWNS = 64  # when no more are wanted, a solve for each gives their covariance, and draws need no solve
_BATCH_VALUES = 1 << 22  # in a batch of draws that each have their own design; the work takes several copies of them
_ZERO_EIGENVALUE = 1e-13  # an eigenvalue of a correlation matrix up to this is taken as zero


class LatentSampler:
    """The `Sampler` for N(mean, H⁻¹), the conditional of a cluster's representative, which `transport` holds.

    `draw_separately` returns one draw for other inputs from a factorisation of their own. It serves the members of the
    cluster that are too far from the representative to be carried. `paired` noise comes in opposite pairs.
    """

    def __init__(
        self,
        transport: Transport,
        draw_separately: Callable[[Inputs], np.ndarray],
        rng: np.random.Generator,
        paired: bool,
    ) -> None:
        self.transport = transport
        self.draw_separately = draw_separately
        self.rng = rng
        self.paired = paired
        self._roots: dict[tuple[int, ...], np.ndarray] = {}

    def __call__(self, count: int, member: Member | None = None, wanted: Selection = ALL) -> np.ndarray:
        """Return `count` draws of z at its `wanted` entries, one in each row; with a `member`, each for its inputs."""
        if member is None or not self.transport.is_needed(member, count):
            return self._shared_draws(count, wanted)
        structure = self.transport.structure
        value_count = count * (structure.size + len(structure.predictor.columns))
        batch_count = min(count, math.ceil(value_count / _BATCH_VALUES))
        draws = []
        for batch in np.array_split(np.arange(count), batch_count):
            members = [member(number) for number in batch.tolist()]
            draws.append(self._carried_draws(members)[:, wanted])
        return np.vstack(draws)

    def _noise(self, count: int) -> np.ndarray:
        """Return `count` draws from N(0, H⁻¹), one in each row."""
        backend = self.transport.backend
        if not self.paired:
            return backend.noise(self.transport.factor, count, self.rng).T
        half = backend.noise(self.transport.factor, (count + 1) // 2, self.rng).T
        return np.vstack([half, -half])[:count]

    def _shared_draws(self, count: int, wanted: Selection) -> np.ndarray:
        """Return draws from the representative's own conditional."""
        mean = self.transport.point.z
        if isinstance(wanted, slice) or len(wanted) > _FEW_UNKNOWNS:
            return (mean + self._noise(count))[:, wanted]
        white = self.rng.normal(size=(count, len(wanted)))
        if not len(wanted):
            return white
        entries = tuple(wanted)
        if entries not in self._roots:
            self._roots[entries] = self._covariance_root(entries)
        return mean[wanted] + white @ self._roots[entries].T

    def _covariance_root(self, entries: tuple[int, ...]) -> np.ndarray:
        """Return an R for which RRᵀ is the covariance of these entries of z.

        It is their sds times the symmetric root of their correlation matrix. A Cholesky factor would not serve, since
        that matrix is singular if some of them sum to zero.
        """
        unit_vectors = np.zeros((self.transport.structure.size, len(entries)))
        unit_vectors[entries, np.arange(len(entries))] = 1
        covariance = self.transport.backend.solve(self.transport.factor, unit_vectors)[list(entries)]
        sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        root_eigenvalues = np.sqrt(np.where(eigenvalues > _ZERO_EIGENVALUE, eigenvalues, 0))
        return sds[:, None] * (eigenvectors * root_eigenvalues) @ eigenvectors.T

    def _carried_draws(self, members: list[Inputs]) -> np.ndarray:
        """Return one draw of the whole of z from each member's own conditional."""
        means, noise = self.transport.draw(members, self.rng)
        if noise is None:
            noise = self._noise(len(members))
        draws = means + noise
        for failed in np.flatnonzero(~np.isfinite(draws).all(axis=1)):
            draws[failed] = self.draw_separately(members[failed])
        return draws
