"""Looking for more than one hill in the hyperparameters' posterior."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.mode import Mode, find_mode, first_root
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.numerics.covariance import WHITE

SECOND_START = 1.0  # cost up to which any model with several fields is climbed from a second point

_VALLEY = 4.0  # a dip in log density between two tops that parts them; one integration reaches across less
_QUIET = 3.0  # the step in an unconstrained dispersion to the quiet start: a factor of 20
_SLIGHT = 5.0  # a hill whose log mass is so far under the greatest is left out


def _term_kinds(parsed_model: ParsedModel) -> list[list[tuple[int, ...]]]:
    """For each process, the kinds of factor in each term of its covariance."""
    programs = [
        each.program[each.program[:, 1] != WHITE]
        for each in parsed_model.structure.latent + parsed_model.structure.observed
    ]
    return [[tuple(each[each[:, 0] == term, 1]) for term in set(each[:, 0])] for each in programs]


def _can_swap(parsed_model: ParsedModel) -> bool:
    """Whether two parts of the covariance could take each other's place: like terms, or fields on like sites."""
    if any(len(set(kinds)) < len(kinds) for kinds in _term_kinds(parsed_model)):
        return True
    design, fields = parsed_model.structure.predictor, parsed_model.structure.field_columns()
    matrix = design.filled(design.mixing @ np.ones(design.mixing.shape[1]))
    uses = [matrix[:, columns] @ np.ones(columns.stop - columns.start) for columns in fields]
    pairs = itertools.combinations(zip(parsed_model.structure.latent, uses, strict=True), 2)
    return any(a.graph.sites.shape[1] == b.graph.sites.shape[1] and np.allclose(x, y) for (a, x), (b, y) in pairs)


def _loadings(posterior: HyperPosterior) -> list[np.ndarray]:
    """The places in θ of each variable that multiplies unknowns, and whose sign is free."""
    hyper, inputs = posterior.parsed_model.hyper, posterior.parsed_model.inputs
    multipliers = [each.multipliers for each in (inputs.predictor, *inputs.residuals)]
    used = set(ancestors([each for each in multipliers if not isinstance(each, np.ndarray)]))
    places = posterior.point(np.arange(len(posterior.start)))
    return [places[rv.name].ravel() for rv in hyper.free_RVs if rv in used and hyper.rvs_to_transforms[rv] is None]


def _quiet_start(posterior: HyperPosterior, at: Evaluation) -> np.ndarray | None:
    """A point at which the likelihood's own noise is small, if it has a parameter for that, such as a dispersion.

    One of several fields can become rough enough to stand in for that noise, which makes a second mode. The parameter
    is the one that changes the likelihood's curvature the most.
    """
    structure = posterior.parsed_model.structure
    if len(structure.latent) < 2 or structure.observed or structure.likelihood.quadratic or at.state is None:
        return None

    def log_curvature(theta: np.ndarray) -> float:
        curvature = structure.likelihood.derivatives(at.state.point.eta, posterior.inputs(theta).psi).curvature
        return float(np.log(np.abs(curvature).sum()))

    steps = np.eye(len(at.theta))
    with np.errstate(all="ignore"):
        stepped = np.array([log_curvature(at.theta + 0.1 * step) for step in steps])
        changes = np.nan_to_num(stepped - log_curvature(at.theta))
    if not np.abs(changes).max(initial=0) > 1e-3:
        return None
    strongest = np.abs(changes).argmax()
    return at.theta + _QUIET * np.sign(changes[strongest]) * steps[strongest]


