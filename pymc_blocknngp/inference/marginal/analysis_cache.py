"""Keeping the latest orders of elimination and sparsity patterns, which prediction and checking need again."""

import hashlib
import weakref
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from pymc_blocknngp.process.graph.blockgraph import BlockGraph

AnalysisT = TypeVar("AnalysisT")

_MOST_KEPT = 2  # analyses of one kind for one graph; a further one replaces them all

# By graph, then by kind, then by a hash of what was analysed. They are kept for as long as the graph lives.
_ANALYSES: "weakref.WeakKeyDictionary[BlockGraph, dict[str, dict[bytes, object]]]" = weakref.WeakKeyDictionary()


def remembered(
    graph: BlockGraph | None, kind: str, key_arrays: list[np.ndarray], analyse: Callable[[], AnalysisT]
) -> AnalysisT:
    """Return the result of `analyse`, calling it only if the graph has none of this kind for the same `key_arrays`.

    Without a graph, nothing is kept.
    """
    if graph is None:
        return analyse()
    kept = _ANALYSES.setdefault(graph, {}).setdefault(kind, {})
    key = b"".join(hashlib.sha256(np.ascontiguousarray(array)).digest() for array in key_arrays)
    if key not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        kept[key] = analyse()
    return cast(AnalysisT, kept[key])
