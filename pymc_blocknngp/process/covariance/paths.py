"""Check a `pm.gp.cov` object and choose its path."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_of
from pymc_blocknngp.process.covariance.functions import Gneiting, Matern
from pymc_blocknngp.process.covariance.general import Template, read_general, scale_at, templated
from pymc_blocknngp.process.covariance.local import LocallyScaled, LocalVariance
from pymc_blocknngp.process.covariance.tuned import read_tuned, without_scales
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.numerics.covariance import record_size
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.process.numerics.scaling import BY_BLOCK, BY_SITE, NONE, SCALING


@dataclasses.dataclass(eq=False)
class BlockCovariance:
    """The fixed part of a covariance: a kernel program, or else a template for the general path.

    A program may have `scales` for the sites, whose parameters follow its own, or a `local` variance for the blocks.
    """

    program: np.ndarray
    template: Template | None
    has_noise: bool
    scales: Template | None = None
    local: LocalVariance | None = None

    def __deepcopy__(self, memo: Any) -> "BlockCovariance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCovariance, (self.program, self.template, self.has_noise, self.scales, self.local)

    def without_local(self) -> "BlockCovariance":
        if self.local is None:
            return self
        return BlockCovariance(self.program * (np.arange(self.program.shape[1]) != SCALING), None, self.has_noise)

    def expand(self, parameters: Tensor, layout: Layout, wrap: Callable[[np.ndarray], Tensor]) -> Tensor:
        """What the kernels take as parameters on this layout. `wrap` makes a variable of an array."""
        if self.local is not None:
            return pt.concatenate([parameters, wrap(self.local.by_block(layout))])
        if self.scales is not None:
            return self._with_scales(parameters, wrap(layout.sites))
        if self.template is None:
            return parameters
        batches = [wrap(layout.sites[rows]) for rows in layout.batches()]
        return pt.concatenate([self.template.flat_matrices(parameters, batch) for batch in batches])

    def _with_scales(self, parameters: Tensor, sites: Tensor) -> Tensor:
        assert self.scales is not None
        own, given, scales = self.scales
        count = len(self.program) * record_size(own.type.shape[1])
        scales = clone_replace(scales, {own: sites, given: parameters[count:]}, rebuild_strict=False)
        return pt.concatenate([parameters[:count], scales])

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
        elif self.scales is not None:
            (parameters,) = self._evaluate(parameters, layout.sites)
        elif self.local is not None:
            parameters = np.append(parameters, self.local.by_block(layout))
        return (*layout, self.program, np.ascontiguousarray(parameters), np.ascontiguousarray(nugget))

    @functools.cached_property
    def _evaluate(self) -> Callable[..., list[np.ndarray]]:
        if self.scales is not None:
            inputs = [pt.dvector(), self.scales.sites.type()]
            return interpreted(inputs, [self._with_scales(*inputs)])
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


def columns_without_distance(cov_func: Any, d: int) -> list[int]:
    """The columns of the sites along which no part of a covariance decays."""
    with_distance: set[int] = set()
    for part in _parts(cov_func):
        is_combination = isinstance(part, pm.gp.cov.Combination | pm.gp.cov.ScaledCov | pm.gp.cov.Exponentiated)
        if isinstance(part, pm.gp.cov.Covariance) and not is_combination and not isinstance(part, pm.gp.cov.Coregion):
            with_distance.update(part.active_dims.tolist())
    return [column for column in range(d) if column not in with_distance]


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
    has_noise = any(isinstance(part, pm.gp.cov.WhiteNoise) for part in parts)
    flag = pt.switch(functools.reduce(pt.and_, conditions, np.True_), 0.0, np.nan)
    local = cov_func.local if isinstance(cov_func, LocallyScaled) else None
    inner, scalings = (cov_func.cov_func, []) if local else without_scales(cov_func, d)
    if not (tuned := read_tuned(inner, d, BY_BLOCK if local else BY_SITE if scalings else NONE)):
        template, parameters = read_general(cov_func, d)
        return BlockCovariance(np.empty((0, SCALING + 1), np.int64), template, has_noise), parameters + flag
    (program, parameters), scales = tuned, None
    if scalings:
        scales, more = templated(
            lambda x: math.prod((scale_at(e, x) for e in scalings), start=pt.ones_like(x[:, 0])), d
        )
        parameters = pt.concatenate([parameters, more])
    return BlockCovariance(program, None, has_noise, scales, local), parameters + flag