def _first_hills(
    posterior: HyperPosterior, advance: Callable[[], None], start: np.ndarray, root: np.ndarray | None
) -> list[Mode]:
    """The modes from the start and from the quiet start. They are sought side by side, and at first only roughly."""
    at = posterior.evaluate(start)
    quiet = _quiet_start(posterior, at)
    other = None if quiet is None else posterior.evaluate(quiet, at)
    if other is None or other.state is None:
        return [find_mode(posterior, advance, at, root=root)]
    if root is None:
        root = first_root(posterior, at, posterior.gradient(at))
    rough = posterior.each(lambda first: find_mode(posterior, advance, first, root=root, roughly=True), [at, other])
    higher, lower = sorted(rough, key=lambda mode: -mode.at.logp)
    hills = [find_mode(posterior, advance, higher.at, root=higher.root)]
    if lower.at.logp > hills[0].at.logp - 2 * _SLIGHT and is_apart(posterior, hills[0], lower):
        hills = _with_hill(posterior, hills, find_mode(posterior, advance, lower.at, hills, lower.root))
    return hills


def _with_hill(posterior: HyperPosterior, hills: list[Mode], new: Mode) -> list[Mode]:
    """The hills with a new one, which takes the place of those that no valley parts from it if it is higher."""
    if not new.found:
        return hills
    same = [hill for hill in hills if hill is new or not is_apart(posterior, hill, new)]
    others = [hill for hill in hills if not any(hill is twin for twin in same)]
    return [*others, max([*same, new], key=lambda hill: hill.at.logp + 0.5 * (hill is not new))]


def _other_starts(posterior: HyperPosterior, mode: Mode) -> Iterator[np.ndarray]:
    loadings, theta, rng = _loadings(posterior), mode.at.theta, np.random.default_rng(0)
    for places in [*loadings[:4], *([np.concatenate(loadings)] if len(loadings) > 1 else [])]:
        mirrored = theta * np.where(np.isin(np.arange(len(theta)), places), -1, 1)
        if posterior.evaluate(mirrored).logp > mode.at.logp - 5 * _SLIGHT:
            yield mirrored
    climb = 3 * (2 * len(theta) + 20) * posterior.marginal.cost
    is_general = sum(not len(each.program) for each in posterior.parsed_model.structure.latent)
    is_affordable = sum(map(len, _term_kinds(posterior.parsed_model))) + is_general > 1 and climb < SECOND_START
    if _can_swap(posterior.parsed_model) or is_affordable:
        step = 1.5 * rng.choice([-1.0, 1.0], len(theta)) * rng.uniform(0.3, 1, len(theta))
        yield from (posterior.start + sign * step for sign in ((1, -1) if _can_swap(posterior.parsed_model) else (1,)))


def is_apart(posterior: HyperPosterior, first: Mode, second: Mode) -> bool:
    """Whether a valley lies between two tops."""
    step, floor = second.at.theta - first.at.theta, min(first.at.logp, second.at.logp) - _VALLEY
    if min(np.linalg.norm(np.linalg.solve(each.root, step)) for each in (first, second)) < 4:
        return False
    return any(posterior.evaluate(first.at.theta + share * step, first.at).logp < floor for share in (0.5, 0.25, 0.75))


def find_hills(posterior: HyperPosterior, advance: Callable[[], None], root: np.ndarray | None = None) -> list[Mode]:
    """The tops that hold some of the mass, the greatest first. More starts are tried where there may be several.

    A guess at the `root` of the posterior covariance saves measuring it at the start.
    """
    start, loadings = posterior.start.copy(), _loadings(posterior)
    for places in loadings:  # a loading of zero is a saddle, from which no slope leads
        start[places] = np.where(start[places] == 0, 0.3, start[places])
    hills = _first_hills(posterior, advance, start, root)
    for other in _other_starts(posterior, hills[0]) if len(start) else ():
        at = posterior.evaluate(other)
        if at.state is not None:
            hills = _with_hill(posterior, hills, find_mode(posterior, advance, at, hills))
    masses = np.array([each.at.logp + np.linalg.slogdet(each.root)[1] for each in hills])
    return [hills[i] for i in np.argsort(-masses) if masses[i] > masses.max() - _SLIGHT]
