"""The response form on a cluster. Given the parameters, its sums over blocks are sums over shards."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import as_real, is_fixed, shape_of, value_of
from pymc_blocknngp.cluster.client import place, slots, submit
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.response import ResponseMarginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.graph.sites import in_units
from pymc_blocknngp.process.graph.spatial import centres, kd_cells
from pymc_blocknngp.process.numerics.density import quadratic_forms
from pymc_blocknngp.process.numerics.scaling import scaling_of

SHARD_SIZE = 250_000  # sites; a task then takes ten times Dask's fixed cost, and a few hundred MB


@dataclasses.dataclass
class Shard:
    """Some blocks, with (η, X) at their sites and their parents'. `noise` is added to the nugget."""

    layout: Layout
    values: np.ndarray
    noise: np.ndarray

    def __sizeof__(self) -> int:  # Dask weighs this before it moves a task away from its data
        return sum(each.nbytes for each in (*self.layout, self.values, self.noise))

    def part(self, blocks: np.ndarray) -> "Shard":
        layout, rows = self.layout.part(blocks)
        return Shard(layout, self.values[rows], self.noise[rows] if len(self.noise) > 1 else self.noise)


def _summed(parts: Iterable[list[Any]]) -> list[Any]:
    return [sum(each) for each in zip(*parts, strict=True)]


def share_forms(share: list[Shard], program: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, mix: Any) -> Any:
    """The small results of `quadratic_forms`, summed over some shards."""

    def forms(shard: Shard) -> list[Any]:
        # Arrays that came over the wire may be misaligned.
        arrays = shard.values, *shard.layout, program, parameters
        values, *problem = (np.require(each, requirements=["C", "A"]) for each in arrays)
        values = values if mix is None else values @ mix
        found = quadratic_forms((*problem, nugget + shard.noise), values, mix is not None)
        return [*found[:3], found[3].sum(keepdims=True)]

    return _summed(map(forms, share))


def _share(*shards: Shard) -> list[Shard]:
    return list(shards)


def shared_out(client: Any, shards: list[Any]) -> list[Any]:
    """Deal futures of shards into one list a thread, so that an evaluation's traffic does not grow with the data."""
    workers = slots(client)[: len(shards)]
    return [submit(client, _share, *shards[i :: len(workers)], worker=worker) for i, worker in enumerate(workers)]


def shard_count(client: Any, sites: int) -> int:
    """A multiple of the cluster's threads, so that they finish together."""
    threads = len(slots(client))
    return threads * -(-sites // (threads * SHARD_SIZE))


class ShardedMarginal(ResponseMarginal):
    """`shares` are the futures from `shared_out`. Their η is taken at the coefficients `start`."""

    def __init__(self, local: ResponseMarginal, client: Any, shares: list[Any], start: np.ndarray, rows: int) -> None:
        vars(self).update(vars(local), _prepared=None)
        self.cost = self.conditional_cost = local.cost * rows / local.rows
        self.client, self.shares, self.beta, self.rows = client, shares, start, rows

    def start(self, inputs: Inputs) -> np.ndarray:
        return self.beta

    def forms(self, inputs: Inputs, mix: np.ndarray | None) -> tuple[Any, ...]:
        arguments = self.process.program, *inputs.covariances[0], mix
        parts = self.client.gather([submit(self.client, share_forms, share, *arguments) for share in self.shares])
        return (*_summed(parts), None)


def split_nugget(parsed_model: ParsedModel) -> tuple[ParsedModel, np.ndarray]:
    """The reading with one nugget for all sites, and the known variances to add. Refuses what cannot be sharded."""
    (covariance,), (residual,) = parsed_model.inputs.covariances, parsed_model.inputs.residuals
    if parsed_model.responses[0].covariance.template is not None:
        raise ValueError("client= needs a covariance on the tuned path; leave client out for this cov_func")
    if scaling_of(parsed_model.responses[0].covariance.program):
        raise ValueError('client= does not take a local sd, as of ScaledCov or cov="flexible"; leave client out')
    if any(isinstance(each, pt.Variable) for each in residual):
        raise ValueError("client= needs a mean that is linear in Normal or Flat variables, with no other parameters")
    nugget = pt.as_tensor_variable(covariance.nugget)
    is_sum = isinstance(getattr(nugget.owner and nugget.owner.op, "scalar_op", None), ps.Add)
    terms = nugget.owner.inputs if is_sum else [nugget]
    moving = [each for each in terms if not is_fixed(each)]
    if any(shape_of(each) != (1,) for each in moving):
        raise ValueError("client= needs a nugget that is one parameter, known variances, or their sum")
    known = sum((value_of(each) for each in terms if each not in moving), np.zeros(1))
    covariance = covariance._replace(nugget=as_real(sum(moving)) if moving else np.zeros(1))
    return parsed_model._replace(inputs=parsed_model.inputs._replace(covariances=(covariance,))), known


def sharded(parsed_model: ParsedModel, client: Any) -> tuple[ParsedModel, ShardedMarginal]:
    """Place compact shards of a model's blocks on the workers."""
    (parsed_model, noise), local, workers = (
        split_nugget(parsed_model),
        ResponseMarginal(parsed_model.structure),
        slots(client),
    )
    (values, start), graph = local.values(parsed_model.inputs), local.process.graph
    whole = Shard(layout_of(graph), values, noise)
    middles = centres(in_units(graph.sites, scale_of(graph)), whole.layout.blocks_and_parents()[0])
    cells = kd_cells(middles, min(len(middles), shard_count(client, local.rows)))
    shards = [place(client, whole.part(blocks), workers[i % len(workers)]) for i, blocks in enumerate(cells.split())]
    return parsed_model, ShardedMarginal(local, client, shared_out(client, shards), start, local.rows)
