"""From draws of the hyperparameters θ to draws of the coefficients, the fields and the Deterministics.

The unknowns z are the latent fields at their sites, followed by the coefficients. Drawing z given θ takes a
factorisation, so the draws of θ come in clusters, which share the factorisation at their representative.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import depends
from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.marginal.interface import ALL, Inputs, Sampler
from pymc_blocknngp.inference.structure.cloning import predictive_variables
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.distribution.clustering import CONDITIONAL_RANGE, DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.distribution.sensitivity import is_sensitive, may_be_very_smooth
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import precision_times
from pymc_blocknngp.process.numerics.factors import block_factors

# The number of draws × unknowns that are made at once, which take 64 MB.
DRAWN_VALUES = 1 << 23
# The budget, in about seconds, for the conditionals of a very smooth field, whose draws cannot share a covariance.
_SEPARATE_CONDITIONALS_BUDGET = 10.0

Values = dict[str, np.ndarray]  # draws of variables by name, with the draws along the first axis


def _placeholders(names: Iterable[str]) -> Values:
    """Return empty draws of these variables. They tell `Draws.evaluator` which variables each batch will have."""
    return dict.fromkeys(names, np.empty(0))


class DerivedVariables:
    """Adds to a batch of draws the wanted variables that follow from those which are `present`."""

    def __init__(
        self, model: pm.Model, wanted: list[pt.TensorVariable], present: Sequence[str], rng: np.random.Generator
    ) -> None:
        self.batch = Draws(model, _placeholders(present), (0, 0))
        self.variables = [variable for variable in wanted if variable.name not in present]
        self.evaluate = self.batch.evaluator(
            self.variables, sampled=predictive_variables(model), seed=rng.integers(2**31)
        )

    def __call__(self, values: Values, count: int) -> Values:
        """Return a batch of `count` draws together with the variables that follow from it."""
        self.batch.values = values
        derived = self.evaluate(range(count)) if self.variables else []
        return values | {variable.name: value for variable, value in zip(self.variables, derived, strict=True)}


def needs_fields(parsed_model: ParsedModel, wanted: list[pt.TensorVariable]) -> bool:
    """Say whether any wanted variable depends on a latent field, or on the white noise of a non-centred one."""
    for field in parsed_model.fields:
        free_variable = field.variable if field.white is None else field.white
        if depends(wanted, free_variable):
            return True
    return False


class _DrawnCoefficient(NamedTuple):
    """A variable of coefficients, with its `columns` among the entries of z that are drawn."""

    name: str
    columns: slice
    shape: tuple[int, ...]


class _DrawnField(NamedTuple):
    """A latent field, with its `columns` of z, and the name of its white noise if that is wanted.

    `evaluate` gives the field's mean at some draws, and for white noise also its covariance's parameters and nugget.
    """

    field: ModelField
    columns: slice
    white_name: str | None
    evaluate: Callable[[Iterable[int]], list[np.ndarray]]


class LatentVariables:
    """Turns draws of z into draws of the model's own coefficients and fields.

    Attributes
    ----------
    entries : the entries of z that the wanted variables need. All are needed if any field is.
    names : the variables that a call returns, which include the hyperparameters.
    """

    def __init__(self, parsed_model: ParsedModel, wanted: list[pt.TensorVariable]) -> None:
        structure = parsed_model.structure
        with_fields = needs_fields(parsed_model, wanted)

        # z has a segment for all the fields, and then one for each variable of coefficients.
        segment_sizes = [structure.sites]
        is_segment_drawn = [with_fields]
        self.coefficients: list[_DrawnCoefficient] = []
        start = structure.sites if with_fields else 0
        for name, shape in parsed_model.coefficients.items():
            size = math.prod(shape)
            is_drawn = with_fields or depends(wanted, parsed_model.model[name])
            segment_sizes.append(size)
            is_segment_drawn.append(is_drawn)
            if is_drawn:
                self.coefficients.append(_DrawnCoefficient(name, slice(start, start + size), shape))
                start += size
        is_entry_drawn = np.repeat(is_segment_drawn, segment_sizes)
        self.entries = ALL if is_entry_drawn.all() else np.flatnonzero(is_entry_drawn)

        self.names = [rv.name for rv in parsed_model.hyper.free_RVs]
        self.names += [coefficient.name for coefficient in self.coefficients]
        self.batch = Draws(parsed_model.model, {}, (0, 0))
        self.fields: list[_DrawnField] = []
        if with_fields:
            for field, columns in zip(parsed_model.fields, structure.field_columns(), strict=True):
                self._add_field(field, columns, wanted)

    def _add_field(self, field: ModelField, columns: slice, wanted: list[pt.TensorVariable]) -> None:
        """Prepare to draw a field, whose mean may depend on any of the variables that are named so far."""
        self.batch.values = _placeholders(self.names)
        self.names.append(field.name)
        outputs = [field.mu]
        white_name = None
        if field.white is not None and field.white in wanted:
            white_name = field.white.name
            self.names.append(white_name)
            outputs += [field.parameters, field.nugget]
        self.fields.append(_DrawnField(field, columns, white_name, self.batch.evaluator(outputs)))

    def __call__(self, hyperparameters: Values, z: np.ndarray) -> Values:
        """Return draws of the variables in `names`, given the hyperparameters' and a row of z's `entries` for each."""
        count = len(z)
        values = dict(hyperparameters)
        for coefficient in self.coefficients:
            values[coefficient.name] = z[:, coefficient.columns].reshape(count, *coefficient.shape)
        self.batch.values = values  # so a field's mean sees the fields that are added before it
        for drawn in self.fields:
            mean, *covariance = drawn.evaluate(range(count))
            zero_mean = z[:, drawn.columns]
            values[drawn.field.name] = mean + zero_mean
            if drawn.white_name is not None:
                by_draw = zip(*covariance, zero_mean, strict=True)
                values[drawn.white_name] = np.array(
                    [_white_noise(drawn.field, parameters, nugget, draw) for parameters, nugget, draw in by_draw]
                )
        return values


def _white_noise(field: ModelField, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the white noise Uᵀw behind one draw w of a non-centred field with zero mean, whose precision is UUᵀ."""
    layout = layout_of(field.graph)
    factors = block_factors(field.covariance.problem(layout, parameters, nugget))
    return precision_times(layout.members, layout.table, factors, np.ascontiguousarray(values))[0]


