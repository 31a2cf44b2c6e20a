"""`Gaussian`: a prior that is written as the map that whitens it.

To whiten a Gaussian variable is to map it, affinely, to independent standard normals. In the functions that do so, `rv`
is a random variable with its parameters, and `x` is the stand-in for its value.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_blocknngp.adapters.bridge.symbolic import Tensor, as_real
from pymc_blocknngp.inference.structure.predictor import size_of

# The most entries that a prior may join in one dense block.
MOST_JOINT = 1000


class Gaussian(NamedTuple):
    """A Gaussian prior for x, on the subspace where `constraints @ x` is zero.

    With d the dimension of that subspace, the log density is `log_constant` − ½ ‖`white`‖² − ½ d log 2π.
    `white` is affine in x, and the rows of `constraints` are orthonormal.
    """

    white: Tensor
    log_constant: Tensor
    constraints: np.ndarray | None = None


def parameters_of(rv: Tensor) -> list[Tensor]:
    """Return the parameters of a random variable's distribution, in double precision."""
    return [as_real(parameter) for parameter in rv.owner.op.dist_params(rv.owner)]


def standardised(deviation: Tensor, sd: Tensor, degrees_of_freedom: int) -> Gaussian:
    """Whiten independent deviations from a mean, by dividing them by their sd.

    The log constant is −degrees_of_freedom × mean(log sd). An sd that is not positive gives NaN.
    """
    inverse_sd = pt.switch(sd > 0, 1 / sd, np.nan)
    return Gaussian(white=deviation * inverse_sd, log_constant=degrees_of_freedom * pt.log(inverse_sd).mean())


def whiten_normal(rv: Tensor, x: Tensor) -> Gaussian:
    """Whiten independent normals as (x − mean) / sd."""
    mean, sd = parameters_of(rv)
    return standardised(x - mean, sd, size_of(x))
