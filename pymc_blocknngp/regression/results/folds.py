"""Cutting the fitted rows into folds for cross-validation."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_blocknngp.arguments import as_count, first_rows
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.process.graph.sites import canonical_order, unique_sites
from pymc_blocknngp.regression.datasets.dataset import Dataset


class GivenTable(NamedTuple):
    """The `labels` of the rows of a user's table, and the `table` itself, which is neither saved nor pickled."""

    labels: pd.Index
    table: pd.DataFrame | None = None


def dealt_folds(sites: np.ndarray, count: int, block_size: Any, rng: np.random.Generator) -> np.ndarray:
    """Return each row's fold. Rows, or blocks of space, go in random order to the fold with the fewest rows so far."""
    count = as_count(count, "folds", 2)
    if block_size is None:
        if count > len(sites):
            raise ValueError(f"folds={count} is more than the {len(sites)} fitted rows")
        return rng.permutation(len(sites)) % count
    block_of_row = _blocks(sites, block_size)
    block_sizes = np.bincount(block_of_row)
    if len(block_sizes) < count:
        raise ValueError(
            f"block_size={block_size:g} gives {len(block_sizes)} block(s), fewer than the {count} folds; lower it"
        )
    fold_of_block = np.empty(len(block_sizes), np.int64)
    fold_sizes = np.zeros(count)
    for block in rng.permutation(len(block_sizes)):
        smallest = fold_sizes.argmin()
        fold_of_block[block] = smallest
        fold_sizes[smallest] += block_sizes[block]
    return fold_of_block[block_of_row]


def fold_labels(
    folds: Any, block_size: Any, tables: Sequence[GivenTable], datasets: Sequence[Dataset], rng: np.random.Generator
) -> list[pd.Series]:
    """Return the fold of each fitted row of each dataset, from the arguments of `Fit.cross_validate`.

    With a count, several responses are dealt out by site, so that a fold holds all that was seen there.
    """
    if not isinstance(folds, int | np.integer):
        if block_size is not None:
            raise ValueError("block_size= is for a count of folds, not for given labels")
        return [given_folds(folds, data, *table) for data, table in zip(datasets, tables, strict=True)]
    sites = np.vstack([data.rows.sites for data in datasets])
    site_of_row = np.arange(len(sites))
    if len(datasets) > 1 and sites.shape[1]:
        sites, site_of_row = unique_sites(sites)
    labels = dealt_folds(sites, int(folds), block_size, rng)[site_of_row]
    return [pd.Series(own) for own in np.split(labels, np.cumsum([len(data.y) for data in datasets])[:-1])]


def _blocks(sites: np.ndarray, block_size: Any) -> np.ndarray:
    """Return the number of each site's square, among those squares of this side that hold a site."""
    if not (isinstance(block_size, numbers.Real) and 0 < float(block_size) < np.inf):
        raise ValueError(f"block_size must be a positive number, in the lengthscale's unit; got {block_size!r}")
    if not sites.shape[1]:
        raise ValueError("block_size= needs coordinates: give sites= to fit")
    cells = np.floor((sites - sites.min(axis=0)) / float(block_size))
    order = canonical_order(cells)
    starts_new_block = np.diff(cells[order], axis=0).any(axis=1)
    blocks = np.empty(len(sites), np.int64)
    blocks[order] = np.cumsum(np.append(0, starts_new_block))
    return blocks


def given_folds(folds: Any, data: Dataset, index: pd.Index, table: pd.DataFrame | None) -> pd.Series:
    """Return each fitted row's label, from the user's labels or from the name of a column.

    `index` is that of the user's `table`, which a fit no longer has once it was saved or pickled.
    """
    if isinstance(folds, str):
        source = table if table is not None and folds in table.columns else data.columns
        if folds not in source.columns:
            raise ValueError(
                f"this fit has no column '{folds}' to take folds from; give the column itself, as a Series"
            )
        labels = source[folds]
    elif np.ndim(folds) == 1:
        labels = pd.Series(aligned(folds, index if len(folds) == len(index) else index[data.kept], "folds"))
    else:
        raise TypeError(f"folds must be a count, or a label for each row; got {folds!r:.80}")
    if len(labels) == len(data.kept):
        labels = labels[data.kept]
    elif len(labels) != len(data.y):
        raise ValueError(f"folds must have a label for each of the {len(data.y):,} fitted rows; got {len(labels):,}")
    if labels.isna().any():
        raise ValueError(f"folds is missing in {first_rows(labels.isna().to_numpy())} of the fitted rows")
    if labels.nunique() < 2:
        raise ValueError("folds must have at least two different labels")
    return labels
