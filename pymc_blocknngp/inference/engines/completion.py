"""From draws of the hyperparameters to draws of the coefficients, the fields and the Deterministics."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, depends
from pymc_blocknngp.adapters.runtime.parallel import parallel_map
from pymc_blocknngp.inference.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.inference.marginal.interface import ALL, Inputs, Process, Sampler
from pymc_blocknngp.inference.structure.cloning import predictive_variables
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.distribution.clustering import CONDITIONAL_RANGE, DrawCluster, cluster_draws
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.distribution.fields import ModelField
from pymc_blocknngp.process.distribution.sensitivity import is_sensitive, may_be_very_smooth
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.cliques import precision_times
from pymc_blocknngp.process.numerics.factors import block_factors

DRAWN_VALUES = 1 << 23  # draws × unknowns made at once: 64 MB

Values = dict[str, np.ndarray]
_SEPARATE_COST = 10.0  # about seconds, for the conditionals of a very smooth field


def _white_noise(field: ModelField, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The noise behind a non-centred field's zero-mean values."""
    layout = layout_of(field.graph)
    factors = block_factors(field.covariance.problem(layout, parameters, nugget))
    return precision_times(layout.members, layout.table, factors, np.ascontiguousarray(values))[0]


class Derived:
    """Adds to a batch of draws the wanted variables that follow from those it has."""

    def __init__(self, model: Any, wanted: list[Tensor], present: Sequence[str], rng: np.random.Generator) -> None:
        self.batch = Draws(model, dict.fromkeys(present, np.empty(0)), (0, 0))
        self.variables = [each for each in wanted if each.name not in present]
        self.evaluate = self.batch.evaluator(self.variables, predictive_variables(model), rng.integers(2**31))

    def __call__(self, values: Values, count: int) -> Values:
        self.batch.values = values
        derived = self.evaluate(range(count)) if self.variables else []
        return values | {each.name: value for each, value in zip(self.variables, derived, strict=True)}


def needs_fields(parsed_model: ParsedModel, wanted: list[Tensor]) -> bool:
    return any(depends(wanted, each.variable if each.white is None else each.white) for each in parsed_model.fields)


class Unknowns:
    """Turns draws of the `entries` of z that the wanted variables need into those variables, which have the `names`."""

    def __init__(self, parsed_model: ParsedModel, wanted: list[Tensor]) -> None:
        with_fields, self.places = needs_fields(parsed_model, wanted), {}
        sizes = {name: math.prod(shape) for name, shape in parsed_model.coefficients.items()}
        is_kept = {name: with_fields or depends(wanted, parsed_model.model[name]) for name in sizes}
        kept = np.repeat([with_fields, *is_kept.values()], [parsed_model.structure.sites, *sizes.values()])
        self.entries, start = ALL if kept.all() else np.flatnonzero(kept), parsed_model.structure.sites * with_fields
        for name in (name for name in sizes if is_kept[name]):
            self.places[name] = slice(start, start := start + sizes[name]), parsed_model.coefficients[name]
        self.names = [*(each.name for each in parsed_model.hyper.free_RVs), *self.places]
        self.batch, self.fields = Draws(parsed_model.model, {}, (0, 0)), []
        for field, columns in (
            zip(parsed_model.fields, parsed_model.structure.field_columns(), strict=True) if with_fields else ()
        ):
            self.batch.values = dict.fromkeys(self.names, np.empty(0))
            white = field.white.name if field.white is not None and field.white in wanted else None
            inputs = self.batch.evaluator([field.mu, *([field.parameters, field.nugget] if white else [])])
            self.fields.append((field, columns, white, inputs))
            self.names += filter(None, (field.name, white))

    def __call__(self, hyperparameters: Values, z: np.ndarray) -> Values:
        coefficients = {name: z[:, place].reshape(len(z), *shape) for name, (place, shape) in self.places.items()}
        self.batch.values = values = hyperparameters | coefficients
        for field, columns, white, inputs in self.fields:
            mu, *covariance = inputs(range(len(z)))
            values[field.name] = mu + z[:, columns]
            if white:
                values[white] = np.array(
                    [_white_noise(field, *e) for e in zip(*covariance, z[:, columns], strict=True)]
                )
        return values


def has_sensitive_field(posterior: HyperPosterior, thetas: np.ndarray, groups: list[DrawCluster]) -> bool:
    """Whether a field that is drawn for a group's leader would be at odds with the covariances of its other draws."""
    for number, process in enumerate(posterior.parsed_model.structure.latent):

        def factors_at(draw: int, number: int = number, process: Process = process) -> np.ndarray:
            return block_factors(process.problem(posterior.inputs(thetas[draw]).covariances[number]))

        if may_be_very_smooth(process.program) and is_sensitive(layout_of(process.graph), factors_at, thetas, groups):
            return True
    return False


def separate_conditionals(posterior: HyperPosterior, thetas: np.ndarray) -> tuple[np.ndarray, list[DrawCluster]]:
    """Groups in which every draw has its leader's θ, so that its field is drawn under its own covariance.

    There are as many as can be afforded. Returns the number of the draw whose θ each one takes, and the groups.
    """
    affordable = int(_SEPARATE_COST / posterior.marginal.conditional_cost)
    groups = cluster_draws(thetas, max(affordable, CONDITIONAL_RANGE[1]))
    sources = np.empty(len(thetas), np.int64)
    for representative, members in groups:
        sources[members] = representative
    return sources, groups


def _inputs(posterior: HyperPosterior, thetas: np.ndarray, number: int) -> Inputs:
    return posterior.inputs(thetas[number])


def complete(
    posterior: HyperPosterior, thetas: np.ndarray, groups: list[DrawCluster], near: Evaluation, wanted: list[Tensor],
    rng: np.random.Generator, advance: Callable[[int], None],
) -> tuple[Values, dict[int, float]]:  # fmt: skip
    """Draws of the wanted variables, and the log posterior at each leader, whose conditional serves its group."""
    parsed_model, hyper, unknowns = (
        posterior.parsed_model,
        posterior.constrained(thetas),
        Unknowns(posterior.parsed_model, wanted),
    )
    derive, result, logps = Derived(parsed_model.model, wanted, unknowns.names, rng), {}, {}
    groups, parallelism = sorted(groups, key=lambda group: group.representative), posterior.marginal.parallelism

    def conditional(group: DrawCluster) -> tuple[Sampler, float]:
        if (at := posterior.evaluate(thetas[group.representative], near)).state is None:
            raise RuntimeError(f"the fields have no mode at the draw {posterior.point(at.theta)}; try pm.sample")
        return posterior.marginal.sampler(at.state, rng), at.logp  # only drawing moves the generator

    for (representative, members), (draw, logp) in zip(
        groups, parallel_map(conditional, groups, parallelism, parallelism), strict=True
    ):
        logps[representative] = logp
        for some in np.array_split(members, 1 + len(members) * parsed_model.structure.size // DRAWN_VALUES):
            if not len(some):
                continue
            is_own = (thetas[some] == thetas[representative]).all()
            z = draw(
                len(some), None if is_own else functools.partial(_inputs, posterior, thetas[some]), unknowns.entries
            )
            values = derive(unknowns({name: each[some] for name, each in hyper.items()}, z), len(some))
            for name in (each.name for each in wanted):
                if name not in result:
                    result[name] = np.empty((len(thetas), *values[name].shape[1:]), values[name].dtype)
                result[name][some] = values[name]
            advance(len(some))
    return result, logps
