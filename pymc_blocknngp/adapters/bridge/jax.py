"""Making our Ops known to PyTensor's JAX mode at its first use, so that nothing else ever imports JAX."""

import importlib

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter


class _RegisterCallbacks(GraphRewriter):
    """A rewrite that changes nothing. PyTensor runs it before it converts any graph for JAX."""

    def apply(self, fgraph: FunctionGraph) -> None:
        importlib.import_module("pymc_blocknngp.adapters.bridge.jax_callbacks")


def register_when_jax_compiles() -> None:
    optdb.register("blocknngp_jax", _RegisterCallbacks(), "jax", position=0, overwrite_existing=True)
