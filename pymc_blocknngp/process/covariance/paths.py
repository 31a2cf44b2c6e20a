"""Checking a `pm.gp.cov` object, and choosing between the tuned path and the general one.

Throughout, d is the number of columns of the sites.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_blocknngp.adapters.bridge.compat import factor_list
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real, shape_of
from pymc_blocknngp.process.covariance.functions import Gneiting, Matern, Operand
from pymc_blocknngp.process.covariance.general import Template, read_general, scale_at, templated
from pymc_blocknngp.process.covariance.local import LocallyScaled, LocalVariance
from pymc_blocknngp.process.covariance.tuned import read_tuned, without_scales
from pymc_blocknngp.process.graph.layout import Layout
from pymc_blocknngp.process.numerics.covariance_program import PROGRAM_COLUMNS, SCALING, record_size
from pymc_blocknngp.process.numerics.matern import SMOOTHNESS
from pymc_blocknngp.process.numerics.scaling import BY_BLOCK, BY_SITE, NONE


@dataclasses.dataclass(eq=False)
class BlockCovariance:
    """The part of a covariance that its parameters do not change.

    On the tuned path that is a `program` for the kernels. On the general path the program is empty, and a `template`
    computes the blocks' matrices. `has_noise` says whether the covariance includes `WhiteNoise`.

    A program may come with a template for `scales` at the sites, whose parameters follow the program's. Or it may come
    with a `local` variance for the blocks.
    """

    program: np.ndarray
    template: Template | None
    has_noise: bool
    scales: Template | None = None
    local: LocalVariance | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "BlockCovariance":
        """Return this very object, which never changes, and which Ops compare by identity."""
        return self

    def __reduce__(self) -> tuple[type["BlockCovariance"], tuple[object, ...]]:
        """Pickle the fields, but not the cached function."""
        return BlockCovariance, (self.program, self.template, self.has_noise, self.scales, self.local)

    def without_local(self) -> "BlockCovariance":
        """Return the same covariance without its local variance, if it has one."""
        if self.local is None:
            return self
        program = self.program.copy()
        program[:, SCALING] = NONE
        return BlockCovariance(program, template=None, has_noise=self.has_noise)

    def expand(self, parameters: Tensor, layout: Layout, wrap: Callable[[np.ndarray], Tensor]) -> Tensor:
        """Return the vector that the kernels take as their parameters on this layout.

        That is the factors' records, followed by any scales; or, on the general path, all the blocks' matrices.
        `wrap` makes a PyTensor variable of an array.
        """
        if self.local is not None:
            block_variances = wrap(self.local.by_block(layout))
            return pt.concatenate([parameters, block_variances])
        if self.scales is not None:
            return self._with_scales(parameters, wrap(layout.sites))
        if self.template is None:
            return parameters
        batches = [wrap(layout.sites[rows]) for rows in layout.batches()]
        return pt.concatenate([self.template.flat_matrices(parameters, batch) for batch in batches])

    def _with_scales(self, parameters: Tensor, sites: Tensor) -> Tensor:
        """Return the factors' records, followed by the scales at `sites` in place of the scales' parameters."""
        assert self.scales is not None
        d = self.scales.sites.type.shape[1]
        records_end = len(self.program) * record_size(d)
        replacements = {self.scales.sites: sites, self.scales.parameters: parameters[records_end:]}
        site_scales = clone_replace(self.scales.matrix, replacements, rebuild_strict=False)
        return pt.concatenate([parameters[:records_end], site_scales])

    def op_inputs(
        self, layout: Layout, parameters: Tensor, nugget: Tensor, wrap: Callable[[np.ndarray], Tensor]
    ) -> list[Tensor]:
        """Return the first six inputs of the Ops: the layout's three arrays, the program, parameters and nugget."""
        layout_inputs = [wrap(array) for array in layout]
        return [*layout_inputs, self.program, self.expand(parameters, layout, wrap), nugget]

    def problem(self, layout: Layout, parameters: np.ndarray, nugget: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the kernels' first argument, a `blocks.Problem`. This is `op_inputs` for numbers."""
        if self.template is not None:
            matrices = [self._numeric_expansion(parameters, layout.sites[rows])[0] for rows in layout.batches()]
            parameters = np.concatenate(matrices)
        elif self.scales is not None:
            (parameters,) = self._numeric_expansion(parameters, layout.sites)
        elif self.local is not None:
            parameters = np.append(parameters, self.local.by_block(layout))
        return (*layout, self.program, np.ascontiguousarray(parameters), np.ascontiguousarray(nugget))

    @functools.cached_property
    def _numeric_expansion(self) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
        """A function of the parameters and of sites, which evaluates `_with_scales` or one batch of matrices."""
        parameters = pt.dvector()
        if self.scales is not None:
            sites = self.scales.sites.type()
            return interpreted([parameters, sites], [self._with_scales(parameters, sites)])
        assert self.template is not None
        batch = pt.tensor(dtype="float64", shape=(None, *self.template.sites.type.shape))
        return interpreted([parameters, batch], [self.template.flat_matrices(parameters, batch)])


def _all_operands(operand: Operand) -> Iterator[Operand]:
    """Yield a covariance, and all the covariances and scalars inside it, at any depth."""
    yield operand
    if isinstance(operand, pm.gp.cov.Combination):
        children = factor_list(operand)
    else:
        children = [getattr(operand, name) for name in ("kernel", "cov_func") if hasattr(operand, name)]
    for child in children:
        yield from _all_operands(child)


def columns_without_distance(cov_func: pm.gp.cov.BaseCovariance, d: int) -> list[int]:
    """Return the columns of the sites along which no part of a covariance decays."""
    # These only wrap other covariances or, in the case of Coregion, read their column as an index.
    has_no_distance = pm.gp.cov.Combination | pm.gp.cov.ScaledCov | pm.gp.cov.Exponentiated | pm.gp.cov.Coregion
    with_distance: set[int] = set()
    for operand in _all_operands(cov_func):
        if isinstance(operand, pm.gp.cov.Covariance) and not isinstance(operand, has_no_distance):
            with_distance.update(operand.active_dims.tolist())
    return [column for column in range(d) if column not in with_distance]


def _with_checked_size(value: Tensor, description: str, allowed_sizes: tuple[int, ...]) -> Tensor:
    """Return `value` as a float64 tensor, and raise if its number of entries is known and not allowed."""
    tensor = as_real(value)
    shape = shape_of(tensor)
    if shape is not None and math.prod(shape) not in allowed_sizes:
        sizes = " or ".join(str(size) for size in sorted(set(allowed_sizes)))
        raise ValueError(f"{description} in cov_func must have {sizes} value(s); got shape {shape}")
    return tensor


def _domain_conditions(operand: Operand) -> list[Tensor]:
    """Return what must hold for an operand's parameters to be in their domain, and raise if their shapes are wrong.

    The parameters of the operands inside it are not included.
    """
    if not isinstance(operand, pm.gp.cov.BaseCovariance):
        description = "a variance that scales or is added to a covariance"
        return [_with_checked_size(operand, description, allowed_sizes=(1,)) >= 0]
    if isinstance(operand, pm.gp.cov.Constant):
        return _domain_conditions(operand.c)
    if isinstance(operand, pm.gp.cov.WhiteNoise):
        return [_with_checked_size(operand.sigma, "the sigma of WhiteNoise", allowed_sizes=(1,)) >= 0]
    if not isinstance(operand, pm.gp.cov.Stationary):
        return []

    n_space_columns = operand.n_dims - 1 if isinstance(operand, Gneiting) else operand.n_dims
    description = f"the lengthscale of {type(operand).__name__}"
    conditions = [_with_checked_size(operand.ls, description, allowed_sizes=(1, n_space_columns)) > 0]
    if isinstance(operand, Matern):
        least_nu, greatest_nu = SMOOTHNESS
        conditions += [operand.nu >= least_nu, operand.nu <= greatest_nu]
    if isinstance(operand, Gneiting):
        conditions += [operand.ls_time > 0]
        conditions += [operand.alpha > 0, operand.alpha <= 1]
        conditions += [operand.beta >= 0, operand.beta <= 1]
    return conditions


def _nan_outside_domain(operands: list[Operand]) -> Tensor:
    """Return a scalar that is zero if the parameters of all the operands are in their domains, and otherwise NaN."""
    conditions = [pt.all(condition) for operand in operands for condition in _domain_conditions(operand)]
    is_in_domain = functools.reduce(pt.and_, conditions, np.True_)
    return pt.switch(is_in_domain, 0.0, np.nan)


def _check_cov_func(cov_func: pm.gp.cov.BaseCovariance, d: int) -> None:
    """Raise unless `cov_func` is a covariance for sites with d columns."""
    if not isinstance(cov_func, pm.gp.cov.BaseCovariance):
        raise TypeError(f"cov_func must be a pm.gp.cov object; got {type(cov_func).__name__}")
    input_dim = getattr(cov_func, "input_dim", d)
    if input_dim != d:
        raise ValueError(
            f"cov_func has input_dim={input_dim}, but the graph's sites have {d} column(s); "
            f"give input_dim={d}, with active_dims to use only some"
        )
    active_dims = getattr(cov_func, "active_dims", np.zeros(1))
    if active_dims.max() >= d:
        raise ValueError(f"cov_func has active_dims={active_dims.tolist()}, but the sites have {d} column(s)")


def _product_of_scales(scalings: list[pm.gp.cov.ScaledCov], sites: Tensor) -> Tensor:
    """Return the product of several `ScaledCov`s' scales at each site."""
    product = pt.ones_like(sites[:, 0])
    for scaled_cov in scalings:
        product = product * scale_at(scaled_cov, sites)
    return product


def read_covariance(cov_func: pm.gp.cov.BaseCovariance, d: int) -> tuple[BlockCovariance, Tensor]:
    """Return the fixed part of `cov_func`, and its parameters as one vector, which is NaN outside their domain.

    The tuned path is taken if the kernels can compute every part, and otherwise the general one.
    """
    _check_cov_func(cov_func, d)
    operands = list(_all_operands(cov_func))
    zero_or_nan = _nan_outside_domain(operands)
    has_noise = any(isinstance(operand, pm.gp.cov.WhiteNoise) for operand in operands)

    local = None
    scalings: list[pm.gp.cov.ScaledCov] = []
    if isinstance(cov_func, LocallyScaled):
        local = cov_func.local
        tuned = read_tuned(cov_func.cov_func, d, scaling=BY_BLOCK)
    else:
        unscaled, scalings = without_scales(cov_func, d)
        tuned = read_tuned(unscaled, d, scaling=BY_SITE if scalings else NONE)

    if tuned is None:
        template, parameters = read_general(cov_func, d)
        empty_program = np.empty((0, PROGRAM_COLUMNS), np.int64)
        return BlockCovariance(empty_program, template=template, has_noise=has_noise), parameters + zero_or_nan

    program, parameters = tuned
    scales = None
    if scalings:
        scales, scale_parameters = templated(functools.partial(_product_of_scales, scalings), d)
        parameters = pt.concatenate([parameters, scale_parameters])
    covariance = BlockCovariance(program, template=None, has_noise=has_noise, scales=scales, local=local)
    return covariance, parameters + zero_or_nan
