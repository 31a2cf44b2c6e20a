"""From draws of the hyperparameters to draws of the coefficients, the field and the Deterministics."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_blocknngp.bridge.symbolic import Tensor, depends
from pymc_blocknngp.distribution.draws import Draws
from pymc_blocknngp.distribution.fields import Field
from pymc_blocknngp.distribution.groups import Group
from pymc_blocknngp.engines.hyperposterior import Evaluation, HyperPosterior
from pymc_blocknngp.graph.blockgraph import layout_of
from pymc_blocknngp.marginal.interface import Inputs
from pymc_blocknngp.numerics.cliques import precision_times
from pymc_blocknngp.numerics.factors import block_factors
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.structure.cloning import predictive_variables

_BATCH = 1 << 23  # draws × sites made at once


def white_noise(field: Field, parameters: np.ndarray, nugget: np.ndarray, values: np.ndarray) -> np.ndarray:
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

    def __call__(self, values: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        self.batch.values = values
        derived = self.evaluate(range(count)) if self.variables else []
        return values | {each.name: value for each, value in zip(self.variables, derived, strict=True)}


def _inputs(posterior: HyperPosterior, thetas: np.ndarray, number: int) -> Inputs:
    return posterior.inputs(thetas[number])


def complete(
    posterior: HyperPosterior, thetas: np.ndarray, groups: list[Group], near: Evaluation, wanted: list[Tensor],
    rng: np.random.Generator, progressbar: bool,
) -> tuple[dict[str, np.ndarray], dict[int, float]]:  # fmt: skip
    """Draws of the wanted variables, and the log posterior at each leader, whose conditional serves its group."""
    reading, field, n = posterior.reading, posterior.reading.field, posterior.marginal.sites
    hyper = posterior.constrained(thetas)
    present = [*hyper, *reading.coefficients]
    needs_field = n and depends(wanted, field.variable if field.white is None else field.white)
    needs_white = field.white is not None and field.white in wanted
    batch = Draws(reading.model, dict.fromkeys(present, np.empty(0)), (0, 0))
    field_inputs = batch.evaluator([field.mu, field.parameters, field.nugget])
    present += [field.name] if needs_field else []
    present += [field.white.name] if needs_white and field.white is not None else []
    derive, result, logps = Derived(reading.model, wanted, present, rng), {}, {}

    with progress("Drawing", len(thetas), progressbar) as advance:
        for leader, members in sorted(groups, key=lambda group: group.leader):
            if (at := posterior.evaluate(thetas[leader], near)).state is None:
                raise RuntimeError(f"the field has no mode at the draw {posterior.point(at.theta)}; try pm.sample")
            draw, logps[leader] = posterior.marginal.sampler(at.state, rng), at.logp
            for some in np.array_split(members, -(-len(members) * len(field.graph.sites) // _BATCH) if n else 1):
                is_own = (thetas[some] == thetas[leader]).all()
                z = draw(len(some), None if is_own else functools.partial(_inputs, posterior, thetas[some]))
                batch.values = values = {name: each[some] for name, each in hyper.items()} | reading.split(z[:, n:])
                if needs_field:
                    mu, parameters, nugget = field_inputs(range(len(some)))
                    values[field.name] = mu + z[:, :n]
                    if needs_white:
                        noise = [white_noise(field, *each) for each in zip(parameters, nugget, z[:, :n], strict=True)]
                        values[present[-1]] = np.array(noise)
                values = derive(values, len(some))
                for name in (each.name for each in wanted):
                    if name not in result:
                        result[name] = np.empty((len(thetas), *values[name].shape[1:]), values[name].dtype)
                    result[name][some] = values[name]
                advance(len(some))
    return result, logps
