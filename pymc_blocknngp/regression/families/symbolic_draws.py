"""A PyMC distribution whose draws are a short graph of PyTensor's own, so that every back end can make them."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_blocknngp.adapters.bridge.compat import PYMC6
from pymc_blocknngp.adapters.bridge.symbolic import Tensor

# A distribution's parameter as a caller gives it: a number, an array or a PyTensor variable.
TensorLike: TypeAlias = ArrayLike | pt.Variable


class Draw(Protocol):
    """Gives one random array from a distribution of PyTensor's, as in `draw(pt.random.gamma, shape, scale=1.0)`."""

    def __call__(self, op: RandomVariable, *arguments: TensorLike, **options: TensorLike) -> Tensor: ...


class ComposedRV(SymbolicRandomVariable):
    """A random variable that is computed from draws of simpler ones.

    A subclass has a static method `compose(draw, *parameters)`, which returns its value and gets its random arrays
    from the `Draw`. Those all have the variable's size, and follow each other on one random generator.
    """

    @classmethod
    def rv_op(
        cls, *parameters: TensorLike, size: Sequence[int] | Tensor | None = None, rng: pt.Variable | None = None
    ) -> Tensor:
        """Return a variable of this distribution. PyMC calls this to make one, and again to change its size."""
        tensors = [pt.as_tensor_variable(parameter) for parameter in parameters]
        first_rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng = first_rng

        def draw(op: RandomVariable, *arguments: TensorLike, **options: TensorLike) -> Tensor:
            nonlocal next_rng
            if PYMC6:
                next_rng, values = op(*arguments, **options, size=size, rng=next_rng, return_next_rng=True)
            else:
                next_rng, values = op(*arguments, **options, size=size, rng=next_rng).owner.outputs
            return values

        composed = cls.compose(draw, *tensors)
        inputs = [first_rng, size, *tensors]
        composed_op = cls(inputs=inputs, outputs=[next_rng, composed])
        return composed_op(*inputs)


def filled(value: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
    """Return a support point in its variable's shape: `size` if that is given, or else that of all the parameters."""
    if rv_size_is_none(size):
        return pt.broadcast_arrays(value, *parameters)[0]
    return pt.full(size, value)
