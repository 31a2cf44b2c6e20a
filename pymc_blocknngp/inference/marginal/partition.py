"""Cutting the unknowns into the blocks of the iterative back end.

No row of M may reach two sites, or two levels, of one block. A block's part of H is then its prior precision plus a
diagonal, which an incomplete factor serves well. The few coefficients that belong to no block are kept dense.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_blocknngp.inference.marginal.backend import remembered
from pymc_blocknngp.inference.marginal.fieldblock import FieldPattern
from pymc_blocknngp.inference.marginal.interface import Structure
from pymc_blocknngp.process.graph.blockgraph import layout_of
from pymc_blocknngp.process.numerics.covariance import EXPQUAD, MATERN, MATERN52, is_rough

_FEWEST_LEVELS = 50  # of a grouping that gets a block; fewer cost less as dense coefficients


class Partition(NamedTuple):
    """The numbers of the fields in each block of fields; the columns of each block of levels; and the dense columns."""

    fields: list[list[int]]
    levels: list[np.ndarray]
    dense: np.ndarray


def _entry_rows(rows: sp.csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def joins_sites(structure: Structure, rows: sp.csr_matrix) -> bool:
    """Whether some row reaches several sites of one field."""
    return any(rows[:, columns].getnnz(axis=1).max(initial=0) > 1 for columns in structure.field_columns())


def _field_groups(structure: Structure, rows: sp.csr_matrix) -> list[list[int]]:
    """Fields share a block if they have one graph, and every row reaches them all at the same site."""
    groups: list[list[int]] = []
    designs = [rows[:, columns] for columns in structure.field_columns()]
    for number, process in enumerate(structure.latent):
        layout = layout_of(process.graph)
        for group in groups:
            other = layout_of(structure.latent[group[0]].graph)
            is_same_graph = np.array_equal(layout.members, other.members) and np.array_equal(layout.table, other.table)
            together = sum((designs[member] for member in group), designs[number]) if is_same_graph else None
            if together is not None and together.getnnz(axis=1).max(initial=0) <= 1:
                group.append(number)
                break
        else:
            groups.append([number])
    return groups


def _runs_of_levels(coefficients: sp.csr_matrix) -> list[np.ndarray]:
    """The columns, cut into the longest runs of which no row has two."""
    coefficients = coefficients.sorted_indices()
    is_pair = np.diff(_entry_rows(coefficients)) == 0
    last_companion = np.full(coefficients.shape[1], -1)
    np.maximum.at(last_companion, coefficients.indices[1:][is_pair], coefficients.indices[:-1][is_pair])
    starts = [0]
    for column, companion in enumerate(last_companion.tolist()):
        if companion >= starts[-1]:
            starts.append(column)
    return np.split(np.arange(coefficients.shape[1]), starts[1:])


def partition(structure: Structure, rows: sp.csr_matrix) -> Partition:
    """For the pattern `rows` of M, which must not join sites."""
    runs = [structure.sites + run for run in _runs_of_levels(rows[:, structure.sites :])]
    levels = [run for run in runs if len(run) >= _FEWEST_LEVELS]
    dense = np.concatenate([np.arange(0), *(run for run in runs if len(run) < _FEWEST_LEVELS)])
    return Partition(_field_groups(structure, rows), levels, dense)


def levels_of_fill(structure: Structure, fields: list[int]) -> int:
    """What a block's incomplete factor needs: none for rough fields, one for Matérn 3/2, and two for smoother ones."""
    programs = [structure.latent[number].program for number in fields]
    if all(map(is_rough, programs)):
        return 0
    is_smoother = any(
        not len(program) or np.isin(program[:, 1], (MATERN52, EXPQUAD, MATERN)).any() for program in programs
    )
    return 2 if is_smoother else 1


class Submatrix:
    """Some `columns` of M, in that order. Its entries are those of M at `positions`, and lie in the rows `rows`."""

    def __init__(self, pattern: sp.csr_matrix, columns: np.ndarray) -> None:
        numbered = sp.csr_matrix((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape)
        self.columns = columns
        self.pattern = numbered[:, columns]
        self.positions = self.pattern.data - 1
        self.rows = _entry_rows(self.pattern)

    def filled(self, entries: np.ndarray) -> sp.csr_matrix:
        """The matrix, given all the entries of M."""
        return sp.csr_matrix((entries[self.positions], self.pattern.indices, self.pattern.indptr), self.pattern.shape)


class Block:
    """The fixed part of a block: its columns of M, and for fields their numbers and the pattern of their factor.

    `site_of_row` is the site or level that each row reaches, or −1. `neighbourhood_of_row` is its block in the graph.
    """

    def __init__(
        self, rows: sp.csr_matrix, columns: np.ndarray, fields: list[int], pattern: FieldPattern | None
    ) -> None:
        self.design = Submatrix(rows, columns)
        self.fields, self.pattern = fields, pattern
        self.size, self.width = len(columns), max(len(fields), 1)
        unknowns = self.design.pattern.indices
        self.site_of_row = np.full(rows.shape[0], -1)
        self.site_of_row[self.design.rows] = unknowns // self.width
        self.neighbourhood_of_row = self.site_of_row.copy()
        if pattern is not None:
            self.neighbourhood_of_row[self.design.rows] = pattern.graph_blocks[unknowns]


def ordered_blocks(structure: Structure, rows: sp.csr_matrix, parts: Partition) -> list[Block]:
    """The blocks in their order of elimination. One whose unknowns each have few rows couples the others least."""
    ranked = []
    for fields in parts.fields:
        graph = structure.latent[fields[0]].graph
        options = len(fields), levels_of_fill(structure, fields)
        make = functools.partial(FieldPattern, layout_of(graph), *options)
        pattern = remembered(graph, "incomplete", [np.array(options)], make)
        columns = np.concatenate([np.r_[structure.field_columns()[number]] for number in fields])
        ranked.append((graph.sites.shape, Block(rows, columns[np.argsort(pattern.rank)], fields, pattern)))
    for columns in parts.levels:
        ranked.append(((len(columns), np.inf), Block(rows, columns, [], None)))
    return [block for _, block in sorted(ranked, key=lambda pair: pair[0], reverse=True)]
