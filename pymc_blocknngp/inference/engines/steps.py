"""Step methods for `pm.sample`."""

from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.compat import PlainStep
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.arguments import as_generator
from pymc_blocknngp.inference.engines.approximation import switch_to_ep_if_needed
from pymc_blocknngp.inference.engines.completion import LatentVariables
from pymc_blocknngp.inference.engines.coordinates import Coordinates
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.engines.metropolis import AdaptiveProposals
from pymc_blocknngp.inference.engines.mode import no_progress
from pymc_blocknngp.inference.engines.multimodal import find_modes
from pymc_blocknngp.inference.engines.onesided import warn_of_one_sided
from pymc_blocknngp.inference.structure.cloning import predictive_variables
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import warn
from pymc_blocknngp.process.numerics.threads import one_blas_thread, set_thread_count, thread_count

ValuePoint = dict[str, np.ndarray]  # a state of a chain: the value of each of PyMC's value variables, by name
StepStats = dict[str, float]  # what one step adds to the trace's sample_stats
StatsLayout = dict[str, tuple[type, list[int]]]  # the type and the shape of each of those statistics


class _MarginalStep(PlainStep):
    """A step that keeps the evaluation, and so the factorisation, for the present hyperparameters."""

    default_blocked = True

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return object.__new__(cls)  # PyMC's own would split the variables, which these steps choose themselves

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, object]]:
        """Say that unpickling passes nothing to `__new__`."""
        return (), {}

    def _prepare(self, posterior: HyperPosterior, variables: list[pt.TensorVariable], rng: Any) -> None:
        """Set the attributes that PyMC expects of a step which updates these value variables. `rng` is any seed."""
        self.posterior = posterior
        self.vars = variables
        self.rng = as_generator(rng)
        self.var_names = [variable.name for variable in variables]
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in self.stats_dtypes_shapes.items()}]
        self.threads = thread_count()
        self.tune = True
        self.current: Evaluation | None = None

    def step(self, point: ValuePoint) -> tuple[ValuePoint, list[StepStats]]:
        """Return the chain's next point and the step's statistics.

        The hyperparameters are evaluated first only if they have changed, as they do when another step moves them.
        """
        earlier_threads = set_thread_count(self.threads)
        try:
            with one_blas_thread():
                theta = self.posterior.vector(point)
                if self.current is None or not np.array_equal(theta, self.current.theta):
                    self.current = self.posterior.evaluate(theta)
                if self.current.state is None:
                    raise ValueError(f"the density is zero at {self.posterior.point(theta)}")
                updates, stats = self._move(self.current)
        finally:
            set_thread_count(earlier_threads)
        return point | updates, [stats]

    def _move(self, current: Evaluation) -> tuple[ValuePoint, StepStats]:
        """Return new values of the step's own variables, and its statistics."""
        raise NotImplementedError


