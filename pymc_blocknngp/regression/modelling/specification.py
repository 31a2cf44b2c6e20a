"""All that decides a regression's model beside the data, and the names of its variables."""

from typing import NamedTuple

import numpy as np

from pymc_blocknngp.process.covariance.local import LocalVariance
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.modelling.field import Field
from pymc_blocknngp.regression.modelling.priors import Prior


class Specification(NamedTuple):
    """The one field of a call without `fields=` is named "". `graphs` has one for each `Part.field`."""

    fields: dict[str, Field]
    priors: dict[str, Prior]
    method: str
    latent: bool
    graphs: dict[str, BlockGraph]
    backend: str = "auto"
    approximation: str = "auto"
    local: LocalVariance | None = None  # of a flexible field in the response form


class Part(NamedTuple):
    """One likelihood with its predictor: the mean, or a hurdle's presence. It has fields and terms of its own."""

    name: str

    def variable(self, name: str) -> str:
        return name if self.name == "mean" else f"{self.name}_{name}"

    def field(self, name: str) -> str:
        return self.variable(name or "w")

    def parameter(self, field: str, name: str) -> str:
        return self.variable(f"{field}_{name}" if field else name)

    @property
    def observed(self) -> str:
        return "y" if self.name == "mean" else self.name

    def rows(self, data: Dataset) -> np.ndarray:
        """Which of the data's rows inform it."""
        return np.flatnonzero(data.y > 0) if data.family.is_hurdle and self.name == "mean" else np.arange(len(data.y))


MEAN, PRESENCE = Part("mean"), Part("presence")


def parts_of(data: Dataset) -> list[Part]:
    return [MEAN, PRESENCE] if data.family.is_hurdle else [MEAN]
