"""Measuring the error of the iterative back end's log-determinant, and correcting the log posterior for it.

The log posterior has the term −½ log|H|, so it lacks −½ times whatever the log-determinant leaves out. Random probes,
which come in batches, estimate that. Only its change with θ moves the posterior, so it is measured at the mode and at a
step along each axis. Its value at the mode matters to the marginal likelihood alone.
"""

import functools
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Correction, Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.notices import warn

# The step along each principal axis, in posterior sds.
_STEP = 1.5
# The number of axes that are measured first, to show how many probes are needed.
_TRIAL_AXES = 2
# The standard error of a typical axis's slope at which no more probes are drawn.
_TARGET_STANDARD_ERROR = 0.06
# The most batches of probes that INLA draws.
_MOST_BATCHES = 8
# The batches for the value at the mode. The marginal likelihood has the probes' whole noise, of which a slope has only
# a small part.
_HEIGHT_BATCHES = 5

# The posterior sds by which the hyperparameters may be moved before there is a warning.
_TOLERATED_SHIFT = 0.25
# A large correction cannot be trusted to be linear, so this share of it counts as error.
_NONLINEAR_SHARE = 0.1
# The mode is centred again only along axes whose posterior sd in θ is under this.
_RECENTRED_AXIS_SD = 0.2
# A mode that is off by fewer posterior sds than this is not worth another evaluation.
_LEAST_RECENTRING = 0.3


class MissingTerm(NamedTuple):
    """Measurements of the term that the log posterior lacks. Slopes are for a step of one posterior sd.

    `height` is the term's value at the mode. `slopes` has each probe's estimate of its slope along each axis, with the
    shape (axes, probes). `posterior_slopes`, of shape (axes,), are those that the log posterior has without the term.
    """

    height: float
    slopes: np.ndarray
    posterior_slopes: np.ndarray

    def shift(self) -> float:
        """Return the posterior sds by which the term moves the mode, which is the length of its mean slope."""
        return float(np.linalg.norm(self.slopes.mean(axis=1)))

    def standard_error(self) -> float:
        """Return the standard error of the `shift`."""
        n_probes = self.slopes.shape[1]
        return float(np.sqrt(self.slopes.var(axis=1, ddof=1).sum() / n_probes))


class _AxisSlopes(NamedTuple):
    """The slopes along one axis: of the missing term, by each probe, and of the log posterior without that term."""

    by_probe: np.ndarray
    of_posterior: float


def correct_determinant(posterior: HyperPosterior, modes: list[Mode]) -> tuple[list[Mode], float | None]:
    """Measure the missing term at the main mode, and add it to the posterior as its `correction`.

    Returns the modes of the corrected posterior, and the posterior sds by which a hyperparameter may still be off. That
    error combines the probes' noise with a share of the correction, and is None for an exact back end.
    """
    if not _is_iterative(posterior):
        return modes, None
    main_mode = modes[0]
    missing = _measure_missing_term(posterior, main_mode, _MOST_BATCHES)
    shift = missing.shift()
    noise = missing.standard_error()
    if not np.isfinite(shift):
        _warn_of_shift(np.inf)
        return modes, np.inf

    # The slopes are shrunk to the share of them that is not the probes' noise.
    signal = 1 - noise**2 / shift**2 if shift > noise else 0.0
    correction = Correction(
        centre=main_mode.at.theta,
        root=main_mode.root,
        height=missing.height,
        slopes=signal * missing.slopes.mean(axis=1),
    )
    posterior.correction = correction
    noise_per_axis = min(shift, noise) / np.sqrt(max(len(main_mode.root), 1))
    error = float(np.hypot(noise_per_axis, _NONLINEAR_SHARE * shift))
    if error > _TOLERATED_SHIFT:
        _warn_of_shift(error)

    corrected_modes = []
    for mode in modes:
        logp = mode.at.logp + correction.value(mode.at.theta)
        corrected_modes.append(mode._replace(at=mode.at._replace(logp=logp)))
    if posterior.has_noisy_gradient:
        corrected_modes[0] = _recentred(posterior, corrected_modes[0], missing.posterior_slopes + correction.slopes)
    return corrected_modes, error


def uncorrected_error(posterior: HyperPosterior, mode: Mode) -> float | None:
    """Return the posterior sds by which the log-determinant moves the mode, for a sampler that uses it as it is.

    It warns if that is too much by two standard errors. The result is None for an exact back end.
    """
    if not _is_iterative(posterior):
        return None
    missing = _measure_missing_term(posterior, mode, most_batches=1)
    shift = missing.shift()
    if not np.isfinite(shift) or shift - 2 * missing.standard_error() > _TOLERATED_SHIFT:
        _warn_of_shift(shift)
    return shift


def backend_record(posterior: HyperPosterior, error: float | None) -> dict[str, str | float]:
    """Return the trace's attributes that describe the back end."""
    record: dict[str, str | float] = {"backend": "none"}
    if isinstance(posterior.marginal, LatentMarginal):
        record["backend"] = posterior.marginal.backend_name
    if error is not None:
        record["backend_error"] = error
    return record


