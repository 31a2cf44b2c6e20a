"""Looking for more than one mode in the hyperparameters' posterior.

Three things are known to give it several, and each gets starting points of its own:

- One of several fields can become rough enough to stand in for the likelihood's own noise.
- A loading, which is a hyperparameter that multiplies a field or coefficients, may fit as well with the other sign.
- Two fields, or two terms of a covariance, may be able to take each other's place.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.inference.engines.hessian import first_root
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Advance, Mode, find_mode
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.numerics.covariance import WHITE
from pymc_blocknngp.process.numerics.covariance_program import LABELLED

# Two modes are separate if the log density between them dips so far under the lower one. One integration reaches
# across a smaller dip.
_SEPARATING_DIP = 4.0
# Where that dip is looked for, as shares of the way from one mode to the other.
_DIP_POSITIONS = (0.5, 0.25, 0.75)
# Two modes that are closer than this, in the posterior sds of either, count as one.
_LEAST_SEPARATION = 4
# A new mode replaces one from which it is not separate only if its log density is higher by more than this.
_REPLACEMENT_MARGIN = 0.5
# A mode whose log mass is so far under the greatest is left out.
_NEGLIGIBLE_LOG_MASS = 5.0
# A rough mode whose log density is so far under the highest is not optimised further.
_HOPELESS_ROUGH_MODE = 2 * _NEGLIGIBLE_LOG_MASS
# A start with flipped signs whose log density is so far under the mode's is not used.
_HOPELESS_START = 5 * _NEGLIGIBLE_LOG_MASS

# The step in an unconstrained dispersion that gives the start with little noise. It is a factor of 20.
_LOW_NOISE_STEP = 3.0
# The step in each entry of θ that shows whether it is a dispersion, and the change in the logarithm of the likelihood's
# curvature that it must then make.
_DISPERSION_TEST_STEP = 0.1
_LEAST_CURVATURE_CHANGE = 1e-3

# Where a loading starts instead of at zero, which is a saddle point from which no slope leads.
_LOADING_START = 0.3
# The number of loadings whose signs are flipped one at a time.
_MOST_FLIPPED_LOADINGS = 4

# The cost, in about seconds, up to which any model with several fields is optimised from a second start.
SECOND_START = 1.0
# A random start moves each entry of θ up or down, by a share in this range of the longest step.
_RANDOM_STEP_SHARES = (0.3, 1)
_LONGEST_RANDOM_STEP = 1.5

# The columns of a covariance program, which has a row for each factor, that give the factor's term and its kind.
_TERM_COLUMN = 0
_KIND_COLUMN = 1


def find_modes(posterior: HyperPosterior, advance: Advance, root: np.ndarray | None = None) -> list[Mode]:
    """Return the modes that hold some of the posterior's mass, with the greatest mass first.

    A mode's mass is taken from Laplace's approximation: its logarithm is the log density plus log|root|, up to a
    constant. A guess at the `root` of the posterior covariance saves measuring it at the start.
    """
    start = posterior.start.copy()
    for entries in loading_entries(posterior):
        start[entries] = np.where(start[entries] == 0, _LOADING_START, start[entries])
    modes = _first_modes(posterior, advance, start, root)
    if len(start):
        for theta in _further_starts(posterior, modes[0]):
            evaluation = posterior.evaluate(theta)
            if evaluation.state is not None:
                new_mode = find_mode(posterior, advance, evaluation, known_modes=modes)
                modes = _with_mode(posterior, modes, new_mode)
    log_masses = np.array([mode.at.logp + np.linalg.slogdet(mode.root).logabsdet for mode in modes])
    least_log_mass = log_masses.max() - _NEGLIGIBLE_LOG_MASS
    return [modes[index] for index in np.argsort(-log_masses) if log_masses[index] > least_log_mass]


def are_separate(posterior: HyperPosterior, first: Mode, second: Mode) -> bool:
    """Say whether two modes are far apart, and the log density dips on the line between them."""
    if min(first.distance_to(second.at.theta), second.distance_to(first.at.theta)) < _LEAST_SEPARATION:
        return False
    step = second.at.theta - first.at.theta
    threshold = min(first.at.logp, second.at.logp) - _SEPARATING_DIP
    return any(
        posterior.evaluate(first.at.theta + share * step, near=first.at).logp < threshold for share in _DIP_POSITIONS
    )


def _first_modes(posterior: HyperPosterior, advance: Advance, start: np.ndarray, root: np.ndarray | None) -> list[Mode]:
    """Return the modes that are reached from the start, and from the start with little noise if there is one.

    The two searches run side by side, and at first only roughly.
    """
    usual = posterior.evaluate(start)
    low_noise = _low_noise_start(posterior, usual)
    if low_noise is None or low_noise.state is None:
        return [find_mode(posterior, advance, usual, root=root)]
    if root is None:
        root = first_root(posterior, usual, posterior.gradient(usual))

    def rough_mode(evaluation: Evaluation) -> Mode:
        return find_mode(posterior, advance, evaluation, root=root, roughly=True)

    higher, lower = sorted(posterior.map(rough_mode, [usual, low_noise]), key=lambda mode: -mode.at.logp)
    best = find_mode(posterior, advance, higher.at, root=higher.root)
    if lower.at.logp > best.at.logp - _HOPELESS_ROUGH_MODE and are_separate(posterior, best, lower):
        second = find_mode(posterior, advance, lower.at, known_modes=[best], root=lower.root)
        return _with_mode(posterior, [best], second)
    return [best]


def _with_mode(posterior: HyperPosterior, modes: list[Mode], new_mode: Mode) -> list[Mode]:
    """Return the modes with a new one. Of it and those from which it is not separate, only the highest is kept."""
    if not new_mode.found:
        return modes
    separate = []
    rivals = []
    for mode in modes:
        if mode is not new_mode and are_separate(posterior, mode, new_mode):
            separate.append(mode)
        else:
            rivals.append(mode)

    def height(mode: Mode) -> float:
        if mode is new_mode:
            return mode.at.logp
        return mode.at.logp + _REPLACEMENT_MARGIN

    return [*separate, max([*rivals, new_mode], key=height)]


def _low_noise_start(posterior: HyperPosterior, start: Evaluation) -> Evaluation | None:
    """Evaluate a second start, at which the likelihood's own noise is small. Return None if the model needs none.

    It needs one if it has several fields and a parameter for that noise, such as a dispersion. The parameter is taken
    to be the one that changes the likelihood's curvature the most, and it is moved so that the curvature grows.
    """
    structure = posterior.parsed_model.structure
    if len(structure.latent) < 2 or structure.observed or structure.likelihood.quadratic or start.state is None:
        return None

    def log_curvature(theta: np.ndarray) -> float:
        derivatives = structure.likelihood.derivatives(start.state.point.eta, posterior.inputs(theta).psi)
        return float(np.log(np.abs(derivatives.curvature).sum()))

    units = np.eye(len(start.theta))
    with np.errstate(all="ignore"):
        stepped = np.array([log_curvature(start.theta + _DISPERSION_TEST_STEP * unit) for unit in units])
        changes = np.nan_to_num(stepped - log_curvature(start.theta))
    if np.abs(changes).max(initial=0) <= _LEAST_CURVATURE_CHANGE:
        return None
    dispersion = np.abs(changes).argmax()
    theta = start.theta + _LOW_NOISE_STEP * np.sign(changes[dispersion]) * units[dispersion]
    return posterior.evaluate(theta, near=start)


def _further_starts(posterior: HyperPosterior, mode: Mode) -> Iterator[np.ndarray]:
    """Yield the values of θ from which to look for more modes, once one is known."""
    yield from _flipped_starts(posterior, mode)
    yield from _random_starts(posterior)


def _flipped_starts(posterior: HyperPosterior, mode: Mode) -> Iterator[np.ndarray]:
    """Yield the mode with the sign of one loading flipped, and then of all, wherever the density is not hopeless."""
    loadings = loading_entries(posterior)
    flips = loadings[:_MOST_FLIPPED_LOADINGS]
    if len(loadings) > 1:
        flips.append(np.concatenate(loadings))
    for entries in flips:
        flipped = mode.at.theta.copy()
        flipped[entries] *= -1
        if posterior.evaluate(flipped).logp > mode.at.logp - _HOPELESS_START:
            yield flipped


def _random_starts(posterior: HyperPosterior) -> list[np.ndarray]:
    """Return starts that lie a random step from the usual one. The step is the same in every run.

    There are two opposite ones if parts of the covariance could swap places. Otherwise there is one if the covariance
    has several parts and another search is cheap.
    """
    parsed_model = posterior.parsed_model
    dimension = len(posterior.start)
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], dimension)
    step = _LONGEST_RANDOM_STEP * signs * rng.uniform(*_RANDOM_STEP_SHARES, dimension)
    if _can_swap(parsed_model):
        return [posterior.start + step, posterior.start - step]

    # A search takes about 2d gradients for its two Hessians and 20 for its steps, each at the cost of three values.
    search_cost = 3 * (2 * dimension + 20) * posterior.marginal.cost
    n_terms = sum(len(terms) for terms in _term_kinds(parsed_model))
    without_program = [process for process in parsed_model.structure.latent if not len(process.program)]
    if n_terms + len(without_program) > 1 and search_cost < SECOND_START:
        return [posterior.start + step]
    return []


def loading_entries(posterior: HyperPosterior) -> list[np.ndarray]:
    """Return the entries of θ that hold each loading: a variable that multiplies unknowns, and whose sign is free."""
    hyper = posterior.parsed_model.hyper
    inputs = posterior.parsed_model.inputs
    multipliers = [affine.multipliers for affine in (inputs.predictor, *inputs.residuals)]
    in_multipliers = set(ancestors([values for values in multipliers if not isinstance(values, np.ndarray)]))
    entries = posterior.point(np.arange(len(posterior.start)))
    loadings = [rv for rv in hyper.free_RVs if rv in in_multipliers and hyper.rvs_to_transforms[rv] is None]
    model = posterior.parsed_model.model
    return [entries[rv.name].ravel() for rv in loadings if not getattr(model[rv.name].tag, "has_one_mode", False)]


def _term_kinds(parsed_model: ParsedModel) -> list[list[tuple[int, ...]]]:
    """Return, for each process, the kinds of factor in each term of its covariance. White noise is left out."""
    by_process = []
    for process in parsed_model.structure.latent + parsed_model.structure.observed:
        factors = process.program[process.program[:, _KIND_COLUMN] != WHITE]
        terms = factors[:, _TERM_COLUMN]
        by_process.append([tuple(factors[terms == term, _KIND_COLUMN]) for term in set(terms)])
    return by_process


def _can_swap(parsed_model: ParsedModel) -> bool:
    """Say whether two parts of the covariance could take each other's place.

    Two terms of one covariance can if they are of the same kind. Two fields can if their sites have the same number of
    coordinates, and they enter each row of the predictor with the same total weight.
    """
    for kinds in _term_kinds(parsed_model):
        unlabelled = [term for term in kinds if LABELLED not in term]  # the others belong to different responses
        if len(set(unlabelled)) < len(unlabelled):
            return True
    structure = parsed_model.structure
    design = structure.predictor
    matrix = design.filled(design.mixing @ np.ones(design.mixing.shape[1]))  # with every multiplier at one
    weights = [matrix[:, columns] @ np.ones(columns.stop - columns.start) for columns in structure.field_columns()]
    dimensions = [process.graph.sites.shape[1] for process in structure.latent]
    return any(
        dimensions[first] == dimensions[second] and np.allclose(weights[first], weights[second])
        for first, second in itertools.combinations(range(len(weights)), 2)
    )
