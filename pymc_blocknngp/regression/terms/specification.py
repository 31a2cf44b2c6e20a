"""All that decides a regression's model beside its data and terms."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.priors import Prior


class Specification(NamedTuple):
    """The priors by parameter, the graphs by field variable, and how the model is written and fitted.

    In the `latent` form the fields are variables of the model. Otherwise the one field is integrated into the response.
    """

    priors: dict[str, Prior]
    method: str
    latent: bool
    graphs: dict[str, BlockGraph]
    backend: str = "auto"
    approximation: str = "auto"
    local: LocalVariance | None = None  # of a flexible field in the response form
    axes: Mapping[str, np.ndarray] = {}  # by a field of factors: the orthogonal Q that fixes their rotation
