"""The error of an approximate log-determinant: measuring it, and taking it off. Only its change with θ matters."""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Correction, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.notices import warn

_STEP = 1.5  # posterior sds along each principal axis
_FELT = 0.25  # posterior sds by which the hyperparameters may be moved before there is a warning
_SURE = 0.06  # the standard error of a typical axis's slope, at which no more probes are drawn
_MOST_BATCHES = 8
_TRIAL_AXES = 2
_SHORT_AXIS = 0.2  # a posterior sd in θ
_OFF_CENTRE = 0.3  # posterior sds; a mode that is closer is not worth another evaluation
_HEIGHT_BATCHES = 5  # the marginal likelihood has the probes' whole noise, of which a slope has only a small part


class Shortfall(NamedTuple):
    """What the log posterior lacks: its `height` at the mode, and each probe's `slopes`, of shape (axes, probes).

    `tilts` are the slopes that it has already, as its values along each axis give them for a standard normal's shape.
    """

    height: float
    slopes: np.ndarray
    tilts: np.ndarray

    def shift(self) -> float:
        """The posterior sds by which it moves the mode."""
        return float(np.linalg.norm(self.slopes.mean(axis=1)))

    def standard_error(self) -> float:
        """That of the `shift`."""
        return float(np.sqrt(self.slopes.var(axis=1, ddof=1).sum() / self.slopes.shape[1]))


def _is_iterative(posterior: HyperPosterior) -> bool:
    return isinstance(posterior.marginal, LatentMarginal) and not posterior.marginal.backend.is_exact


def _shortfall(posterior: HyperPosterior, mode: Mode, most_batches: int) -> Shortfall:
    """The same probes serve the mode and a step along each axis. The first axes show how many are needed."""
    assert isinstance(posterior.marginal, LatentMarginal)
    backend = posterior.marginal.backend
    at_mode = [backend.log_det_errors(mode.at.state.factor)]

    axes, tilts = mode.root.T, np.zeros(len(mode.root))

    def slopes_along(axis: int, first_batch: int = 0) -> np.ndarray:
        """One for each probe at the mode, from that batch on."""
        for step in (_STEP, -_STEP):
            there = posterior.evaluate(mode.at.theta + step * axes[axis], mode.at)
            if there.state is not None:
                tilts[axis] = (there.logp - mode.at.logp) / step + step / 2
                batches = range(first_batch, len(at_mode))
                changes = [backend.log_det_errors(there.state.factor, batch) - at_mode[batch] for batch in batches]
                return -0.5 * np.concatenate(changes) / step
        return np.concatenate(at_mode[first_batch:]) + np.inf

    first_axes, other_axes = range(len(axes))[:_TRIAL_AXES], range(len(axes))[_TRIAL_AXES:]
    trial = list(posterior.each(slopes_along, first_axes))
    variance = np.mean([slopes.var(ddof=1) / len(slopes) for slopes in trial]) if trial else 0.0
    batches = int(np.clip(np.floor(np.nan_to_num(variance) / _SURE**2), 1, most_batches))
    at_mode += posterior.each(lambda batch: backend.log_det_errors(mode.at.state.factor, batch), range(1, batches))
    if batches > 1:
        more = posterior.each(lambda axis: slopes_along(axis, first_batch=1), first_axes)
        trial = [np.append(first, rest) for first, rest in zip(trial, more, strict=True)]
    errors = np.concatenate(at_mode)
    slopes = [*trial, *posterior.each(slopes_along, other_axes)]
    further = range(batches, min(_HEIGHT_BATCHES, most_batches) if backend.is_stochastic else 0)
    for_height = posterior.each(lambda batch: backend.log_det_errors(mode.at.state.factor, batch), further)
    height = -0.5 * float(np.concatenate([errors, *for_height]).mean())
    return Shortfall(height, np.reshape(slopes, (-1, len(errors))), tilts)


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
    top, *others = (hill._replace(at=at) for hill, at in zip(hills, raised, strict=True))
    if posterior.has_noisy_gradient:
        top = _recentred(posterior, top, shortfall.tilts + correction.slopes)
    return [top, *others], error


def _recentred(posterior: HyperPosterior, mode: Mode, slopes: np.ndarray) -> Mode:
    """A Newton step along slopes that come from values, since a noisy gradient leaves the mode up to an sd off.

    The slopes along a long ridge mistake its skew for a tilt, so the step is taken only along the short axes.
    """
    axes, lengths, turn = np.linalg.svd(mode.root)
    step = (turn @ slopes) * (lengths < _SHORT_AXIS)
    if np.linalg.norm(step) < _OFF_CENTRE:
        return mode
    moved = posterior.evaluate(mode.at.theta + axes @ (lengths * step), mode.at)
    return mode._replace(at=moved) if moved.logp > mode.at.logp else mode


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
