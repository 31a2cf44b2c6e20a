"""The response form on a cluster. Given the parameters, its sums over blocks are sums over shards."""

import dataclasses
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt

from pymc_blocknngp.bridge.symbolic import as_real, is_fixed, shape_of, value_of
from pymc_blocknngp.graph.layout import Layout
from pymc_blocknngp.graph.spatial import centres, kd_cells
from pymc_blocknngp.inference.marginal import Inputs
from pymc_blocknngp.inference.reading import Reading
from pymc_blocknngp.inference.response import ResponseMarginal
from pymc_blocknngp.numerics.density import quadratic_forms
from pymc_blocknngp.runtime.cluster import place, slots, submit

SHARD_SIZE = 250_000  # sites


@dataclasses.dataclass
class Shard:
    """Some blocks, with (η, X) at their sites and their parents'. `noise` is added to the nugget."""

    layout: Layout
    values: np.ndarray
    noise: np.ndarray

    def __sizeof__(self) -> int:  # Dask weighs this before it moves a task away from its data
        return sum(each.nbytes for each in (*self.layout, self.values, self.noise))


def shard_forms(shard: Shard, program: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, mix: Any) -> list[Any]:
    # Arrays that came over the wire may be misaligned.
    values, *problem = (
        np.require(each, requirements=["C", "A"]) for each in (shard.values, *shard.layout, program, parameters)
    )
    found = quadratic_forms((*problem, nugget + shard.noise), values if mix is None else values @ mix, mix is not None)
    return [*found[:3], found[3].sum(keepdims=True)]


def shard_count(client: Any, sites: int) -> int:
    """A multiple of the cluster's threads, so that they finish together."""
    threads = len(slots(client))
    return threads * -(-sites // (threads * SHARD_SIZE))


class ShardedMarginal(ResponseMarginal):
    """`shards` are futures. Their η is taken at the coefficients `start`."""

    def __init__(self, local: ResponseMarginal, client: Any, shards: list[Any], start: np.ndarray, rows: int) -> None:
        self.program, self.count, self.rows = local.program, local.count, rows
        self.cost = self.conditional_cost = local.cost * rows / local.rows
        self.client, self.shards, self.start = client, shards, start

    def _start(self, inputs: Inputs) -> np.ndarray:
        return self.start

    def _forms(self, inputs: Inputs, mix: np.ndarray | None) -> tuple[Any, ...]:
        arguments = self.program, inputs.parameters, inputs.nugget, mix
        parts = self.client.gather([submit(self.client, shard_forms, shard, *arguments) for shard in self.shards])
        return (*(sum(each) for each in zip(*parts, strict=True)), None)


def split_nugget(reading: Reading) -> tuple[Reading, np.ndarray]:
    """The reading with one nugget for all sites, and the known variances to add. Refuses what cannot be sharded."""
    inputs = Inputs.of(reading.inputs)
    if reading.field.covariance.template is not None:
        raise ValueError("client= needs a covariance on the tuned path; leave client out for this cov_func")
    if isinstance(inputs.offset, pt.Variable) or isinstance(inputs.weights, pt.Variable):
        raise ValueError("client= needs a mean that is linear in Normal or Flat variables, with no other parameters")
    nugget = pt.as_tensor_variable(inputs.nugget)
    is_sum = isinstance(getattr(nugget.owner and nugget.owner.op, "scalar_op", None), ps.Add)
    terms = nugget.owner.inputs if is_sum else [nugget]
    moving = [each for each in terms if not is_fixed(each)]
    if any(shape_of(each) != (1,) for each in moving):
        raise ValueError("client= needs a nugget that is one parameter, known variances, or their sum")
    known = sum((value_of(each) for each in terms if each not in moving), np.zeros(1))
    return reading._replace(
        inputs=inputs._replace(nugget=as_real(sum(moving)) if moving else np.zeros(1)).flat()
    ), known


def sharded(reading: Reading, client: Any) -> Reading:
    """Place compact shards of a model's blocks on the workers."""
    (reading, noise), local, workers = split_nugget(reading), reading.marginal, slots(client)
    assert isinstance(local, ResponseMarginal)
    values, start = local.values(Inputs.of(reading.inputs))
    middles = centres(local.layout.sites / reading.field.graph._scale, local.layout.blocks_and_parents()[0])
    shards = []
    for i, blocks in enumerate(kd_cells(middles, min(len(middles), shard_count(client, local.rows))).split()):
        layout, rows = local.layout.part(blocks)
        shards.append(
            place(
                client, Shard(layout, values[rows], noise[rows] if len(noise) > 1 else noise), workers[i % len(workers)]
            )
        )
    return reading._replace(marginal=ShardedMarginal(local, client, shards, start, local.rows))
