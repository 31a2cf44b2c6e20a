"""The correlation in time, ρ, of an "ar1" field or term, as a variable of the model.

ρ is the correlation across one unit of time. If the surveys are days apart and time counts in years, or in
nanoseconds, ρ is too close to 0 or 1 for a float to hold. The model then samples `step_rho`, the correlation across a
typical step between surveys, and ρ is derived from it. The prior is the same: ρ ~ Beta(step, 1) makes ρ^step uniform.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_blocknngp.adapters.bridge.symbolic import Tensor
from pymc_blocknngp.regression.priors import Prior

_SAFE_STEPS = (0.1, 1e6)  # within these, ρ keeps the digits of any correlation across a step from 1e-30 to 0.999
_MOST_TYPICAL_STEPS = 20  # across the whole span of times, for times that are all but continuous


class _LogRate(Transform):
    """log(−log ρ), on which a change of the unit of time is a mere shift."""

    name = "lograte"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(-pt.log(value))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.exp(-pt.exp(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value - pt.exp(value)


def typical_step(times: np.ndarray) -> float:
    """Return the usual gap between surveys."""
    if not np.ptp(times):
        return 1.0
    median_gap = float(np.median(np.diff(np.unique(times))))
    return max(median_gap, float(np.ptp(times)) / _MOST_TYPICAL_STEPS)


def step_name(name: str) -> str:
    """Return the name of the correlation across a step, from that of ρ."""
    return f"{name.removesuffix('rho')}step_rho"


def extreme_step(prior: Prior) -> float | None:
    """Return the step across which the correlation is sampled, or None if ρ itself is."""
    is_uniform_across_a_step = prior.name == "Beta" and prior.arguments.get("beta") == 1
    if not is_uniform_across_a_step or np.ndim(prior.arguments.get("alpha", [])):
        return None
    step = prior.arguments["alpha"]
    if step <= 0 or _SAFE_STEPS[0] <= step <= _SAFE_STEPS[1]:
        return None
    return step


def add_rho(name: str, prior: Prior) -> None:
    """Add ρ to the present model."""
    step = extreme_step(prior)
    if step is not None:
        step_rho = pm.Beta(step_name(name), 1.0, 1.0, default_transform=_LogRate(), initval=0.5)
        pm.Deterministic(name, step_rho ** np.float64(1 / step))
    elif prior.name == "Beta":
        alpha, beta = (np.asarray(prior.arguments.get(key, 1.0)) for key in ("alpha", "beta"))
        prior.add(name, default_transform=_LogRate(), initval=np.exp(-np.log1p(beta) / alpha))
    elif np.any(np.asarray(prior.arguments.get("lower", 0)) < 0):
        raise ValueError(f"the prior of '{name}' must lie between 0 and 1, as times may be uneven; got {prior}")
    else:
        prior.add(name)


def decay_rate(model: pm.Model, name: str, prior: Prior) -> Tensor:
    """Return −log ρ, by which the logarithm of the correlation falls in one unit of time."""
    step = extreme_step(prior)
    if step is None:
        return -pt.log(model[name])
    return -pt.log(model[step_name(name)]) / np.float64(step)
