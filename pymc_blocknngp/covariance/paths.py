"""Check a `pm.gp.cov` object and choose its path."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_blocknngp.bridge.compat import factor_list
from pymc_blocknngp.bridge.interpreter import interpreted
from pymc_blocknngp.bridge.symbolic import Tensor, as_real, shape_of
from pymc_blocknngp.covariance.functions import Gneiting, Matern
from pymc_blocknngp.covariance.general import Template, read_general
from pymc_blocknngp.covariance.tuned import read_tuned
from pymc_blocknngp.graph.layout import Layout
from pymc_blocknngp.numerics.matern import SMOOTHNESS


class BlockCovariance:
    """The fixed part of a covariance: a kernel program, or else a template for the general path."""

    def __init__(self, program: np.ndarray, template: Template | None, has_noise: bool) -> None:
        self.program, self.template, self.has_noise = program, template, has_noise

    def __deepcopy__(self, memo: Any) -> "BlockCovariance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCovariance, (self.program, self.template, self.has_noise)

    def expand(self, parameters: Tensor, layout: Layout, wrap: Callable[[np.ndarray], Tensor]) -> Tensor:
        """What the kernels take as parameters on this layout. `wrap` makes a variable of an array."""
        if self.template is None:
            return parameters
        batches = [wrap(layout.sites[rows]) for rows in layout.batches()]
        return pt.concatenate([self.template.flat_matrices(parameters, batch) for batch in batches])

    def op_inputs(
        self, layout: Layout, parameters: Tensor, nugget: Tensor, wrap: Callable[..., Tensor]
    ) -> list[Tensor]:
        """The first six inputs of the Ops."""
        return [*map(wrap, layout), self.program, self.expand(parameters, layout, wrap), nugget]

    def problem(self, layout: Layout, parameters: np.ndarray, nugget: np.ndarray) -> tuple[np.ndarray, ...]:
        """The first argument of the kernels, for parameters that are numbers."""
        if self.template is not None:
            batches = layout.batches()
            parameters = np.concatenate([self._evaluate(parameters, layout.sites[rows])[0] for rows in batches])
        return (*layout, self.program, np.ascontiguousarray(parameters), np.ascontiguousarray(nugget))

    @functools.cached_property
    def _evaluate(self) -> Callable[..., list[np.ndarray]]:
        assert self.template is not None
        parameters, batch = pt.dvector(), pt.tensor(dtype="float64", shape=(None, *self.template.sites.type.shape))
        return interpreted([parameters, batch], [self.template.flat_matrices(parameters, batch)])


def _parts(node: Any) -> Iterator[Any]:
    """A covariance and all the covariances and numbers that it combines."""
    yield node
    if isinstance(node, pm.gp.cov.Combination):
        children = factor_list(node)
    else:
        children = [getattr(node, name) for name in ("kernel", "cov_func") if hasattr(node, name)]
    for child in children:
        yield from _parts(child)


def _check_size(value: Any, what: str, allowed: tuple[int, ...]) -> Tensor:
    tensor = as_real(value)
    if (shape := shape_of(tensor)) is not None and math.prod(shape) not in allowed:
        count = " or ".join(map(str, sorted(set(allowed))))
        raise ValueError(f"{what} in cov_func must have {count} value(s); got shape {shape}")
    return tensor


def _conditions(node: Any) -> list[Tensor]:
    """What must hold for a part's own parameters to be in their domain. Checks their shapes."""
    if not isinstance(node, pm.gp.cov.BaseCovariance):
        return [_check_size(node, "a variance that scales or is added to a covariance", (1,)) >= 0]
    if isinstance(node, pm.gp.cov.Constant):
        return _conditions(node.c)
    if isinstance(node, pm.gp.cov.WhiteNoise):
        return [_check_size(node.sigma, "the sigma of WhiteNoise", (1,)) >= 0]
    if not isinstance(node, pm.gp.cov.Stationary):
        return []
    columns = node.n_dims - isinstance(node, Gneiting)
    conditions = [_check_size(node.ls, f"the lengthscale of {type(node).__name__}", (1, columns)) > 0]
    if isinstance(node, Matern):
        conditions += [node.nu >= SMOOTHNESS[0], node.nu <= SMOOTHNESS[1]]
    if isinstance(node, Gneiting):
        conditions += [node.ls_time > 0, node.alpha > 0, node.alpha <= 1, node.beta >= 0, node.beta <= 1]
    return conditions


def read_covariance(cov_func: Any, d: int) -> tuple[BlockCovariance, Tensor]:
    """The fixed part of `cov_func`, and its parameters as one vector, which is NaN outside their domain."""
    if not isinstance(cov_func, pm.gp.cov.BaseCovariance):
        raise TypeError(f"cov_func must be a pm.gp.cov object; got {type(cov_func).__name__}")
    if (input_dim := getattr(cov_func, "input_dim", d)) != d:
        raise ValueError(
            f"cov_func has input_dim={input_dim}, but the graph's sites have {d} column(s); "
            f"give input_dim={d}, with active_dims to use only some"
        )
    if (columns := getattr(cov_func, "active_dims", np.zeros(1))).max() >= d:
        raise ValueError(f"cov_func has active_dims={columns.tolist()}, but the sites have {d} column(s)")
    parts = list(_parts(cov_func))
    conditions = [pt.all(condition) for part in parts for condition in _conditions(part)]
    if tuned := read_tuned(cov_func, d):
        (program, parameters), template = tuned, None
    else:
        program, (template, parameters) = np.empty((0, 4), np.int64), read_general(cov_func, d)
    has_noise = any(isinstance(part, pm.gp.cov.WhiteNoise) for part in parts)
    flag = pt.switch(functools.reduce(pt.and_, conditions, np.True_), 0.0, np.nan)
    return BlockCovariance(program, template, has_noise), parameters + flag
