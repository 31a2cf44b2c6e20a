"""A PyMC distribution whose draws are a short graph of PyTensor's own, so that every back end can make them."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pymc_blocknngp.adapters.bridge.compat import PYMC6
from pymc_blocknngp.adapters.bridge.symbolic import Tensor


class ComposedRV(SymbolicRandomVariable):
    """A subclass gives `compose(draw, *parameters)`, where `draw(op, *arguments)` gives one random array."""

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Tensor:
        parameters = tuple(pt.as_tensor_variable(each) for each in parameters)
        states, size = [normalize_rng_param(rng)], normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)

        def draw(op: Any, *arguments: Any, **options: Any) -> Tensor:
            found = op(*arguments, **options, size=size, rng=states[-1], **({"return_next_rng": True} if PYMC6 else {}))
            state, values = found if PYMC6 else found.owner.outputs
            states.append(state)
            return values

        values, inputs = cls.compose(draw, *parameters), [states[0], size, *parameters]
        return cls(inputs=inputs, outputs=[states[-1], values])(*inputs)


def filled(value: Any, size: Any, *parameters: Tensor) -> Tensor:
    """A support point in the variable's shape."""
    return pt.broadcast_arrays(value, *parameters)[0] if rv_size_is_none(size) else pt.full(size, value)
