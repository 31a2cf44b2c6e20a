"""The choice between Laplace's approximation and expectation propagation (EP)."""

import copy

import numpy as np

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Advance, Mode, find_mode
from pymc_blocknngp.inference.marginal.latent import LatentMarginal
from pymc_blocknngp.inference.marginal.propagation import Propagation
from pymc_blocknngp.inference.structure.predictor import USE_NUTS
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.distribution.clustering import WIDE_POSTERIOR

APPROXIMATIONS = ("auto", "laplace", "ep")

# The posterior sds by which Laplace's approximation may be off before "auto" pays for EP.
PROPAGATION_SHIFT = 0.2
# The steps from the mode, in posterior sds, at which the two approximations are also compared along a wide axis.
_SIDE_STEPS = (-2, 2)
# Such a point is ignored if its log density is so far under the mode's.
_NEGLIGIBLE_DIFFERENCE = 8


def check_approximation(approximation: str) -> None:
    if not isinstance(approximation, str) or approximation not in APPROXIMATIONS:
        raise ValueError(f"approximation must be one of {APPROXIMATIONS}; got {approximation!r}")


def approximation_of(posterior: HyperPosterior) -> str:
    """Return the name of the approximation that the posterior uses, for the trace's attributes."""
    if posterior.marginal.exact:
        return "exact"
    if isinstance(posterior.marginal, Propagation):
        return "ep"
    return "laplace"


@np.errstate(all="ignore")
def switch_to_ep_if_needed(
    posterior: HyperPosterior, modes: list[Mode], approximation: str, advance: Advance, roughly: bool = False
) -> list[Mode]:
    """Replace the posterior's marginal by EP if the `approximation` calls for it, and return its modes after that.

    The `modes` are those under Laplace's approximation, with the main one first. An exact marginal stays.
    Otherwise "ep" switches, or raises if EP cannot serve the model. "auto" switches if EP is safe, and either there is
    no θ or EP would move it by more than `PROPAGATION_SHIFT` posterior sds. `roughly` is as in `find_mode`.
    """
    laplace = posterior.marginal
    if isinstance(laplace, Propagation):  # pairs of predictors have it from the start
        _check_pairs(laplace, modes[0], approximation)
        return modes
    if approximation == "laplace" or laplace.exact or not isinstance(laplace, LatentMarginal):
        return modes
    main_mode, *other_modes = modes
    propagation = Propagation(laplace, main_mode.at.state)
    obstacle = propagation.obstacle()
    if obstacle and approximation == "ep":
        raise ValueError(f'approximation="ep" cannot serve this model, which has {obstacle}; use "auto"')
    if obstacle or not _is_safe(posterior, propagation, main_mode):
        if approximation == "auto":
            return modes
        warn(
            "expectation propagation may not settle here: the log-likelihood is not concave, or some predictor is "
            'very uncertain. Compare with approximation="laplace"'
        )

    ep_posterior = copy.copy(posterior)  # the copy shares the counter of evaluations
    ep_posterior.marginal = propagation
    ep_at_mode = ep_posterior.evaluate(main_mode.at.theta, near=main_mode.at)
    if approximation == "auto":
        shift = _shift_under_ep(posterior, ep_posterior, main_mode, ep_at_mode)
        if np.isnan(shift) or shift <= PROPAGATION_SHIFT:
            return modes

    posterior.marginal = propagation
    other_starts = [posterior.evaluate(mode.at.theta, near=mode.at) for mode in other_modes]
    return [
        find_mode(posterior, advance, start, root=mode.root, roughly=roughly, is_root_measured=True)
        for mode, start in zip(modes, [ep_at_mode, *other_starts], strict=True)
    ]


def _is_safe(posterior: HyperPosterior, propagation: Propagation, mode: Mode) -> bool:
    """Return whether EP can be relied on.

    It can if the log-likelihood is concave. If the model has tagged that as `is_nearly_concave`, it is enough that the
    sweeps settle.
    """
    state = mode.at.state
    if not propagation.resolves(state):
        return propagation.nearly_resolves(state) and propagation.settles(state)
    parsed_model = posterior.parsed_model
    if any(getattr(parsed_model.model[name].tag, "is_nearly_concave", False) for name in parsed_model.observed):
        return propagation.settles(state)
    return propagation.is_concave(state)


def _check_pairs(propagation: Propagation, mode: Mode, approximation: str) -> None:
    """Refuse Laplace's approximation for observations with two predictors, and warn if EP has not settled."""
    if approximation == "laplace":
        raise ValueError('approximation="laplace" cannot serve two linear predictors for one observation; use "auto"')
    if not propagation.settles(mode.at.state):
        warn(
            "expectation propagation did not settle for the observations with two predictors, so the posterior may be "
            f"wrong. Give the fields' sds and the coefficients narrower priors. {USE_NUTS}"
        )


def _shift_under_ep(laplace: HyperPosterior, ep: HyperPosterior, mode: Mode, ep_at_mode: Evaluation) -> float:
    """Estimate the posterior sds by which EP would move θ from Laplace's `mode`.

    Let δ(θ) be EP's log posterior less Laplace's. A Newton step moves the mode by |rootᵀ ∇δ| posterior sds. δ grows
    toward large variances, so along a wide axis its slope is also taken between the mode and a point on either side,
    and the steepest counts. That work stops once the estimate has passed `PROPAGATION_SHIFT`.
    """
    if not len(mode.root):
        # There is only one conditional. EP's costs no more than Laplace's with its corrected mean, and is closer.
        return np.inf
    if ep_at_mode.state is None:
        return 0.0
    delta_at_mode = ep_at_mode.logp - mode.at.logp
    slopes = np.abs(mode.root.T @ (ep.gradient(ep_at_mode) - laplace.gradient(mode.at)))
    for index, axis in enumerate(mode.root.T):
        if np.linalg.norm(slopes) > PROPAGATION_SHIFT:  # it can only grow
            break
        if np.abs(axis).max() <= WIDE_POSTERIOR:
            continue
        for step in _SIDE_STEPS:
            side = laplace.evaluate(mode.at.theta + step * axis, near=mode.at)
            if side.logp > mode.at.logp - _NEGLIGIBLE_DIFFERENCE:
                delta = ep.evaluate(side.theta, near=side).logp - side.logp
                slope = np.nan_to_num((delta - delta_at_mode) / step, neginf=0, posinf=0)
                slopes[index] = max(slopes[index], abs(slope))
    return float(np.linalg.norm(slopes))