def _is_iterative(posterior: HyperPosterior) -> bool:
    return isinstance(posterior.marginal, LatentMarginal) and not posterior.marginal.backend.is_exact


def _measure_missing_term(posterior: HyperPosterior, mode: Mode, most_batches: int) -> MissingTerm:
    """Measure the missing term at the mode and at a step along each axis.

    The same probes serve every point, so most of their noise cancels from the slopes. One batch on the first few axes
    shows how many batches are needed.
    """
    all_axes = range(len(mode.root))
    trial_axes = all_axes[:_TRIAL_AXES]
    other_axes = all_axes[_TRIAL_AXES:]
    probe_mode = functools.partial(_log_det_errors, posterior, mode.at)
    errors_at_mode = [probe_mode(0)]

    def measure(axes: range, batches: range) -> list[_AxisSlopes]:
        return list(posterior.map(lambda axis: _slopes_along(posterior, mode, axis, errors_at_mode, batches), axes))

    measured = measure(trial_axes, batches=range(1))
    n_batches = _batches_needed(measured, most_batches)
    if n_batches > 1:
        later_batches = range(1, n_batches)
        errors_at_mode.extend(posterior.map(probe_mode, later_batches))
        measured = [
            _AxisSlopes(np.append(first.by_probe, later.by_probe), later.of_posterior)
            for first, later in zip(measured, measure(trial_axes, later_batches), strict=True)
        ]
    measured += measure(other_axes, batches=range(n_batches))
    n_probes = sum(len(errors) for errors in errors_at_mode)

    if posterior.has_noisy_gradient:  # the log-determinant itself then comes from probes
        errors_at_mode.extend(posterior.map(probe_mode, range(n_batches, min(_HEIGHT_BATCHES, most_batches))))
    return MissingTerm(
        height=-0.5 * float(np.concatenate(errors_at_mode).mean()),
        slopes=np.reshape([slopes.by_probe for slopes in measured], (-1, n_probes)),
        posterior_slopes=np.array([slopes.of_posterior for slopes in measured]),
    )


def _log_det_errors(posterior: HyperPosterior, evaluation: Evaluation, batch: int) -> np.ndarray:
    """Return what the log-determinant leaves out at an evaluation, as each probe of a batch estimates it."""
    assert isinstance(posterior.marginal, LatentMarginal)
    return posterior.marginal.backend.log_det_errors(evaluation.state.factor, batch)


def _slopes_along(
    posterior: HyperPosterior, mode: Mode, axis: int, errors_at_mode: list[np.ndarray], batches: range
) -> _AxisSlopes:
    """Measure the slopes along an axis with these batches of probes, given each batch's errors at the mode.

    The step goes forward, or backward if the density is zero there. If it is zero on both sides, the probes' slopes are
    infinite. The log posterior's slope b assumes a standard normal's shape, which changes by bs − s²/2 over a step s.
    """
    for step in (_STEP, -_STEP):
        stepped = posterior.evaluate(mode.at.theta + step * mode.root[:, axis], near=mode.at)
        if stepped.state is not None:
            changes = [_log_det_errors(posterior, stepped, batch) - errors_at_mode[batch] for batch in batches]
            return _AxisSlopes(
                by_probe=-0.5 * np.concatenate(changes) / step,
                of_posterior=(stepped.logp - mode.at.logp) / step + step / 2,
            )
    n_probes = sum(len(errors_at_mode[batch]) for batch in batches)
    return _AxisSlopes(by_probe=np.full(n_probes, np.inf), of_posterior=0.0)


def _batches_needed(trials: list[_AxisSlopes], most_batches: int) -> int:
    """Return the number of batches that brings a typical slope's standard error to its target, given one batch."""
    if not trials:
        return 1
    variance = np.mean([trial.by_probe.var(ddof=1) / len(trial.by_probe) for trial in trials])
    needed = np.floor(np.nan_to_num(variance) / _TARGET_STANDARD_ERROR**2)
    return int(np.clip(needed, 1, most_batches))


def _recentred(posterior: HyperPosterior, mode: Mode, slopes: np.ndarray) -> Mode:
    """Move the mode by a Newton step along `slopes` that come from values, if that raises the density.

    A noisy gradient leaves the mode up to an sd off. The slopes along a long ridge mistake its skew for a tilt, so the
    step is taken only along the short principal axes.
    """
    axes, sds, rotation = np.linalg.svd(mode.root)
    step = np.where(sds < _RECENTRED_AXIS_SD, rotation @ slopes, 0.0)
    if np.linalg.norm(step) < _LEAST_RECENTRING:
        return mode
    moved = posterior.evaluate(mode.at.theta + axes @ (sds * step), near=mode.at)
    if moved.logp > mode.at.logp:
        return mode._replace(at=moved)
    return mode


def _warn_of_shift(shift: float) -> None:
    """Warn that the log-determinant may move the hyperparameters by so many posterior sds."""
    warn(
        f"the iterative back end's log-determinant may move the hyperparameters by {shift:.2f} posterior sds. Use "
        'backend="builtin", or a graph with a larger block_size and n_neighbors'
    )
