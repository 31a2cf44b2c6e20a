"""The error of an approximate log-determinant: measuring it, and taking it off. Only its change with θ matters."""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.engines.hyperposterior import Correction, HyperPosterior
from pymc_blocknngp.engines.mode import Mode
from pymc_blocknngp.marginal.latent import LatentMarginal
from pymc_blocknngp.notices import warn

_STEP = 1.5  # posterior sds along each principal axis
_FELT = 0.25  # posterior sds by which the hyperparameters may be moved before there is a warning
_SURE = 0.06  # the standard error of a typical axis's slope, at which no more probes are drawn
_MOST_BATCHES = 8


class Shortfall(NamedTuple):
    """What the log posterior lacks: its `height` at the mode, and each probe's `slopes`, of shape (axes, probes)."""

    height: float
    slopes: np.ndarray

    def shift(self) -> float:
        """The posterior sds by which it moves the mode."""
        return float(np.linalg.norm(self.slopes.mean(axis=1)))

    def standard_error(self) -> float:
        """That of the `shift`."""
        return float(np.sqrt(self.slopes.var(axis=1, ddof=1).sum() / self.slopes.shape[1]))


def _is_iterative(posterior: HyperPosterior) -> bool:
    return isinstance(posterior.marginal, LatentMarginal) and not posterior.marginal.backend.is_exact


def _shortfall(posterior: HyperPosterior, mode: Mode, most_batches: int) -> Shortfall:
    """The same probes serve the mode and a step along each axis. A first batch shows how many are needed."""
    assert isinstance(posterior.marginal, LatentMarginal)
    backend = posterior.marginal.backend
    at_mode = [backend.log_det_errors(mode.at.state.factor)]

    def slopes_along(axis: np.ndarray) -> np.ndarray:
        """As many as there are probes at the mode."""
        for step in (_STEP, -_STEP):
            if there := posterior.evaluate(mode.at.theta + step * axis, mode.at).state:
                changes = [backend.log_det_errors(there.factor, batch) - here for batch, here in enumerate(at_mode)]
                return -0.5 * np.concatenate(changes) / step
        return np.concatenate(at_mode) + np.inf

    def measured() -> Shortfall:
        errors = np.concatenate(at_mode)
        slopes = np.reshape(list(posterior.each(slopes_along, mode.root.T)), (-1, len(errors)))
        return Shortfall(-0.5 * float(errors.mean()), slopes)

    first = measured()
    needed = np.nan_to_num(first.standard_error() ** 2 / (max(len(mode.root), 1) * _SURE**2))
    batches = int(np.clip(np.round(needed), 1, most_batches))
    if batches == 1:
        return first
    at_mode += [backend.log_det_errors(mode.at.state.factor, batch) for batch in range(1, batches)]
    return measured()


def _warn(shift: float) -> None:
    warn(
        f"the iterative back end's log-determinant may move the hyperparameters by {shift:.2f} posterior sds. Use "
        'backend="builtin", or a graph with a larger block_size and n_neighbors'
    )


def correct_determinant(posterior: HyperPosterior, hills: list[Mode]) -> tuple[list[Mode], float | None]:
    """Add the shortfall at the highest hill to the posterior. Returns the hills under it, and the error that is left.

    That error is None for an exact back end. A correction that is large cannot be trusted to be linear, so a tenth of
    it counts as error too.
    """
    if not _is_iterative(posterior):
        return hills, None
    top = hills[0]
    shortfall = _shortfall(posterior, top, _MOST_BATCHES)
    shift, noise = shortfall.shift(), shortfall.standard_error()
    if not np.isfinite(shift):
        _warn(np.inf)
        return hills, np.inf
    signal = 1 - noise**2 / shift**2 if shift > noise else 0.0  # the share of the slopes that is not the probes' noise
    correction = Correction(top.at.theta, top.root, shortfall.height, signal * shortfall.slopes.mean(axis=1))
    posterior.correction = correction
    error = float(np.hypot(min(shift, noise) / np.sqrt(max(len(top.root), 1)), 0.1 * shift))
    if error > _FELT:
        _warn(error)
    raised = [hill.at._replace(logp=hill.at.logp + correction.value(hill.at.theta)) for hill in hills]
    return [hill._replace(at=at) for hill, at in zip(hills, raised, strict=True)], error


def uncorrected_error(posterior: HyperPosterior, mode: Mode) -> float | None:
    """For a sampler, which uses the log-determinant as it is: the posterior sds by which that moves the mode."""
    if not _is_iterative(posterior):
        return None
    shortfall = _shortfall(posterior, mode, most_batches=1)
    shift = shortfall.shift()
    if not np.isfinite(shift) or shift - 2 * shortfall.standard_error() > _FELT:
        _warn(shift)
    return shift


def backend_record(posterior: HyperPosterior, error: float | None) -> dict[str, str | float]:
    """The trace's attributes that describe the back end."""
    name = posterior.marginal.backend_name if isinstance(posterior.marginal, LatentMarginal) else "none"
    return {"backend": name} if error is None else {"backend": name, "backend_error": error}
