"""Whether the error of an approximate log-determinant could move the posterior. Only its change with θ matters."""

import numpy as np

from pymc_blocknngp.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.engines.mode import Mode
from pymc_blocknngp.marginal.latent import LatentMarginal
from pymc_blocknngp.notices import warn

_STEP = 1.5  # posterior sds along each principal axis
_FELT = 0.25  # posterior sds, beyond two standard errors of the estimate, from which there is a warning


def backend_record(posterior: HyperPosterior, mode: Mode) -> dict[str, str | float]:
    """The trace's attributes: the back end, and for the iterative one the sds by which it moves the mode."""
    if not isinstance(marginal := posterior.marginal, LatentMarginal):
        return {"backend": "none"}
    if marginal.backend_name != "iterative":
        return {"backend": marginal.backend_name}
    here = marginal.backend.log_det_errors(mode.at.state.factor)

    def slope(axis: np.ndarray) -> np.ndarray:
        for step in (_STEP, -_STEP):
            if there := posterior.evaluate(mode.at.theta + step * axis, mode.at).state:
                return (marginal.backend.log_det_errors(there.factor) - here) / (2 * step)
        return here + np.inf

    found = np.reshape(list(posterior.each(slope, mode.root.T)), (-1, len(here)))
    shift = float(np.linalg.norm(found.mean(axis=1)))
    if not np.isfinite(shift) or shift - 2 * np.sqrt(found.var(axis=1, ddof=1).sum() / len(here)) > _FELT:
        warn(
            f"the iterative back end's log-determinant may move the hyperparameters by {shift:.2f} posterior sds. Use "
            'backend="builtin", or a graph with a larger block_size and n_neighbors'
        )
    return {"backend": marginal.backend_name, "backend_error": shift}