def has_sensitive_field(posterior: HyperPosterior, thetas: np.ndarray, clusters: list[DrawCluster]) -> bool:
    """Say whether a field drawn at a cluster's representative would be at odds with its other draws' covariances."""
    processes = posterior.parsed_model.structure.latent

    def factors_at(field_index: int, draw: int) -> np.ndarray:
        covariance = posterior.inputs(thetas[draw]).covariances[field_index]
        return block_factors(processes[field_index].problem(covariance))

    for field_index, process in enumerate(processes):
        if not may_be_very_smooth(process.program):
            continue
        if is_sensitive(layout_of(process.graph), functools.partial(factors_at, field_index), thetas, clusters):
            return True
    return False


def separate_conditionals(posterior: HyperPosterior, thetas: np.ndarray) -> tuple[np.ndarray, list[DrawCluster]]:
    """Make as many clusters as can be afforded. Return the index of each draw's representative, and the clusters.

    The caller gives every draw its representative's θ, so that each field is drawn under its own covariance.
    """
    affordable = int(_SEPARATE_CONDITIONALS_BUDGET / posterior.marginal.conditional_cost)
    clusters = cluster_draws(thetas, max(affordable, CONDITIONAL_RANGE[1]))
    representatives = np.empty(len(thetas), np.int64)
    for cluster in clusters:
        representatives[cluster.members] = cluster.representative
    return representatives, clusters


def complete_draws(
    posterior: HyperPosterior,
    thetas: np.ndarray,
    clusters: list[DrawCluster],
    near: Evaluation,
    wanted: list[pt.TensorVariable],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[Values, dict[int, float]]:
    """Draw the wanted variables for each row of `thetas`, from the conditional at its cluster's representative.

    Returns the draws, and the log posterior at each representative by its index. The evaluations start from `near`.
    """
    parsed_model = posterior.parsed_model
    hyperparameters = posterior.constrained(thetas)
    latent_variables = LatentVariables(parsed_model, wanted)
    add_derived = DerivedVariables(parsed_model.model, wanted, latent_variables.names, rng)

    def conditional(cluster: DrawCluster) -> tuple[Sampler, float]:
        evaluation = posterior.evaluate(thetas[cluster.representative], near)
        if evaluation.state is None:
            point = posterior.point(evaluation.theta)
            raise RuntimeError(f"the fields have no mode at the draw {point}; try pm.sample")
        return posterior.marginal.sampler(evaluation.state, rng), evaluation.logp

    # Only drawing moves the generator, so the conditionals can be made side by side, a few ahead of their use.
    clusters = sorted(clusters, key=lambda cluster: cluster.representative)
    parallelism = posterior.marginal.parallelism
    conditionals = parallel_map(conditional, clusters, parallelism, ahead=parallelism)

    # To the coefficients, a factor's loadings are one more part of the covariance, which a cluster shares anyway.
    is_shared = parsed_model.has_factors() and not latent_variables.fields
    draws: Values = {}
    logps = {}
    for cluster, (sampler, logp) in zip(clusters, conditionals, strict=True):
        logps[cluster.representative] = logp
        for rows in _batches(cluster.members, parsed_model.structure.size):
            member_inputs = None
            if not is_shared and not (thetas[rows] == thetas[cluster.representative]).all():
                member_inputs = functools.partial(_inputs_at_row, posterior, thetas[rows])
            z = sampler(len(rows), member_inputs, latent_variables.entries)
            batch = latent_variables({name: values[rows] for name, values in hyperparameters.items()}, z)
            batch = add_derived(batch, len(rows))
            for variable in wanted:
                name = variable.name
                if name not in draws:
                    draws[name] = np.empty((len(thetas), *batch[name].shape[1:]), batch[name].dtype)
                draws[name][rows] = batch[name]
            advance(len(rows))
    return draws, logps


def _batches(members: np.ndarray, n_unknowns: int) -> list[np.ndarray]:
    """Split a cluster's members into batches that are not empty, and whose draws of z have about `DRAWN_VALUES`."""
    n_batches = 1 + len(members) * n_unknowns // DRAWN_VALUES
    return [rows for rows in np.array_split(members, n_batches) if len(rows)]


def _inputs_at_row(posterior: HyperPosterior, thetas: np.ndarray, row: int) -> Inputs:
    return posterior.inputs(thetas[row])
