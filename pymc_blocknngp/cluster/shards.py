"""The response form on a cluster. Given the parameters, its sums over blocks are sums over shards.

A *shard* is some of the graph's blocks, with their data. A *share* is the list of shards that one thread evaluates.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, is_fixed, shape_of, value_of
from pymc_blocknngp.cluster.client import Client, Future, place, slots, submit
from pymc_blocknngp.inference.marginal.interface import Inputs
from pymc_blocknngp.inference.marginal.response import ResponseMarginal
from pymc_blocknngp.inference.structure.parsing import ParsedModel
from pymc_blocknngp.process.graph.blockgraph import layout_of, scale_of
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.graph.sites import in_units
from pymc_blocknngp.process.graph.spatial import centres, kd_cells
from pymc_blocknngp.process.numerics.density import quadratic_forms
from pymc_blocknngp.process.numerics.scaling import scaling_of

SHARD_SIZE = 250_000  # the most sites in a shard; a task then takes ten times Dask's fixed cost, and a few hundred MB


@dataclasses.dataclass
class Shard:
    """Some blocks, and the data at their sites and at their parents'.

    `values` has the columns (η, X): the mean less the data, and then the design. `noise` holds known variances that are
    added to the nugget, one for all the sites or one for each.
    """

    layout: Layout
    values: np.ndarray
    noise: np.ndarray

    def __sizeof__(self) -> int:  # Dask weighs this before it moves a task away from its data
        return sum(array.nbytes for array in (*self.layout, self.values, self.noise))

    def part(self, blocks: np.ndarray) -> "Shard":
        """Return some of the blocks as a shard of their own."""
        layout, rows = self.layout.part(blocks)
        noise = self.noise[rows] if len(self.noise) > 1 else self.noise
        return Shard(layout, self.values[rows], noise)


class ShardSums(NamedTuple):
    """The results of `quadratic_forms` that are small and add up over shards. Q is the precision, V the values."""

    log_det: float  # log|Q⁻¹|
    gram: np.ndarray  # VᵀQV
    by_parameters: np.ndarray  # the gradient of −½ log|Q⁻¹| − ½ tr(VᵀQV) for the covariance's parameters
    by_nugget: np.ndarray  # its gradient for the one nugget that all the sites share


def _total(parts: Iterable[ShardSums]) -> ShardSums:
    """Add up the results of several shards, field by field."""
    return ShardSums._make(sum(terms) for terms in zip(*parts, strict=True))


def _aligned(array: np.ndarray) -> np.ndarray:
    """Return the array contiguous and aligned, which one that came over the wire may not be."""
    return np.require(array, requirements=["C", "A"])


def _shard_forms(
    shard: Shard, program: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, mix: np.ndarray | None
) -> ShardSums:
    """Return one shard's part of `share_forms`."""
    values = _aligned(shard.values)
    if mix is not None:
        values = values @ mix
    sites, members, table = map(_aligned, shard.layout)
    problem = (sites, members, table, _aligned(program), _aligned(parameters), nugget + shard.noise)
    with_gradient = mix is not None
    log_det, gram, by_parameters, by_nuggets, _ = quadratic_forms(problem, values, with_gradient)
    return ShardSums(log_det, gram, by_parameters, by_nugget=by_nuggets.sum(keepdims=True))


def share_forms(
    share: list[Shard], program: np.ndarray, parameters: np.ndarray, nugget: np.ndarray, mix: np.ndarray | None
) -> ShardSums:
    """Return the small results of `quadratic_forms`, summed over some shards.

    With a matrix `mix`, they are for the product of the values with it, and include the gradients.
    """
    return _total(_shard_forms(shard, program, parameters, nugget, mix) for shard in share)


def _share(*shards: Shard) -> list[Shard]:
    """Return the shards as a list. As a task, this gathers them on one worker."""
    return list(shards)


def shared_out(client: Client, shards: list[Future]) -> list[Future]:
    """Deal futures of shards into one share a thread, so that an evaluation's traffic does not grow with the data."""
    addresses = slots(client)[: len(shards)]
    n_shares = len(addresses)
    return [submit(client, _share, *shards[i::n_shares], worker=address) for i, address in enumerate(addresses)]


def shard_count(client: Client, sites: int) -> int:
    """Return the number of shards for so many sites: a multiple of the cluster's threads, so they finish together."""
    n_threads = len(slots(client))
    shards_per_thread = math.ceil(sites / (n_threads * SHARD_SIZE))
    return n_threads * shards_per_thread


