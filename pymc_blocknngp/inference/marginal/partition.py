"""Cutting the unknowns into the blocks of the iterative back end.

A block here is a whole field or grouping, and not one of a graph's. M has a row for each entry of the predictor and of
the coefficients' prior. No row of M may reach two sites, or two levels, of one block.

A block's part of H is then its prior precision plus a
diagonal, which an incomplete factor serves well. The few coefficients that belong to no block are kept dense.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.analysis_cache import remembered
from pymc_blocknngp.inference.marginal.design import entry_rows
from pymc_blocknngp.inference.marginal.fieldblock import FieldPattern
from pymc_blocknngp.inference.marginal.interface import Structure
from pymc_blocknngp.process.graph.blockgraph import BlockGraph, layout_of
from pymc_blocknngp.process.numerics.covariance import EXPQUAD, MATERN, MATERN52, is_rough

_FEWEST_LEVELS = 50  # of a grouping that gets a block; fewer cost less as dense coefficients


class Partition(NamedTuple):
    """The numbers of the fields in each block of fields; the columns of each block of levels; and the dense columns."""

    fields: list[list[int]]
    levels: list[np.ndarray]
    dense: np.ndarray

    @property
    def has_several_blocks(self) -> bool:
        """Whether there is more than one block. Random probes must then correct log|H| and the entries of H⁻¹."""
        return len(self.fields) + len(self.levels) > 1

    @property
    def level_count(self) -> int:
        """The number of levels in all the blocks of levels."""
        return sum(len(columns) for columns in self.levels)


def _reaches_several_columns(matrix: sp.csr_matrix) -> bool:
    """Return whether some row has more than one entry."""
    return matrix.getnnz(axis=1).max(initial=0) > 1


def joins_sites(structure: Structure, rows: sp.csr_matrix) -> bool:
    """Return whether some row of M reaches several sites of one field."""
    return any(_reaches_several_columns(rows[:, columns]) for columns in structure.field_columns())


def _have_same_blocks(first: BlockGraph, second: BlockGraph) -> bool:
    """Return whether two graphs have the same blocks and parents."""
    first_layout = layout_of(first)
    second_layout = layout_of(second)
    has_same_members = np.array_equal(first_layout.members, second_layout.members)
    return has_same_members and np.array_equal(first_layout.table, second_layout.table)


def _blocks_of_fields(structure: Structure, rows: sp.csr_matrix) -> list[list[int]]:
    """Return the numbers of the fields in each block.

    Fields share a block if they have one graph, and every row reaches them all at the same site.
    """
    designs = [rows[:, columns] for columns in structure.field_columns()]

    def can_join(field: int, block: list[int]) -> bool:
        if not _have_same_blocks(structure.latent[field].graph, structure.latent[block[0]].graph):
            return False
        overlaid = sum((designs[other] for other in block), start=designs[field])
        return not _reaches_several_columns(overlaid)

    blocks: list[list[int]] = []
    for field in range(len(structure.latent)):
        for block in blocks:
            if can_join(field, block):
                block.append(field)
                break
        else:
            blocks.append([field])
    return blocks


def _runs_of_levels(coefficients: sp.csr_matrix) -> list[np.ndarray]:
    """Cut the columns into the longest runs of which no row has two. The levels of a grouping form such a run."""
    coefficients = coefficients.sorted_indices()
    column_count = coefficients.shape[1]
    # For each column, find the nearest earlier column with which it shares a row.
    is_in_same_row = np.diff(entry_rows(coefficients)) == 0
    earlier_columns = coefficients.indices[:-1][is_in_same_row]
    later_columns = coefficients.indices[1:][is_in_same_row]
    nearest_companion = np.full(column_count, -1)
    np.maximum.at(nearest_companion, later_columns, earlier_columns)

    run_starts = [0]
    for column, companion in enumerate(nearest_companion.tolist()):
        if companion >= run_starts[-1]:
            run_starts.append(column)
    return np.split(np.arange(column_count), run_starts[1:])


def partition(structure: Structure, rows: sp.csr_matrix) -> Partition:
    """Cut the unknowns into blocks, given the pattern `rows` of M, which must not join sites."""
    runs = [structure.sites + run for run in _runs_of_levels(rows[:, structure.sites :])]
    long_runs = [run for run in runs if len(run) >= _FEWEST_LEVELS]
    short_runs = [run for run in runs if len(run) < _FEWEST_LEVELS]
    dense = np.concatenate([np.empty(0, int), *short_runs])
    return Partition(fields=_blocks_of_fields(structure, rows), levels=long_runs, dense=dense)


def _may_be_very_smooth(program: np.ndarray) -> bool:
    """Return whether a covariance may be smoother than Matérn 3/2. One on the general path has an empty program."""
    if not len(program):
        return True
    kinds = program[:, 1]
    return bool(np.isin(kinds, (MATERN52, EXPQUAD, MATERN)).any())


def levels_of_fill(structure: Structure, fields: list[int]) -> int:
    """Return the levels of fill that a block's incomplete factor needs.

    That is none for rough fields, one for Matérn 3/2, and two for smoother ones.
    """
    programs = [structure.latent[field].program for field in fields]
    if all(is_rough(program) for program in programs):
        return 0
    if any(_may_be_very_smooth(program) for program in programs):
        return 2
    return 1


class Submatrix:
    """Some `columns` of M, in that order. Its entries are those of M at `positions`, and lie in the rows `rows`."""

    def __init__(self, pattern: sp.csr_matrix, columns: np.ndarray) -> None:
        # The entries are numbered from one, since a sparse matrix may drop zeros.
        numbered = sp.csr_matrix((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape)
        self.columns = columns
        self.pattern = numbered[:, columns]
        self.positions = self.pattern.data - 1
        self.rows = entry_rows(self.pattern)

    def filled(self, entries: np.ndarray) -> sp.csr_matrix:
        """Return the submatrix, given all the entries of M."""
        return sp.csr_matrix((entries[self.positions], self.pattern.indices, self.pattern.indptr), self.pattern.shape)


class Block:
    """The fixed part of a block: its columns of M, and for fields their numbers and the pattern of their factor.

    A block of levels has no `fields` and no `pattern`. `width` is the number of unknowns at a site or level.
    `site_of_row` is the site or level that each row reaches, or −1. `neighbourhood_of_row` is that site's block in the
    graph, or again the level.
    """

    def __init__(
        self, rows: sp.csr_matrix, columns: np.ndarray, fields: list[int], pattern: FieldPattern | None
    ) -> None:
        self.design = Submatrix(rows, columns)
        self.fields = fields
        self.pattern = pattern
        self.size = len(columns)
        self.width = max(len(fields), 1)
        unknowns = self.design.pattern.indices
        self.site_of_row = np.full(rows.shape[0], -1)
        self.site_of_row[self.design.rows] = unknowns // self.width
        self.neighbourhood_of_row = self.site_of_row.copy()
        if pattern is not None:
            self.neighbourhood_of_row[self.design.rows] = pattern.graph_blocks[unknowns]


def _block_of_fields(structure: Structure, rows: sp.csr_matrix, fields: list[int]) -> Block:
    """Return the block for some fields on one graph, with its columns in the order of their incomplete factor."""
    graph = structure.latent[fields[0]].graph
    width = len(fields)
    fill = levels_of_fill(structure, fields)
    make_pattern = functools.partial(FieldPattern, layout_of(graph), width, fill)
    pattern = remembered(graph, "incomplete", [np.array([width, fill])], make_pattern)
    spans = structure.field_columns()
    columns = np.concatenate([np.arange(spans[field].start, spans[field].stop) for field in fields])
    return Block(rows, columns[np.argsort(pattern.rank)], fields, pattern)


def ordered_blocks(structure: Structure, rows: sp.csr_matrix, parts: Partition) -> list[Block]:
    """Return the blocks in their order of elimination.

    A block whose unknowns each have few rows couples the others least, so those with the most sites or levels go first.
    Among equals the one with more coordinates goes first, and levels count as having infinitely many.
    """

    def size_and_dimension(block: Block) -> tuple[float, ...]:
        if not block.fields:
            return block.size, np.inf
        return structure.latent[block.fields[0]].graph.sites.shape

    blocks = [_block_of_fields(structure, rows, fields) for fields in parts.fields]
    blocks += [Block(rows, columns, fields=[], pattern=None) for columns in parts.levels]
    return sorted(blocks, key=size_and_dimension, reverse=True)