class MarginalMetropolis(_MarginalStep):
    """Adaptive Metropolis on the hyperparameters alone, for their own model.

    Making the step finds the mode, chooses the approximation, and builds the coordinates in which the chain moves.
    """

    name = "marginal_metropolis"
    stats_dtypes_shapes: ClassVar[StatsLayout] = {"acceptance_rate": (float, []), "lp": (float, [])}

    def __init__(
        self,
        posterior: HyperPosterior,
        variables: list[pt.TensorVariable],
        rng: Any = None,
        approximation: str = "auto",
    ) -> None:
        self._prepare(posterior, variables, rng)
        with one_blas_thread():
            modes = find_modes(posterior, no_progress)
            main_mode = modes[0]
            warn_of_one_sided(posterior.parsed_model, posterior.marginal, main_mode.at.state)
            (self.mode,) = switch_to_ep_if_needed(posterior, [main_mode], approximation, no_progress)
            self.coordinates = Coordinates(posterior, self.mode) if len(posterior.start) else None
        if len(modes) > 1:
            warn(
                f"the hyperparameters' posterior has {len(modes)} modes, and these chains may keep to one. "
                "sample_inla weighs them all; a prior that fixes a loading's sign, or orders two scales, leaves one"
            )
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget what the proposals have learnt, and the present point, before a new chain."""
        self.proposals = None if self.coordinates is None else AdaptiveProposals(self.coordinates)
        self.current = None

    def _move(self, current: Evaluation) -> tuple[ValuePoint, StepStats]:
        acceptance_rate = 1.0
        if self.proposals is not None:  # otherwise there are no hyperparameters to move
            current, acceptance_rate = self.proposals.sweep(self.posterior, current, self.rng, self.tune)
        self.current = current
        return self.posterior.point(current.theta), {"acceptance_rate": acceptance_rate, "lp": current.logp}


class _FullConditional:
    """Draws the field and the coefficients of a Gaussian model, given its hyperparameters.

    `hyperparameters` are the model's value variables that are given, and `variables` are those that are drawn.
    """

    def __init__(self, model: pm.Model) -> None:
        predictions = [variable.name for variable in predictive_variables(model)]
        if predictions:
            raise ValueError(f"{predictions} depend on the field, which this step cannot allow for; sample_full can")
        parsed_model = parse_model(model, laplace=False)
        if not parsed_model.structure.likelihood.quadratic:
            raise ValueError(
                f"the likelihood of {parsed_model.observed} is not Normal with the predictor as its mean, so the field "
                "has no Gibbs update. sample_inla, sample_collapsed and pm.sample can fit this model."
            )
        self.posterior = HyperPosterior(parsed_model)
        self.hyperparameters = [model.rvs_to_values[model[rv.name]] for rv in parsed_model.hyper.free_RVs]
        drawn = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in self.hyperparameters]
        self.variables = [model.rvs_to_values[rv] for rv in drawn]
        self.names = [rv.name for rv in drawn]
        self.latent_variables = LatentVariables(parsed_model, drawn)
        self.transform = _transform_function(model, drawn)

    def draw(self, evaluation: Evaluation, rng: np.random.Generator) -> ValuePoint:
        """Return one draw of the value variables, given the hyperparameters of an evaluation."""
        hyperparameters = self.posterior.constrained(evaluation.theta[None])
        sampler = self.posterior.marginal.sampler(evaluation.state, rng)
        z = sampler(1, None, self.latent_variables.entries)
        draws = self.latent_variables(hyperparameters, z)
        values = self.transform(*(draws[name][0] for name in self.names))
        return {variable.name: value for variable, value in zip(self.variables, values, strict=True)}


def _transform_function(model: pm.Model, rvs: list[pt.TensorVariable]) -> interpreted:
    """Return the function from the values of Gaussian variables to those of their value variables.

    Only a variable that sums to zero has a transform.
    """
    values = [rv.type() for rv in rvs]
    transformed = []
    for rv, value in zip(rvs, values, strict=True):
        transform = model.rvs_to_transforms[rv]
        transformed.append(value if transform is None else transform.forward(value))
    return interpreted(values, transformed)


class FieldGibbs(_MarginalStep):
    """A Gibbs update of the field and the linear coefficients together, for a Normal likelihood.

    PyMC assigns its own steps to the other variables. They mix slowly, since the field all but fixes its
    covariance parameters; `JointMetropolis` mends that.

    Parameters
    ----------
    model : pm.Model, optional
    rng : seed or numpy Generator, optional
    """

    name = "field_gibbs"
    stats_dtypes_shapes: ClassVar[StatsLayout] = {"marginal_lp": (float, [])}

    def __init__(self, *, model: pm.Model | None = None, rng: Any = None) -> None:
        self.conditional = _FullConditional(pm.modelcontext(model))
        self._prepare(self.conditional.posterior, self.conditional.variables, rng)

    def _move(self, current: Evaluation) -> tuple[ValuePoint, StepStats]:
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
        self.conditional = _FullConditional(pm.modelcontext(model))
        variables = self.conditional.hyperparameters + self.conditional.variables
        super().__init__(self.conditional.posterior, variables, rng)

    def _move(self, current: Evaluation) -> tuple[ValuePoint, StepStats]:
        hyperparameters, stats = super()._move(current)
        assert self.current is not None
        return hyperparameters | self.conditional.draw(self.current, self.rng), stats