class ShardedMarginal(ResponseMarginal):
    """The response form's marginal likelihood, with its sums over blocks taken on a cluster.

    `local` is the same model's marginal in this process, for all the rows or for a sample of them. `shares` are the
    futures from `shared_out`. They hold so many `rows` in all, and their η is taken at the coefficients `start`.
    """

    def __init__(
        self, local: ResponseMarginal, client: Client, shares: list[Future], start: np.ndarray, rows: int
    ) -> None:
        # Take over the local marginal's attributes, but not the values (η, X) that it has cached.
        vars(self).update(vars(local), _prepared=None)
        self.cost = local.cost * rows / local.rows
        self.conditional_cost = self.cost
        self.client = client
        self.shares = shares
        self.beta = start
        self.rows = rows

    def start(self, inputs: Inputs) -> np.ndarray:
        """Return the coefficients at which the shards' η was taken."""
        return self.beta

    def forms(self, inputs: Inputs, mix: np.ndarray | None) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, None]:
        """Return the fields of `ShardSums` for all the data, and None in place of the gradient for the values.

        That gradient is not needed, since no parameter moves the values.
        """
        parameters, nugget = inputs.covariances[0]
        program = self.process.program
        futures = [submit(self.client, share_forms, share, program, parameters, nugget, mix) for share in self.shares]
        total = _total(self.client.gather(futures))
        return total.log_det, total.gram, total.by_parameters, total.by_nugget, None


def _check_can_be_sharded(parsed_model: ParsedModel) -> None:
    """Refuse a covariance that the shards cannot evaluate, or a mean whose offset or design depends on parameters."""
    covariance = parsed_model.responses[0].covariance
    if covariance.template is not None:
        raise ValueError("client= needs a covariance on the tuned path; leave client out for this cov_func")
    if scaling_of(covariance.program):
        raise ValueError('client= does not take a local sd, as of ScaledCov or cov="flexible"; leave client out')
    (residual,) = parsed_model.inputs.residuals
    if isinstance(residual.multipliers, pt.Variable) or isinstance(residual.offset, pt.Variable):
        raise ValueError("client= needs a mean that is linear in Normal or Flat variables, with no other parameters")


def _terms_of_sum(expression: Tensor) -> list[Tensor]:
    """Return the terms of an elementwise sum. Any other expression is its own only term."""
    node = expression.owner
    if node is not None and isinstance(getattr(node.op, "scalar_op", None), ps.Add):
        return node.inputs
    return [expression]


def split_nugget(parsed_model: ParsedModel) -> tuple[ParsedModel, np.ndarray]:
    """Split the nugget into a part that parameters move, which all the sites must share, and known variances.

    Return the parsed model with only the first part, and the known variances. Refuse a model that cannot be sharded.
    """
    (covariance,) = parsed_model.inputs.covariances
    _check_can_be_sharded(parsed_model)

    terms = _terms_of_sum(pt.as_tensor_variable(covariance.nugget))
    moving_terms = [term for term in terms if not is_fixed(term)]
    if any(shape_of(term) != (1,) for term in moving_terms):
        raise ValueError("client= needs a nugget that is one parameter, known variances, or their sum")
    known_variances = sum((value_of(term) for term in terms if term not in moving_terms), np.zeros(1))

    shared_nugget = as_real(sum(moving_terms)) if moving_terms else np.zeros(1)
    inputs = parsed_model.inputs._replace(covariances=(covariance._replace(nugget=shared_nugget),))
    return parsed_model._replace(inputs=inputs), known_variances


def sharded(parsed_model: ParsedModel, client: Client) -> tuple[ParsedModel, ShardedMarginal]:
    """Place compact shards of a model's blocks on the workers.

    Return the parsed model as `split_nugget` leaves it, and the marginal that takes its inputs.
    """
    parsed_model, known_variances = split_nugget(parsed_model)
    local = ResponseMarginal(parsed_model.structure)
    addresses = slots(client)
    values, start = local.values(parsed_model.inputs)
    graph = local.process.graph
    whole = Shard(layout_of(graph), values, known_variances)

    block_centres = centres(in_units(graph.sites, scale_of(graph)), whole.layout.blocks_and_parents()[0])
    n_shards = min(len(block_centres), shard_count(client, local.rows))
    shards = []
    for number, blocks in enumerate(kd_cells(block_centres, n_shards).split()):
        shards.append(place(client, whole.part(blocks), worker=addresses[number % len(addresses)]))
    return parsed_model, ShardedMarginal(local, client, shared_out(client, shards), start, rows=local.rows)
