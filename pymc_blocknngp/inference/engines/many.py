"""The posterior of many hyperparameters, such as hundreds of loadings, which no interpolant could cover.

Such a posterior is close to normal. So its mode and Hessian give a normal approximation, importance weights say how
good that is, and the short chains of `chains.py` correct what it misses. This file finds the approximation.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.inference.engines.approximation import approximation_of, switch_to_ep_if_needed
from pymc_blocknngp.inference.engines.hessian import measure_root
from pymc_blocknngp.inference.engines.hyperposterior import LOOSE_TOLERANCE, Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Advance, Mode, find_mode, why_no_start
from pymc_blocknngp.inference.engines.multimodal import loading_entries
from pymc_blocknngp.inference.engines.onesided import warn_of_one_sided
from pymc_blocknngp.inference.marginal.interface import COSTLY_EVALUATION
from pymc_blocknngp.inference.structure.predictor import size_of

# The interpolant's matrix has about 4d² rows for d hyperparameters, and takes seconds to factor from this number on.
MOST_INTERPOLATED = 40
# With loadings, it stops here: their signs and rotations bend the posterior along more ridges than it can follow.
MOST_INTERPOLATED_WITH_LOADINGS = 12
# The Hessian takes a gradient for each hyperparameter, so there may be no more than this.
MOST_HYPERPARAMETERS = 1000

_LOADING_START = 0.3  # the sd of the start of loadings that would begin at zero, where all factors are alike
_SCALING_PROBES = 4  # random steps from which each entry's scale is guessed
_PROBE_STEP = 0.02  # their length in each entry, in strides
_MEASURING_STEP = 0.3  # of the finite differences for the Hessian, in guessed posterior sds
_MOST_SEARCHES = 3  # each ends with a Hessian, and another follows only if the mode then moves far
_FAR_DECREMENT = 0.25  # "far" is a rise in the log density of this much for each hyperparameter


def has_many_hyperparameters(posterior: HyperPosterior) -> bool:
    """Return whether a model is for this engine, and not for the interpolant. Raise if it is for neither."""
    dimension = len(posterior.start)
    if dimension <= MOST_INTERPOLATED:
        return posterior.parsed_model.has_factors() and dimension > MOST_INTERPOLATED_WITH_LOADINGS
    advice = (
        "Only Gaussian variables that enter the predictor linearly are integrated out. "
        'sample_collapsed(sampler="nuts") can fit this model.'
    )
    if dimension > MOST_HYPERPARAMETERS:
        names = list(posterior.shapes)[:20]
        raise ValueError(
            f"{names} make {dimension} hyperparameters, and INLA takes at most {MOST_HYPERPARAMETERS}. {advice}"
        )
    effects = _hierarchical_effects(posterior)
    if sum(effects.values()) > MOST_INTERPOLATED:
        raise ValueError(
            f"{list(effects)} make {sum(effects.values())} hyperparameters whose prior depends on others. Their "
            f"posterior is far from normal, and INLA integrates over at most {MOST_INTERPOLATED} such. {advice}"
        )
    return True


def _hierarchical_effects(posterior: HyperPosterior) -> dict[str, int]:
    """Return the size of each hyperparameter whose prior depends on others, and which is no loading."""
    hyper = posterior.parsed_model.hyper
    multipliers = posterior.parsed_model.inputs.predictor.multipliers
    loadings = set(ancestors([multipliers])) if isinstance(multipliers, pt.Variable) else set()
    effects = {}
    for rv in hyper.free_RVs:
        if rv not in loadings and not set(hyper.free_RVs).isdisjoint(ancestors(rv.owner.inputs)):
            effects[rv.name] = size_of(rv)
    return effects


def rough_mode(posterior: HyperPosterior, advance: Advance, start: np.ndarray | None = None) -> Mode:
    """Come within about a posterior sd of the mode, without measuring a Hessian."""
    rng = np.random.default_rng(0)  # the search is the same whatever the seed
    if start is None:
        start = posterior.start.copy()
        for entries in loading_entries(posterior):
            start[entries] = np.where(start[entries] == 0, rng.normal(0, _LOADING_START, len(entries)), start[entries])
    first = posterior.evaluate(start)
    if first.state is None:
        raise ValueError(why_no_start(posterior, start))
    return find_mode(posterior, advance, first, root=np.diag(_guessed_sds(posterior, first, rng)), roughly=True)


def _guessed_sds(posterior: HyperPosterior, centre: Evaluation, rng: np.random.Generator) -> np.ndarray:
    """Guess each entry's conditional sd from the length of its row of the Hessian, which random steps show."""
    strides = posterior.strides(centre.theta)
    gradient = posterior.gradient(centre)

    def change_over(signs: np.ndarray) -> np.ndarray:
        stepped = posterior.evaluate(centre.theta + _PROBE_STEP * strides * signs, near=centre)
        return np.zeros(len(signs)) if stepped.state is None else posterior.gradient(stepped) - gradient

    changes = np.array(list(posterior.map(change_over, rng.choice([-1.0, 1.0], (_SCALING_PROBES, len(strides))))))
    curvatures = np.sqrt(np.mean(changes**2, axis=0)) * strides / _PROBE_STEP
    return strides / np.sqrt(np.maximum(curvatures, 1))


def normal_approximation(
    posterior: HyperPosterior, approximation: str, advance: Advance, start: np.ndarray | None = None
) -> Mode:
    """Return the mode and its measured curvature, after switching the posterior to EP if that is called for."""
    if posterior.marginal.cost > COSTLY_EVALUATION:
        posterior.tolerance = LOOSE_TOLERANCE
    mode = rough_mode(posterior, advance, start)
    first_marginal, first_state = posterior.marginal, mode.at.state
    (mode,) = switch_to_ep_if_needed(posterior, [mode], approximation, advance, roughly=True)
    is_ep = approximation_of(posterior) == "ep"
    warn_of_one_sided(posterior.parsed_model, first_marginal, first_state, is_lenient=is_ep)
    for _ in range(_MOST_SEARCHES):
        steps = _MEASURING_STEP * _within_strides(mode.root, posterior.strides(mode.at.theta))
        root, drift = measure_root(posterior, mode.at, posterior.gradient(mode.at), steps)
        measured = Mode(mode.at._replace(drift=drift), _within_strides(root, posterior.strides(mode.at.theta)), True)
        mode = find_mode(posterior, advance, measured.at, root=measured.root, roughly=True)
        if mode.at.logp - measured.at.logp < _FAR_DECREMENT * len(root):
            return measured._replace(at=mode.at)
    return measured._replace(at=mode.at, found=False)


def _within_strides(root: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Return the principal axes, none longer than a stride. A posterior may be flat just at its mode."""
    axes, sds, _ = np.linalg.svd(root / strides[:, None])
    return strides[:, None] * axes * np.minimum(sds, 1)
