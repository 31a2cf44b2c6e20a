"""Refusing models that the fast engines cannot parse, with the reason and not with an error from inside PyTensor."""

import contextlib
from collections.abc import Iterator

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.utils import MethodNotDefined

from pymc_blocknngp.inference.structure.predictor import USE_NUTS


def check_variables(model: pm.Model) -> None:
    """Refuse the kinds of variable whose graphs are not plain tensors of a distribution."""
    for variable in model.basic_RVs:
        if not isinstance(variable.type, pt.TensorType):
            raise ValueError(
                f"'{variable.name}' is from pymc.dims, which the fast engines cannot read. Write it with pm's own "
                f"distributions and dims=. {USE_NUTS}"
            )
        if type(variable.owner.op).__name__ == "MinibatchRandomVariable":
            raise ValueError(
                f"'{variable.name}' has a total_size=, which is for a minibatch. The engines need all the data: "
                "give them as observed=, and leave total_size= out"
            )


@contextlib.contextmanager
def derivatives_of(what: str) -> Iterator[None]:
    """Turn a failure to build a gradient into a ValueError that says `what` could not be differentiated."""
    try:
        yield
    except (NotImplementedError, NullTypeGradError, MethodNotDefined) as error:
        raise ValueError(
            f"the fast engines need derivatives of {what} that PyTensor does not have ({error!s:.200}). {USE_NUTS}"
        ) from error
