"""The choice between Laplace's approximation and expectation propagation."""

import copy
from collections.abc import Callable

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode, find_mode
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.marginal.propagation import Propagation
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.clustering import WIDE_POSTERIOR

PROPAGATION_SHIFT = 0.2  # posterior sds by which Laplace's approximation may be off before "auto" pays for EP

APPROXIMATIONS = ("auto", "laplace", "ep")


def check_approximation(approximation: str) -> None:
    if not isinstance(approximation, str) or approximation not in APPROXIMATIONS:
        raise ValueError(f"approximation must be one of {APPROXIMATIONS}; got {approximation!r}")


def approximation_of(posterior: HyperPosterior) -> str:
    return "exact" if posterior.marginal.exact else "ep" if isinstance(posterior.marginal, Propagation) else "laplace"


def _shift(posterior: HyperPosterior, other: HyperPosterior, top: Mode, at: Evaluation) -> float:
    """The posterior sds by which EP, the `other`, would move θ: from the slope of its difference from Laplace's.

    That grows toward large variances, so in a wide posterior it is also taken between the top and either side.
    """
    if not len(top.root):  # one conditional then costs no more than Laplace's with its corrected mean, and is closer
        return np.inf
    if at.state is None:
        return 0.0
    slopes = np.abs(top.root.T @ (other.gradient(at) - posterior.gradient(top.at)))
    for j, axis in enumerate(top.root.T):
        if np.linalg.norm(slopes) > PROPAGATION_SHIFT:  # it can only grow
            break
        for step in (-2, 2) if np.abs(axis).max() > WIDE_POSTERIOR else ():
            if (there := posterior.evaluate(top.at.theta + step * axis, top.at)).logp > top.at.logp - 8:
                change = other.evaluate(there.theta, there).logp - there.logp - (at.logp - top.at.logp)
                slopes[j] = max(slopes[j], abs(np.nan_to_num(change / step, neginf=0, posinf=0)))
    return float(np.linalg.norm(slopes))


@np.errstate(all="ignore")
def refine(posterior: HyperPosterior, hills: list[Mode], wanted: str, advance: Callable[[], None]) -> list[Mode]:
    """Given Laplace's hills, change the posterior's marginal to EP if that is wanted, and return its hills."""
    laplace, top = posterior.marginal, hills[0]
    if wanted == "laplace" or laplace.exact or not isinstance(laplace, LatentMarginal):
        return hills
    marginal = Propagation(laplace, top.at.state)
    if (reason := marginal.obstacle()) and wanted == "ep":
        raise ValueError(f'approximation="ep" cannot serve this model, which has {reason}; use "auto"')
    if reason or not marginal.is_safe(top.at.state):
        if wanted == "auto":
            return hills
        warn(
            "expectation propagation may not settle here: the log-likelihood is not concave, or some predictor is "
            'very uncertain. Compare with approximation="laplace"'
        )
    other = copy.copy(posterior)
    other.marginal = marginal
    at = other.evaluate(top.at.theta, top.at)
    if wanted == "auto" and not _shift(posterior, other, top, at) > PROPAGATION_SHIFT:
        return hills
    posterior.marginal = marginal
    starts = [at, *(posterior.evaluate(hill.at.theta, hill.at) for hill in hills[1:])]
    pairs = zip(hills, starts, strict=True)
    return [find_mode(posterior, advance, start, root=hill.root, is_measured=True) for hill, start in pairs]
