"""The choice between Laplace's approximation and expectation propagation."""

import warnings
from collections.abc import Callable

import numpy as np

from pymc_blocknngp import budgets
from pymc_blocknngp.engines.hyperposterior import HyperPosterior
from pymc_blocknngp.engines.mode import Mode, find_mode
from pymc_blocknngp.marginal.latent import LatentMarginal
from pymc_blocknngp.marginal.propagation import Propagation

APPROXIMATIONS = ("auto", "laplace", "ep")


def check_approximation(approximation: str) -> None:
    if not isinstance(approximation, str) or approximation not in APPROXIMATIONS:
        raise ValueError(f"approximation must be one of {APPROXIMATIONS}; got {approximation!r}")


def approximation_of(posterior: HyperPosterior) -> str:
    return "exact" if posterior.marginal.exact else "ep" if isinstance(posterior.marginal, Propagation) else "laplace"


@np.errstate(all="ignore")
def refine(posterior: HyperPosterior, hills: list[Mode], wanted: str, advance: Callable[[], None]) -> list[Mode]:
    """Given Laplace's hills, change the posterior's marginal to EP if that is wanted, and return its hills.

    "auto" wants it if it would move the greatest hill's top, as judged by one Newton step.
    """
    laplace, top = posterior.marginal, hills[0]
    if wanted == "laplace" or laplace.exact or not isinstance(laplace, LatentMarginal):
        return hills
    marginal = Propagation(laplace, top.at.state)
    if (reason := marginal.obstacle()) and wanted == "ep":
        raise ValueError(f'approximation="ep" cannot serve this model, which has {reason}; use "auto"')
    if reason or not marginal.is_safe(top.at.state):
        if wanted == "auto":
            return hills
        warnings.warn(
            "expectation propagation may not settle here: the log-likelihood is not concave, or some predictor is "
            'very uncertain. Compare with approximation="laplace"',
            stacklevel=5,
        )
    before, posterior.marginal = posterior.gradient(top.at) if wanted == "auto" else 0, marginal
    at = posterior.evaluate(top.at.theta, top.at)
    shift = 0.0 if at.state is None else np.linalg.norm(top.root.T @ (posterior.gradient(at) - before))
    shift *= 1 + (np.abs(top.root).max(initial=0) > budgets.WIDE_POSTERIOR)
    if wanted == "auto" and not shift > budgets.PROPAGATION_SHIFT:
        posterior.marginal = laplace
        return hills
    return [
        find_mode(posterior, advance, each.at.theta, root=each.root, near=at if each is top else each.at)
        for each in hills
    ]
