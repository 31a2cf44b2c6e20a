"""What a family must say about itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_blocknngp.process.numerics.exponentials import exponential

LINKS: dict[str, Callable[..., Any]] = {"identity": np.positive, "log": np.log, "logit": special.logit}
INVERSE_LINKS: dict[str, Callable[..., Any]] = {"identity": np.positive, "log": exponential, "logit": special.expit}

HALF_NORMAL_VARIATION = ("InverseGamma", {"alpha": 0.5, "beta": 0.5})  # HalfNormal(1) on 1/√parameter


class Family(NamedTuple):
    """A response's distribution, given its predictor η, the family's `own` parameters by name, and its trials.

    A hurdle's entry describes its positive part, except that its support includes the zeros.
    All but `observe` work on NumPy arrays, and broadcast.
    """

    link: str
    parameters: tuple[str, ...]
    dispersion: str | None  # the parameter that a formula may model, on the log scale
    priors: Callable[[np.ndarray, float], dict[str, tuple[str, dict[str, float]]]]  # of (y, spread)
    support: str
    supports: Callable[[np.ndarray, Any], np.ndarray]  # (y, trials)
    is_count: bool
    is_hurdle: bool
    has_trials: bool
    observe: Callable[..., Any]  # (name, η, own, trials, **options) adds the PyMC likelihood
    moments: Callable[..., tuple[Any, Any]]  # (η, own, trials) to the mean and variance
    log_density: Callable[..., np.ndarray]  # (y, η, own, trials)
    cdf: Callable[..., np.ndarray]  # the same, to P(Y ≤ y)
    simulate: Callable[..., np.ndarray]  # (rng, η, own, trials), using only the methods that `SharedPoints` has too
    rescaled: Callable[..., Any] | None = None  # (unit-free dispersion, own, mean response) to the dispersion

    @property
    def inverse_link(self) -> Callable[..., Any]:
        return INVERSE_LINKS[self.link]

    def has_mass_at(self, y: np.ndarray) -> np.ndarray:
        """Where `log_density` is the logarithm of a probability. A positive measurement that can be 0 has one there."""
        return np.full(len(y), self.is_count) | ((y == 0) & (self.link == "log"))


def shape_of_draws(eta: Any, own: dict[str, Any], trials: Any) -> tuple[int, ...]:
    return np.broadcast(eta, trials, *own.values()).shape


def poisson_draws(rng: Any, mean: Any, size: tuple[int, ...]) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18), size)  # NumPy refuses more
