"""Step methods for `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import PlainStep
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.arguments import as_generator
from pymc_blocknngp.inference.engines.approximation import refine
from pymc_blocknngp.inference.engines.completion import Unknowns
from pymc_blocknngp.inference.engines.coordinates import Coordinates
from pymc_blocknngp.inference.engines.hills import find_hills
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.metropolis import AdaptiveProposals
from pymc_blocknngp.inference.engines.onesided import warn_of_one_sided
from pymc_blocknngp.inference.structure.cloning import predictive_variables
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.numerics.threads import one_blas_thread, set_thread_count, thread_count

Point = dict[str, np.ndarray]


class _Step(PlainStep):
    """A step that keeps the factorisation for the present hyperparameters."""

    default_blocked = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return object.__new__(cls)  # PyMC's own would split the variables, which these steps choose themselves

    def __getnewargs_ex__(self) -> Any:
        return (), {}

    def _prepare(self, posterior: HyperPosterior, variables: list[Any], rng: Any) -> None:
        self.posterior, self.vars, self.rng = posterior, variables, as_generator(rng)
        self.var_names = [each.name for each in variables]
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in self.stats_dtypes_shapes.items()}]
        self.threads, self.tune = thread_count(), True
        self.current: Evaluation | None = None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        earlier = set_thread_count(self.threads)
        try:
            with one_blas_thread():
                theta = self.posterior.vector(point)
                if self.current is None or not np.array_equal(theta, self.current.theta):
                    self.current = self.posterior.evaluate(theta)
                if self.current.state is None:
                    raise ValueError(f"the density is zero at {self.posterior.point(theta)}")
                updates, stats = self._move(self.current)
        finally:
            set_thread_count(earlier)
        return point | updates, [stats]

    def _move(self, current: Evaluation) -> tuple[Point, dict[str, Any]]:
        raise NotImplementedError


class MarginalMetropolis(_Step):
    """Adaptive Metropolis on the hyperparameters alone, for their own model."""

    name = "marginal_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance_rate": (float, []), "lp": (float, [])}

    def __init__(
        self, posterior: HyperPosterior, variables: list[Any], rng: Any = None, approximation: str = "auto"
    ) -> None:
        self._prepare(posterior, variables, rng)
        with one_blas_thread():
            first, *others = find_hills(posterior, lambda: None)
            warn_of_one_sided(posterior.parsed_model, posterior.marginal, first.at.state)
            (self.mode,) = refine(posterior, [first], approximation, lambda: None)
            self.coordinates = Coordinates(posterior, self.mode) if len(posterior.start) else None
        if others:
            warn(
                f"the hyperparameters' posterior has {len(others) + 1} hills, and these chains may keep to one. "
                "sample_inla weighs them all; a prior that fixes a loading's sign, or orders two scales, leaves one"
            )
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.proposals, self.current = self.coordinates and AdaptiveProposals(self.coordinates), None

    def _move(self, current: Evaluation) -> tuple[Point, dict[str, Any]]:
        self.current, rate = (
            self.proposals.sweep(self.posterior, current, self.rng, self.tune) if self.proposals else (current, 1.0)
        )
        return self.posterior.point(self.current.theta), {"acceptance_rate": rate, "lp": self.current.logp}


class _FullConditional:
    """Draws the field and coefficients of a Gaussian model, as values of the model's own variables."""

    def __init__(self, model: Any) -> None:
        if later := [each.name for each in predictive_variables(model)]:
            raise ValueError(f"{later} depend on the field, which this step cannot allow for; sample_full can")
        parsed_model = parse_model(model, laplace=False)
        if not parsed_model.structure.likelihood.quadratic:
            raise ValueError(
                f"the likelihood of {parsed_model.observed} is not Normal with the predictor as its mean, so the field "
                "has no Gibbs update. sample_inla, sample_collapsed and pm.sample can fit this model."
            )
        self.posterior = HyperPosterior(parsed_model)
        self.hyperparameters = [model.rvs_to_values[model[each.name]] for each in parsed_model.hyper.free_RVs]
        drawn = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in self.hyperparameters]
        self.variables, self.names = [model.rvs_to_values[rv] for rv in drawn], [rv.name for rv in drawn]
        self.unknowns, values = Unknowns(parsed_model, drawn), [rv.type() for rv in drawn]
        transforms = [model.rvs_to_transforms[rv] for rv in drawn]  # only a sum to zero has one
        self.transform = interpreted(
            values, [x if t is None else t.forward(x) for x, t in zip(values, transforms, strict=True)]
        )

    def draw(self, at: Evaluation, rng: np.random.Generator) -> Point:
        found = self.unknowns(
            self.posterior.constrained(at.theta[None]),
            self.posterior.marginal.sampler(at.state, rng)(1, None, self.unknowns.entries),
        )
        values = self.transform(*(found[name][0] for name in self.names))
        return {each.name: value for each, value in zip(self.variables, values, strict=True)}


class FieldGibbs(_Step):
    """A Gibbs update of the field and the linear coefficients together, for a Normal likelihood.

    PyMC assigns its own steps to the other variables. They mix slowly, since the field all but fixes its
    covariance parameters; `JointMetropolis` mends that.

    Parameters
    ----------
    model : pm.Model, optional
    rng : seed or numpy Generator, optional
    """

    name = "field_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"marginal_lp": (float, [])}

    def __init__(self, *, model: pm.Model | None = None, rng: Any = None) -> None:
        self.conditional = _FullConditional(pm.modelcontext(model))
        self._prepare(self.conditional.posterior, self.conditional.variables, rng)

    def _move(self, current: Evaluation) -> tuple[Point, dict[str, Any]]:
        return self.conditional.draw(current, self.rng), {"marginal_lp": current.logp}


class JointMetropolis(MarginalMetropolis):
    """Adaptive Metropolis on the hyperparameters, in one block with a Gibbs update of the field and coefficients.

    A proposal takes the field along by its full conditional, so the field's density cancels from the
    acceptance ratio and does not hold the hyperparameters back. It needs a Normal likelihood.

    Parameters
    ----------
    model : pm.Model, optional
    rng : seed or numpy Generator, optional

    Examples
    --------
    >>> idata = pm.sample(step=JointMetropolis())
    """

    name = "joint_metropolis"

    def __init__(self, *, model: pm.Model | None = None, rng: Any = None) -> None:
        self.conditional = conditional = _FullConditional(pm.modelcontext(model))
        super().__init__(conditional.posterior, conditional.hyperparameters + conditional.variables, rng)

    def _move(self, current: Evaluation) -> tuple[Point, dict[str, Any]]:
        point, stats = super()._move(current)
        assert self.current is not None
        return point | self.conditional.draw(self.current, self.rng), stats
